import type { Settler } from '../../base/abort.js';
import { List, Slot } from '../../base/list.js';

interface Flush extends Settler<void> {
  lastSeq: number;
}

/** The `flush()` calls that wait, oldest first, each for the messages up to a sequence number. */
export class Flushes {
  readonly #waiting = new List<Slot<Flush>>();

  get size(): number {
    return this.#waiting.size;
  }

  /** Returns a function that withdraws it. */
  add(lastSeq: number, settler: Settler<void>): () => void {
    const slot = new Slot({ lastSeq, ...settler });
    this.#waiting.push(slot);
    return () => slot.leave();
  }

  shiftBy(offset: number): void {
    for (const { value } of this.#waiting.toArray()) value.lastSeq += offset;
  }

  resolveBefore(firstUnsettledSeq: number): void {
    for (let slot = this.#waiting.first; slot && slot.value.lastSeq < firstUnsettledSeq; slot = this.#waiting.first) {
      slot.leave();
      slot.value.resolve();
    }
  }

  rejectAll(error: Error): void {
    for (const { value } of this.#waiting.takeAll()) value.reject(error);
  }
}
