import type { Delivery, MqttError } from '../../base/error.js';
import type { Context } from '../../session/context.js';
import { State, type OutboundMessage } from '../../session/outbound/message.js';
import type { Window } from '../../session/outbound/window.js';
import type { SessionStore, StoreHost } from '../../session/store.js';
import { writeFailed } from './failed-write.js';
import { offerOldest } from './full-disk.js';
import { inherit } from './inheritance.js';
import { Journal, storeFailure } from './journal.js';
import { noteOf, restoreNote } from './note.js';
import { numberAhead } from './numbering.js';
import { ExpiryStamps } from './stamps.js';
import type { Storage, StoredMessage } from './storage.js';
import { StoredQueue } from './stored-queue.js';

/** One client's use of a store: its two queues, on one journal. */
export class StoredSession implements SessionStore {
  readonly journal: Journal;
  readonly urgent: StoredQueue;
  readonly ordinary: StoredQueue;
  readonly #queues: readonly StoredQueue[];
  readonly #stamps: ExpiryStamps;

  constructor(
    private readonly context: Context,
    storage: Storage,
    private readonly host: StoreHost,
  ) {
    const dropsOldest = context.settings.queue.whenFull === 'drop-oldest';
    const journal = (this.journal = new Journal(context, storage, {
      totals: host.totals,
      note: () => noteOf(host, context.clock),
      synced: (added) => this.#synced(added),
      failed: (added, error) => this.#failed(added, error),
      offerRoom: (added) => (dropsOldest && this.ordinary.isOpen ? offerOldest(added, this.ordinary, host) : undefined),
    }));
    const stamps = (this.#stamps = new ExpiryStamps(context.clock));
    const shared = { journal, stamps, host, pageRead: () => this.#pageRead() };
    this.urgent = new StoredQueue(shared, 'urgent');
    this.ordinary = new StoredQueue(shared, 'ordinary');
    this.#queues = [this.urgent, this.ordinary];
  }

  async open(): Promise<ReadonlyMap<number, number>> {
    try {
      const snapshot = await this.journal.open();
      this.#stamps.inheritedSeq = snapshot.totals.lastSeq;
      if (snapshot.note) restoreNote(this.host, this.context.clock, snapshot.note);
      await inherit(snapshot, this.urgent, this.ordinary);
      return snapshot.received;
    } catch (thrown) {
      throw storeFailure(thrown);
    }
  }

  brokerReached(): void {
    for (const message of this.#stamps.brokerReached()) this.host.setExpiring(message, message.isUnsent);
  }

  numberAhead(window: Window, places: number): void {
    numberAhead(this.host, window, places);
  }

  /** The next process would take a queued message with a packet id for sent. */
  linkEnded(): void {
    for (const { ready } of this.#queues) for (const message of ready.toArray()) this.host.numbering.forget(message);
  }

  seal(): void {
    for (const queue of this.#queues) queue.isOpen = false;
  }

  /** The next process must find a request that has left, to release its packet id. */
  keeps(message: OutboundMessage, errorFor: (delivery: Delivery) => MqttError): boolean {
    const { host } = this;
    const isRequest = message.extras?.request !== undefined;
    if (message.state === State.Waiting || (isRequest && message.isUnsent)) return false;
    if (message.hasCaller) host.report(message, errorFor(isRequest ? 'unknown' : 'stored'));
    else if (host.isAwaited(message)) host.latest.tell(message, errorFor('stored'));
    return true;
  }

  #synced(added: readonly StoredMessage[]): void {
    for (const queue of this.#queues) queue.synced(added);
    this.host.changed();
  }

  #failed(added: readonly StoredMessage[], error: MqttError): void {
    const unwritten = this.#queues.flatMap((queue) => queue.unsyncedAmong(added)).sort((a, b) => a.seq - b.seq);
    writeFailed(this.host, unwritten, error);
  }

  #pageRead(): void {
    if (this.#queues.every(({ isAllRead }) => isAllRead)) this.#correctTotals();
    this.host.changed();
  }

  /** The stored totals are all that says how much there should have been. */
  #correctTotals(): void {
    const { totals } = this.host;
    const underWay = this.host.underWay().map(({ size }) => ({ size: 1, bytes: size }));
    const parts = [...underWay, ...this.#queues.flatMap((queue) => queue.parts())];
    const messages = parts.reduce((sum, part) => sum + part.size, 0);
    const bytes = parts.reduce((sum, part) => sum + part.bytes, 0);
    const lost = totals.messages - messages;
    if (lost === 0 && bytes === totals.bytes) return;
    if (lost > 0) this.context.log.error({ lost }, `the store is damaged: ${lost} queued messages are lost`);
    Object.assign(totals, { messages, bytes });
    this.journal.totalsChanged();
  }
}
