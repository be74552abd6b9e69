import type { Duplex } from 'node:stream';
import type { WebSocket } from 'ws';
import { DuplexTransport } from './duplex-transport.js';
import { codeOf, explained } from './network-errors.js';
import { closeError, NORMAL_CLOSURE, textFrameError } from './websocket-common.js';
import { binaryFrame } from './websocket-frame.js';

const SIGN_OF_LIFE = new Uint8Array(0);
const TOO_LARGE = /^WS_ERR_UNSUPPORTED_(MESSAGE|DATA_PAYLOAD)_LENGTH$/;

/** `ws` reads the frames, answers pings and closes. Data frames go straight to the stream, with its backpressure. */
export class WebSocketTransport extends DuplexTransport {
  readonly #webSocket: WebSocket;
  #frameCompleted = false;

  /** Must be made inside the 'open' event: frames that came with the upgrade follow on the next tick. */
  constructor(webSocket: WebSocket, stream: Duplex, tooLargeWords: string) {
    super(stream, webSocket);
    this.#webSocket = webSocket;

    const onError = (error: Error): void =>
      this.finish(explained(error, TOO_LARGE.test(codeOf(error)) ? tooLargeWords : undefined));
    const onControlFrame = (): void => void (this.#frameCompleted = true);
    webSocket.on('message', (data, isBinary) => this.#onMessage(data as Buffer, isBinary));
    webSocket.on('ping', onControlFrame).on('pong', onControlFrame).on('error', onError);
    webSocket.on('close', (code, reason) => this.finish(closeError(code, reason.toString())));

    stream.on('error', onError).on('data', () => this.#afterChunk());
    // `ws` would wait: after a FIN, for writes that nobody reads; after the broker's close frame, for its FIN.
    stream.on('end', () => stream.destroy());
    stream.on('finish', () => {
      if (!this.leaving) stream.destroy();
    });
  }

  override write(bytes: Uint8Array): boolean {
    return this.#webSocket.readyState === this.#webSocket.OPEN && super.write(binaryFrame(bytes));
  }

  protected startClosing(): void {
    this.#webSocket.close(NORMAL_CLOSURE);
  }

  #onMessage(data: Buffer, isBinary: boolean): void {
    this.#frameCompleted = true;
    if (isBinary) this.relay.data(data);
    else this.finish(textFrameError());
  }

  /**
   * Runs after `ws` has read the chunk. A large frame may trickle in for longer than the keep-alive, so its parts count
   * as life. A ping does not: it may come from a proxy whose broker is dead.
   */
  #afterChunk(): void {
    if (!this.#frameCompleted && this.#webSocket.readyState === this.#webSocket.OPEN) this.relay.data(SIGN_OF_LIFE);
    this.#frameCompleted = false;
  }
}
