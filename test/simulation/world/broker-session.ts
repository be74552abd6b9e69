export function matches(filter, topic) {
  const wanted = filter.replace(/^\$share\/[^/]+\//, '').split('/');
  const levels = topic.split('/');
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
  /** The client's QoS 2 packet ids that wait for PUBREL, each with the label of its message. */
  held = new Map();
  /** Deliveries, which are copies of messages for the client: those not yet sent, and by packet id those under way. */
  queued = [];
  unacknowledged = new Map();
  #lastId = 0;

  constructor(broker) {
    this.broker = broker;
  }

  route(message) {
    const found = [...this.subscriptions.values()].filter(({ filter }) => matches(filter, message.topic));
    const alone = ({ filter }) => this.broker.habits.copyPerFilter || filter.startsWith('$share/');
    for (const group of [found.filter((one) => !alone(one)), ...found.filter(alone).map((one) => [one])]) {
      if (group.length === 0) continue;
      this.#queue(message, group, { retain: Boolean(message.retain) && group.some((one) => one.retainAsPublished) });
    }
  }

  /** `tag` is the user property by which the program marks its SUBSCRIBE packets. */
  subscribe(subscription, tag) {
    const { filter, retainHandling } = subscription;
    const isNew = !this.subscriptions.has(filter);
    this.subscriptions.set(filter, subscription);
    if (filter.startsWith('$share/') || retainHandling === 2 || (retainHandling === 1 && !isNew)) return;
    for (const message of this.broker.retained.values()) {
      if (matches(filter, message.topic)) this.#queue(message, [subscription], { retain: true, isReplay: true, tag });
    }
  }

  takeId(delivery) {
    if (this.broker.habits.reusesIds) this.#lastId = 0;
    do this.#lastId++;
    while (this.unacknowledged.has(this.#lastId));
    this.unacknowledged.set((delivery.packetId = this.#lastId), delivery);
  }

  #queue(message, subscriptions, details) {
    const qos = Math.min(message.qos, Math.max(...subscriptions.map((one) => one.qos)));
    if (qos === 0 && !this.broker.connection) return;
    const filters = subscriptions.map(({ filter }) => filter);
    const identifiers = subscriptions.flatMap(({ identifier }) => identifier ?? []);
    const named = subscriptions.filter(({ identifier }) => identifier).map(({ filter }) => filter);
    const delivery = {
      session: this,
      message,
      qos,
      filters,
      named,
      identifiers,
      packetId: 0,
      isReleased: false,
      ...details,
    };
    this.queued.push(delivery);
    (delivery.isReplay ? message.replays : message.copies)?.push(delivery);
  }
}
