import { Heap } from '../../base/heap.js';
import type { AckMode } from '../context.js';
import { CARE, Stream, type InboxEntry } from './message.js';

/** Owns the messages that match no subscription. Its readers also get those of subscriptions that were never read. */
export class ClientStream extends Stream {
  /** A subscription that it stands for, whose refusal no reader has heard yet. */
  refused: Stream | undefined;
  /** The streams that have messages for its readers, by which has the oldest. */
  readonly #sources = new Heap<Stream>((a, b) => firstArrival(a) < firstArrival(b));

  constructor(ack: AckMode) {
    super(undefined, ack);
  }

  override get sources(): readonly Stream[] {
    return this.#sources.items;
  }

  /** The oldest entry for its readers. Where it stands for several subscriptions, the most careful mode counts. */
  override get next(): InboxEntry | undefined {
    let entry = this.#sources.first?.waiting.first;
    for (let other = entry?.message.firstEntry; entry && other; other = other.sibling) {
      const isOurs = other.list !== undefined && other.owner.readFrom === this;
      if (isOurs && CARE[other.owner.ack] > CARE[entry.owner.ack]) entry = other;
    }
    return entry;
  }

  /** Call when the first message of a stream has changed, or who reads it. */
  rank(stream: Stream): void {
    if (stream.waiting.size > 0 && stream.readFrom === this) this.#sources.set(stream);
    else this.#sources.delete(stream);
  }

  takeRefusal(): Stream['ending'] {
    const { refused } = this;
    this.refused = undefined;
    return refused?.hasBeenRead === false && refused.ending?.error ? refused.ending : undefined;
  }
}

function firstArrival({ waiting }: Stream): number {
  return waiting.first?.message.seq ?? Infinity;
}
