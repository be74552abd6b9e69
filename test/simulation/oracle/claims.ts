import { matches } from '../world/broker-session.js';
import { goesByTopic, hidesItsFilter, mayHaveGivenWay } from './allowances.js';

/**
 * Says whose each delivery is, from the filters that the broker sent it for and the calls of the program.
 *
 * An arrival's *owners* had one of its filters when it came. Its *heirs* subscribed to one while it had to be kept.
 */
export class Claims {
  /** The filters that may have been subscribed without an identifier. */
  unnamed = new Set();
  /** How often the program has subscribed or unsubscribed, and a broker has answered that. */
  changes = 0;
  /** How often a tap has begun or ended. That changes the client's filters some time later, if at all. */
  tapChanges = 0;
  /** How many SUBSCRIBE packets were written. The client has counted each a little earlier, as it made the packet. */
  subscribes = 0;
  /** The filters of which the program's last word was `unsubscribe()`. */
  #ended = new Set();
  /** For each filter that has no subscription, until when its messages must be kept for one. */
  #holdEnds = new Map();
  #firstHoldEnds = new Map();

  constructor(world, program) {
    Object.assign(this, { world, program, holdMs: world.settings.inbox.holdUnclaimedMs });
  }

  /** Gives the arrival its `owners`, `heirs`, `keptFor` and `unsubscribed`. */
  assign(arrival) {
    const { delivery, message, named } = arrival;
    const isOwner = (one) =>
      isMeantFor(one, delivery) && delivery.filters.some((filter) => has(one, filter)) && !hidesItsFilter(arrival, one);
    arrival.owners = message.odd === 'topic' ? [] : this.program.subscriptions.filter(isOwner);
    arrival.filterChanges = this.changes;
    arrival.subscribes = this.subscribes;
    arrival.tapChanges = this.tapChanges;
    arrival.unsubscribed = new Set(this.#ended);
    arrival.keptFor = new Map();
    const unread = delivery.filters.filter((filter) => !this.#isHeld(filter));
    arrival.tapsAlone = unread.filter((filter) => this.#isTapsAlone(arrival, filter));
    const unheld = unread.filter((filter) => !arrival.tapsAlone.includes(filter));
    arrival.isForTap = this.program.taps.some((tap) => mayHaveDrawn(tap, arrival));
    arrival.tapped = named.filter((filter) => this.program.taps.some((tap) => tap.filter === filter));
    arrival.isStray = !delivery.filters.every((filter) => this.#isWanted(filter));
    for (const filter of message.odd === 'topic' ? [] : unheld) {
      if (named.includes(filter)) this.#keep(arrival, filter);
      // With no identifier, it can be kept only for as long as it matches nothing.
      else if (named.length === 0 && this.matching(message.topic).length === 0) arrival.keptFor.set(filter, undefined);
    }
  }

  subscribing(source) {
    const { now } = this.world.loop;
    this.changes++;
    for (const arrival of this.#arrivals) {
      const { keptFor, delivery, message, droppedAs } = arrival;
      if (keptFor.size === 0 || mayHaveGivenWay(arrival, this.#arrivals)) continue;
      // What a tap may have drawn, and names no filter, is kept for one hold from that tap's start.
      const hasLetGo = (tap) =>
        arrival.named.length === 0 && mayHaveDrawn(tap, arrival) && now >= tap.madeAt + this.holdMs;
      if (arrival.isForTap && this.program.taps.some(hasLetGo)) continue;
      const isKept = (filter) =>
        keptFor.has(filter) &&
        (keptFor.get(filter) === undefined
          ? !droppedAs && !this.mayBeDiscarded(arrival) && this.matching(message.topic).length === 1
          : now < keptFor.get(filter));
      if (source.asked.some(isKept) && isMeantFor(source, delivery)) {
        arrival.heirs.push(source);
        this.world.count('messages kept for a late subscription');
      }
      for (const filter of source.asked) keptFor.delete(filter);
    }
    for (const filter of source.asked) this.#ended.delete(filter);
    this.#cede();
  }

  draining(source) {
    this.changes++;
    const { loop, incomingCount } = this.world;
    Object.assign(source, { isDraining: true, drainedFromTurn: loop.turn, incomingBeforeDrain: incomingCount });
    this.#cede();
  }

  /** Its drain is over. That discards nothing, so what is left waits like any early backlog. */
  handedBack(source) {
    const filters = [...source.filters];
    this.changes++;
    Object.assign(source, { state: 'ended', isHandedBack: true });
    source.filters.clear();
    for (const filter of filters) if (!this.#isHeld(filter)) this.#startHold(filter);
  }

  subscribed({ asked }) {
    for (const filter of asked) this.#holdEnds.delete(filter);
  }

  /** Its `subscribe()` has rejected, so what came for it waits like any early backlog. */
  failed(source) {
    for (const filter of source.filters) {
      if (this.#isHeld(filter)) continue;
      this.#startHold(filter);
      for (const arrival of this.#arrivals) {
        const claimants = [...arrival.owners, ...arrival.heirs].filter(({ asked }) => asked.includes(filter));
        const wasItsAlone = claimants.includes(source) && claimants.every(({ handle }) => !handle);
        if (wasItsAlone && arrival.named.includes(filter)) this.#keep(arrival, filter);
      }
    }
  }

  /** The broker refuses it for good. If that ends a subscription, its messages are kept for one hold more. */
  refused(filter) {
    if (!this.#firstHoldEnds.has(filter)) this.#firstHoldEnds.set(filter, this.world.loop.now + this.holdMs);
  }

  unsubscribing(filters) {
    this.changes++;
    for (const filter of filters) {
      if (!this.#isHeld(filter) || this.#isInDoubt(filter)) this.#ended.add(filter);
      for (const { unsubscribed, keptFor } of this.#arrivals) {
        unsubscribed.add(filter);
        keptFor.delete(filter);
      }
    }
  }

  /** The subscriptions that must handle it. A resend gives no claim to one that was made since it first came. */
  owed(arrival) {
    const { owners, heirs, delivery } = arrival.first;
    const mayResend = [...arrival.first.mayResend, ...arrival.mayResend.filter((held) => held.delivery !== delivery)];
    const wasThere = (one) => mayResend.every((held) => held.owners.includes(one) || held.heirs.includes(one));
    // What found no room is still the broker's, and goes with its filter when a drain or a refusal leaves that to another.
    const isCeded = (one) =>
      arrival.first.mayBePassedOver && (one.causes.size > 0 || !delivery.filters.some((filter) => has(one, filter)));
    return [...owners, ...heirs].filter((one) => isStillOwed(one, delivery) && wasThere(one) && !isCeded(one));
  }

  hasEnded(filter) {
    return this.#ended.has(filter);
  }

  /** Only the program's own `unsubscribe()` discards. */
  mayBeDiscarded(arrival) {
    const { named, unsubscribed, tapsAlone } = arrival;
    const owed = named.filter((filter) => !tapsAlone.includes(filter));
    const hasEnded = (filter) => unsubscribed.has(filter);
    if (named.some(hasEnded) && owed.every(hasEnded)) return true;
    const isNoLongerKept = named.some((filter) => this.#firstHoldEnds.get(filter) <= this.world.loop.now);
    return [...unsubscribed].some((filter) => goesByTopic(arrival, filter, isNoLongerKept));
  }

  /** Whether it names all its filters, and they belong to other subscriptions than this one. */
  isForOthers({ named, owners, delivery }, { asked }) {
    const isOthers = (filter) =>
      named.includes(filter) &&
      !asked.includes(filter) &&
      owners.some((one) => one.filters.has(filter) && one.causes.size === 0 && isStillOwed(one, delivery)) &&
      !this.program.subscriptions.some((one) => hasFailed(one) && one.asked.includes(filter));
    return delivery.filters.every(isOthers) && !asked.some((filter) => this.unnamed.has(filter));
  }

  /** Every subscription that was ever asked for with a filter that matches. */
  matching(topic) {
    return this.program.subscriptions.filter(({ asked }) => asked.some((filter) => matches(filter, topic)));
  }

  get #arrivals() {
    return this.program.inbound.arrivals;
  }

  /** A subscription that drains leaves to others the filters that they want. With no identifier, one that drains stays a while. */
  #cede() {
    const { subscriptions } = this.program;
    const mayStay = ({ state, isDraining, asked }) =>
      state !== 'ended' && (!isDraining || asked.some((filter) => this.unnamed.has(filter)));
    for (const one of subscriptions.filter(({ isDraining }) => isDraining)) {
      const staying = subscriptions.filter((other) => other !== one && mayStay(other));
      for (const filter of one.filters) if (staying.some((other) => other.filters.has(filter))) one.ceded.add(filter);
    }
  }

  #isHeld(filter) {
    return this.program.subscriptions.some((one) => one.filters.has(filter) && (one.handle || one.state !== 'ended'));
  }

  /** What comes for a tap is kept only for the subscription of an earlier process, and for one hold from the tap's start. */
  #isTapsAlone(arrival, filter) {
    const { world, program } = this;
    const taps = program.taps.filter((tap) => tap.filter === filter);
    const hasHad = ({ subscriptions }) => subscriptions.some(({ asked }) => asked.includes(filter));
    // An overlapping filter may have raised the QoS.
    const inSession = arrival.referee.isInherited ? world.programs : [program];
    if (taps.length > 0 && !inSession.some(hasHad)) return true;
    if (!taps.some((tap) => mayHaveDrawn(tap, arrival))) return false;
    const before = world.programs.at(-2)?.subscriptions ?? [];
    const isInherited = arrival.referee.isInherited && before.some((one) => one.state === 'live' && has(one, filter));
    return !isInherited || hasHad(program) || arrival.retain || world.loop.now >= taps[0].madeAt + this.holdMs;
  }

  #isWanted(filter) {
    const wants = (one) => has(one, filter) && one.state !== 'ended' && one.causes.size === 0;
    return this.program.subscriptions.some(wants);
  }

  /** The program may not have heard yet that the subscriptions which have it are over. */
  #isInDoubt(filter) {
    const isSound = (one) => has(one, filter) && one.state === 'live' && one.causes.size === 0;
    return !this.program.subscriptions.some(isSound);
  }

  #keep(arrival, filter) {
    const tap = this.program.taps.find((one) => one.filter === filter && mayHaveDrawn(one, arrival));
    const end = () => Math.min(this.#startHold(filter), (tap?.madeAt ?? Infinity) + this.holdMs);
    if (!arrival.unsubscribed.has(filter)) arrival.keptFor.set(filter, end());
  }

  #startHold(filter) {
    const end = this.#holdEnds.get(filter) ?? this.world.loop.now + this.holdMs;
    this.#holdEnds.set(filter, end);
    if (!this.#firstHoldEnds.has(filter)) this.#firstHoldEnds.set(filter, end);
    return end;
  }
}

function has({ filters, ceded }, filter) {
  return filters.has(filter) && !ceded.has(filter);
}

/** Whether the broker may have sent it because of this tap. A higher QoS than the tap's shows that it was for another. */
function mayHaveDrawn({ filter, qos }, arrival) {
  const { named, delivery, message, retain } = arrival;
  const isItsFilter = named.length > 0 ? delivery.filters.includes(filter) : matches(filter, message.topic);
  return isItsFilter && (retain || arrival.qos <= qos);
}

function isMeantFor(source, delivery) {
  return source.causes.size === 0 && isStillOwed(source, delivery);
}

/** Its `subscribe()` has rejected, or its drain is over. Either way it has handed back what it held. */
export function hasFailed({ state, handle, isHandedBack }) {
  return state === 'ended' && (!handle || isHandedBack);
}

/** One that the broker revokes is still owed what came before. */
export function isStillOwed({ state, causes, filters, handle }, delivery) {
  return state !== 'ended' && (handle || causes.size === 0) && delivery.filters.some((filter) => filters.has(filter));
}
