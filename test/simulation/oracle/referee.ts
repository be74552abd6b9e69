import { BIRTH, labelOf } from '../labels.js';
import { checkLeftBehind } from './failback.js';
import { checkUnsubscribe } from './inherited.js';
import { FILTER_NOT_NOW, MOST_FILTERS_IN_A_PACKET, NOT_NOW, REPLY_TOPICS } from './manual.js';

/** Judges one link from the client's end, where it knows just what the client can know: what it has written and read. */
export class Referee {
  /** The properties of the CONNACK, once the client has read one that accepts it. */
  limits = undefined;
  sessionPresent = false;
  /** Every link of this process has found a session, which an earlier process may have begun. */
  isInherited = false;
  era = undefined;
  keepAliveMs = 0;
  /** The client has said that it is done with this link. */
  isLeft = false;
  isLeftByChoice = false;
  isLeftByFailback = false;
  /** The program has called `reconnect()` on it. */
  wasToldToLeave = false;
  /** The client's packets that await an answer, by packet id. */
  unanswered = new Map();
  unansweredPings = [];
  /** When the last ping that has had an answer was written. */
  pingAnsweredFor = undefined;
  /** The messages that it has carried, and the latest of them. */
  carried = new Set();
  highestNumber = 0;
  /** Those for which it has carried a PUBREL. */
  released = new Set();
  /** Requests do not wait for the refusal of a reply topic to pass, since they would hold up the queue. */
  hasRefusedReplies = false;
  connect = undefined;
  /** The referee of the link that this process used before. */
  predecessor = undefined;
  lastArrival = undefined;
  /** A short connection that only discards the session, which is the one way to do so on MQTT 3.1.1. */
  isErrand = false;
  saidGoodbye = false;
  sawGarbage = false;
  isEndedByPeer = false;
  hasPinged = false;
  /** It has carried a message at QoS 0, and no answer has come since. */
  #hasUnconfirmedMessage = false;
  #connack = undefined;
  #birthId = undefined;
  #wroteAt = 0;
  #inflight = new Set();
  #aliases = new Map();
  /** What the client owes, in order: acknowledgements of arrivals, PUBRELs and PUBCOMPs. */
  #toAcknowledge = [];
  #toRelease = [];
  #toComplete = [];

  constructor(world, link) {
    Object.assign(this, { world, link, program: world.program });
  }

  written(packet, size) {
    const { type } = packet;
    if (type === 'publish') packet.label = labelOf(packet.payload);
    if (packet.label === BIRTH) this.#birthId = packet.packetId;
    this.world.trace?.(`link ${this.link.number} → ${describe(packet)}`);
    this.#wroteAt = packet.writtenAt = this.world.loop.now;
    if (this.saidGoodbye) return this.#illegal(`${type} came after DISCONNECT [MQTT-3.14.4-1]`);
    if ((type === 'connect') === Boolean(this.connect)) return this.#illegal('CONNECT must come first, and once');
    if (type === 'connect') return this.#connecting(packet);
    // A client need not wait for CONNACK to leave, even in the midst of authentication [MQTT-3.1.2-30].
    if (!this.limits && type === 'disconnect') return this.#disconnect(packet);
    if (!this.limits) return this.#illegal(`${type} came before CONNACK`);
    if (size > this.limits.maximumPacketSize) this.#pastLimit(`${type} takes ${size} bytes`);

    if (type === 'publish') this.#publish(packet);
    else if (type === 'pubrel') this.#pubrel(packet);
    else if (type === 'puback' || type === 'pubrec') this.#acknowledgement(packet);
    else if (type === 'subscribe') this.#subscribe(packet);
    else if (type === 'unsubscribe') this.#unsubscribe(packet);
    else if (type === 'pingreq') this.#ping(packet);
    else if (type === 'disconnect') this.#disconnect(packet);
    else if (type !== 'pubcomp') this.#illegal(`${type} is not for a client to send here`);
    else this.#pubcomp(packet);
  }

  read(packet, payload) {
    const { type, packetId, delivery } = packet;
    this.world.trace?.(`link ${this.link.number} ← ${describe(packet)}`);
    if (type === 'connack') {
      // After an errand the client knows that the session has ended, whichever CONNACK it reads next.
      if (packet.reasonCode === 0 && this.isErrand) this.world.era++;
      else if (packet.reasonCode === 0) this.#admitted(packet);
    } else if (type === 'publish') {
      this.lastArrival = this.program.inbound.arrived(packet, payload, this);
      if (delivery.qos > 0) this.#toAcknowledge.push(this.lastArrival);
    } else if (type === 'pubrel') {
      this.#toComplete.push(packetId);
    } else if (type === 'pingresp') {
      this.pingAnsweredFor = this.unansweredPings.shift()?.writtenAt;
      this.#hasUnconfirmedMessage = false;
    } else if (type === 'disconnect') {
      this.endedByPeer(NOT_NOW.includes(packet.reasonCode));
    } else if (this.unanswered.has(packetId)) {
      this.#answered(this.unanswered.get(packetId), packet);
    }
  }

  left() {
    this.isLeft = true;
  }

  takenUp() {
    this.#accepted(this.#connack);
  }

  /** A socket that is backed up writes its last acknowledgements, and DISCONNECT, after the client has moved. */
  leftByFailback() {
    this.world.count('failbacks');
    this.isLeftByFailback = true;
    if (this.saidGoodbye) checkLeftBehind(this, this.#toAcknowledge);
  }

  turnEnded() {
    const { link, world } = this;
    if (!this.limits || this.isLeft) return;
    if (this.keepAliveMs > 0 && !link.wasBackedUp && world.loop.now > this.#wroteAt + this.keepAliveMs + 1) {
      world.fail("the broker's limits", 'the client wrote nothing for longer than the keep-alive [MQTT-3.1.2-20]');
    }
  }

  /** The client has given the link up. A packet that a ping has passed may be one that the broker ignores. */
  timedOut() {
    const { strikes } = this.world.outbound;
    for (const { type, label, filters, writtenAt } of this.unanswered.values()) {
      if (!(writtenAt <= this.pingAnsweredFor)) continue;
      for (const suspect of type === 'subscribe' ? filters.map(({ filter }) => filter) : [label ?? type]) {
        strikes.add(suspect, true);
        if (type === 'subscribe' && strikes.condemn(suspect)) this.#giveCause('poison', suspect);
      }
    }
    const { program } = this;
    // Once a broker is known to ignore QoS 2, one timeout is enough.
    for (const { type, label, qos, writtenAt } of this.unanswered.values()) {
      if (type !== 'publish' || qos < 2 || !(writtenAt <= this.pingAnsweredFor)) continue;
      if (program.isQos2Ignored) strikes.share(label);
      program.isQos2Ignored ||= strikes.condemn(label);
    }
    const resent = [...this.unanswered.values()].filter(({ dup }) => dup);
    if (strikes.condemn(resent[0]?.label))
      for (const { label, qos } of resent) if (qos === resent[0].qos) strikes.share(label);
  }

  /** Some brokers drop what Receive Maximum leaves no room for, so it must never be lower than the program chose. */
  droppedPastWindow({ message }, window) {
    this.world.count('messages that the broker dropped');
    if (window >= this.world.settings.receiveMaximum) return;
    this.world.fail('room is announced', `the broker dropped ${message.label} for a Receive Maximum of ${window}`);
  }

  /** A subscription that this broker cannot serve may fail from now on, and one that it cannot name may see doubles. */
  checkSupport(source) {
    const { asked, causes, needsMqtt5 } = source;
    if (needsMqtt5 && this.link.version === 4) causes.add('unsupported');
    if (this.limits && asked.some((filter) => !supports(this.limits, filter))) {
      causes.add('unsupported');
      for (const filter of asked) this.program.inbound.claims.refused(filter);
    }
    if (this.limits?.subscriptionIdentifiersAvailable !== false) return;
    source.isUnnamed = true;
    for (const filter of asked) this.program.inbound.claims.unnamed.add(filter);
  }

  /** A link that answered pings, and then ended with one packet outstanding, looks just as if that were poison. */
  endedByPeer(isNotNow) {
    if (this.isEndedByPeer) return;
    this.isEndedByPeer = true;
    this.endedInTurn = this.world.loop.turn;
    const all = [...this.unanswered.values()];
    // Beside the suspect there may be PUBRELs that only free old ids.
    const outstanding = all.length === 1 ? all : all.filter(({ type }) => type !== 'pubrel');
    const unreleased = [...this.carried].filter(({ sent }) => this.#toRelease.includes(sent.packetId));
    if (isNotNow) this.world.outbound.turnedAway([...all, ...unreleased].map(({ label }) => label));
    // The link may have ended in the midst of the suspect.
    const begun = all.length === 0 && this.link.unfinishedPacket;
    if (begun?.type === 'publish') this.world.outbound.strikes.addUnfinished(begun, this.hasPinged);
    if (this.isLeft || outstanding.length !== 1) return;
    const [{ type, label, filters }] = outstanding;
    // A filter is not to blame for "not now", nor for a close that a message at QoS 0 may have drawn.
    if (label === undefined && (isNotNow || this.#hasUnconfirmedMessage)) return;
    if (type === 'subscribe') this.#strike(filters[0].filter);
    else this.world.outbound.strikes.add(label ?? type, this.hasPinged);
  }

  #strike(filter) {
    const { strikes } = this.world.outbound;
    strikes.add(filter, this.hasPinged);
    if (strikes.condemn(filter)) this.#giveCause('poison', filter);
  }

  #connecting(packet) {
    const { program, link } = this;
    this.connect = packet;
    this.isErrand = link.version === 4 && packet.cleanStart && program.options.sessionExpirySeconds !== 0;
    program.connections.connecting(this, packet);
  }

  #admitted(connack) {
    const { connections } = this.program;
    this.#connack = connack;
    if (connections.present) connections.parked = this;
    else this.takenUp();
  }

  #accepted({ sessionPresent, properties }) {
    const { world, link } = this;
    this.predecessor = this.program.connections.latest;
    this.program.connections.accepted(this);
    if (!sessionPresent || world.lastBroker !== link.broker) world.era++;
    world.lastBroker = link.broker;
    Object.assign(this, { limits: properties, sessionPresent, era: world.era, acceptedAt: world.loop.now });
    this.acceptedInTurn = world.loop.turn;
    this.isInherited = sessionPresent && (this.predecessor?.isInherited ?? true);
    this.keepAliveMs = 1000 * (properties.serverKeepAlive ?? this.connect.keepAlive);
    this.#wroteAt = world.loop.now;
    Object.assign(world.outbound, { limits: properties, version: link.version });
    for (const source of [...this.program.subscriptions, ...this.program.taps]) this.checkSupport(source);
  }

  #publish(packet) {
    const { limits } = this;
    const { qos, properties, packetId } = packet;
    const alias = properties.topicAlias;
    if (alias > (limits.topicAliasMaximum ?? 0)) this.#pastLimit(`topic alias ${alias}`);
    if (alias && packet.topic) this.#aliases.set(alias, packet.topic);
    if (alias && this.program.connections.withoutAliases.has(this.link.broker)) {
      this.world.fail('aliases', 'one is used again after an error');
    }
    packet.isAliasOnly = !packet.topic;
    packet.topic ||= this.#aliases.get(alias);
    if (!packet.topic) this.#illegal(`topic alias ${alias} was not set on this link [MQTT-3.3.2-7]`);
    if (qos > limits.maximumQoS) this.#pastLimit(`QoS ${qos}`);
    if (packet.retain && limits.retainAvailable === false) this.#pastLimit('retain');
    if (properties.subscriptionIdentifiers) this.#illegal('PUBLISH has a subscription identifier [MQTT-3.3.4-6]');
    if (packet.dup && (qos === 0 || !this.sessionPresent)) this.#illegal('DUP is set on a new message');
    if (qos === 0) this.#hasUnconfirmedMessage = true;
    if (qos > 0) {
      this.#takeId(packet);
      // A broker that ignores a message keeps no place for it.
      if (qos < 2 || this.link.broker.atQos2 !== 'silence') this.#inflight.add(packetId);
      if (this.#inflight.size > limits.receiveMaximum) this.#pastLimit('Receive Maximum [MQTT-3.3.4-7]');
    }
    this.program.pace.written(packet, this);
    this.world.outbound.written(packet, this);
  }

  #ping(packet) {
    this.hasPinged = true;
    this.unansweredPings.push(packet);
  }

  #pubrel(packet) {
    const { packetId } = packet;
    if (this.#toRelease.indexOf(packetId) > 0) this.#illegal('PUBREL is out of order [MQTT-4.6.0-4]');
    if (this.#toRelease[0] === packetId) this.#toRelease.shift();
    packet.label = packetId === this.#birthId ? BIRTH : this.world.outbound.released(packetId, this);
    this.#takeId(packet);
  }

  #pubcomp({ packetId }) {
    const { world } = this;
    if (this.#toComplete.shift() !== packetId) this.#illegal('PUBCOMP answers no PUBREL');
    world.unreleased = world.unreleased.filter((one) => one.packetId !== packetId || one.referee.era !== this.era);
  }

  #acknowledgement({ type, packetId }) {
    const arrival = this.#toAcknowledge.shift();
    if (arrival?.packetId !== packetId || arrival.qos !== (type === 'puback' ? 1 : 2)) {
      return this.world.fail('acks are in order', `${type} ${packetId} is not for the oldest message of its link`);
    }
    this.program.inbound.acknowledged(arrival);
  }

  #unsubscribe(packet) {
    this.#takeId(packet);
    for (const filter of packet.filters) checkUnsubscribe(this, filter);
  }

  #subscribe(packet) {
    const { limits } = this;
    this.#takeId(packet);
    // The client also subscribes by itself: to its reply topic, and to filters that the broker may have lost.
    this.program.inbound.claims.subscribes++;
    // A client that has paused its socket hears late that the link has ended.
    if (this.isEndedByPeer && this.unanswered.size === 1) this.#strike(packet.filters[0].filter);
    const tag = packet.properties.userProperties?.[0][1];
    packet.askers = [...this.program.subscriptions];
    packet.newcomer = this.program.subscriptions.find(({ name, state }) => name === tag && state === 'pending');
    if (packet.filters.length > MOST_FILTERS_IN_A_PACKET) this.#pastLimit('too many filters in a packet');
    if (packet.properties.subscriptionIdentifiers && limits.subscriptionIdentifiersAvailable === false) {
      this.#pastLimit('a subscription identifier');
    }
    for (const { filter } of packet.filters) {
      if (!supports(limits, filter)) this.#pastLimit(`the filter ${filter}`);
      for (const source of this.program.subscriptions) source.unsent.delete(filter);
    }
  }

  #disconnect({ reasonCode, properties }) {
    this.saidGoodbye = true;
    if (this.isLeftByFailback) checkLeftBehind(this, this.#toAcknowledge);
    if (reasonCode > 0x80 && !this.sawGarbage) this.#illegal(`DISCONNECT ${reasonCode} blames a blameless broker`);
    if (properties.sessionExpiryInterval > 0 && !this.connect.properties.sessionExpiryInterval) {
      this.#illegal('DISCONNECT lengthens a session that was to end');
    }
  }

  #takeId(packet) {
    if (this.unanswered.has(packet.packetId)) this.#illegal(`packet id ${packet.packetId} is in use [MQTT-2.2.1-3]`);
    this.unanswered.set(packet.packetId, packet);
  }

  #answered(question, answer) {
    const { type, packetId, reasonCode } = answer;
    const expected = { pubrel: 'pubcomp', subscribe: 'suback', unsubscribe: 'unsuback' }[question.type];
    if (!(expected ? [expected] : ['puback', 'pubrec']).includes(type)) return;
    this.unanswered.delete(packetId);
    this.#hasUnconfirmedMessage = false;
    if (question.qos === 2 && reasonCode < 0x80) this.program.isQos2Ignored = false;
    if (type === 'pubrec' && reasonCode < 0x80) this.#toRelease.push(packetId);
    else this.#inflight.delete(packetId);
    if (question.label) this.world.outbound.answered(question.label, answer, this);
    if (type === 'suback' || type === 'unsuback') this.program.inbound.claims.changes++;
    if (type !== 'suback') return;
    for (const [index, { filter }] of question.filters.entries()) {
      const code = answer.reasonCodes[index];
      const isPassing = FILTER_NOT_NOW.includes(code);
      if (isPassing) this.world.count('filters refused for now');
      if (code >= 0x80) this.#giveCause('rejected', filter, isPassing);
      else this.#granted(filter, question);
      if (code < 0x80 || !REPLY_TOPICS.includes(filter)) continue;
      this.hasRefusedReplies = true;
      this.program.replyRefusals.add(code);
    }
  }

  #granted(filter, { askers }) {
    const holders = askers.filter(({ asked }) => asked.includes(filter));
    for (const source of holders) {
      source.ungranted.delete(filter);
      source.grantedInTurn = this.world.loop.turn;
    }
    // Where several have the filter, a SUBACK does not show whose SUBSCRIBE it answers.
    const isTapped = this.program.taps.some((tap) => tap.filter === filter);
    if (holders.length === 1 && !isTapped) holders[0].unconfirmed.delete(filter);
  }

  /** A refusal that passes may end a subscription only until the broker has granted it that filter. */
  #giveCause(code, filter, isPassing) {
    if (!isPassing) this.program.inbound.claims.refused(filter);
    for (const tap of this.program.taps) if (tap.filter === filter) tap.causes.add(code);
    for (const source of this.program.subscriptions) {
      if (source.filters.has(filter) && !(isPassing && source.handle && !source.unconfirmed.has(filter)))
        source.causes.add(isPassing ? 'not now' : code);
    }
  }

  #illegal(what) {
    this.world.fail('legal packets', what);
  }

  #pastLimit(what) {
    this.world.fail("the broker's limits", `the client went past one: ${what}`);
  }
}

function supports(limits, filter) {
  if (filter.startsWith('$share/') && limits.sharedSubscriptionAvailable === false) return false;
  return limits.wildcardSubscriptionAvailable !== false || !/[+#]/.test(filter);
}

function describe(packet) {
  const { type, label, packetId, qos, dup, retain, reasonCode, reasonCodes, filters, delivery, properties } = packet;
  return [
    type.toUpperCase(),
    label,
    packetId && `id ${packetId}`,
    type === 'publish' && `QoS ${qos}`,
    dup && 'dup',
    retain && 'retain',
    delivery && `on ${delivery.message.topic} for ${delivery.filters}`,
    properties?.subscriptionIdentifiers && 'with identifier',
    filters?.map((one) => (one.filter ? `${one.filter} at QoS ${one.qos}` : one)).join(', '),
    reasonCode && `reason 0x${reasonCode.toString(16)}`,
    reasonCodes && `results ${reasonCodes}`,
    type === 'connack' && `${packet.sessionPresent ? 'session present' : 'no session'} ${JSON.stringify(properties)}`,
  ]
    .filter(Boolean)
    .join(' ');
}
