import { StallWatch } from '../../base/stall-watch.js';
import type { PublishPacket } from '../../wire/packets.js';
import type { ConnectionInfo, Context, Outlet } from '../context.js';
import type { Journal } from '../journal.js';
import { Arrival } from './arrival.js';
import { audience } from './audience.js';
import { blockageAdvice } from './blockage.js';
import { Inbox } from './inbox.js';
import { reportLoss } from './losses.js';
import { Receipts } from './receipts.js';
import { Router, type Route } from './router.js';
import { Strays } from './strays.js';
import type { Stream } from './stream.js';

/** Decides what becomes of each message that comes in: whose it is, and whether there is room for it. */
export class Intake {
  readonly router = new Router();
  readonly receipts: Receipts;
  readonly inbox: Inbox;
  readonly strays: Strays;
  received = 0;
  /** This link has had a message that there was no room for. All after it are left for the broker to send again. */
  skipping = false;

  /** Of the present connection, or the last. */
  #info: ConnectionInfo | undefined;
  #latest: Arrival | undefined;
  /** A message came on this link after `close()`. No acknowledgement may overtake the one that it will never get. */
  #passingOver = false;
  #closed: { readonly endSession: boolean } | undefined;
  #blockage: StallWatch<Arrival> | undefined;

  constructor(
    private readonly context: Context,
    journal: Journal | undefined,
  ) {
    this.receipts = new Receipts(journal);
    this.inbox = new Inbox(context, this.receipts, () => this.strays.startHold());
    this.strays = new Strays(context, this.inbox, this.router);
  }

  /** Whether another message would cost one that somebody is reading, or go past the bound. */
  get isFull(): boolean {
    const { room } = this.inbox;
    return room.isFull && !room.oldestUnattended;
  }

  attach(outlet: Outlet): void {
    this.#info = outlet.info;
    this.skipping = this.#passingOver = false;
    this.receipts.attach(outlet);
  }

  /** Call after each burst of work. */
  watch(): void {
    if (this.#closed) return;
    if (!this.isFull) this.#latest = undefined;
    const head = this.receipts.blocking ?? this.#latest;
    if (!head && !this.#blockage) return;
    const { clock, settings } = this.context;
    this.#blockage ??= new StallWatch(clock, settings.inbox.holdUnclaimedMs, this.#warnOfBlockage.bind(this));
    this.#blockage.observe(head);
  }

  arrive(packet: PublishPacket): void {
    const { inbox, context } = this;
    const { qos } = packet;
    if (qos > 0 && !this.skipping && !this.#passingOver && this.receipts.isResend(packet)) return;
    if (this.#closed) {
      this.#passingOver ||= qos > 0;
      if (qos === 0 || !this.#isSessionKept) reportLoss(context, packet, 'closed');
      return;
    }
    const named = this.router.named(packet);
    const routes = named ?? this.router.matching(packet);
    if (qos > 0 && (this.skipping || !this.#makeRoom())) {
      this.#skip(packet, routes);
      return;
    }

    let streams = routes.length === 0 ? [inbox.rest] : audience(packet, routes, named !== undefined);
    if (streams.some(hasBypass)) streams = bypass(packet, streams);
    const arrival = new Arrival(packet, ++this.received);
    if (routes.length === 0 && this.strays.areUnclaimed) {
      reportLoss(context, packet, 'unclaimed');
      streams = [];
    } else if (qos === 0 && streams.length > 0 && !this.#makeRoomAtQos0(streams)) {
      reportLoss(context, packet, 'inbox-full');
      return;
    }
    if (qos > 0) arrival.receipt = this.receipts.open(arrival);
    if (streams.length > 0) {
      if (qos > 0 && inbox.room.isFull) inbox.room.overflow(arrival);
      if (!named && this.strays.mayBeForAnother(packet, routes)) inbox.loose.add(arrival);
      this.#latest = arrival;
    }
    inbox.deliver(arrival, streams);
  }

  /** Ends every stream. What nobody has been given, and the broker will not send again, is reported as lost. */
  close(endSession: boolean): void {
    this.#closed = { endSession };
    this.#latest = undefined;
    this.strays.stop();
    this.#blockage?.stop();
    for (const { packet, receipt, unfinished } of this.inbox.close(this.#subscriptions)) {
      const comesAgain = receipt && unfinished > 0 && this.#isSessionKept && this.receipts.isOwed(receipt);
      if (!comesAgain) reportLoss(this.context, packet, 'closed');
    }
  }

  get #subscriptions(): Set<Stream> {
    return new Set(this.router.all().flatMap((route) => route.streams));
  }

  get #isSessionKept(): boolean {
    return this.#info?.sessionExpirySeconds !== 0 && !this.#closed?.endSession;
  }

  /** For a QoS 1 or 2 message. Returns false if the true bound is reached. */
  #makeRoom(): boolean {
    const { room } = this.inbox;
    while (room.isFull) {
      const victim = room.oldestUnattended ?? (room.canOverflow ? undefined : room.oldestAttended);
      if (!victim) return room.canOverflow;
      this.#evict(victim);
    }
    return true;
  }

  /** Returns false if the newcomer is the one to drop. */
  #makeRoomAtQos0(streams: readonly Stream[]): boolean {
    const { room } = this.inbox;
    while (room.isFull) {
      const victim = room.oldestUnattended ?? (this.#isAnyAttended(streams) ? room.oldestAttended : undefined);
      if (!victim) return false;
      this.#evict(victim);
    }
    return true;
  }

  #isAnyAttended(owners: readonly Stream[]): boolean {
    return owners.some((owner) => this.inbox.streamFor(owner).attended);
  }

  #evict(arrival: Arrival): void {
    reportLoss(this.context, arrival.packet, 'inbox-full');
    for (const parcel of arrival.parcels()) if (parcel.waiting) this.inbox.discard(parcel);
  }

  #skip(packet: PublishPacket, routes: readonly Route[]): void {
    for (const { streams } of routes) bypass(packet, streams);
    if (!this.skipping) {
      const message = 'the broker sent more than the inbox can hold: the rest will be fetched again when it has room';
      this.context.log.info({ broker: this.#info?.broker }, message);
    }
    this.skipping = true;
    if (!this.#isSessionKept) reportLoss(this.context, packet, 'inbox-full');
  }

  #warnOfBlockage(arrival: Arrival): void {
    const { rest, firstReadAt } = this.inbox;
    if (this.isFull) for (const stream of [rest, ...this.#subscriptions]) this.inbox.forgetPoller(stream);
    const blocksAcks = arrival === this.receipts.blocking;
    for (const parcel of arrival.parcels()) {
      const { owner } = parcel;
      const isAboutToBeDropped = owner === rest && rest.claim !== 'read' && firstReadAt < Infinity;
      if ((blocksAcks ? parcel.finished : !parcel.holding) || owner.warned || isAboutToBeDropped) continue;
      owner.warned = true;
      const advice = blockageAdvice(parcel, this.context.settings.inbox.holdUnclaimedMs);
      this.context.log.warn({ subscription: owner.name, topic: arrival.packet.topic }, advice);
    }
  }
}

function hasBypass(stream: Stream): boolean {
  return stream.bypass !== undefined;
}

/** Serves the streams that take their messages at once, and returns the others. */
function bypass(packet: PublishPacket, streams: readonly Stream[]): Stream[] {
  for (const stream of streams) stream.bypass?.(packet);
  return streams.filter((stream) => !stream.bypass);
}
