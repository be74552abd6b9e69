import { labelOf } from '../labels.js';
import { matches } from '../world/broker-session.js';

/**
 * Follows what one process receives, from the socket to its readers and back as an acknowledgement.
 *
 * A *message* is what another client published. A *delivery* is one copy of it in a broker's session, which has an
 * *arrival* each time that it comes. A *hand-over* gives the message to a reader.
 */
export class Inbound {
  /** The filters that were given to `client.unsubscribe()`. */
  unsubscribed = new Set();
  /** The filters that may have been subscribed without an identifier. */
  unnamed = new Set();
  putBackAtQos0 = 0;
  /** By label: `{ message, arrivals, handovers, isReported }`. */
  #records = new Map();
  #firstArrivals = new Map();
  #arrivalCount = 0;

  constructor(world, program) {
    Object.assign(this, { world, program });
  }

  arrived({ delivery, properties }, { era }) {
    const { message, qos } = delivery;
    if (message.replyTo) return { replyTo: message.replyTo };
    if (!this.#records.has(message.label)) this.#records.set(message.label, { message, arrivals: [], handovers: [] });
    const record = this.#records.get(message.label);
    const previous = record.arrivals.findLast((other) => other.delivery === delivery);
    const isNamed = properties.subscriptionIdentifiers?.length === delivery.filters.length;
    // A copy that names only some of its filters may have the others from an earlier process, which nobody can know.
    const isKnowable = ({ state, filters }) =>
      !properties.subscriptionIdentifiers ||
      delivery.named.some((filter) => filters.has(filter)) ||
      (state === 'live' && delivery.filters.some((filter) => filters.has(filter) && this.unnamed.has(filter)));
    // A subscription of several filters takes the first copy, so it has no claim to one that follows a QoS 0 copy.
    const hadQos0Copy = (source) =>
      message.copies.some((copy) => copy !== delivery && copy.qos === 0 && qos > 0 && isStillOwed(source, copy));
    const isOwner = (source) => isMeantFor(source, delivery) && isKnowable(source) && !hadQos0Copy(source);
    const arrival = {
      record,
      delivery,
      era,
      number: ++this.#arrivalCount,
      owners: this.program.subscriptions.filter(isOwner),
      isNamed,
    };
    // A QoS 1 message whose PUBACK may have left cannot be told from a new one that has the same id and content.
    const isKnown = previous
      ? previous.era === era && (qos === 2 || this.#whoIsNotDone(this.#firstArrivals.get(delivery)))
      : this.world.disk && qos === 2 && delivery.acknowledgedInEra === era;
    arrival.mayBeHandedOver = !isKnown;
    // The client may have passed over the earlier ones, and then routes it by this one.
    for (const other of record.arrivals) if (other.delivery === delivery) other.isNamed &&= arrival.isNamed;
    // If the CONNACK that told of a new session was lost, a retained message that is replayed under the id that it had
    // in the old one looks just like a resend.
    if (delivery.isReplay && qos > 0) delivery.passesForResend = message.replays.some((one) => isTwin(one, delivery));
    if (previous) this.world.count('messages that came again');
    else this.#firstArrivals.set(delivery, arrival);
    record.arrivals.push(arrival);
    return arrival;
  }

  /** The client has surely decoded it. Before that, a QoS 0 message may be lost with its link as if on the wire. */
  seen(arrival) {
    arrival.isSeen = this.program.state === 'open';
    if (arrival.replyTo) this.world.outbound.replied(arrival.replyTo);
  }

  acknowledged(delivery, { era }) {
    const arrival = this.#firstArrivals.get(delivery);
    delivery.acknowledgedInEra = era;
    if (!arrival) return;
    this.program.afterTurn.push(() => {
      arrival.isAcknowledged = true;
      const who = this.#whoIsNotDone(arrival);
      if (who) this.#fail('no early ack', arrival.record, `was acknowledged before ${who} had finished with it`);
    });
  }

  /** Returns the hand-over, for the reader to `finish` or `putBack`. */
  handedOver(source, { topic, payload, qos }, progress) {
    const label = labelOf(payload);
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
      },
    };
    // The reply to an earlier process's request matches no subscription of this one.
    if (source === this.program.rest && label.startsWith('re-') && this.program.number > 1) return handover;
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

  dropped(label, { code }) {
    const record = this.#records.get(label);
    const { program } = this;
    if (label.startsWith('re-')) return;
    if (!record) return this.world.fail('messages are intact', `${label} was dropped, and never came`);
    record.isReported = true;
    const { inbox, sessionExpirySeconds } = program.options;
    const hadCause = ({ delivery, owners }) => {
      if (code === 'closed') return program.state !== 'open';
      if (code === 'unclaimed') {
        return program.rest.firstReadTurn >= this.world.loop.turn && !owners.some((one) => isStillOwed(one, delivery));
      }
      const isBounded = this.#arrivalCount > inbox?.maxMessages || inbox?.maxBytes;
      return code === 'inbox-full' && isBounded && (delivery.qos === 0 || sessionExpirySeconds === 0);
    };
    if (!record.arrivals.some(hadCause)) this.#fail('errors have a cause', record, `was dropped as ${code}`);
  }

  /** What the broker will not send again must have been read, or reported. */
  checkNoneLost() {
    for (const arrival of this.#firstArrivals.values()) {
      const { record, delivery, owners } = arrival;
      // Replays do not say whose they are, so a subscription may be waiting for one that has yet to come, or that
      // never will because a newer message has taken its place.
      if (delivery.isReplay && record.message.isReplaced) continue;
      const copies = delivery.isReplay ? record.message.replays : [delivery];
      if (!copies.every((copy) => isOver(this.#firstArrivals.get(copy)))) continue;
      if (record.isReported || delivery.wasFinishedBefore || delivery.passesForResend) continue;
      const missed = owners.find((one) => isStillOwed(one, delivery) && this.#handoversFor(record, one).length === 0);
      if (missed) this.#fail('nothing is lost', record, `never reached ${missed.name}`);
      if (record.handovers.length === 0 && !this.#mayBeDiscarded(arrival)) {
        this.#fail('nothing is lost', record, 'was neither read nor reported');
      }
    }
  }

  /** With a store, the next process acknowledges a QoS 2 message that this one has finished, and hands it to nobody. */
  processEnded() {
    for (const [delivery, arrival] of this.#firstArrivals) {
      if (this.world.disk && delivery.qos === 2 && !this.#whoIsNotDone(arrival)) delivery.wasFinishedBefore = true;
    }
  }

  /** Names someone who must finish with it before it may be acknowledged. */
  #whoIsNotDone(arrival) {
    const { record, delivery, owners } = arrival;
    if (delivery.wasFinishedBefore || delivery.passesForResend) return undefined;
    const isDone = (handover) => this.#isDone(record, handover);
    // With several copies about, a hand-over does not say which of them it was.
    const isOnlyCopy = record.arrivals.every((other) => other.delivery === delivery && other.era === arrival.era);
    const takers = isOnlyCopy ? record.handovers.map(({ source }) => source) : [];
    const isOneOfReplays = delivery.isReplay && record.message.replays.length > 1;
    const owed = isOneOfReplays ? [] : owners.filter((one) => isStillOwed(one, delivery));
    for (const source of [...owed, ...takers]) {
      if (source.state === 'ended' || this.#mayFinishOnArrival(arrival, source)) continue;
      if (!this.#handoversFor(record, source).some(isDone)) return source.name;
    }
    const isAccountedFor = record.handovers.length > 0 || record.isReported || this.#mayBeDiscarded(arrival);
    return isAccountedFor || this.#mayFinishOnArrival(arrival, this.program.rest) ? undefined : 'anyone';
  }

  #isDone({ message }, handover) {
    if (handover.isFinished || handover.modes.has('on-arrival')) return true;
    // What a loop on the client left behind is also finished when its subscription is read, or ends.
    const hasTakenOver = ({ isReadAtOnce, state, firstReadTurn }) =>
      !isReadAtOnce && (state === 'ended' || (firstReadTurn >= handover.turn && firstReadTurn < Infinity));
    return this.program.rest.lingering.includes(handover) && this.#matching(message.topic).some(hasTakenOver);
  }

  /** A message that came before its subscription waited under the ack mode of whatever held it then. */
  #mayFinishOnArrival({ record, owners }, source) {
    if (owners.includes(source)) return source.ack === 'on-arrival';
    const modes = [this.program.options.ack, ...this.#matching(record.message.topic).map(({ ack }) => ack)];
    return modes.includes('on-arrival');
  }

  /** Unsubscribing discards what is held or still comes, and a retained replay is not for those who have had it. */
  #mayBeDiscarded({ record: { message }, delivery }) {
    const hasShrunk = ({ state, filters, asked, causes }) =>
      state === 'ended' || filters.size < asked.length || causes.size > 0;
    const matching = this.#matching(message.topic);
    if (matching.some(hasShrunk) || (delivery.isReplay && matching.length > 0)) return true;
    return [...this.unsubscribed].some((filter) => matches(filter, message.topic));
  }

  /** Until a subscription is read, the client's stream reads for it. */
  #handoversFor({ handovers }, source) {
    const standsIn = ({ source: reader, turn }) =>
      reader === this.program.rest && !source.isReadAtOnce && turn <= source.firstReadTurn;
    return handovers.filter((handover) => handover.source === source || standsIn(handover));
  }

  #matching(topic) {
    return this.program.subscriptions.filter(({ asked }) => asked.some((filter) => matches(filter, topic)));
  }

  /** The program cannot see for which unread subscription the client's stream has a message. */
  #modesOfClientStream(topic) {
    const unread = this.#matching(topic).filter(({ isReadAtOnce }) => !isReadAtOnce);
    return new Set([this.program.options.ack ?? 'auto', ...unread.map(({ ack }) => ack)]);
  }

  #checkRoute(record, source) {
    const matching = this.#matching(record.message.topic);
    if (source !== this.program.rest) {
      if (!matching.includes(source)) this.#fail('routing', record, `went to ${source.name}, which it does not match`);
      return;
    }
    const isUnowned = ({ owners, delivery }) => !owners.some((one) => isStillOwed(one, delivery));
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
      !source.asked.some((filter) => this.unnamed.has(filter)) &&
      !delivery.filters.some((filter) => source.asked.includes(filter)) &&
      delivery.filters.every((filter) => owners.some((one) => one.filters.has(filter) && isStillOwed(one, delivery)));
    const due = record.arrivals.filter((arrival) => arrival.mayBeHandedOver && (isRest || !isForOthers(arrival)));
    if (earlier.filter(({ isPutBack }) => !isPutBack).length >= due.length) {
      this.#fail('no doubles', record, `was handed to ${source.name} once too often`);
    }
    if (earlier.some(({ isPutBack }) => isPutBack)) return;
    // The client's stream merges subscriptions, each of which may bring its own copy at its own time.
    if (isRest && record.arrivals.some(({ delivery }) => delivery !== record.arrivals[0].delivery)) return;
    // MQTT orders only messages of one QoS: a skipped QoS 1 message comes again behind QoS 0 messages that were not.
    const line = `${qos > 0} ${isRest ? record.message.topic : ''}`;
    const next = record.arrivals.find(
      ({ number, delivery }) => delivery.qos === qos && number > (progress.get(line) ?? 0),
    );
    if (next) return void progress.set(line, next.number);
    this.program.afterTurn.push(() => {
      // A subscription that fails passes on what it was holding, which may be older than what the others have had.
      const hasFailed = ({ state, handle }) => state === 'ended' && !handle;
      const wasAnothers = record.arrivals.some(({ owners }) => !owners.includes(source));
      if (wasAnothers && this.#matching(record.message.topic).some(hasFailed)) return;
      this.#fail('order', record, `was handed to ${source.name} behind a later one`);
    });
  }

  #fail(rule, { message }, what) {
    this.world.fail(rule, `${message.label} ${what}`);
  }
}

/** A replay of retained messages is for the subscription whose SUBSCRIBE asked for it, if the packet said which. */
function isMeantFor(source, delivery) {
  if (delivery.isReplay && (delivery.tag !== source.name || source.retainHandling === 'never')) return false;
  return isStillOwed(source, delivery);
}

function isOver(arrival) {
  return arrival?.delivery.qos === 0 ? arrival.isSeen : arrival?.isAcknowledged;
}

function isTwin(one, other) {
  return one.session !== other.session && one.packetId === other.packetId && one.qos === other.qos;
}

function isStillOwed({ state, causes, filters }, delivery) {
  return state !== 'ended' && causes.size === 0 && delivery.filters.some((filter) => filters.has(filter));
}
