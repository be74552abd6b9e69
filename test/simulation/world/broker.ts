import { Random } from '../random.js';
import { BrokerConnection } from './broker-connection.js';
import { BrokerSession } from './broker-session.js';

const NOT_AUTHORIZED = 0x87;
const QUOTA_EXCEEDED = 0x97;

/** A model broker for one client. It keeps to the standard, but for the habits of real brokers that a setup gives it. */
export class Broker {
  session = undefined;
  /** The connection that has the session. */
  connection = undefined;
  retained = new Map();
  /** The client's `replace` messages, in the order in which it has passed them on. */
  values = [];
  forbidden = new Set(['denied']);
  /** `{ how, until }` */
  refusal = undefined;
  /** `{ reasonCode, allows, until, takenAt }` */
  throttle = undefined;
  /** `{ reasonCode, allows, until, takenAt, hangsUp }`: the same for messages. */
  rateLimit = undefined;
  /** Until then it hangs up on every message. */
  overQuotaUntil = 0;
  /** Until then nobody subscribes to what the client publishes. */
  desertedUntil = 0;
  /** Its rules now allow every topic. */
  isMended = false;
  /** It has one for the topic `quota`, too. */
  hasQuota = false;
  acks = { delayMs: 0, shuffled: false };
  acksToSwallow = 0;
  /** Until then its process stands still, though its system accepts connections. */
  frozenUntil = 0;
  /** How long a CONNECT waits for its turn. */
  connectMs = 0;
  #newestLink = 0;

  constructor(world, host) {
    Object.assign(this, { world, host, habits: world.setup.habits ?? {}, limits: world.setup.limits ?? {} });
    const { oldBrokers, client } = world.setup;
    this.version = client?.protocolVersion === 4 || oldBrokers?.includes(host) ? 4 : 5;
    this.random = new Random(world.seed, 3, host.charCodeAt(0));
  }

  /** On 3.1.1, RabbitMQ takes a QoS 2 message as one at QoS 1, and AWS never answers it. */
  get atQos2() {
    const { atQos2 } = this.habits;
    return this.version === 4 && !(this.isMended && atQos2 === 'silence') ? atQos2 : undefined;
  }

  /** Whether it answers a message with "no matching subscribers". MQTT 3.1.1 has no such code. */
  isUnheard(topic) {
    if (this.version === 4) return false;
    if (this.desertedUntil > this.world.loop.now) return true;
    return this.habits.saysNoSubscribers && !this.isMended && topic !== 'service';
  }

  get refuses() {
    return this.refusal?.until > this.world.loop.now ? this.refusal.how : undefined;
  }

  /** The reason code with which it refuses this filter now, if it does. */
  objectionTo(filter) {
    if (this.forbidden.has(filter)) return NOT_AUTHORIZED;
    return this.#limitBy(this.throttle);
  }

  /** The same for a message. */
  objectionToTopic(topic) {
    if (topic === 'denied' && !this.isMended) return NOT_AUTHORIZED;
    return topic === 'quota' && !this.hasQuota ? QUOTA_EXCEEDED : this.#limitBy(this.rateLimit);
  }

  #limitBy(limit) {
    const { now } = this.world.loop;
    if (!(limit?.until > now)) return undefined;
    const { takenAt, allows, reasonCode } = limit;
    if (takenAt.filter((at) => at > now - 1000).length >= allows) return reasonCode;
    takenAt.push(now);
    return undefined;
  }

  accept(link) {
    link.connection = new BrokerConnection(this, link);
    link.up.freeze(Math.max(this.frozenUntil - this.world.loop.now, this.connectMs));
    if (this.refuses === 'hang up') link.connection.hangUp();
  }

  /**
   * Returns whether the session was there, or undefined for a CONNECT that a later one has overtaken, and that would
   * start a new session. A real broker would obey that one too, and no client could make up for it.
   */
  admit(connection, cleanStart) {
    const { link } = connection;
    if (link.isAbandoned) this.world.count('CONNECTs that came late');
    if (link.number < this.#newestLink && (cleanStart || !this.connection?.keepsSession)) return undefined;
    this.#newestLink = Math.max(this.#newestLink, link.number);
    this.connection?.hangUp();
    const isPresent = !cleanStart && this.session?.endsAt > this.world.loop.now;
    if (!isPresent) this.session = new BrokerSession(this);
    this.session.endsAt = Infinity;
    this.connection = connection;
    return isPresent;
  }

  /** As a restart without persistence does. */
  forget() {
    this.connection?.link.cut('reset');
    this.session = undefined;
  }

  /** A message from another client. */
  publish(message) {
    if (this.habits.rewritesDots) message.topic = message.topic.replaceAll('.', '/');
    if (message.retain) this.retained.set(message.topic, message);
    if (message.retain && !this.connection && this.habits.queuesNoRetained) this.world.count('updates not queued');
    else this.session?.route(message);
    this.connection?.pump();
  }

  /** Plays the service that answers requests. */
  serve({ label, properties: { responseTopic, correlationData } }) {
    const reply = { label: `re-${label}`, replyTo: label, topic: responseTopic, qos: 1, expiresAt: Infinity };
    Object.assign(reply, { payload: Buffer.from(`${reply.label}.`), properties: { correlationData } });
    this.world.loop.after(this.random.pick(0, 0, 5, 50, 2000), () => this.publish(reply));
  }
}
