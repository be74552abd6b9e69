export const SHARED = /^(\$share\/[^/]+|\$queue)\//;

/** No two topics of a story differ only in dots and slashes, so this serves brokers that tell them apart too. */
export function matches(filter, topic) {
  const wanted = filter.replace(SHARED, '').split(/[/.]/);
  const levels = topic.split(/[/.]/);
  for (const [index, level] of wanted.entries()) {
    if (level === '#') return true;
    if (index >= levels.length || (level !== '+' && level !== levels[index])) return false;
  }
  return wanted.length === levels.length;
}

/** What a model broker keeps for the client between links. */
export class BrokerSession {
  endsAt = Infinity;
  subscriptions = new Map();
  /** The client's QoS 2 packet ids that wait for PUBREL, each with its `{ packet, link }`. */
  held = new Map();
  /** Deliveries, which are copies of messages for the client: those not yet sent, and by packet id those under way. */
  queued = [];
  unacknowledged = new Map();
  wasRolledBack = false;
  #lastId = 0;
  /** For each change to the subscriptions, the filter and what it had before. */
  #history = [];

  constructor(broker) {
    this.broker = broker;
  }

  route(message) {
    const found = [...this.subscriptions.values()].filter(({ filter }) => matches(filter, message.topic));
    const alone = ({ filter }) => this.broker.habits.copyPerFilter || SHARED.test(filter);
    for (const group of [found.filter((one) => !alone(one)), ...found.filter(alone).map((one) => [one])]) {
      if (group.length === 0) continue;
      this.#queue(message, group, { retain: Boolean(message.retain) && group.some((one) => one.retainAsPublished) });
    }
  }

  /** `newcomer` is the program's subscription that this SUBSCRIBE makes, if the packet says which. */
  subscribe(subscription, newcomer) {
    const { filter, retainHandling } = subscription;
    const isNew = !this.subscriptions.has(filter);
    this.#history.push([filter, this.subscriptions.get(filter)]);
    this.subscriptions.set(filter, subscription);
    if (SHARED.test(filter) || retainHandling === 2 || (retainHandling === 1 && !isNew)) return;
    for (const message of this.broker.retained.values()) {
      if (matches(filter, message.topic))
        this.#queue(message, [subscription], { retain: true, isReplay: true, newcomer });
    }
  }

  /** Returns whether it had the filter. */
  unsubscribe(filter) {
    this.#history.push([filter, this.subscriptions.get(filter)]);
    return this.subscriptions.delete(filter);
  }

  /** RabbitMQ 3.10 ends QoS 0 subscriptions with the connection, and still says that the session is present. */
  connectionEnded() {
    const { habits, version, world } = this.broker;
    if (!habits.endsQos0Subscriptions || version !== 4) return;
    for (const [filter, { qos }] of this.subscriptions) {
      if (qos === 0 && this.subscriptions.delete(filter)) world.count('QoS 0 subscriptions ended');
    }
  }

  rollBack(changes) {
    this.wasRolledBack = true;
    this.broker.world.count('rollbacks');
    for (const [filter, before] of this.#history.splice(-changes).reverse()) {
      if (before) this.subscriptions.set(filter, { ...before, isRevived: true });
      else this.subscriptions.delete(filter);
    }
  }

  /** What an earlier link left unfinished, less what this broker gives up. At QoS 2 it may not [MQTT-4.3.3-7]. */
  toResend() {
    const { habits, random, world } = this.broker;
    for (const one of this.unacknowledged.values()) {
      if (one.qos !== 1 || !habits.neverResends || !random.chance(habits.neverResends)) continue;
      // A share's copy goes to another member. Otherwise the message expires, with all its copies or not at all.
      const isGone = (other) => (SHARED.test(one.filters[0]) ? other === one : other.message === one.message);
      if ([...this.unacknowledged.values()].some((other) => isGone(other) && other.qos === 2)) continue;
      for (const [packetId, other] of this.unacknowledged) if (isGone(other)) this.unacknowledged.delete(packetId);
      this.queued = this.queued.filter((other) => !isGone(other));
      world.count('messages never resent');
    }
    const left = [...this.unacknowledged.values()];
    if (habits.numbersAfresh) this.#numberAfresh(left);
    return left;
  }

  takeId(delivery) {
    if (this.broker.habits.reusesIds) this.#lastId = 0;
    do this.#lastId++;
    while (this.unacknowledged.has(this.#lastId));
    this.unacknowledged.set((delivery.packetId = this.#lastId), delivery);
  }

  #numberAfresh(deliveries) {
    this.unacknowledged.clear();
    this.#lastId = 0;
    for (const delivery of deliveries) {
      const { packetId } = delivery;
      this.takeId(delivery);
      if (delivery.packetId !== packetId) this.broker.world.count('resends under another id');
    }
  }

  #queue(message, subscriptions, details) {
    const qos = Math.min(message.qos, Math.max(...subscriptions.map((one) => one.qos)));
    if (qos === 0 && !this.broker.connection) return;
    const filters = subscriptions.map(({ filter }) => filter);
    const losesIdentifier = (filter) =>
      this.broker.habits.rewritesDots === 'without identifier' && filter.includes('.');
    const identified = subscriptions.filter(({ identifier, filter }) => identifier && !losesIdentifier(filter));
    const identifiers = identified.map(({ identifier }) => identifier);
    const named = identified.map(({ filter }) => filter);
    const delivery = { session: this, message, qos, filters, named, identifiers, packetId: 0, isReleased: false };
    this.queued.push(Object.assign(delivery, details));
  }
}
