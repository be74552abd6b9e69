import { encodeOddly, encodeSloppily } from './oddities.js';

const NO_SUBSCRIBERS = 0x10;
const NO_SUCH_SUBSCRIPTION = 0x11;
const UNSPECIFIED = 0x80;
const UNSUPPORTED_VERSION = 0x84;
const NOT_AUTHORIZED = 0x87;
const UNAVAILABLE = 0x88;
const ID_IN_USE = 0x91;
const ID_NOT_FOUND = 0x92;
/** What holds on MQTT 3.1.1, where a broker announces nothing. */
const OLD_LIMITS = { receiveMaximum: 20, subscriptionIdentifiersAvailable: false };

/** A model broker's end of one link. It only acts: whether the client behaves is for the oracle to say. */
export class BrokerConnection {
  hasExpiredToken = false;
  #session = undefined;
  #connect = undefined;
  #limits = undefined;
  #expirySeconds = 0;
  #isOver = false;
  #lastAckAt = 0;
  #aliases = new Map();
  #clientAliases = new Map();
  /** What an earlier link left unfinished, and what this one has under way. */
  #toResend = [];
  #inflight = new Set();

  constructor(broker, link) {
    Object.assign(this, { broker, link, world: broker.world, habits: broker.habits, isOld: broker.version === 4 });
  }

  get keepsSession() {
    return this.#expirySeconds > 0;
  }

  receive(packet) {
    if (this.#isOver || (!this.#session && packet.type !== 'connect')) return;
    this.world.trace?.(`  broker ${this.broker.host} has ${packet.type} ${packet.label ?? packet.packetId ?? ''}`);
    this[packet.type](packet);
    this.pump();
  }

  hangUp() {
    if (this.#isOver) return;
    this.#isOver = true;
    this.link.close();
    if (this.broker.connection !== this) return;
    this.broker.connection = undefined;
    this.#session.connectionEnded();
    this.#session.endsAt = this.world.loop.now + this.#expirySeconds * 1000;
  }

  dismiss(reasonCode) {
    if (!this.isOld) this.#send({ type: 'disconnect', reasonCode, properties: {} });
    this.hangUp();
  }

  /** Sends what the client's Receive Maximum allows. The rest waits, unless this broker floods or drops it. */
  pump() {
    if (this.#isOver || !this.#session) return;
    const window = this.habits.floods
      ? Infinity
      : (this.#connect.properties.receiveMaximum ?? OLD_LIMITS.receiveMaximum);
    for (const waiting of [this.#toResend, this.#session.queued]) {
      while (waiting.length > 0) {
        if (waiting[0].qos === 0 || this.#inflight.size < window) this.#deliver(waiting.shift());
        else if (waiting === this.#toResend || !this.habits.dropsPastWindow || this.isOld) return;
        else this.#drop(waiting.shift(), window);
      }
    }
  }

  connect(packet) {
    const { broker } = this;
    if (broker.refuses === 'mute') return;
    if (this.link.version !== broker.version) return this.#refuse(UNSUPPORTED_VERSION);
    const sessionPresent = broker.refuses ? undefined : broker.admit(this, packet.cleanStart);
    if (sessionPresent === undefined) return this.#refuse(UNAVAILABLE);
    this.#connect = packet;
    this.#session = broker.session;
    this.#limits = this.isOld ? OLD_LIMITS : broker.limits;
    this.#expirySeconds = packet.properties.sessionExpiryInterval ?? (this.isOld && !packet.cleanStart ? Infinity : 0);
    this.#toResend = this.#session.toResend();
    const properties = Object.fromEntries(Object.entries(this.#limits).filter(([, value]) => value !== undefined));
    this.#send({ type: 'connack', sessionPresent, reasonCode: 0, properties });
  }

  publish(packet) {
    const { topic, packetId, label } = packet;
    const oddity = packet.qos === 2 && this.broker.atQos2;
    if (oddity) this.world.count(`QoS 2 answered with ${oddity}`);
    if (oddity === 'silence') return;
    const qos = oddity ? 1 : packet.qos;
    const { held } = this.#session;
    const { outbound } = this.world;
    if (topic === 'poison' && !this.broker.isMended) return this.hangUp();
    if (this.broker.overQuotaUntil > this.world.loop.now) {
      this.world.count('links closed with no reason');
      this.link.wasOverQuota = true;
      // Nothing shows that a message at QoS 0 has drawn the close.
      this.link.deliveredUntilQuota = packet.qos === 0 && this.#inflight.size > 0;
      return this.hangUp();
    }
    const isDuplicate = qos === 2 && held.has(packetId);
    packet.isUnheard = isDuplicate ? held.get(packetId).packet.isUnheard : qos > 0 && this.broker.isUnheard(topic);
    let reasonCode = packet.isUnheard ? NO_SUBSCRIBERS : 0;
    const isUnderstood = this.#followAlias(packet, isDuplicate);
    const objection = isDuplicate || this.isOld ? undefined : this.#objectionTo(packet);
    if (
      objection &&
      this.broker.rateLimit?.hangsUp &&
      objection === this.broker.rateLimit.reasonCode &&
      topic !== 'quota'
    ) {
      this.world.count('links closed for a quota');
      this.link.deliveredUntilQuota = this.#inflight.size > 0;
      return this.dismiss(objection);
    }
    if (isDuplicate) {
      outbound.takenForResend(label, held.get(packetId).packet.label);
      if (this.habits.saysIdInUse && !packet.isUnheard) reasonCode = ID_IN_USE;
    } else if (objection) {
      this.world.count(`messages refused with 0x${objection.toString(16)}`);
      reasonCode = objection;
    } else if (isUnderstood) {
      if (qos === 2) held.set(packetId, { packet, link: this.link });
      outbound.taken(packet, this.link, this.#session);
      if (qos < 2 || !this.habits.forwardsAtPubrel) this.#forward(packet, this.link);
    }
    if (qos > 0) this.#answer({ type: qos === 1 ? 'puback' : 'pubrec', packetId, reasonCode });
  }

  pubrel({ packetId, label }) {
    const found = this.#session.held.get(packetId);
    this.#session.held.delete(packetId);
    if (found && this.habits.forwardsAtPubrel) {
      this.world.count('messages forwarded at PUBREL');
      this.#forward(found.packet, found.link);
    }
    this.world.outbound.releaseReached(label, this.link, this.#session);
    // Mosquitto answers any PUBREL as if it knew the id.
    const reasonCode = found || this.habits.forwardsAtPubrel ? 0 : ID_NOT_FOUND;
    this.#answer({ type: 'pubcomp', packetId, reasonCode });
  }

  puback({ packetId }) {
    this.#inflight.delete(packetId);
    this.#session.unacknowledged.delete(packetId);
  }

  pubrec({ packetId }) {
    const delivery = this.#session.unacknowledged.get(packetId);
    if (delivery) delivery.isReleased = true;
    this.#send({ type: 'pubrel', packetId, reasonCode: delivery ? 0 : ID_NOT_FOUND, properties: {} });
  }

  pubcomp(packet) {
    this.puback(packet);
  }

  subscribe({ packetId, filters, properties, newcomer }) {
    if (filters.some(({ filter }) => filter === 'poison')) return this.hangUp();
    // Only QoS 1 can bear a new id, and RabbitMQ grants no more.
    const maximumQoS = Math.min(this.#limits.maximumQoS ?? 2, this.habits.numbersAfresh ? 1 : 2);
    const reasonCodes = filters.map((request) => {
      const objection = this.broker.objectionTo(request.filter);
      if (objection) return this.isOld ? UNSPECIFIED : objection;
      const qos = Math.min(request.qos, maximumQoS);
      const identifier = properties.subscriptionIdentifiers?.[0];
      this.#session.subscribe({ ...request, qos, maximumQoS, identifier, link: this.link }, newcomer);
      return qos;
    });
    this.#answer({ type: 'suback', packetId, reasonCodes });
  }

  unsubscribe({ packetId, filters }) {
    const reasonCodes = filters.map((filter) => (this.#session.unsubscribe(filter) ? 0 : NO_SUCH_SUBSCRIPTION));
    this.#answer({ type: 'unsuback', packetId, reasonCodes });
  }

  /** The limit that holds on 3.1.1 is Mosquitto's, and Mosquitto answers in order. */
  pingreq() {
    const { loop } = this.world;
    const send = () => this.#send({ type: 'pingresp' });
    if (this.isOld && this.#lastAckAt >= loop.now) loop.after(this.#lastAckAt - loop.now, send);
    else send();
  }

  disconnect({ properties }) {
    this.#expirySeconds = properties.sessionExpiryInterval ?? this.#expirySeconds;
    this.hangUp();
  }

  #drop(delivery, window) {
    delivery.message.droppedOn = this.link;
    this.link.referee.droppedPastWindow(delivery, window);
  }

  #forward(packet, link) {
    this.world.outbound.forwarded(packet, link);
    if (packet.topic === 'service' && !packet.isUnheard) this.broker.serve(packet);
  }

  #objectionTo({ topic }) {
    return this.hasExpiredToken ? NOT_AUTHORIZED : this.broker.objectionToTopic(topic);
  }

  #refuse(reasonCode) {
    if (reasonCode === UNSUPPORTED_VERSION) this.world.count('refusals of MQTT 5');
    this.#send({ type: 'connack', sessionPresent: false, reasonCode, properties: {} });
    this.hangUp();
  }

  /** Returns whether it has the topic that the client meant. Some brokers skip a resend before they read its alias. */
  #followAlias({ topic, dup, isAliasOnly, properties: { topicAlias } }, isDuplicate) {
    if (isAliasOnly) return this.#clientAliases.get(topicAlias) === topic;
    if (dup && isDuplicate && this.habits.skipsDuplicates) this.world.count('resends skipped unread');
    else if (topicAlias) this.#clientAliases.set(topicAlias, topic);
    return true;
  }

  #deliver(delivery) {
    const { message, qos, retain } = delivery;
    const leftMs = message.expiresAt - this.world.loop.now;
    if (leftMs <= 0 && delivery.packetId === 0) return;
    const dup = delivery.packetId !== 0 && !this.habits.omitsDup;
    if (qos > 0 && delivery.packetId === 0) this.#session.takeId(delivery);
    const { packetId } = delivery;
    if (qos > 0) this.#inflight.add(packetId);
    if (delivery.isReleased) return this.#send({ type: 'pubrel', packetId, reasonCode: 0, properties: {} });

    let { topic } = message;
    const properties = this.isOld ? {} : { ...message.properties };
    if (leftMs < Infinity && !this.isOld) properties.messageExpiryInterval = Math.max(1, Math.ceil(leftMs / 1000));
    if (delivery.identifiers.length > 0 && this.#limits.subscriptionIdentifiersAvailable !== false) {
      properties.subscriptionIdentifiers = delivery.identifiers;
    }
    if (
      this.habits.usesAliases &&
      message.odd !== 'topic' &&
      this.#connect.properties.topicAliasMaximum > this.#aliases.size
    ) {
      if (this.#aliases.has(topic)) topic = '';
      else this.#aliases.set(topic, this.#aliases.size + 1);
      properties.topicAlias = this.#aliases.get(message.topic);
    }
    const { payload, label } = message;
    const packet = { type: 'publish', topic, payload, qos, retain, dup, packetId, properties, label, delivery };
    this.#send(packet, message.odd && encodeOddly(packet, message.odd, this.broker.version));
  }

  /** Slowly, out of order, twice or never, as the story has it. */
  #answer(fields) {
    const { broker } = this;
    const { loop } = this.world;
    const packet = { ...fields, properties: {} };
    if (this.isOld) packet.reasonCode = 0;
    if (broker.acksToSwallow > 0) return void broker.acksToSwallow--;
    const { sloppiness } = this.habits;
    const send = () => {
      this.#send(packet, sloppiness && encodeSloppily(packet, sloppiness, broker.version));
      if (this.habits.acksTwice && (packet.type === 'puback' || packet.type === 'pubcomp')) this.#send(packet);
    };
    const { delayMs, shuffled } = broker.acks;
    if (delayMs === 0 && this.#lastAckAt < loop.now) return send();
    const at = Math.max(loop.now + broker.random.between(0, delayMs), shuffled ? 0 : this.#lastAckAt);
    this.#lastAckAt = Math.max(this.#lastAckAt, at);
    loop.after(at - loop.now, send);
  }

  #send(packet, bytes) {
    if (!this.#isOver) this.link.send(packet, bytes);
  }
}
