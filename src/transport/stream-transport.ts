import type { Duplex } from 'node:stream';
import { DuplexTransport } from './duplex-transport.js';
import { explained, hungUpAfterTls, isHangUp } from './network-errors.js';
import { LENT_DATA } from './tcp.js';

/** MQTT's bytes straight on a stream: TCP, TLS, a Unix socket, or whatever `dial` gave. */
export class StreamTransport extends DuplexTransport {
  /** True on a TLS link until the broker has sent something. */
  #mayRefuseCertificate: boolean;

  constructor(stream: Duplex, secure: boolean) {
    super(stream, stream);
    this.#mayRefuseCertificate = secure;
    const onEnd = (): void => this.#onEnd(undefined);
    stream.on('end', onEnd).on('close', onEnd);
    stream.on('error', (error) => this.#onEnd(error));
    stream.on('data', (chunk: Uint8Array) => {
      this.#mayRefuseCertificate = false;
      this.relay.data(chunk);
    });
    stream.on(LENT_DATA, (chunk: Uint8Array) => this.relay.data(chunk, true));
    if (stream.destroyed || stream.readableEnded) this.#onEnd(stream.errored ?? undefined);
  }

  protected startClosing(): void {
    this.stream.end();
  }

  #onEnd(error: Error | undefined): void {
    const refused = this.#mayRefuseCertificate && !this.leaving;
    if (!error) this.finish(refused ? new Error(hungUpAfterTls(this.stream)) : undefined);
    else this.finish(refused && isHangUp(error) ? explained(error, hungUpAfterTls(this.stream)) : explained(error));
  }
}
