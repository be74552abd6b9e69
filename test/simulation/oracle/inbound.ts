import {
  cameForTapFirst,
  givesWayToResend,
  isRepeatForOthers,
  mayStopWaiting,
  tookAnothersAckMode,
} from './allowances.js';
import { Arrival } from './arrival.js';
import { Claims } from './claims.js';
import { hadCauseToDrop } from './drops.js';
import { checkHandover, Handover } from './handover.js';
import { findCopies, findResend } from './likeness.js';
import { inboxMayBeFull } from './room.js';

/**
 * Follows what one process receives, from the socket to its readers and back as an acknowledgement. The law is that
 * each message which the broker will not send again was handled by every subscription that the broker sent it for, or
 * reported as `dropped`, or discarded by the program's own `unsubscribe()`.
 */
export class Inbound {
  arrivals = [];
  #byPayload = new Map();
  #byMessage = new Map();

  constructor(world, program) {
    Object.assign(this, { world, program, claims: new Claims(world, program) });
  }

  /** `payload` is the object that the client has made of the packet's. */
  arrived(packet, payload, referee) {
    const arrival = new Arrival(packet, referee, this.arrivals.length + 1);
    const { message, delivery } = arrival;
    if (!this.#byMessage.has(message)) this.#byMessage.set(message, []);
    arrival.first = this.ofMessage(message).find((other) => other.delivery === delivery) ?? arrival;
    if (arrival.first !== arrival) this.world.count('messages that came again');
    // A client that is leaving a link need not look at what still comes on it.
    arrival.isSeen = !referee.isLeft && !referee.saidGoodbye && this.program.state === 'open';
    this.claims.assign(arrival);
    findResend(arrival, this.arrivals, (other) => this.#whoIsNotDone(other));
    findCopies(arrival);
    this.arrivals.push(arrival);
    this.ofMessage(message).push(arrival);
    arrival.mayBePassedOver = arrival.previous?.mayBePassedOver || inboxMayBeFull(this);
    this.#byPayload.set(payload, arrival);
    if (message.replyTo && arrival.isSeen)
      this.program.afterTurn.push(() => this.world.outbound.replied(message.replyTo));
    return arrival;
  }

  ofMessage(message) {
    return this.#byMessage.get(message) ?? [];
  }

  acknowledged(arrival) {
    arrival.delivery.acknowledgedInEra = arrival.referee.era;
    for (const one of [arrival, ...arrival.repeats]) one.acknowledgedInTurn ??= this.world.loop.turn;
    this.program.afterTurn.push(() => {
      const who = this.#whoIsNotDone(arrival);
      if (who) this.fail('no early ack', arrival, `was acknowledged before ${who} had finished with it`);
    });
  }

  /** Returns the hand-over, for the reader to `finish` or `putBack`. */
  handedOver(source, received, progress) {
    const arrival = this.#find(received, `${source.name} was handed`);
    const handover = new Handover(this, source, arrival, received.topic);
    if (!arrival) return handover;
    this.world.trace?.(`${source.name} is handed ${arrival.message.label}`);
    this.world.count('messages read');
    checkHandover(this, handover, received, progress);
    arrival.handovers.push(handover);
    source.handovers.push(handover);
    const isEarly = arrival.acknowledgedInTurn < this.world.loop.turn && !this.#mayFinishOnArrival(arrival, source);
    if (isEarly && !mayStopWaiting(arrival, source, this.program) && !cameForTapFirst(arrival, source)) {
      this.fail('no early ack', arrival, `was acknowledged before ${source.name} was handed it`);
    }
    return handover;
  }

  /** A `subscribe()` need not wait for its SUBACK if that may be behind messages which wait for a reader. */
  resolvedEarly({ name }) {
    this.world.count('subscribe() calls that resolved before their SUBACK');
    if (this.arrivals.length === 0)
      this.world.fail('reports are true', `${name} was made with no SUBACK, and no message`);
  }

  dropped(loss) {
    const { code } = loss.error;
    const arrival = this.#find(loss, 'there was a dropped event for');
    if (!arrival) return;
    this.world.trace?.(`dropped ${arrival.message.label}: ${code}`);
    if (!hadCauseToDrop(this, arrival, code)) this.fail('errors have a cause', arrival, `was dropped as ${code}`);
    // That a handler has failed says nothing of the other subscriptions.
    if (code === 'handler-failed') arrival.isFailureReported = true;
    else Object.assign(arrival, { droppedAs: code, droppedInTurn: this.world.loop.turn });
  }

  /** Names a message that the broker will not send again, and that has been neither read nor reported. */
  missing() {
    for (const arrival of this.arrivals) {
      const { message } = arrival;
      if (message.replyTo || !this.#isOursAlone(arrival)) continue;
      const standIns = this.#standIns(arrival);
      // A copy that the broker has yet to be rid of comes again.
      const isToCome = ({ qos, delivery }) =>
        qos > 0 && !standIns.some((one) => one.delivery === delivery && one.isAcknowledged);
      if (standIns.some((one) => one.droppedAs || one.delivery.wasFinishedBefore)) continue;
      if (this.program.state !== 'open' && standIns.some(isToCome)) continue;
      const owed = this.claims.owed(arrival);
      const missed = owed.find((one) =>
        this.handoversTo(one, standIns).every(
          ({ isPutBack, isDone }) => isPutBack && !isDone && this.program.state === 'open',
        ),
      );
      if (missed && !arrival.delivery.isReplay) return `${message.label} never reached ${missed.name}`;
      if (!this.#isAccountedFor(arrival, standIns)) return `${message.label} was neither read nor reported`;
    }
    return undefined;
  }

  /** With a store, the next process acknowledges a QoS 2 message that this one has finished, and hands it to nobody. */
  processEnded() {
    if (!this.world.disk) return;
    for (const arrival of this.arrivals) {
      if (arrival.qos === 2 && !this.#whoIsNotDone(arrival)) arrival.delivery.wasFinishedBefore = true;
    }
  }

  /** Until a subscription is made and read, the client's stream reads for it. That goes on with a message that it has begun. */
  handoversTo(source, arrivals) {
    const readsForIt = ({ source: reader, turn }) =>
      reader === this.program.rest &&
      turn <= (source.isReadAtOnce && source.causes.size === 0 ? source.madeTurn : source.firstReadTurn);
    return arrivals.flatMap(({ handovers }) =>
      handovers.filter(
        (one) => one.source === source || (one.source === this.program.rest && handovers.some(readsForIt)),
      ),
    );
  }

  /** Whether the client has surely let it in, and this subscription has yet to finish with it. */
  isUnfinishedBy(source, arrival) {
    const standIns = this.#standIns(arrival);
    if (arrival.delivery.isReplay || !this.#isOursAlone(arrival)) return false;
    if (standIns.some((one) => one.droppedAs || one.delivery.wasFinishedBefore)) return false;
    // At QoS 0, `ack()` has nothing to acknowledge.
    const isOver = ({ isDone, modes, isPutBack }) => isDone || (arrival.qos === 0 && modes.has('manual') && !isPutBack);
    return !this.handoversTo(source, standIns).some(isOver);
  }

  fail(rule, { message }, what) {
    this.world.fail(rule, `${message.label} ${what}`);
  }

  #find({ topic, payload }, what) {
    const arrival = this.#byPayload.get(payload);
    const { message } = arrival ?? {};
    if (message?.payload.equals(payload) && (message.topic === topic || message.odd === 'topic')) return arrival;
    return this.world.fail('messages are intact', `${what} "${payload}" on ${topic}, which never came`);
  }

  /** Whether the client has surely let it in, and cannot count on the broker to send it again. */
  #isOursAlone(arrival) {
    if (arrival.qos === 0) return arrival.isSeen;
    if (arrival.isAcknowledged) return true;
    // At rest, the broker has given up what is not acknowledged, or sent it again. A full inbox may have passed it over.
    const isAtRest = this.program.state === 'open';
    return (
      isAtRest &&
      arrival.isSeen &&
      !arrival.mayBePassedOver &&
      !this.arrivals.some((later) => givesWayToResend(arrival, later))
    );
  }

  /** The arrivals that a reader may be given in its place, and itself. */
  #standIns(arrival) {
    const own = this.ofMessage(arrival.message);
    const found = new Set(own);
    for (const { mayResend } of found) for (const other of mayResend) found.add(other);
    for (const { mayCopy } of [...found]) for (const other of mayCopy) found.add(other);
    return [...found];
  }

  /** Names someone who must finish with it before it may be acknowledged. */
  #whoIsNotDone(arrival) {
    const standIns = this.#standIns(arrival);
    if (arrival.message.replyTo || standIns.some(({ delivery }) => delivery.wasFinishedBefore)) return undefined;
    const isGone = ({ droppedAs }) => droppedAs === 'inbox-full' || droppedAs === 'expired';
    const same = [arrival, ...arrival.repeats];
    const taken = same.flatMap(({ handovers }) => handovers);
    const takers = taken.map(({ source }) => source);
    // A replay comes again with the next connection, so only the value that a subscription ends up with is judged.
    const owed = arrival.delivery.isReplay ? [] : this.claims.owed(arrival);
    if (standIns.some(isGone)) return undefined;
    for (const source of [...owed, ...takers]) {
      const hasStoppedWaiting = [arrival, ...arrival.mayResend].some((one) =>
        mayStopWaiting(one, source, this.program),
      );
      if (hasStoppedWaiting || isRepeatForOthers(arrival, source)) continue;
      // A handler that outlives the drain of its subscription still has its message.
      const isAtWork = (one) => one.source === source && !one.isDone && !one.isPutBack;
      if (source.isHandedBack && taken.some(isAtWork)) return source.name;
      if (source.state === 'ended' || this.#mayFinishOnArrival(arrival, source)) continue;
      if (source.causes.size > 0 && standIns.some(({ droppedAs }) => droppedAs)) continue;
      // What the client's stream has put back may go to the subscription that it was reading for, or end with that.
      const isBack = source === this.program.rest && taken.some(({ isPutBack }) => isPutBack);
      const hasEnded = (one) => this.claims.mayBeDiscarded(one) || one.owners.some(({ state }) => state === 'ended');
      if (isBack && same.some(hasEnded)) continue;
      const handovers =
        source === this.program.rest ? standIns.flatMap((one) => one.handovers) : this.handoversTo(source, standIns);
      if (!handovers.some(({ isDone }) => isDone)) return source.name;
    }
    const { rest } = this.program;
    // What found no room is first looked at when it comes again, and after a move nothing shows that it has come before.
    const { first } = arrival;
    const judged = first.mayBePassedOver || first.referee.era !== arrival.referee.era ? [first, arrival] : [first];
    if (judged.some((one) => mayStopWaiting(one, rest, this.program)) || this.#mayFinishOnArrival(arrival, rest))
      return undefined;
    return this.#isAccountedFor(arrival, standIns) ? undefined : 'anyone';
  }

  #isAccountedFor(arrival, standIns) {
    if (arrival.delivery.isReplay || standIns.some(({ handovers, droppedAs }) => handovers.length > 0 || droppedAs))
      return true;
    return standIns.some((one) => one.isForTap || this.claims.mayBeDiscarded(one));
  }

  #mayFinishOnArrival(arrival, source) {
    const matching = this.claims.matching(arrival.message.topic);
    return (
      source.ack === 'on-arrival' ||
      [arrival, ...arrival.repeats].some((one) => tookAnothersAckMode(one, source, matching))
    );
  }
}
