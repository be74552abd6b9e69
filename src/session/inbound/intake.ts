import { Alarm } from '../../base/clock.js';
import { MqttError } from '../../base/error.js';
import { StallWatch } from '../../base/stall-watch.js';
import type { PublishPacket } from '../../wire/packets.js';
import type { Context, Outlet } from '../context.js';
import type { Journal } from '../journal.js';
import { Arrival, type Parcel } from './arrival.js';
import { blockageAdvice } from './blockage.js';
import { Inbox } from './inbox.js';
import { Receipts } from './receipts.js';
import { audience, Router, type Route } from './router.js';
import type { Stream } from './stream.js';

const INBOX_FULL = 'a received message was dropped: the inbox is full. Read faster, or raise the inbox option';
const UNCLAIMED =
  'a received message was dropped: it matches no subscription of this process. ' +
  'Read it with client.receive(), or end the subscription that an earlier process left with client.unsubscribe()';

/** Decides what becomes of each message that comes in: whose it is, and whether there is room for it. */
export class Intake {
  readonly router = new Router();
  readonly receipts: Receipts;
  readonly inbox: Inbox;
  received = 0;
  /** This link has had a message that there was no room for. All after it are left for the broker to send again. */
  skipping = false;

  #outlet: Outlet | undefined;
  #latest: Arrival | undefined;
  #closed = false;
  #droppingUnclaimed = false;
  readonly #unclaimedAlarm: Alarm;
  readonly #blockage: StallWatch<Arrival>;

  constructor(
    private readonly context: Context,
    journal: Journal | undefined,
  ) {
    const { clock, settings } = context;
    const { holdUnclaimedMs } = settings.inbox;
    this.receipts = new Receipts(journal);
    this.inbox = new Inbox(context, this.receipts, () => {
      if (!this.#closed) this.#unclaimedAlarm.within(holdUnclaimedMs);
    });
    this.#unclaimedAlarm = new Alarm(clock, () => this.#dropUnclaimed());
    this.#blockage = new StallWatch(
      clock,
      () => holdUnclaimedMs,
      (arrival) => this.#warnOfBlockage(arrival),
    );
  }

  /** Whether another message would cost one that somebody is reading, or go past the bound. */
  get isFull(): boolean {
    const { room } = this.inbox;
    return room.isFull && !room.oldestUnattended;
  }

  attach(outlet: Outlet): void {
    this.#outlet = outlet;
    this.skipping = false;
    this.receipts.attach(outlet);
  }

  detach(): void {
    this.#outlet = undefined;
    this.receipts.detach();
  }

  /** Call after each burst of work. */
  watch(): void {
    if (this.#closed) return;
    if (!this.isFull) this.#latest = undefined;
    this.#blockage.observe(this.receipts.blocking ?? this.#latest);
  }

  arrive(packet: PublishPacket): void {
    const { qos } = packet;
    if (qos > 0 && !this.skipping && this.receipts.isResend(packet)) return;
    if (this.#closed) {
      if (qos === 0) this.#report(packet, 'closed', 'a message came while the client was closing, and was not read');
      return;
    }
    const named = this.router.named(packet);
    const routes = named ?? this.router.matching(packet);
    if (qos > 0 && (this.skipping || !this.#makeRoom())) {
      this.#skip(packet, routes);
      return;
    }

    let streams = routes.length === 0 ? [this.inbox.rest] : audience(packet, routes, named !== undefined);
    if (streams.some(hasBypass)) streams = bypass(packet, streams);
    const arrival = new Arrival(packet, ++this.received);
    if (routes.length === 0 && this.#isUnclaimed) {
      this.#report(packet, 'unclaimed', UNCLAIMED);
      streams = [];
    } else if (qos === 0 && streams.length > 0 && !this.#makeRoomAtQos0(streams)) {
      this.#report(packet, 'inbox-full', INBOX_FULL);
      return;
    }
    if (qos > 0) arrival.receipt = this.receipts.open(arrival);
    if (streams.length > 0) {
      if (this.inbox.room.isFull) this.inbox.room.overflow(arrival);
      if (!named && this.#mayBeForAnother(packet, routes)) this.inbox.loose.add(arrival);
      this.#latest = arrival;
    }
    this.inbox.deliver(arrival, streams);
  }

  /**
   * The filters have changed, so a backlog that came before them may now have its real owners. `failed` is a
   * subscription that was never made, and gives back what it was holding.
   */
  reroute(changed: readonly Route[], failed?: Stream): void {
    const { inbox, router } = this;
    const arrivals = new Set(failed ? inbox.waitingFor(failed).map(({ value }) => value.arrival) : []);
    for (const arrival of inbox.loose) {
      if (changed.some((route) => route.matches(arrival.packet.topic))) arrivals.add(arrival);
    }
    for (const arrival of arrivals) {
      const routes = router.named(arrival.packet) ?? router.matching(arrival.packet);
      const owners = new Set(routes.flatMap(({ streams }) => streams).filter((stream) => !stream.bypass));
      const parcels = arrival.parcels().filter(({ waiting }) => waiting);
      const wasLoose = inbox.loose.has(arrival);
      if (owners.size === 0 && (routes.length === 0 || (failed && wasLoose))) owners.add(inbox.rest);
      const lacking = wasLoose ? [...owners].filter((stream) => !parcels.some(({ owner }) => owner === stream)) : [];
      if (lacking.length > 0) inbox.deliver(arrival, lacking);
      for (const parcel of parcels) if (parcel.waiting && !owners.has(parcel.owner)) inbox.discard(parcel);
    }
  }

  /** Ends every stream. Returns the messages that nobody has been given. */
  close(error: MqttError | undefined): Set<Arrival> {
    this.#closed = true;
    this.#latest = undefined;
    this.#unclaimedAlarm.clear();
    this.#blockage.stop();
    return this.inbox.close(new Set(this.router.all().flatMap(({ streams }) => streams)), error);
  }

  get #isUnclaimed(): boolean {
    return this.#droppingUnclaimed && this.inbox.rest.claim !== 'read';
  }

  /** Only a backlog from an earlier process can be meant for a subscription that this one has yet to make. */
  #mayBeForAnother({ properties }: PublishPacket, routes: readonly Route[]): boolean {
    if (properties.subscriptionIdentifiers) return true;
    return routes.every(({ members }) => members.every(({ established }) => !established));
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
    const { room, rest } = this.inbox;
    while (room.isFull) {
      const wanted = streams.some((stream) => (stream.claim === 'unread' ? rest : stream).attended);
      const victim = room.oldestUnattended ?? (wanted ? room.oldestAttended : undefined);
      if (!victim) return false;
      this.#evict(victim);
    }
    return true;
  }

  #evict(parcel: Parcel): void {
    this.#report(parcel.arrival.packet, 'inbox-full', INBOX_FULL);
    const { list } = parcel.risk ?? {};
    for (const other of parcel.arrival.parcels()) if (other.risk?.list === list) this.inbox.discard(other);
  }

  #skip(packet: PublishPacket, routes: readonly Route[]): void {
    for (const { streams } of routes) bypass(packet, streams);
    if (!this.skipping) {
      const message =
        'the broker sent more than the inbox can hold; the rest will be fetched again once it has drained';
      this.context.log.info({ broker: this.#outlet?.info.broker }, message);
    }
    this.skipping = true;
    // With no session to keep it, the broker will not send it again.
    if (this.#outlet?.info.sessionExpirySeconds === 0) this.#report(packet, 'inbox-full', INBOX_FULL);
  }

  #dropUnclaimed(): void {
    const { inbox } = this;
    this.#droppingUnclaimed = true;
    if (!this.#isUnclaimed) return;
    for (const { value: parcel } of inbox.waitingFor(inbox.rest)) {
      this.#report(parcel.arrival.packet, 'unclaimed', UNCLAIMED);
      inbox.discard(parcel);
    }
  }

  #warnOfBlockage(arrival: Arrival): void {
    const { rest } = this.inbox;
    for (const parcel of arrival.parcels()) {
      const { owner } = parcel;
      const aboutToBeDropped = owner === rest && rest.claim !== 'read' && this.inbox.firstReadAt < Infinity;
      if (!parcel.holding || owner.warned || aboutToBeDropped) continue;
      owner.warned = true;
      const advice = blockageAdvice(parcel, rest, this.context.settings.inbox.holdUnclaimedMs);
      this.context.log.warn({ subscription: owner.name, topic: arrival.packet.topic }, advice);
    }
  }

  #report({ topic, payload }: PublishPacket, code: MqttError['code'], message: string): void {
    this.context.report({ direction: 'in', topic, payload, error: new MqttError(code, message) }, false);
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
