import { Alarm } from '../../base/clock.js';
import type { PublishPacket } from '../../wire/packets.js';
import type { Context } from '../context.js';
import type { Arrival } from './arrival.js';
import { isAnotherCopy } from './audience.js';
import type { Inbox } from './inbox.js';
import { reportLoss } from './losses.js';
import type { Route, Router } from './router.js';
import type { Stream } from './stream.js';

/** Messages that came before their subscription: a backlog finds its owners here, or is dropped when none comes. */
export class Strays {
  #holdIsOver = false;
  #hold: Alarm | undefined;

  constructor(
    private readonly context: Context,
    private readonly inbox: Inbox,
    private readonly router: Router,
  ) {}

  /** Whether a message that matches no subscription is dropped, since it would hold up those that are being read. */
  get areUnclaimed(): boolean {
    return this.#holdIsOver && this.inbox.rest.claim !== 'read';
  }

  startHold(): void {
    if (this.inbox.rest.ending) return;
    this.#hold ??= new Alarm(this.context.clock, () => this.#dropUnclaimed());
    this.#hold.within(this.context.settings.inbox.holdUnclaimedMs);
  }

  stop(): void {
    this.#hold?.clear();
  }

  /** Only a backlog from an earlier process can be meant for a subscription that this one has yet to make. */
  mayBeForAnother({ properties }: PublishPacket, routesByTopic: readonly Route[]): boolean {
    if (properties.subscriptionIdentifiers) return true;
    return routesByTopic.every(({ members }) => members.every(({ established }) => !established));
  }

  subscribed(routes: readonly Route[]): void {
    for (const arrival of this.#looseFor(routes)) this.#reassign(arrival, false);
  }

  unsubscribed(routes: readonly Route[]): void {
    for (const arrival of this.#looseFor(routes)) this.#reassign(arrival, true);
  }

  /** A subscription that was never made has no right to discard what it held, but for its own retained messages. */
  giveBack(failed: Stream): void {
    const { inbox } = this;
    for (const { value } of inbox.waitingFor(failed)) {
      const { arrival } = value;
      const isOnlyOwner = arrival.parcels().every((parcel) => parcel === value || parcel.owner === inbox.rest);
      if (isOnlyOwner && !arrival.packet.retain) inbox.loose.add(arrival);
      if (inbox.loose.has(arrival)) this.#reassign(arrival, false);
    }
    if (this.#holdIsOver) this.startHold();
  }

  #looseFor(routes: readonly Route[]): Arrival[] {
    return [...this.inbox.loose].filter(({ packet }) => routes.some((route) => route.matches(packet.topic)));
  }

  #reassign(arrival: Arrival, mayDiscard: boolean): void {
    const { inbox, router } = this;
    const { packet } = arrival;
    const named = router.named(packet);
    const routes = named ?? router.matching(packet);
    const parcels = arrival.parcels().filter(({ waiting }) => waiting);
    const holders = new Set(parcels.map(({ owner }) => owner));
    const owners = new Set<Stream>();
    let isWanted = false;
    for (const route of routes) {
      for (const stream of route.streams.filter(({ bypass }) => !bypass)) {
        isWanted = true;
        if (holders.has(stream) || !named || !isAnotherCopy(packet, route, stream)) owners.add(stream);
      }
    }
    if (!isWanted && !(mayDiscard && routes.length > 0)) owners.add(inbox.rest);
    const newcomers = [...owners].filter((stream) => !holders.has(stream));
    if (newcomers.length > 0) inbox.deliver(arrival, newcomers);
    for (const parcel of parcels) if (parcel.waiting && !owners.has(parcel.owner)) inbox.discard(parcel);
  }

  #dropUnclaimed(): void {
    const { inbox } = this;
    this.#holdIsOver = true;
    if (!this.areUnclaimed) return;
    for (const { value: parcel } of inbox.waitingFor(inbox.rest)) {
      reportLoss(this.context, parcel.arrival.packet, 'unclaimed');
      inbox.discard(parcel);
    }
  }
}
