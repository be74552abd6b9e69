import { Heap } from '../../base/heap.js';
import type { AckMode } from '../context.js';
import type { Slot } from '../../base/list.js';
import { CARE, Stream, type InboxEntry, type WaitingReader } from './message.js';

/** Owns the messages that match no subscription. Its readers also get those of subscriptions that were never read. */
export class ClientStream extends Stream {
  /** A subscription that it stands for, whose refusal no reader has heard yet. */
  refused: Stream | undefined;
  /** The streams that have messages for its readers, or may have, by which has the oldest. */
  readonly #sources = new Heap<Stream>((a, b) => firstArrival(a) < firstArrival(b));

  constructor(ack: AckMode) {
    super(undefined, ack);
  }

  override get sources(): readonly Stream[] {
    return this.#sources.items;
  }

  /** The oldest entry for its readers. Where it stands for several subscriptions, the most careful mode counts. */
  override get next(): InboxEntry | undefined {
    const source = this.#sources.first;
    let entry = source?.readFrom === this ? source.waiting.first : undefined;
    for (let other = entry?.message.firstEntry; entry && other; other = other.sibling) {
      const isOurs = other.list !== undefined && other.owner.readFrom === this;
      if (isOurs && CARE[other.owner.ack] > CARE[entry.owner.ack]) entry = other;
    }
    return entry;
  }

  override get readyReader(): Slot<WaitingReader> | undefined {
    return this.#sources.first === undefined ? this.readers.first : undefined;
  }

  /**
   * Call when the first message of a stream has changed, or who reads it. A replay that a pending `subscribe()` has had may
   * yet be for these readers, so they wait for that call. Otherwise they could get an old value after a newer one.
   */
  rank(stream: Stream): void {
    const mayBeOurs = stream.readFrom === this || (stream.replayed !== undefined && !stream.hasBeenRead);
    if (stream.waiting.size > 0 && mayBeOurs) this.#sources.set(stream);
    else this.#sources.delete(stream);
  }
}

function firstArrival({ waiting }: Stream): number {
  return waiting.first?.message.seq ?? Infinity;
}
