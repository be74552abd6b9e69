import type { Duplex } from 'node:stream';
import { explained } from './network-errors.js';
import { Relay } from './relay.js';
import type { Transport, TransportListener } from './transport.js';

interface Reader {
  pause(): unknown;
  resume(): unknown;
}

/** What every link over a Node stream has in common: backpressure both ways, and one report of the end. */
export abstract class DuplexTransport implements Transport {
  readonly canPause = true;
  protected readonly relay = new Relay();
  /** True once `end` has been called. */
  protected leaving = false;
  readonly #reader: Reader;
  #backedUp = false;
  #paused = false;
  #listening = false;

  constructor(
    protected readonly stream: Duplex,
    reader: Reader,
  ) {
    this.#reader = reader;
    reader.pause();
    stream.on('drain', () => {
      if (!this.#backedUp) return;
      this.#backedUp = false;
      this.relay.drain();
    });
  }

  listen(listener: TransportListener): void {
    this.relay.listen(listener);
    this.#listening = true;
    if (!this.#paused) this.#reader.resume();
  }

  write(bytes: Uint8Array): boolean {
    if (this.relay.ended || this.leaving) return false;
    let hasRoom = false;
    this.relay.isHolding = true;
    try {
      // Node 20 returns false for any large write, even one that the kernel took whole.
      hasRoom = this.stream.write(bytes) || this.stream.writableLength === 0;
    } catch (error) {
      this.finish(explained(error));
    }
    this.relay.isHolding = false;
    this.#backedUp ||= !hasRoom;
    return hasRoom;
  }

  pause(): void {
    if (this.leaving) return;
    this.#paused = true;
    this.#reader.pause();
  }

  resume(): void {
    this.#paused = false;
    if (this.#listening) this.#reader.resume();
  }

  end(): void {
    if (this.relay.ended || this.leaving) return;
    this.leaving = true;
    // The peer's close is behind whatever it has sent, so a paused link would never see it.
    this.resume();
    this.relay.isHolding = true;
    try {
      this.startClosing();
    } catch (error) {
      this.finish(explained(error));
    }
    this.relay.isHolding = false;
  }

  destroy(): void {
    this.relay.silence();
    this.stream.destroy();
  }

  protected abstract startClosing(): void;

  protected finish(error: Error | undefined): void {
    if (this.relay.ended) return;
    this.stream.destroy();
    this.relay.close(error);
  }
}
