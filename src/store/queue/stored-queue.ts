import { MessageList, type OutboundMessage } from '../../session/outbound/message.js';
import type { Ending, HeldMessages, Queue } from '../../session/outbound/queue.js';
import { MEMORY_BOUNDS } from '../../session/outbound/settlement.js';
import { DiskOnly, type Shared } from './disk-only.js';
import { PAGE } from './journal.js';
import { numberIfFirst } from './numbering.js';
import type { StoredMessage } from './storage.js';
import { StoredHolds } from './stored-holds.js';

/** How much of a queue is kept in memory, ready to send. */
const RESIDENT = { maxMessages: 4_000, maxBytes: 8 * 1024 * 1024 };

/** A queue on a store. Its front is in memory, its middle on disk only, and its end on its way to disk. */
export class StoredQueue implements Queue {
  readonly ready = new MessageList();
  /** The oldest, while a full disk is asked to take new messages in their place. None may pass them meanwhile. */
  readonly offered = new MessageList();
  /** Whether it accepts and reads messages. */
  isOpen = false;
  readonly diskOnly: DiskOnly;
  readonly #unsynced = new MessageList();
  /** The stubs of its messages that are on disk only, in order. */
  readonly stubs = new MessageList();
  readonly #holds: StoredHolds;
  /** Every message up to this one has been in memory, or is gone. */
  #loadedSeq = 0;
  #syncedSeq = 0;
  /** Messages in flight, which were read when the store opened. */
  #alreadyRead: ReadonlySet<number> | undefined;
  #hasReadFront = false;
  #isReading = false;

  constructor(
    readonly shared: Shared,
    private readonly selection: 'ordinary' | 'urgent',
  ) {
    this.diskOnly = new DiskOnly(shared);
    this.#holds = new StoredHolds(this.diskOnly, (afterSeq, loaded) => this.#readAgain(afterSeq, loaded));
  }

  get next(): OutboundMessage | undefined {
    return this.offered.size > 0 ? undefined : this.ready.first;
  }

  get oldest(): OutboundMessage | 'reading' | undefined {
    return this.ready.first ?? (this.#hasUnread ? 'reading' : this.#unsynced.first);
  }

  get firstSeq(): number {
    const behind = this.#hasUnread ? this.#loadedSeq + 1 : this.#unsynced.firstSeq;
    return Math.min(this.offered.firstSeq, this.ready.firstSeq, behind);
  }

  get isAccepting(): boolean {
    const { size, bytes } = this.#unsynced;
    return this.isOpen && size < MEMORY_BOUNDS.maxMessages && bytes < MEMORY_BOUNDS.maxBytes;
  }

  get isAllRead(): boolean {
    return this.#hasReadFront && !this.#hasUnread;
  }

  /** Once all has been read, these hold every message of the queue. */
  parts(): { readonly size: number; readonly bytes: number }[] {
    return [this.offered, this.ready, this.#unsynced, ...this.#holds.all];
  }

  messages(): OutboundMessage[] {
    return [...[this.offered, this.ready, this.#unsynced].flatMap((list) => list.toArray()), ...this.diskOnly.stubs];
  }

  /**
   * Reads the front of the queue. `lastSeq` is the last message that an earlier process queued. Those before `numberedSeq`
   * are read too, up to as many as that process can have had under way.
   */
  async readFront(lastSeq: number, numberedSeq: number, alreadyRead: ReadonlySet<number>): Promise<void> {
    const { ready } = this;
    const hasRoom = (): boolean => ready.size < 2 * PAGE.maxMessages && ready.bytes < MEMORY_BOUNDS.maxBytes;
    this.#syncedSeq = lastSeq;
    this.#alreadyRead = alreadyRead;
    this.#hasReadFront = true;
    while (this.#hasUnread && (this.#runsLow || (this.#loadedSeq < numberedSeq && hasRoom()))) {
      this.#readPage();
      await this.shared.journal.pagesRead();
    }
  }

  add(message: OutboundMessage): void {
    const { seq, topic, payload, qos, retain, properties, extras } = message;
    const expiresAt = this.shared.stamps.stampOf(message);
    this.#unsynced.push(message);
    this.shared.journal.add({
      seq,
      topic,
      payload,
      qos,
      retain,
      properties,
      expiresAt,
      transient: extras?.request !== undefined,
      urgent: extras?.isUrgent,
      replace: extras?.replaces,
      forwarded: extras?.isForwarded,
      expirySeconds: expiresAt === 0 ? undefined : extras?.expirySeconds,
    });
    this.shared.host.latest.replaceOlder(message, false);
    numberIfFirst(this.shared.host, message);
  }

  remove(message: OutboundMessage, ending: Ending): void {
    const { journal, stamps } = this.shared;
    const { seq, qos } = message;
    stamps.forget(message);
    this.diskOnly.forget(message);
    // After a crash, a message that is still there is sent again, or replaced again.
    const mayWait = ending === 'passed' ? qos < 2 : this.shared.host.latest.isSuperseded(message);
    if (ending === 'unwritten') journal.removeUnwritten(seq);
    else if (mayWait) journal.removeLater(seq);
    else journal.remove(seq);
  }

  hold(topic: string): HeldMessages {
    return this.#holds.open(topic);
  }

  refill(): void {
    if (!this.isOpen) return;
    this.#holds.refill(this.#runsLow);
    if (!this.#isReading && this.#hasUnread && this.#runsLow) this.#readPage();
  }

  /** Its messages that a write has, or would have, put on disk. */
  unsyncedAmong(added: readonly StoredMessage[]): OutboundMessage[] {
    const lastSeq = added.findLast(({ urgent = false }) => urgent === (this.selection === 'urgent'))?.seq ?? 0;
    const messages: OutboundMessage[] = [];
    for (let one = this.#unsynced.first; one && one.seq <= lastSeq; one = one.next) messages.push(one);
    return messages;
  }

  synced(added: readonly StoredMessage[]): void {
    const { ready } = this;
    for (const message of this.unsyncedAmong(added)) {
      this.shared.host.queued(message);
      // That may have let in another message, which has replaced this one or pushed it out.
      if (message.list !== this.#unsynced) continue;
      if (this.#hasUnread || ready.size >= RESIDENT.maxMessages || ready.bytes >= RESIDENT.maxBytes) {
        this.diskOnly.leave(message, this.stubs);
      } else {
        ready.push(message);
        this.#loadedSeq = message.seq;
      }
      this.#syncedSeq = message.seq;
    }
  }

  get #hasUnread(): boolean {
    return this.#loadedSeq < this.#syncedSeq;
  }

  /** Whether the part in memory has room for another page. */
  get #runsLow(): boolean {
    return this.ready.size <= RESIDENT.maxMessages / 2 && this.ready.bytes <= RESIDENT.maxBytes / 2;
  }

  #readPage(): void {
    const { journal, host, stamps, pageRead } = this.shared;
    this.#isReading = true;
    journal.read(this.selection, this.#loadedSeq, (page, throughSeq) => {
      // Giving up a message lets others in, so that waits until the page is in place.
      const requests: OutboundMessage[] = [];
      for (const stored of page) {
        if (stored.seq > this.#syncedSeq) break; // Left by a write that was reported as failed.
        if (this.#alreadyRead?.has(stored.seq)) continue;
        const message = this.diskOnly.load(stored, this.ready);
        // Nobody is left to hear the reply to an earlier process's request.
        if (stored.transient && stored.seq <= stamps.inheritedSeq) requests.push(message);
      }
      this.#loadedSeq = Math.min(throughSeq ?? Infinity, this.#syncedSeq);
      if (!this.#hasUnread) this.#alreadyRead = undefined;
      for (const message of requests) host.dismissed(message);
      this.diskOnly.failMissing(this.stubs, this.#loadedSeq);
      this.#isReading = false;
      pageRead();
    });
  }

  /** Reads a page of what has been in memory before, and gives those of its messages that are not there now. */
  #readAgain(afterSeq: number, loaded: (page: StoredMessage[], throughSeq: number) => void): void {
    const { journal, host, pageRead } = this.shared;
    journal.read(this.selection, afterSeq, (page, throughSeq) => {
      const inMemory = new Set([...host.underWay(), ...this.ready.toArray()].map(({ seq }) => seq));
      const held = page.filter(({ seq }) => seq <= this.#loadedSeq && !inMemory.has(seq));
      loaded(held, Math.min(throughSeq ?? Infinity, this.#loadedSeq));
      pageRead();
    });
  }
}
