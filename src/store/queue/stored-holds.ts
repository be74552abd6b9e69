import { MessageList, type OutboundMessage } from '../../session/outbound/message.js';
import type { HeldMessages } from '../../session/outbound/queue.js';
import type { DiskOnly } from './disk-only.js';
import type { StoredMessage } from './storage.js';

type ReadAgain = (afterSeq: number, loaded: (page: StoredMessage[], throughSeq: number) => void) => void;

/** The held messages of one topic. They are only counted here, until some are read again. */
class StoredHold implements HeldMessages {
  readonly inMemory = new MessageList();
  readonly #stubs = new MessageList();
  /** Those on disk that have no stub. */
  readonly #counted = { size: 0, bytes: 0 };
  /** Those on disk are after the first of these sequence numbers, and up to the second. */
  afterSeq = Infinity;
  #lastSeq = 0;
  /** The store does not keep which messages have been sent before. None after this one has. */
  #sentSeq = 0;

  constructor(
    private readonly diskOnly: DiskOnly,
    readonly fetch: HeldMessages['fetch'],
    readonly end: () => void,
  ) {}

  get size(): number {
    return this.inMemory.size + this.#stubs.size + this.#counted.size;
  }

  get bytes(): number {
    return this.inMemory.bytes + this.#stubs.bytes + this.#counted.bytes;
  }

  get hasOnDisk(): boolean {
    return this.size > this.inMemory.size;
  }

  get firstSeq(): number {
    return Math.min(this.inMemory.firstSeq, this.hasOnDisk ? this.afterSeq + 1 : Infinity);
  }

  add(message: OutboundMessage): void {
    const { inMemory } = this;
    // What is in memory must stay older than what is on disk.
    const younger = inMemory.last && inMemory.last.seq > message.seq ? inMemory.toArray() : [];
    for (const each of [message, ...younger]) {
      this.afterSeq = Math.min(this.hasOnDisk ? this.afterSeq : Infinity, each.seq - 1);
      this.#lastSeq = Math.max(this.#lastSeq, each.seq);
      if (each.wasSent) this.#sentSeq = Math.max(this.#sentSeq, each.seq);
      if (!this.diskOnly.leave(each, this.#stubs)) this.#count(each, 1);
    }
  }

  /** Takes in one of its messages that has been read again, unless it is in memory already. */
  load(stored: StoredMessage): void {
    if (stored.seq <= this.afterSeq || stored.seq > this.#lastSeq) return;
    const wasCounted = !this.diskOnly.hasStub(stored);
    const message = this.diskOnly.load(stored, this.inMemory);
    this.afterSeq = stored.seq;
    if (!wasCounted) return;
    message.wasSent = stored.seq <= this.#sentSeq;
    this.#count(message, -1);
  }

  /** All of its messages up to this one have been read. If that is all of them, any that are still counted are lost. */
  readThrough(seq: number): void {
    this.afterSeq = Math.max(this.afterSeq, seq);
    if (this.afterSeq >= this.#lastSeq) this.#counted.size = this.#counted.bytes = 0;
    this.diskOnly.failMissing(this.#stubs, seq);
  }

  #count({ size }: OutboundMessage, sign: 1 | -1): void {
    this.#counted.size += sign;
    this.#counted.bytes += sign * size;
  }
}

/** The holds of one queue. One page serves all that want messages, which saves a pass over the store for each. */
export class StoredHolds {
  readonly #byTopic = new Map<string, StoredHold>();
  /** How many messages each hold wants in memory. */
  readonly #wanted = new Map<StoredHold, { count: number; then: () => void }>();
  /** Whether some hold wants only a few. One that wants all of its messages gets them only while the queue has room. */
  #wantsFew = false;
  #isReading = false;

  constructor(
    private readonly diskOnly: DiskOnly,
    private readonly readAgain: ReadAgain,
  ) {}

  get all(): Iterable<StoredHold> {
    return this.#byTopic.values();
  }

  open(topic: string): HeldMessages {
    const fetch: HeldMessages['fetch'] = (count, then) => {
      this.#wanted.set(hold, { count, then });
      this.#wantsFew ||= count < Infinity;
    };
    const hold: StoredHold = new StoredHold(this.diskOnly, fetch, () => this.#byTopic.delete(topic));
    this.#byTopic.set(topic, hold);
    return hold;
  }

  refill(hasRoom: boolean): void {
    if (this.#isReading || this.#wanted.size === 0 || !(hasRoom || this.#wantsFew)) return;
    const served = new Map([...this.#wanted].filter(([, { count }]) => hasRoom || count < Infinity));
    const afterSeq = [...served.keys()].reduce((least, hold) => Math.min(least, hold.afterSeq), Infinity);
    this.#isReading = true;
    this.#wantsFew = false;
    this.readAgain(afterSeq, (page, throughSeq) => {
      this.#isReading = false;
      for (const [hold, { then }] of served) {
        this.#wanted.delete(hold);
        then();
        // It has taken back an older message meanwhile.
        if (hold.afterSeq < afterSeq) served.delete(hold);
      }
      for (const stored of page) {
        const hold = this.#byTopic.get(stored.topic) ?? this.#byTopic.get('');
        if (!hold || !served.has(hold)) continue;
        hold.load(stored);
        if (hold.inMemory.size >= (served.get(hold)?.count ?? 0)) served.delete(hold);
      }
      for (const hold of served.keys()) hold.readThrough(throughSeq);
    });
  }
}
