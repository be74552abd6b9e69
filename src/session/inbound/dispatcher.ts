import type { MqttError } from '../../base/error.js';
import { List } from '../../base/list.js';
import type { PublishPacket } from '../../wire/packets.js';
import type { Context } from '../context.js';
import type { Records } from '../records.js';
import type { FilterTable } from '../subscriptions/filter-table.js';
import type { Filter } from '../subscriptions/filter.js';
import type { SubscriptionListener } from '../subscriptions/subscriptions.js';
import { TIMERS } from '../timers.js';
import { PendingAcks } from './acks.js';
import type { Arrival } from './arrival.js';
import { Backpressure } from './backpressure.js';
import { Inbox, type InboxListener } from './inbox.js';
import type { InboundMessage, InboxEntry, Stream } from './message.js';
import { Router, type Routing } from './router.js';
import { Unclaimed } from './unclaimed.js';

/** Puts each received message where the router says, and asks again for those that wait when subscriptions come and go. */
export class Dispatcher implements InboxListener, SubscriptionListener<Stream> {
  readonly acks: PendingAcks;
  readonly inbox: Inbox;
  readonly router: Router;
  readonly backpressure: Backpressure;
  readonly unfinished = new List<Arrival>();
  received = 0;
  /** Whether the broker keeps the session after the present connection, or the last. */
  isSessionKept = true;
  #endsSession = false;
  #unclaimed: Unclaimed | undefined;
  #readSince: number | undefined;

  constructor(
    private readonly context: Context,
    readonly table: FilterTable<Stream>,
    records: Records | undefined,
  ) {
    this.acks = new PendingAcks(records);
    this.inbox = new Inbox(context, this.acks, this);
    this.router = new Router(table, this, this.inbox);
    this.backpressure = new Backpressure(context, this.inbox);
  }

  /** Made when a message or a filter first has to wait. */
  get unclaimed(): Unclaimed {
    if (this.#unclaimed) return this.#unclaimed;
    this.#unclaimed = new Unclaimed(this.context, this.inbox, (messages) => this.#routeAgain(messages));
    if (this.#readSince !== undefined) this.#unclaimed.waitFrom(this.#readSince);
    return this.#unclaimed;
  }

  /** All that the client holds of received messages. */
  get holdings(): { messages: number; bytes: number } {
    const { messages, bytes } = this.inbox.budget;
    return { messages: messages + (this.#unclaimed?.kept ?? 0), bytes: bytes + (this.#unclaimed?.keptBytes ?? 0) };
  }

  /** Whether the broker will send again what is not acknowledged. */
  get comesAgain(): boolean {
    return this.isSessionKept && !this.#endsSession;
  }

  /** A subscription that has been made counts only if it holds a backlog, which each new link would bring again. */
  get awaitsReader(): boolean {
    return [...this.inbox.streams].some(({ waiting, readFrom, memberships }) => {
      if (waiting.size === 0 || readFrom.hasBeenRead) return false;
      const isMade = memberships.size > 0 && [...memberships.values()].every(({ isEstablished }) => isEstablished);
      return !isMade || waiting.toArray().some(({ message }) => message.qos > 0 && !message.packet.retain);
    });
  }

  /** Something is being read, so messages that match nothing must not hold it up for ever. */
  startWait(): void {
    if (this.#readSince !== undefined) return;
    this.#readSince = this.context.clock.now();
    this.#unclaimed?.waitFrom(this.#readSince);
  }

  /** With `retainAsPublished`, a live message looks the same as a replayed one. */
  mayBeLive({ topic }: PublishPacket): boolean {
    return this.table.matching(topic).some(({ reader }) => reader?.request.retainAsPublished);
  }

  /** For a new message that has been let in. */
  deliver(message: InboundMessage, { owners, reason, awaited }: Routing): void {
    const { inbox } = this;
    if (owners.length === 0) {
      inbox.discard(message, [], reason);
      return;
    }
    const seconds = message.packet.properties.messageExpiryInterval;
    if (seconds !== undefined) this.#startExpiry(message, seconds);
    if (awaited !== undefined) this.unclaimed.add(message, awaited);
    inbox.add(message, owners);
    this.#unclaimed?.makeRoom();
  }

  close(endSession: boolean): void {
    this.#endsSession = endSession;
    this.backpressure.stop();
    this.#unclaimed?.close();
    this.inbox.close((message) => message.qos > 0 && this.comesAgain && this.acks.isAwaited(message));
  }

  firstRead(stream: Stream): void {
    if (stream === this.inbox.clientStream) this.#unclaimed?.offerKept();
    else this.startWait();
  }

  unclaimedChanged(message: InboundMessage): void {
    this.unclaimed.review(message);
  }

  unclaimedAgain({ message, owner }: InboxEntry): void {
    this.#routeAgain([message], owner.ending && owner);
  }

  opened(stream: Stream): void {
    if (!stream.isPassive) this.inbox.open(stream);
  }

  /** A reader that follows `await subscribe()` has started by the end of the tick. */
  ready(stream: Stream): void {
    if (!stream.isPassive) this.context.clock.afterTick(() => this.inbox.passToClient(stream));
  }

  /** A subscription that was never made, or is drained, has no right to discard what it held. */
  failed(stream: Stream): void {
    this.#routeAgain(stream.messages(), stream);
    this.inbox.end(stream, { how: 'handed-back' });
  }

  ended(stream: Stream, error: MqttError | undefined): void {
    this.inbox.end(stream, error ? { how: 'revoked', error } : { how: 'unsubscribed' });
  }

  /** Its `subscribe()` may have resolved in this very tick, and then its own reader is yet to start. */
  refusedLate(stream: Stream): void {
    this.context.clock.afterTick(() => this.inbox.refusedLate(stream));
  }

  abandoned({ identifier }: Filter<Stream>): void {
    this.unclaimed.holdAgain(identifier);
  }

  filtersChanged(filters: readonly Filter<Stream>[]): void {
    for (const filter of filters) {
      if (!filter.isInherited && !filter.hasEnded('abandoned')) this.#unclaimed?.heldForGood.delete(filter.identifier);
    }
    this.#routeAgain(filters.flatMap((filter) => this.#unclaimed?.candidatesFor(filter) ?? []));
  }

  #startExpiry(message: InboundMessage, seconds: number): void {
    const expiresAt = this.context.clock.now() + seconds * 1000 + TIMERS.expiryGrace;
    message.expiry = { expiresAt, heapIndex: -1, message };
  }

  /** Gives waiting messages to their new owners, and takes them from the streams where they only waited for one. */
  #routeAgain(messages: readonly InboundMessage[], failed?: Stream): void {
    if (this.inbox.isClosed || messages.length === 0) return;
    const { inbox, unclaimed } = this;
    for (const message of [...new Set(messages)].sort((a, b) => a.seq - b.seq)) {
      const entries = message.entries();
      const { owners, reason, awaited } = this.router.route(message);
      const holders = new Set(entries.filter(({ owner, list }) => list ?? !owner.onlyKeeps).map(({ owner }) => owner));
      const newcomers = owners.filter((owner) => !holders.has(owner));
      const vacated = entries.filter(
        ({ owner, list }) => list && (owner === failed || owner.name === undefined) && !owners.includes(owner),
      );
      if (awaited === undefined) unclaimed.delete(message);
      else unclaimed.add(message, awaited);
      if (newcomers.length > 0) inbox.add(message, newcomers);
      if (vacated.length === 0) continue;
      for (const entry of vacated) message.removeEntry(entry);
      inbox.discard(message, vacated, owners.length > 0 ? 'duplicate' : reason);
    }
    unclaimed.makeRoom();
  }
}
