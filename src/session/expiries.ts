import { Alarm, type Clock } from '../base/clock.js';
import { Heap, type HeapItem } from '../base/heap.js';

/** When a message expires, on the monotonic clock. */
export interface Expiry<M> extends HeapItem {
  readonly expiresAt: number;
  readonly message: M;
}

/** The messages that can expire, under one timer. */
export class Expiries<M extends { readonly seq: number }> {
  readonly #heap = new Heap<Expiry<M>>((a, b) => (a.expiresAt - b.expiresAt || a.message.seq - b.message.seq) < 0);
  readonly #alarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly expire: (message: M) => void,
  ) {
    this.#alarm = new Alarm(clock, () => this.#expireDue());
  }

  add(expiry: Expiry<M>): void {
    this.#heap.set(expiry);
    this.#alarm.noLaterThan(expiry.expiresAt);
  }

  delete(expiry: Expiry<M>): void {
    this.#heap.delete(expiry);
  }

  stop(): void {
    this.#alarm.clear();
  }

  #expireDue(): void {
    const now = this.clock.now();
    for (let next = this.#heap.first; next; next = this.#heap.first) {
      if (next.expiresAt > now) {
        this.#alarm.noLaterThan(next.expiresAt);
        return;
      }
      this.#heap.delete(next);
      this.expire(next.message);
    }
  }
}
