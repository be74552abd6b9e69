import type { TransportListener } from './transport.js';

type Report = (listener: TransportListener) => void;

/**
 * Carries a link's events to its listener under the rules of `Transport`: in order, none before `listen` or from inside
 * a method of the transport, and none after the end.
 */
export class Relay {
  #listener: TransportListener | undefined;
  #held: Report[] | undefined;
  /** While this is set, events are put off. An in-memory stream can answer from inside a write. */
  isHolding = false;
  ended = false;

  listen(listener: TransportListener): void {
    this.#listener = listener;
    if (this.#held) this.#releaseSoon();
  }

  data(chunk: Uint8Array, isLent = false): void {
    if (this.ended) return;
    if (this.#listener && !this.isHolding && !this.#held) {
      this.#listener.data(chunk, isLent);
    } else {
      const kept = isLent ? new Uint8Array(chunk) : chunk;
      this.#report((listener) => listener.data(kept));
    }
  }

  drain(): void {
    if (!this.ended) this.#report((listener) => listener.drain());
  }

  close(error: Error | undefined): void {
    if (this.ended) return;
    this.ended = true;
    this.#report((listener) => listener.close(error));
  }

  /** Ends it with no report, and forgets those that are held. */
  silence(): void {
    this.ended = true;
    this.#listener = undefined;
    this.#held = undefined;
  }

  #report(report: Report): void {
    if (this.#held) {
      this.#held.push(report);
    } else if (this.#listener && !this.isHolding) {
      report(this.#listener);
    } else {
      this.#held = [report];
      if (this.#listener) this.#releaseSoon();
    }
  }

  #releaseSoon(): void {
    void Promise.resolve().then(() => {
      const reports = this.#held ?? [];
      this.#held = undefined;
      for (const report of reports) if (this.#listener) report(this.#listener);
    });
  }
}
