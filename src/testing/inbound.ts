import { illegal, PacketError } from '../wire/packet-error.js';
import type { PublishPacket, WillMessage } from '../wire/packets.js';
import { isFailure, ReasonCode } from '../wire/reason-codes.js';
import { hasWildcard, topicProblem } from '../wire/topics.js';
import type { Channel } from './channel.js';
import type { Context } from './context.js';
import { createMessage } from './message.js';
import type { Limits } from './options.js';
import type { Session } from './session.js';

/** Throws for a message or a will that the standard or the broker's limits forbid. */
export function checkMessage({ topic, qos, retain, properties }: WillMessage, limits: Limits): void {
  const problem = topicProblem(topic);
  if (problem) throw new PacketError(ReasonCode.TopicNameInvalid, `its topic ${problem}`);
  if (qos > limits.maximumQos) {
    throw new PacketError(ReasonCode.QosNotSupported, `it used QoS ${qos}, and the maximum is ${limits.maximumQos}`);
  }
  if (retain && !limits.retainAvailable) {
    throw new PacketError(ReasonCode.RetainNotSupported, 'it set retain, which is not available');
  }
  if (hasWildcard(properties.responseTopic ?? '')) throw illegal('its response topic holds a wildcard'); // [MQTT-3.3.2-14]
  if (properties.subscriptionIdentifiers) throw illegal('it published with a subscription identifier'); // [MQTT-3.3.4-6]
}

/** Takes the messages that a client publishes on one connection. */
export class Inbound {
  readonly #aliases = new Map<number, string>();
  /** The QoS 2 messages of this connection that await their PUBREL. */
  readonly #unreleased = new Set<number>();
  /** Exchanges that are over, but whose last packet the client cannot have seen when it sent the bytes in hand. */
  #justFinished = 0;

  constructor(
    private readonly session: Session,
    private readonly channel: Channel,
    private readonly context: Context,
  ) {}

  publish(packet: PublishPacket): void {
    const { qos, packetId } = packet;
    const { limits } = this.context;
    const source = { ...packet, topic: this.#resolveTopic(packet) };
    checkMessage(source, limits);
    if (qos === 0) {
      this.#route(source);
      return;
    }
    const isNew = !this.#unreleased.has(packetId);
    const knowsLimit = this.channel.version === 5;
    if (isNew && knowsLimit && this.#unreleased.size + this.#justFinished >= limits.receiveMaximum) {
      const problem = `it has more than ${limits.receiveMaximum} messages unacknowledged`;
      throw new PacketError(ReasonCode.ReceiveMaximumExceeded, problem); // [MQTT-3.3.4-7]
    }

    const earlierAnswer = qos === 2 ? this.session.received.get(packetId) : undefined; // [MQTT-4.3.3-10]
    const reasonCode = earlierAnswer ?? this.#route(source);
    if (qos === 2 && !isFailure(reasonCode)) {
      this.session.received.set(packetId, reasonCode);
      this.#unreleased.add(packetId);
    } else {
      this.#justFinished++;
    }
    this.channel.ack(qos === 1 ? 'puback' : 'pubrec', packetId, reasonCode);
  }

  release(packetId: number): void {
    this.#unreleased.delete(packetId);
    const known = this.session.received.delete(packetId);
    this.channel.ack('pubcomp', packetId, known ? ReasonCode.Success : ReasonCode.PacketIdentifierNotFound);
  }

  /** Called between reads: from here on, the client may have seen the acknowledgements. */
  settle(): void {
    this.#justFinished = 0;
  }

  #resolveTopic({ topic, properties: { topicAlias } }: PublishPacket): string {
    if (topicAlias === undefined) return topic;
    const maximum = this.context.limits.topicAliasMaximum;
    if (topicAlias > maximum) {
      throw new PacketError(ReasonCode.TopicAliasInvalid, `topic alias ${topicAlias} is over the maximum, ${maximum}`);
    }
    if (topic !== '') this.#aliases.set(topicAlias, topic);
    const resolved = this.#aliases.get(topicAlias);
    if (resolved === undefined) throw illegal(`topic alias ${topicAlias} was never set on this connection`);
    return resolved;
  }

  #route(source: WillMessage): number {
    const { user, clientId, key } = this.session;
    if (!user.mayPublish(source.topic)) {
      this.context.log.dropped('warn', clientId, source.topic, 'no rule lets it publish there');
      return ReasonCode.NotAuthorized;
    }
    const now = performance.now();
    return this.context.router.publish(createMessage(source, key, now), clientId, now);
  }
}
