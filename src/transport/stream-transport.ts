import type { Duplex } from 'node:stream';
import { explained, HUNG_UP_AFTER_TLS, isHangUp } from './network-errors.js';
import { Relay } from './relay.js';
import type { Transport, TransportListener } from './transport.js';

/** What every link over a Node stream has in common: writing with backpressure, and one report of the end. */
export abstract class DuplexTransport implements Transport {
  readonly canPause = true;
  protected readonly relay = new Relay();
  #backedUp = false;

  constructor(protected readonly stream: Duplex) {
    stream.on('drain', () => {
      if (!this.#backedUp) return;
      this.#backedUp = false;
      this.relay.drain();
    });
  }

  abstract listen(listener: TransportListener): void;
  abstract pause(): void;
  abstract resume(): void;
  abstract end(): void;

  write(bytes: Uint8Array): boolean {
    if (this.relay.ended || this.stream.writableEnded) return false;
    let hasRoom = false;
    this.relay.hold();
    try {
      // Node 20 returns false for any large write, even one that the kernel took whole.
      hasRoom = this.stream.write(bytes) || this.stream.writableLength === 0;
    } catch (error) {
      this.finish(explained(error));
    }
    this.relay.unhold();
    this.#backedUp ||= !hasRoom;
    return hasRoom;
  }

  destroy(): void {
    this.relay.silence();
    this.stream.destroy();
  }

  protected finish(error: Error | undefined): void {
    if (this.relay.ended) return;
    this.stream.destroy();
    this.relay.close(error);
  }
}

/** MQTT's bytes straight on a stream: TCP, TLS, a Unix socket, or whatever `dial` gave. */
export class StreamTransport extends DuplexTransport {
  /** True on a TLS link until the broker has sent something, or we have chosen to leave. */
  #mayRefuseCertificate: boolean;
  #paused = false;
  #listening = false;

  constructor(stream: Duplex, secure: boolean) {
    super(stream);
    this.#mayRefuseCertificate = secure;
    const onEnd = (error?: unknown): void => this.#onEnd(typeof error === 'object' ? error : undefined);
    stream.pause().on('error', onEnd).on('end', onEnd).on('close', onEnd);
    stream.on('data', (chunk: Uint8Array) => {
      this.#mayRefuseCertificate = false;
      this.relay.data(chunk);
    });
    if (stream.destroyed || stream.readableEnded) this.#onEnd(stream.errored ?? undefined);
  }

  listen(listener: TransportListener): void {
    this.relay.listen(listener);
    this.#listening = true;
    if (!this.#paused) this.stream.resume();
  }

  pause(): void {
    this.#paused = true;
    this.stream.pause();
  }

  resume(): void {
    this.#paused = false;
    if (this.#listening) this.stream.resume();
  }

  end(): void {
    if (this.relay.ended) return;
    this.#mayRefuseCertificate = false;
    // The peer's FIN is behind whatever it has sent, so a paused link would never see it.
    this.resume();
    this.relay.hold();
    try {
      this.stream.end();
    } catch (error) {
      this.finish(explained(error));
    }
    this.relay.unhold();
  }

  #onEnd(error: unknown): void {
    if (this.relay.ended) return;
    if (error === undefined) this.finish(this.#mayRefuseCertificate ? new Error(HUNG_UP_AFTER_TLS) : undefined);
    else if (this.#mayRefuseCertificate && isHangUp(error)) this.finish(explained(error, HUNG_UP_AFTER_TLS));
    else this.finish(explained(error));
  }
}
