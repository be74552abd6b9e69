import type { MqttError } from '../../base/error.js';
import type { PublishPacket } from '../../wire/packets.js';
import type { Context, Outlet } from '../context.js';
import type { FilterTable } from '../subscriptions/filter-table.js';
import type { Filter } from '../subscriptions/filter.js';
import type { SubscriptionListener } from '../subscriptions/subscriptions.js';
import { Backpressure } from './backpressure.js';
import { BlockageWatch } from './blockage.js';
import { Inbox } from './inbox.js';
import { Losses } from './losses.js';
import { InboundMessage, type Stream } from './message.js';
import type { PendingAcks } from './pending-acks.js';
import { Refetch } from './refetch.js';
import { Router, routingTo, type Routing } from './router.js';
import { Unclaimed } from './unclaimed.js';

const UNREADABLE = routingTo([], 'protocol-error');
const TOO_LARGE = routingTo([], 'too-large');
const REPLIED = routingTo([], 'duplicate');

/** Takes each PUBLISH from the link to the inbox, and moves waiting messages when subscriptions come and go. */
export class Intake implements SubscriptionListener<Stream> {
  readonly inbox: Inbox;
  readonly backpressure: Backpressure;
  received = 0;

  readonly #losses: Losses;
  readonly #unclaimed: Unclaimed;
  readonly #router: Router;
  #outlet: Outlet | undefined;
  /** Whether the broker keeps the session after the present connection, or the last. */
  #isSessionKept = true;
  /**
   * This link has brought a QoS 1 or 2 message that was not taken. No acknowledgement may overtake the one that it will
   * never get, so all after it are left for the broker to send again.
   */
  #isSkipping = false;
  #refetch: Refetch | undefined;
  #latest: InboundMessage | undefined;
  #blockage: BlockageWatch | undefined;
  #endsSession = false;

  constructor(
    private readonly context: Context,
    table: FilterTable<Stream>,
    private readonly acks: PendingAcks,
  ) {
    this.#losses = new Losses(context);
    this.inbox = new Inbox(context, acks, this.#losses, {
      subscriptionRead: () => this.#unclaimed.subscriptionRead(),
      unclaimedChanged: (message) => this.#unclaimed.review(message),
    });
    this.#unclaimed = new Unclaimed(context, this.inbox.clientStream, (messages) => this.#routeAgain(messages));
    this.inbox.streams.add(this.#unclaimed.heldStream);
    this.#router = new Router(table, this.#unclaimed, this.inbox.clientStream);
    this.backpressure = new Backpressure(context, this.inbox);
  }

  attach(outlet: Outlet): void {
    this.#outlet = outlet;
    this.#isSessionKept = outlet.info.sessionExpirySeconds !== 0;
    this.acks.attach(outlet);
  }

  detach(): void {
    this.acks.detach(this.#isSkipping);
    this.#refetch?.stop();
    this.#outlet = this.#refetch = undefined;
    this.#isSkipping = false;
  }

  arrive(packet: PublishPacket): void {
    const { inbox } = this;
    const { qos } = packet;
    if (qos > 0 && !this.#isSkipping && this.acks.isResend(packet)) return;
    if (inbox.isClosed) {
      this.#isSkipping ||= qos > 0;
      if (qos === 0 || !this.#comesAgain) this.#losses.report(packet, 'closed');
      return;
    }

    let routing = this.#routingOf(packet);
    if (routing.isForReplies) routing = this.#serveRequests(packet, routing);
    const { owners } = routing;
    const message = new InboundMessage(packet, this.received + 1);
    const mustSkip = qos > 0 && this.#isSkipping;
    const allowance = mustSkip ? undefined : owners.length > 0 ? this.backpressure.admit(message, owners) : 'inbox';
    if (allowance === undefined && qos > 0 && this.#comesAgain) {
      this.#skip();
      return;
    }
    this.received++;
    if (qos > 0) this.acks.add(message);
    if (allowance === undefined) {
      inbox.discard(message, [], 'inbox-full');
      return;
    }
    message.allowance = allowance;
    this.#follow(message, routing);
    if (owners.length === 0) {
      inbox.discard(message, [], routing.reason);
    } else {
      inbox.add(message, owners);
      if (inbox.budget.isFull) this.#latest = message;
    }
  }

  pingAnswered(): void {
    this.#refetch?.pingAnswered();
  }

  /** Call after each burst of work. */
  review(awaitsBroker: boolean): void {
    if (this.inbox.isClosed) return;
    this.backpressure.review();
    if (!this.backpressure.isFull) this.#latest = undefined;
    const head = this.acks.blocking ?? this.#latest;
    if (head) this.#blockage ??= new BlockageWatch(this.context, this.inbox, this.acks, this.#isFreedInTime.bind(this));
    this.#blockage?.observe(head);
    this.#refetch?.review(awaitsBroker);
  }

  close(endSession: boolean): void {
    this.#endsSession = endSession;
    this.#latest = undefined;
    for (const part of [this.#unclaimed, this.#blockage, this.#refetch, this.backpressure]) part?.stop();
    this.inbox.close((message) => message.qos > 0 && this.#comesAgain && this.acks.isAwaited(message));
  }

  opened(stream: Stream): void {
    if (!stream.isForReplies) this.inbox.open(stream);
  }

  /** A reader that follows `await subscribe()` has started by the end of the tick. */
  ready(stream: Stream): void {
    if (!stream.isForReplies) this.context.clock.afterTick(() => this.inbox.passToClient(stream));
  }

  /** A subscription that was never made has no right to discard what it held. */
  failed(stream: Stream): void {
    const messages = stream.waiting.toArray().map(({ message }) => message);
    this.#routeAgain(messages, stream);
    this.inbox.end(stream, undefined);
  }

  ended(stream: Stream, error: MqttError | undefined): void {
    this.inbox.end(stream, error);
  }

  filtersChanged(filters: readonly Filter<Stream>[]): void {
    const settled = filters.filter(({ state }) => state !== 'abandoned');
    for (const { state, identifier } of filters) if (state === 'abandoned') this.#unclaimed.holdAgain(identifier);
    this.#routeAgain(settled.flatMap((filter) => this.#unclaimed.candidatesFor(filter)));
  }

  get #comesAgain(): boolean {
    return this.#isSessionKept && !this.#endsSession;
  }

  #routingOf(packet: PublishPacket): Routing {
    if (packet.topicProblem !== undefined) return UNREADABLE;
    return packet.oversize === undefined ? this.#router.route(packet) : TOO_LARGE;
  }

  /** Replies never enter the inbox. Returns what is left for the other owners. */
  #serveRequests(packet: PublishPacket, routing: Routing): Routing {
    const wasReply = routing.owners.filter(({ takeReply }) => takeReply?.(packet)).length > 0;
    if (wasReply && routing.reason === 'unclaimed') return REPLIED;
    return { ...routing, owners: routing.owners.filter((owner) => !owner.isForReplies) };
  }

  /** Gives waiting messages to their new owners, and takes them from the streams where they only waited for one. */
  #routeAgain(messages: readonly InboundMessage[], failed?: Stream): void {
    const { inbox } = this;
    const placeholders = [failed, inbox.clientStream, this.#unclaimed.heldStream];
    if (inbox.isClosed) return;
    for (const message of [...new Set(messages)].sort((a, b) => a.seq - b.seq)) {
      const entries = message.entries();
      const holders = message.owners();
      const routing = this.#router.route(message.packet, message);
      const owners = routing.owners.filter((owner) => !owner.isForReplies);
      const newcomers = owners.filter((owner) => !holders.has(owner));
      const vacated = entries.filter(
        ({ owner, list }) => list && placeholders.includes(owner) && !owners.includes(owner),
      );
      // Without identifiers, a backlog stays open to later subscriptions until it is read.
      const staysOpen = message.isUnclaimed && !message.packet.properties.subscriptionIdentifiers;
      this.#follow(message, staysOpen ? { ...routing, heldFor: routing.heldFor ?? [] } : routing);
      if (newcomers.length > 0) inbox.add(message, newcomers);
      if (vacated.length === 0) continue;
      for (const entry of vacated) message.removeEntry(entry);
      inbox.discard(message, vacated, owners.length > 0 ? 'duplicate' : routing.reason);
    }
  }

  #follow(message: InboundMessage, { notes, heldFor }: Routing): void {
    if (notes.length > 0) for (const note of notes) note(message);
    if (heldFor === undefined) this.#unclaimed.delete(message);
    else this.#unclaimed.add(message, heldFor);
  }

  #skip(): void {
    const outlet = this.#outlet;
    if (outlet && !this.#isSkipping) {
      const words = 'the broker sent more than the inbox can hold: the rest will be fetched again when it has room';
      this.context.log.info({ broker: outlet.info.broker }, words);
      this.#refetch = new Refetch(this.context, outlet, this.inbox.budget, this.acks);
    }
    this.#isSkipping = true;
  }

  #isFreedInTime(owner: Stream): boolean {
    return owner === this.#unclaimed.heldStream || (owner === this.inbox.clientStream && this.#unclaimed.willDrop);
  }
}
