import { seqOf, State, type MessageList, type OutboundMessage } from '../../session/outbound/message.js';
import type { StoreHost } from '../../session/store.js';
import { NO_BYTES, utf8Length } from '../../wire/bytes.js';
import type { Journal } from './journal.js';
import type { ExpiryStamps } from './stamps.js';
import type { StoredMessage } from './storage.js';

/** What the two queues of a store share. */
export interface Shared {
  readonly journal: Journal;
  readonly stamps: ExpiryStamps;
  readonly host: StoreHost;
  /** A page has been read, so the totals can be checked. */
  readonly pageRead: () => void;
}

/**
 * Takes messages out of memory, and brings them back. One that a caller waits for, or that a newer one may replace, leaves
 * a stub: the same object, without its payload.
 */
export class DiskOnly {
  readonly #stubs = new Map<number, OutboundMessage>();

  constructor(private readonly shared: Shared) {}

  get stubs(): Iterable<OutboundMessage> {
    return this.#stubs.values();
  }

  hasStub({ seq }: StoredMessage): boolean {
    return this.#stubs.has(seq);
  }

  /** Returns whether it has left a stub, which is then in `stubs`. */
  leave(message: OutboundMessage, stubs: MessageList): boolean {
    const { host, stamps } = this.shared;
    const isAwaited = host.isAwaited(message);
    const replaces = message.extras?.replaces === true;
    message.list?.remove(message);
    if (!isAwaited) host.setExpiring(message, false);
    stamps.forget(message);
    if (!isAwaited && !replaces) return false;
    // If it expires while only the callers of others wait for it, the `dropped` event needs its payload.
    if (!(isAwaited && replaces)) message.payload = NO_BYTES;
    this.#stubs.set(message.seq, message);
    stubs.insert(message, seqOf);
    return true;
  }

  /** The message that was read, with its stub if it has one. It is put at the end of `list`. */
  load(stored: StoredMessage, list: MessageList): OutboundMessage {
    const message = this.#stubs.get(stored.seq) ?? this.revive(stored);
    this.forget(message);
    message.payload = stored.payload;
    list.push(message);
    if (!message.hasCaller) this.shared.stamps.apply(message, stored);
    this.shared.host.setExpiring(message, true);
    return message;
  }

  revive({ seq, topic, payload, qos, retain, properties, urgent, forwarded }: StoredMessage): OutboundMessage {
    const message = new this.shared.host.Message(topic, utf8Length(topic), payload, qos, retain, properties, 'queue');
    message.seq = seq;
    message.state = State.Queued;
    if (urgent) message.ensureExtras().isUrgent = true;
    if (forwarded) message.ensureExtras().isForwarded = true;
    return message;
  }

  forget({ seq }: OutboundMessage): void {
    if (this.#stubs.size > 0) this.#stubs.delete(seq);
  }

  /** All messages up to this one have been read, so the store has lost those that are still stubs. */
  failMissing(stubs: MessageList, throughSeq: number): void {
    for (let stub = stubs.first; stub && stub.seq <= throughSeq; stub = stubs.first) {
      this.shared.host.failed(stub, 'store-failed', 'the message was lost from a damaged store');
    }
  }
}
