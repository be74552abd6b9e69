import { matches } from '../world/broker-session.js';

/**
 * Says whose each delivery is, from the filters that the broker sent it for and the calls of the program. It lets the
 * client off only for what the wire does not tell.
 *
 * An arrival's *owners* had one of its filters when it came. Its *heirs* subscribed to one while it had to be kept.
 */
export class Claims {
  /** The filters that may have been subscribed without an identifier. */
  unnamed = new Set();
  #arrivals = [];
  /** The filters of which the program's last word was `unsubscribe()`. */
  #ended = new Set();
  /** For each filter that has no subscription, until when its messages must be kept for one. */
  #holdEnds = new Map();
  #firstHoldEnds = new Map();

  constructor(world, program) {
    Object.assign(this, { world, program, holdMs: program.options.inbox?.holdUnclaimedMs ?? 30_000 });
  }

  /** Gives the arrival its `owners`, `heirs`, `keptFor` and `unsubscribed`. */
  assign(arrival) {
    const { delivery, named } = arrival;
    const { message } = delivery;
    // A copy that names only some of its filters may have the others from an earlier process, which nobody can know.
    const isKnowable = ({ state, filters }) =>
      named.length === 0 ||
      named.some((filter) => filters.has(filter)) ||
      (state === 'live' && delivery.filters.some((filter) => filters.has(filter) && this.unnamed.has(filter)));
    arrival.owners = this.program.subscriptions.filter((one) => isMeantFor(one, delivery) && isKnowable(one));
    arrival.heirs = [];
    arrival.unsubscribed = new Set(this.#ended);
    arrival.keptFor = new Map();
    const unheld = delivery.filters.filter((filter) => !this.#isHeld(filter));
    arrival.isStray = !delivery.filters.every((filter) => this.#isWanted(filter));
    for (const filter of unheld) {
      if (named.includes(filter)) this.#keep(arrival, filter);
      // With no identifier, it can be kept only for as long as it matches nothing.
      else if (named.length === 0 && this.matching(message.topic).length === 0) arrival.keptFor.set(filter, undefined);
    }
    this.#arrivals.push(arrival);
  }

  subscribing(source) {
    const { now } = this.world.loop;
    for (const arrival of this.#arrivals) {
      const { keptFor, delivery, record } = arrival;
      if (keptFor.size === 0) continue;
      const isKept = (filter) =>
        keptFor.has(filter) &&
        (keptFor.get(filter) === undefined
          ? !record.isReported && !this.mayBeDiscarded(arrival) && this.matching(record.message.topic).length === 1
          : now < keptFor.get(filter));
      if (source.asked.some(isKept) && isMeantFor(source, delivery)) {
        arrival.heirs.push(source);
        this.world.count('messages kept for a late subscription');
      }
      for (const filter of source.asked) keptFor.delete(filter);
    }
    for (const filter of source.asked) this.#ended.delete(filter);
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
    for (const filter of filters) {
      if (!this.#isHeld(filter) || this.#isInDoubt(filter)) this.#ended.add(filter);
      for (const { unsubscribed, keptFor } of this.#arrivals) {
        unsubscribed.add(filter);
        keptFor.delete(filter);
      }
    }
  }

  /** The subscriptions that must handle it. */
  owed({ owners, heirs, delivery }) {
    return [...owners, ...heirs].filter((one) => isStillOwed(one, delivery));
  }

  /** Only the program's own `unsubscribe()` discards. Where the broker names no filter, that goes by topic. */
  mayBeDiscarded(arrival) {
    const { named, unsubscribed, delivery } = arrival;
    if (named.length > 0) return named.every((filter) => unsubscribed.has(filter)) || this.#wentByTopic(arrival);
    return [...unsubscribed].some((filter) => matches(filter, delivery.message.topic));
  }

  /**
   * A subscription of several filters has had an identical message, but no copy of that for this one's filter. Nothing
   * on the wire tells this message from that copy.
   */
  passesForCopy({ delivery: { message, filters }, owners, heirs, number }) {
    if (message.likeness !== 'wholly') return false;
    const isAlike = ({ delivery: { message: other } }) =>
      other !== message && other.likeness === 'wholly' && other.topic === message.topic;
    return [...owners, ...heirs].some((source) => {
      const wasPassedOn = ({ owners }) => owners.some(hasFailed);
      const wasHanded = ({ record }) => record.handovers.some((one) => one.source === source);
      // It has no claim to a copy that follows one at QoS 0, but takes it if an earlier process got that one.
      const isTakenUnowed = ({ delivery }) => isStillOwed(source, delivery) && followsQos0Copy(source, delivery);
      const isIts = (other) =>
        other.number < number &&
        ([...other.owners, ...other.heirs].includes(source) || wasPassedOn(other) || isTakenUnowed(other));
      // A copy that was dropped, or passed over and then given up by the broker, is as good as never sent.
      const lacksCopy = ({ record }) =>
        record.isReported ||
        record.arrivals.some(({ delivery }) => delivery.wasGivenUp) ||
        !record.arrivals.some(
          (copy) => isIts(copy) && !copy.mayBeResend && copy.delivery.filters.some((one) => filters.includes(one)),
        );
      // A copy that was taken twice looks like the first of a new message, and so the next one like its second.
      const wasDoubled = ({ record }) => record.handovers.filter((one) => one.source === source).length > 1;
      const leavesGap = (other) =>
        isAlike(other) &&
        (isIts(other) || (other.number < number && wasHanded(other))) &&
        (lacksCopy(other) || wasDoubled(other));
      return source.asked.length > 1 && this.#arrivals.some(leavesGap);
    });
  }

  isKeptNow({ keptFor }) {
    return [...keptFor.values()].some((until) => this.world.loop.now < until);
  }

  /** Every subscription that was ever asked for with a filter that matches. */
  matching(topic) {
    return this.program.subscriptions.filter(({ asked }) => asked.some((filter) => matches(filter, topic)));
  }

  /** Every subscription that was ever asked for with one of its filters. */
  askingFor({ filters }) {
    return this.program.subscriptions.filter(({ asked }) => asked.some((filter) => filters.includes(filter)));
  }

  /** Once its hold was over, it may have gone to a subscription that matches, and been discarded with that. */
  #wentByTopic({ unsubscribed, delivery: { message }, named }) {
    const holdIsOver = named.some((filter) => this.#firstHoldEnds.get(filter) <= this.world.loop.now);
    const wasUnsubscribed = ({ asked }) => asked.some((one) => unsubscribed.has(one) && matches(one, message.topic));
    return holdIsOver && this.matching(message.topic).some(wasUnsubscribed);
  }

  #isHeld(filter) {
    return this.program.subscriptions.some((one) => one.filters.has(filter) && (one.handle || one.state !== 'ended'));
  }

  #isWanted(filter) {
    const wants = ({ filters, state, causes }) => filters.has(filter) && state !== 'ended' && causes.size === 0;
    return this.program.subscriptions.some(wants);
  }

  /** The program may not have heard yet that the subscriptions which have it are over. */
  #isInDoubt(filter) {
    const isSound = ({ filters, state, causes }) => filters.has(filter) && state === 'live' && causes.size === 0;
    return !this.program.subscriptions.some(isSound);
  }

  #keep(arrival, filter) {
    if (!arrival.unsubscribed.has(filter)) arrival.keptFor.set(filter, this.#startHold(filter));
  }

  #startHold(filter) {
    const end = this.#holdEnds.get(filter) ?? this.world.loop.now + this.holdMs;
    this.#holdEnds.set(filter, end);
    if (!this.#firstHoldEnds.has(filter)) this.#firstHoldEnds.set(filter, end);
    return end;
  }
}

function isMeantFor(source, delivery) {
  if (source.causes.size > 0 || !isStillOwed(source, delivery)) return false;
  // A replay of retained messages is for the subscription whose SUBSCRIBE asked for it, if the packet said which.
  if (delivery.isReplay && (delivery.tag !== source.name || source.retainHandling === 'never')) return false;
  return !followsQos0Copy(source, delivery);
}

/** A subscription of several filters takes the first copy, so it has no claim to one that follows a QoS 0 copy. */
function followsQos0Copy(source, delivery) {
  const isQos0Copy = (copy) => copy !== delivery && copy.qos === 0 && isStillOwed(source, copy);
  return delivery.qos > 0 && delivery.message.copies.some(isQos0Copy);
}

/** Its `subscribe()` has rejected. */
export function hasFailed({ state, handle }) {
  return state === 'ended' && !handle;
}

/** One that the broker revokes is still owed what came before. */
export function isStillOwed({ state, causes, filters, handle }, delivery) {
  return state !== 'ended' && (handle || causes.size === 0) && delivery.filters.some((filter) => filters.has(filter));
}
