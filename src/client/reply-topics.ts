import { ignore } from '../base/abort.js';
import type { MqttError } from '../base/error.js';
import type { ConnectionInfo } from '../session/context.js';
import { Stream, type InboundMessage, type Need } from '../session/inbound/message.js';
import type { Session } from '../session/session.js';
import type { PublishPacket } from '../wire/packets.js';

/** Beyond this many reply topics, those that no request is using are unsubscribed. */
const MOST_TOPICS = 32;

export interface ReplyListener {
  /** Returns whether it is a reply to this client, also if that is late. */
  heard(topic: string, packet: PublishPacket): boolean;
  refused(topic: string, error: MqttError): void;
}

interface ReplyTopic {
  users: number;
  qos: 0 | 1;
  /** A caller has named it, so the program may have other uses for it. */
  isChosen: boolean;
  stream?: Stream;
  /** The connection on which it was last asked for, and whether that has granted it. */
  askedOn?: ConnectionInfo;
  isGranted?: boolean;
}

/** The subscriptions to reply topics. A request leaves only on a connection that has granted its topic. */
export class ReplyTopics {
  readonly #topics = new Map<string, ReplyTopic>();

  constructor(
    private readonly session: Session,
    private readonly listener: ReplyListener,
  ) {}

  isGranted(topic: string): boolean {
    return this.#topics.get(topic)?.isGranted === true;
  }

  /** Call once for each request, and `release` when it ends. */
  use(topic: string, qos: 0 | 1, isChosen: boolean): void {
    const known = this.#topics.get(topic) ?? { users: 0, qos, isChosen };
    this.#topics.set(topic, known);
    if (qos > known.qos) Object.assign(known, { qos, askedOn: undefined });
    known.isChosen ||= isChosen;
    known.users++;
  }

  release(topic: string): void {
    const known = this.#topics.get(topic);
    if (!known || --known.users > 0 || this.#topics.size <= MOST_TOPICS) return;
    this.#topics.delete(topic);
    this.#end(known.stream);
  }

  /** Subscribes, unless that has been done on this connection. */
  ask(topic: string, connection: ConnectionInfo): void {
    const known = this.#topics.get(topic) as ReplyTopic;
    const former = known.stream;
    if (known.askedOn === connection && !former?.ending) return;
    const stream = new Stream(`"${topic}"`, 'on-arrival', (message, isNew) =>
      this.#needOf(topic, known, message, isNew),
    );
    const resolve = (): void => void (known.isGranted ||= known.stream === stream);
    const reject = (error: MqttError): void => this.listener.refused(topic, error);
    // At QoS 0, a reply does not count against the Receive Maximum, so most brokers send it at once.
    const request = { filter: topic, qos: known.qos, noLocal: false, retainAsPublished: false } as const;
    Object.assign(known, { stream, askedOn: connection, isGranted: false });
    stream.isForReplies = true;
    stream.watchers = new Set([() => stream.ending?.error && reject(stream.ending.error)]);
    this.session.subscriptions.subscribe(stream, [{ ...request, retainHandling: 2 }], undefined, { resolve, reject });
    this.#end(former);
    this.#spare(topic, known);
  }

  /** Call before anything is sent on a new connection. */
  connected(): void {
    for (const [topic, known] of this.#topics) this.#spare(topic, known);
  }

  /** MQTT cannot ask whether an earlier process has left this filter, so in its session the filter gets the highest QoS. */
  #spare(topic: string, { isChosen }: ReplyTopic): void {
    const { subscriptions, isInherited, dispatcher } = this.session;
    const filter = subscriptions.table.withText(topic);
    if (!isChosen || !filter?.isWanted || filter.reader || filter.spareQos === 2) return;
    filter.isInherited = isInherited;
    // Messages that nobody claims must not keep the replies out for ever.
    if (isInherited) dispatcher.startWait();
  }

  /** On a topic that a caller chose, a message that the broker would keep, or with no correlation data, may be another's. */
  #needOf(topic: string, { isChosen }: ReplyTopic, { packet }: InboundMessage, isNew: boolean): Need {
    const mayBeReply = packet.qos === 0 && packet.properties.correlationData !== undefined;
    return (isNew && this.listener.heard(topic, packet)) || !isChosen || mayBeReply ? 'nobody' : 'anybody';
  }

  #end(stream: Stream | undefined): void {
    if (stream) this.session.subscriptions.end(stream).catch(ignore);
  }
}
