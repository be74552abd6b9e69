import { Alarm, type Clock } from '../../base/clock.js';
import type { Entry, Extras } from './entry.js';

interface Expiry {
  readonly entry: Entry;
  readonly extras: Extras;
}

/** The unsent messages that can expire, as a binary heap under one timer. */
export class Expiries {
  readonly #heap: Expiry[] = [];
  readonly #alarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly expire: (entry: Entry) => void,
  ) {
    this.#alarm = new Alarm(clock, () => this.#expireDue());
  }

  add(entry: Entry): void {
    const { extras } = entry;
    if (!extras || extras.expiresAt === Infinity || extras.heapIndex >= 0) return;
    this.#settle({ entry, extras }, this.#heap.length);
    this.#alarm.noLaterThan(extras.expiresAt);
  }

  delete({ extras }: Entry): void {
    if (!extras || extras.heapIndex < 0) return;
    const last = this.#heap.pop() as Expiry;
    if (last.extras !== extras) this.#settle(last, extras.heapIndex);
    extras.heapIndex = -1;
  }

  stop(): void {
    this.#alarm.clear();
  }

  #expireDue(): void {
    const now = this.clock.now();
    while (this.#heap.length > 0) {
      const { entry, extras } = this.#heap[0];
      if (extras.expiresAt > now) {
        this.#alarm.noLaterThan(extras.expiresAt);
        return;
      }
      this.delete(entry);
      this.expire(entry);
    }
  }

  /** Puts `expiry` in the gap at `index`, moving the gap up or down until the heap is in order. */
  #settle(expiry: Expiry, index: number): void {
    const heap = this.#heap;
    while (index > 0 && isEarlier(expiry, heap[(index - 1) >> 1])) {
      this.#put(heap[(index - 1) >> 1], index);
      index = (index - 1) >> 1;
    }
    for (let child = index * 2 + 1; child < heap.length; child = index * 2 + 1) {
      if (child + 1 < heap.length && isEarlier(heap[child + 1], heap[child])) child++;
      if (!isEarlier(heap[child], expiry)) break;
      this.#put(heap[child], index);
      index = child;
    }
    this.#put(expiry, index);
  }

  #put(expiry: Expiry, index: number): void {
    this.#heap[index] = expiry;
    expiry.extras.heapIndex = index;
  }
}

function isEarlier(a: Expiry, b: Expiry): boolean {
  return (a.extras.expiresAt - b.extras.expiresAt || a.entry.seq - b.entry.seq) < 0;
}
