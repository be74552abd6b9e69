import { labelOfReceived, LOOKALIKE } from '../labels.js';
import { Claims, hasFailed, isStillOwed } from './claims.js';
import { Resends } from './resends.js';

/**
 * Follows what one process receives, from the socket to its readers and back as an acknowledgement. The law is that
 * each QoS 1 or 2 message that the client acknowledges was handled by every subscription that the broker sent it for,
 * or reported as `dropped`, or discarded by the program's own `unsubscribe()`.
 *
 * A *message* is what another client published. A *delivery* is one copy of it in a broker's session, which has an
 * *arrival* each time that it comes. A *hand-over* gives the message to a reader.
 */
export class Inbound {
  retainedCount = 0;
  putBackAtQos0 = 0;
  /** By label: `{ message, arrivals, handovers, isReported }`. */
  #records = new Map();
  #firstArrivals = new Map();
  #arrivalCount = 0;

  constructor(world, program) {
    Object.assign(this, { world, program, claims: new Claims(world, program), resends: new Resends(world) });
  }

  arrived({ delivery, properties, dup, retain }, referee) {
    const { era } = referee;
    const { message, qos } = delivery;
    const number = ++this.#arrivalCount;
    if (message.replyTo) return { replyTo: message.replyTo };
    if (!this.#records.has(message.label)) this.#records.set(message.label, { message, arrivals: [], handovers: [] });
    const record = this.#records.get(message.label);
    const previous = record.arrivals.findLast((other) => other.delivery === delivery);
    const named = properties.subscriptionIdentifiers ? delivery.named : [];
    const isNamed = named.length === delivery.filters.length;
    const arrival = { record, delivery, era, number, named, isNamed };
    this.claims.assign(arrival);
    if (message.odd === 'topic') Object.assign(arrival, { owners: [], keptFor: new Map() });
    if (retain) this.retainedCount++;
    if (qos > 0) {
      // A QoS 1 message whose PUBACK may have left cannot be told from a new one that has the same id and content.
      const isHeld = previous
        ? previous.era === era && (qos === 2 || this.#whoIsNotDone(this.#firstArrivals.get(delivery)))
        : this.world.disk && qos === 2 && delivery.acknowledgedInEra === era;
      delivery.isSettled = false;
      this.resends.arrived(referee, arrival, dup, previous, Boolean(isHeld));
    }
    // The client may have passed over the earlier ones, and then routes it by this one.
    for (const other of record.arrivals) {
      if (other.delivery !== delivery || other.named.length === named.length) continue;
      Object.assign(other, { isNamed: false, named: [], keptFor: new Map() });
    }
    // If the CONNACK that told of a new session was lost, a retained message that is replayed under the id that it had
    // in the old one looks just like a resend.
    // At QoS 2 it need not have been a replay there: the store keeps no more than the id and the content.
    const twins = qos === 2 ? [...message.replays, ...message.copies] : message.replays;
    if (delivery.isReplay && qos > 0) delivery.passesForResend ||= twins.some((one) => isTwin(one, delivery));
    if (previous) this.world.count('messages that came again');
    else this.#firstArrivals.set(delivery, arrival);
    record.arrivals.push(arrival);
    return arrival;
  }

  /** The client has surely decoded it. Before that, a QoS 0 message may be lost with its link as if on the wire. */
  seen(arrival) {
    arrival.isSeen = this.program.state === 'open';
    if (arrival.link) this.resends.seen(arrival);
    if (arrival.replyTo) this.world.outbound.replied(arrival.replyTo);
  }

  acknowledged(delivery, { era }) {
    const arrival = this.#firstArrivals.get(delivery);
    Object.assign(delivery, { acknowledgedInEra: era, isSettled: true });
    if (!arrival) return;
    this.program.afterTurn.push(() => {
      arrival.isAcknowledged = true;
      const who = this.#whoIsNotDone(arrival);
      if (who) this.#fail('no early ack', arrival.record, `was acknowledged before ${who} had finished with it`);
    });
  }

  /** Returns the hand-over, for the reader to `finish` or `putBack`. */
  handedOver(source, message, progress) {
    const { topic, payload, qos } = message;
    const label = labelOfReceived(message);
    const { world } = this;
    const record = this.#records.get(label);
    world.trace?.(`${source.name} is handed ${label}`);
    world.count('messages read');
    const handover = {
      source,
      turn: world.loop.turn,
      modes: source === this.program.rest ? this.#modesOfClientStream(topic) : new Set([source.ack]),
      finish() {
        if (!this.isFinished) world.trace?.(`${source.name} finishes ${label}`);
        this.isFinished = true;
      },
      putBack: () => {
        world.trace?.(`${source.name} fails on ${label}`);
        handover.isPutBack = true;
        if (qos === 0) this.putBackAtQos0++;
        if (record && handover.modes.has('on-arrival')) record.cannotComeAgain = true;
      },
      /** The same reader goes on with it, so it was not put back after all. */
      resume: () => {
        handover.isPutBack = false;
        if (qos === 0) this.putBackAtQos0--;
      },
      mustBeDropped: () => {
        handover.finish();
        record.cannotComeAgain = true;
        this.program.afterTurn.push(() => {
          handover.resume();
          if (!record.isReported) this.#fail('losses are reported', record, 'failed in listen(), with no event');
        });
      },
    };
    // The reply to an earlier process's request matches no subscription of this one.
    // Nor does a late one, once the reply topic has been given up.
    const mayBeStray = this.program.number > 1 || world.hasMixedVersions || world.outbound.wasOnTrial(topic);
    if (source === this.program.rest && label.startsWith('re-') && mayBeStray) return handover;
    if (record?.message.topic !== topic || !record.message.payload.equals(payload)) {
      world.fail('messages are intact', `${source.name} was handed ${label} on ${topic}, which never came`);
      return handover;
    }
    this.program.afterTurn.push(() => this.#checkRoute(record, source));
    this.#checkTurn(record, source, qos, progress);
    record.handovers.push(handover);
    const [only, another] = record.arrivals;
    if (!another && only.isAcknowledged && !this.#mayFinishOnArrival(only, source)) {
      this.#fail('no early ack', record, `was acknowledged before ${source.name} was handed it`);
    }
    return handover;
  }

  dropped(label, { topic, error: { code } }) {
    if (label.startsWith('re-')) return;
    const { program } = this;
    const { inbox, sessionExpirySeconds } = program.options;
    const hadCause = (arrival) => {
      const { delivery } = arrival;
      if (code === 'closed') return program.state !== 'open';
      if (code === 'handler-failed') {
        const { cannotComeAgain, handovers } = arrival.record;
        return cannotComeAgain || (program.state !== 'open' && handovers.some(({ isPutBack }) => isPutBack));
      }
      if (code === 'protocol-error') return delivery.message.odd === 'topic';
      if (code === 'unclaimed') {
        // The events come after the drops, so a listener of the first subscribes too late for the others.
        arrival.heirs = arrival.heirs.filter(({ madeTurn }) => madeTurn < this.world.loop.turn);
        // What a failed `subscribe()` held is reported, though a subscription that was revoked may still have it too.
        const holders = arrival.named.length > 0 ? arrival.owners : this.claims.matching(topic);
        const wasPassedOn = holders.some(hasFailed);
        const isClaimed =
          this.claims.owed(arrival).some(({ causes }) => !(wasPassedOn || arrival.isStray) || causes.size === 0) ||
          this.claims.isKeptNow(arrival);
        return program.rest.firstReadTurn >= this.world.loop.turn && !isClaimed;
      }
      const isBounded = this.#arrivalCount > inbox?.maxMessages || inbox?.maxBytes;
      return code === 'inbox-full' && isBounded && (delivery.qos === 0 || sessionExpirySeconds === 0);
    };
    // The event does not say which lookalike it is about, so it stands for each that it could be.
    const isIt = ({ message }) =>
      label === LOOKALIKE ? message.likeness && message.topic === topic : message.label === label;
    const records = [...this.#records.values()].filter(isIt);
    if (records.length === 0) return this.world.fail('messages are intact', `${label} was dropped, and never came`);
    const reported = records.filter(({ arrivals }) => arrivals.some(hadCause));
    if (reported.length === 0) this.#fail('errors have a cause', records.at(-1), `was dropped as ${code}`);
    for (const record of reported) record.isReported = true;
    if (code !== 'inbox-full') return;
    for (const arrival of reported.flatMap(({ arrivals }) => arrivals.filter(hadCause))) arrival.foundNoRoom = true;
  }

  /** What the broker will not send again must have been read, or reported. */
  checkNoneLost() {
    for (const arrival of this.#firstArrivals.values()) {
      const { record, delivery } = arrival;
      // Replays do not say whose they are, so a subscription may be waiting for one that has yet to come, or that
      // never will because a newer message has taken its place.
      if (delivery.isReplay && record.message.isReplaced) continue;
      const copies = delivery.isReplay ? record.message.replays : [delivery];
      if (!copies.every((copy) => isOver(this.#firstArrivals.get(copy)))) continue;
      if (record.isReported || delivery.wasFinishedBefore || this.#passesForAnother(arrival)) continue;
      // A subscription of several filters takes one copy, which may be one that the broker has yet to be rid of.
      const toCome = record.arrivals.filter(({ delivery: other }) => other.qos > 0 && !other.isSettled);
      const isServed = (one) =>
        this.#handoversFor(record, one).length > 0 ||
        toCome.some((other) => this.claims.askingFor(other.delivery).includes(one));
      const owed = this.claims.owed(arrival);
      const wentToOther = (one) => cameAfterRevocation(record, one) && record.handovers.length > 0;
      const missed = owed.find((one) => !isServed(one) && !wentToOther(one));
      if (missed) this.#fail('nothing is lost', record, `never reached ${missed.name}`);
      if (record.handovers.length + owed.length + toCome.length === 0 && !this.claims.mayBeDiscarded(arrival)) {
        this.#fail('nothing is lost', record, 'was neither read nor reported');
      }
    }
  }

  /** With a store, the next process acknowledges a QoS 2 message that this one has finished, and hands it to nobody. */
  processEnded() {
    for (const [delivery, arrival] of this.#firstArrivals) {
      if (!this.world.disk || delivery.qos !== 2) continue;
      // Whoever is not done may have taken an earlier copy, for another of its filters. That one comes again.
      const tookOther = ({ name, asked }) => name === this.#whoIsNotDone(arrival) && asked.length > 1;
      const hasEarlier = arrival.record.arrivals.some(
        (other) => other.delivery !== delivery && other.number < arrival.number,
      );
      if (!this.#whoIsNotDone(arrival) || (hasEarlier && arrival.owners.some(tookOther)))
        delivery.wasFinishedBefore = true;
    }
  }

  /** Names someone who must finish with it before it may be acknowledged. */
  #whoIsNotDone(arrival) {
    const { record, delivery } = arrival;
    if (delivery.wasFinishedBefore || arrival.foundNoRoom || this.#passesForAnother(arrival)) return undefined;
    const isDone = (handover) => this.#isDone(record, handover);
    // With several copies about, a hand-over does not say which of them it was.
    const isOnlyCopy = record.arrivals.every(
      (other) => other === arrival || (other.delivery === delivery && other.era === arrival.era && other.isResend),
    );
    const takers = isOnlyCopy ? record.handovers.map(({ source }) => source) : [];
    // Replays do not say whose they are, so another subscription may take this one, and leave its own.
    const { replays, isReplaced, topic } = record.message;
    const awaitsOwn = ({ state }) => state === 'pending';
    const isOneOfReplays =
      delivery.isReplay &&
      (replays.length > 1 ||
        isReplaced ||
        this.claims.matching(topic).some((one) => awaitsOwn(one) && one.name !== delivery.tag));
    const owed = isOneOfReplays ? [] : this.claims.owed(arrival);
    for (const source of [...owed, ...takers]) {
      if (source.state === 'ended' || this.#mayFinishOnArrival(arrival, source)) continue;
      const mayTake = (one) => one.source === this.program.rest || cameAfterRevocation(record, source);
      const wasTakenByOther = record.handovers.some((one) => mayTake(one) && isDone(one));
      if ((record.isReported || wasTakenByOther) && source.causes.size > 0) continue;
      if (!this.#handoversFor(record, source).some(isDone)) return source.name;
    }
    const isAccountedFor = record.handovers.length > 0 || record.isReported || this.claims.mayBeDiscarded(arrival);
    // Another copy of it may be what waits to be read. If that is lost, it shows at the end.
    const hasOtherCopy = record.arrivals.some(
      (other) => other.delivery !== delivery && (other.number < arrival.number || delivery.isReplay),
    );
    // A replay that comes again, too late to be known for a resend, is such a copy too.
    const cameAnew = delivery.isReplay && record.arrivals.some((other) => other !== arrival && !other.isResend);
    return isAccountedFor || hasOtherCopy || cameAnew || this.#mayFinishOnArrival(arrival, this.program.rest)
      ? undefined
      : 'anyone';
  }

  #passesForAnother(arrival) {
    return arrival.delivery.passesForResend || this.claims.passesForCopy(arrival);
  }

  #isDone({ message }, handover) {
    if (handover.isFinished || handover.modes.has('on-arrival')) return true;
    // What a loop on the client left behind is also finished when its subscription is read, or ends.
    const hasTakenOver = ({ isReadAtOnce, state, firstReadTurn }) =>
      !isReadAtOnce && (state === 'ended' || (firstReadTurn >= handover.turn && firstReadTurn < Infinity));
    return this.program.rest.lingering.includes(handover) && this.claims.matching(message.topic).some(hasTakenOver);
  }

  /** A message that came before its subscription waited under the ack mode of any other that held it then. */
  #mayFinishOnArrival({ record, owners, number }, source) {
    // A subscription of several filters takes the first copy, and with it the mode that this one waited under.
    const inheritsCopy = record.arrivals.some((other) => other.number < number && other.heirs.includes(source));
    if (owners.includes(source) && source.causes.size === 0 && !inheritsCopy) return source.ack === 'on-arrival';
    return this.claims.matching(record.message.topic).some(({ ack }) => ack === 'on-arrival');
  }

  /** Until a subscription is made and read, the client's stream reads for it. */
  #handoversFor({ handovers }, source) {
    const standsIn = ({ source: reader, turn }) =>
      reader === this.program.rest && turn <= (source.isReadAtOnce ? source.madeTurn : source.firstReadTurn);
    return handovers.filter((handover) => handover.source === source || standsIn(handover));
  }

  /** The program cannot see for which unread subscription the client's stream has a message. */
  #modesOfClientStream(topic) {
    const unread = this.claims.matching(topic).filter(({ isReadAtOnce }) => !isReadAtOnce);
    return new Set([this.program.options.ack ?? 'auto', ...unread.map(({ ack }) => ack)]);
  }

  #checkRoute(record, source) {
    const matching = this.claims.matching(record.message.topic);
    if (source !== this.program.rest) {
      if (!matching.includes(source)) this.#fail('routing', record, `went to ${source.name}, which it does not match`);
      return;
    }
    // What a failed `subscribe()` held is routed anew, and by then the others may have been revoked.
    const isUnowned = ({ owners, delivery, named }) => {
      const wereAllMade = (named.length > 0 ? owners : matching).every(({ handle }) => handle);
      return !owners.some((one) => isStillOwed(one, delivery) && (one.causes.size === 0 || wereAllMade));
    };
    const wasUnread = ({ isReadAtOnce, firstReadTurn }) => !isReadAtOnce && firstReadTurn >= this.world.loop.turn;
    if (!record.arrivals.some(isUnowned) && !matching.some(wasUnread)) {
      this.#fail('routing', record, "went to the client's stream, though its subscriptions are read");
    }
  }

  /** Checks that it is due: not once too often, and not behind one that came later. */
  #checkTurn(record, source, qos, progress) {
    const earlier = record.handovers.filter((handover) => handover.source === source);
    const isRest = source === this.program.rest;
    // Where the broker does not say for which filter a copy is, overlapping subscriptions each see every copy.
    const isForOthers = ({ isNamed, owners, delivery }) =>
      isNamed &&
      // What a failed `subscribe()` held may go by topic in the end.
      ![...owners, ...this.claims.askingFor(delivery)].some(hasFailed) &&
      !source.asked.some((filter) => this.claims.unnamed.has(filter)) &&
      !delivery.filters.some((filter) => source.asked.includes(filter)) &&
      delivery.filters.every((filter) =>
        owners.some((one) => one.filters.has(filter) && one.causes.size === 0 && isStillOwed(one, delivery)),
      );
    const due = record.arrivals.filter(
      (arrival) => !this.resends.mustBeKnown(arrival) && (isRest || !isForOthers(arrival)),
    );
    if (earlier.filter(({ isPutBack }) => !isPutBack).length >= due.length) {
      this.#fail('no doubles', record, `was handed to ${source.name} once too often`);
    }
    if (earlier.some(({ isPutBack }) => isPutBack)) return;
    // The client's stream merges subscriptions, each of which may bring its own copy at its own time.
    if (isRest && record.arrivals.some(({ delivery }) => delivery !== record.arrivals[0].delivery)) return;
    // It gets a subscription's messages only once that `subscribe()` has resolved.
    if (isRest && record.arrivals.some(({ owners }) => owners.some(({ wasOvertaken }) => wasOvertaken))) return;
    // What was kept for a subscription that never came goes by topic, behind what others have had meanwhile.
    const wasKeptInVain = ({ isStray, owners, heirs }) =>
      (isStray || owners.some(hasFailed)) && !owners.includes(source) && !heirs.includes(source);
    const hasMatch = this.claims.matching(record.message.topic).length > 0;
    if (hasMatch && record.arrivals.some(wasKeptInVain)) return;
    // So may a spare replay that names no filter, once a new session has made the client forget who has had it.
    const isSpare = ({ named, delivery, era }) => named.length === 0 && delivery.isReplay && era !== this.world.era;
    if (record.arrivals.some(isSpare) && this.claims.matching(record.message.topic).some(hasFailed)) return;
    // MQTT orders only messages of one QoS: a skipped QoS 1 message comes again behind QoS 0 messages that were not.
    const line = `${qos > 0} ${isRest ? record.message.topic : ''}`;
    const next = record.arrivals.find(
      ({ number, delivery }) => delivery.qos === qos && number > (progress.get(line) ?? 0),
    );
    if (next) return void progress.set(line, next.number);
    this.program.afterTurn.push(() => {
      // A subscription that fails passes on what it was holding, which may be older than what the others have had.
      const wasAnothers = record.arrivals.some(({ owners }) => !owners.includes(source) || owners.some(hasFailed));
      if (wasAnothers && this.claims.matching(record.message.topic).some(hasFailed)) return;
      this.#fail('order', record, `was handed to ${source.name} behind a later one`);
    });
  }

  #fail(rule, { message }, what) {
    this.world.fail(rule, `${message.label} ${what}`);
  }
}

/** Whether the message came again once the broker had revoked this subscription, which was then no owner of it. */
function cameAfterRevocation({ arrivals }, source) {
  return source.causes.size > 0 && arrivals.length > 1 && !arrivals.at(-1).owners.includes(source);
}

function isOver(arrival) {
  return arrival?.delivery.qos === 0 ? arrival.isSeen : arrival?.isAcknowledged;
}

function isTwin(one, other) {
  return one.session !== other.session && one.packetId === other.packetId && one.qos === other.qos;
}
