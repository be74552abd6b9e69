import type { Settler } from '../../base/abort.js';
import { List, Slot } from '../../base/list.js';

interface Flush extends Settler<void> {
  lastSeq: number;
}

/** The `flush()` calls that wait, oldest first, each for the messages up to a sequence number. */
export class Flushes extends List<Slot<Flush>> {
  /** Returns a function that withdraws it. */
  add(lastSeq: number, settler: Settler<void>): () => void {
    const slot = new Slot({ lastSeq, ...settler });
    this.push(slot);
    return () => slot.leave();
  }

  /** Returns whether any has resolved. */
  resolveUnless(hasUnsettledUpTo: (seq: number) => boolean): boolean {
    const { size } = this;
    for (let slot = this.first; slot && !hasUnsettledUpTo(slot.value.lastSeq); slot = this.first) {
      slot.leave();
      slot.value.resolve();
    }
    return this.size < size;
  }

  rejectAll(error: Error): void {
    for (const { value } of this.takeAll()) value.reject(error);
  }
}
