import type { StoredMessage } from './queue/storage.js';
import { SeqSet } from './seq-set.js';

/** The numbers of the queued messages, by kind. Each is ordinary or urgent, and may be in `replace` besides. */
export class Queued {
  readonly ordinary = new SeqSet();
  readonly urgent = new SeqSet();
  readonly replace = new SeqSet();

  get last(): number {
    return Math.max(this.ordinary.last, this.urgent.last);
  }

  get size(): number {
    return this.count(0, Infinity);
  }

  count(first: number, last: number): number {
    return this.ordinary.count(first, last) + this.urgent.count(first, last);
  }

  has(seq: number): boolean {
    return this.ordinary.has(seq) || this.urgent.has(seq);
  }

  add({ seq, urgent, replace }: StoredMessage): void {
    (urgent ? this.urgent : this.ordinary).add(seq, seq);
    if (replace) this.replace.add(seq, seq);
  }

  delete(first: number, last: number): void {
    this.ordinary.delete(first, last);
    this.urgent.delete(first, last);
    this.replace.delete(first, last);
  }
}
