import { abortable, ignore, type Settler } from '../base/abort.js';
import { Alarm } from '../base/clock.js';
import { invalidArgument, MqttError, type Delivery } from '../base/error.js';
import type { ConnectionInfo } from '../session/context.js';
import { Stream } from '../session/inbound/message.js';
import type { OutboundMessage, PublishResult } from '../session/outbound/message.js';
import type { Session } from '../session/session.js';
import { asBuffer } from '../wire/bytes.js';
import { NEVER_EXPIRES, type PublishPacket } from '../wire/packets.js';
import { encodeMessageProperties } from '../wire/properties.js';
import { ReasonCode } from '../wire/reason-codes.js';
import { topicProblem } from '../wire/topics.js';
import { propertiesOf, PUBLISH_OPTIONS } from './checks/message.js';
import { fields } from './checks/names.js';
import { randomId } from './checks/settings.js';
import * as check from './checks/values.js';
import { ReceivedMessage, type Message } from './message.js';
import type { Publishing } from './publishing.js';
import type { ReaderHost } from './readers/host.js';

const REQUEST_OPTIONS = [...PUBLISH_OPTIONS.filter((name) => name !== 'replace'), 'timeoutMs', 'replyQos'] as const;
/** Beyond this many reply topics, those that no request is using are unsubscribed. */
const MOST_REPLY_TOPICS = 32;

/** What the default reply topic is made from. */
export interface Identity {
  readonly clientId: string;
  readonly connection: ConnectionInfo | undefined;
}

interface Pending extends Settler<Message> {
  readonly message: OutboundMessage;
  readonly timeout: Alarm;
  /** The caller's choice of reply topic. */
  readonly chosenTopic: string | undefined;
  readonly replyQos: 0 | 1;
  /** The one that it was sent with, or will be. */
  replyTopic: string | undefined;
}

/** Matches replies to requests by their correlation data, and keeps the reply topics subscribed. */
export class Requests {
  readonly #pending = new Map<string, Pending>();
  readonly #replyTopics = new Map<string, { stream: Stream; qos: 0 | 1; users: number }>();
  /** Keeps a late reply to an earlier process from being taken for one of ours. */
  readonly #prefix = randomId(8);
  #count = 0;

  constructor(
    private readonly readers: ReaderHost,
    private readonly session: Pick<Session, 'outbox' | 'subscriptions' | 'awaitedReplies' | 'abilities'>,
    private readonly publishing: Publishing,
    private readonly identity: Identity,
  ) {}

  request(topic: unknown, payload: unknown, value: unknown): Promise<Message> {
    const { session, publishing } = this;
    const { context } = this.readers;
    const given = fields(value, 'the options of request()', REQUEST_OPTIONS);
    // The options are read twice, and an iterator can be only once.
    const options = { ...given, userProperties: check.userProperties(given.userProperties, 'userProperties') };
    const timeoutMs = check.milliseconds(options.timeoutMs, 'timeoutMs', 1) ?? 30_000;
    const signal = check.signal(options.signal);
    const replyQos = check.choice(options.replyQos, 'replyQos', [0, 1] as const) ?? 0;
    const defaultExpiry = timeoutMs === Infinity ? undefined : Math.min(Math.ceil(timeoutMs / 1000), NEVER_EXPIRES);
    const messageExpirySeconds = options.messageExpirySeconds ?? defaultExpiry;
    const message = publishing.messages.make(topic, payload, { ...options, messageExpirySeconds }, 'caller');
    const properties = propertiesOf(options, message.payload, '');
    properties.correlationData ??= Buffer.from(`${this.#prefix}-${(++this.#count).toString(36)}`);
    const key = keyOf(properties.correlationData);
    if (this.#pending.has(key)) throw invalidArgument('another request with this correlationData is still waiting');

    const failure = (code: MqttError['code'], words: string, cause?: unknown): MqttError =>
      context.explain(code, words, { delivery: message.delivery, cause });
    let hint = '';
    const timedOut = (): MqttError => failure('timeout', `the request got no reply in ${timeoutMs} ms${hint}`);

    return abortable(signal, failure.bind(undefined, 'aborted', 'request aborted'), (settler) => {
      const timeout = new Alarm(context.clock, () => this.#end(key, pending, timedOut()));
      const pending: Pending = {
        ...settler,
        message,
        timeout,
        chosenTopic: properties.responseTopic,
        replyQos,
        replyTopic: undefined,
      };
      this.#pending.set(key, pending);
      session.awaitedReplies++;
      timeout.within(timeoutMs);

      message.ensureExtras().request = {
        properties: () => encodeMessageProperties({ ...properties, responseTopic: pending.replyTopic }),
        mustWait: () => this.#pending.get(key) === pending && this.#awaitsSuback(pending.replyTopic),
      };
      this.#address(key, pending);
      if (this.#pending.get(key) !== pending) return undefined;
      const published = (result: unknown): void => {
        const { reasonCode } = result as PublishResult;
        if (reasonCode === ReasonCode.NoMatchingSubscribers)
          hint = ', and the broker said that nobody is subscribed (0x10, no matching subscribers)';
      };
      publishing.add(message, undefined, properties).then(published, (error: unknown) => {
        const isTimeout = (error as MqttError).code === 'expired' && options.messageExpirySeconds === undefined;
        this.#end(key, pending, isTimeout ? timedOut() : (error as MqttError));
      });
      return () => this.#end(key, pending, undefined);
    });
  }

  /** The reply topic depends on the connection, and is subscribed before a request leaves. */
  connected(): void {
    for (const [key, pending] of this.#pending) if (!pending.message.wasSent) this.#address(key, pending);
  }

  close(errorFor: (delivery: Delivery) => MqttError): void {
    for (const [key, pending] of this.#pending) this.#end(key, pending, errorFor(pending.message.delivery));
  }

  #address(key: string, pending: Pending): void {
    if (!this.session.abilities.properties) {
      const words = 'MQTT 3.1.1 has no request(), since it has no response topic: that needs a broker with MQTT 5';
      this.#end(key, pending, new MqttError('unsupported', words, { delivery: 'not-sent' }));
      return;
    }
    const topic = pending.chosenTopic ?? this.#defaultTopic();
    if (topic === undefined || (topic === pending.replyTopic && !this.#replyTopics.get(topic)?.stream.ending)) return;
    this.#release(pending.replyTopic);
    pending.replyTopic = undefined;
    try {
      this.#use(topic, pending.replyQos);
      pending.replyTopic = topic;
    } catch (error) {
      this.#end(key, pending, error as MqttError);
    }
  }

  #awaitsSuback(topic: string | undefined): boolean {
    const known = topic === undefined ? undefined : this.#replyTopics.get(topic);
    return known !== undefined && this.session.subscriptions.awaitsSuback(known.stream);
  }

  #defaultTopic(): string | undefined {
    const { connection, clientId } = this.identity;
    if (!connection) return undefined;
    const name = clientId.replace(/[+#]/g, '_');
    const base = connection.responseInformation?.replace(/\/?#?$/, '');
    return base && topicProblem(base) === undefined ? `${base}/${name}` : `replies/${name}`;
  }

  #use(topic: string, qos: 0 | 1): void {
    let known = this.#replyTopics.get(topic);
    if (!known || known.stream.ending || known.qos < qos) {
      const isPrivate = topic === this.#defaultTopic();
      const stream = new Stream(`"${topic}"`, 'on-arrival', ({ packet }, isNew) => {
        // On a topic that the caller chose, a message that the broker would keep, or with no correlation data, may be another's.
        const mayBeReply = packet.qos === 0 && packet.properties.correlationData !== undefined;
        return (isNew && this.#reply(packet)) || isPrivate || mayBeReply ? 'nobody' : 'anybody';
      });
      // At QoS 0, a reply does not count against the Receive Maximum, so most brokers send it at once.
      const request = { filter: topic, qos, noLocal: false, retainAsPublished: false, retainHandling: 2 } as const;
      const reject = (error: Error): void => {
        for (const [key, pending] of this.#pending) if (pending.replyTopic === topic) this.#end(key, pending, error);
      };
      this.session.subscriptions.subscribe(stream, [request], undefined, { resolve: ignore, reject });
      if (known) this.session.subscriptions.end(known.stream).catch(ignore);
      known = { stream, qos, users: known?.users ?? 0 };
      this.#replyTopics.set(topic, known);
    }
    known.users++;
  }

  #release(topic: string | undefined): void {
    const known = topic === undefined ? undefined : this.#replyTopics.get(topic);
    if (topic === undefined || !known || --known.users > 0 || this.#replyTopics.size <= MOST_REPLY_TOPICS) return;
    this.#replyTopics.delete(topic);
    this.session.subscriptions.end(known.stream).catch(ignore);
  }

  /** Returns whether it answered a request. */
  #reply(packet: PublishPacket): boolean {
    const { correlationData, responseTopic } = packet.properties;
    // A request that was published to its own reply topic is not its own answer.
    if (!correlationData || responseTopic === packet.topic) return false;
    const key = keyOf(correlationData);
    const pending = this.#pending.get(key);
    if (!pending?.message.wasSent) return false;
    pending.resolve(new ReceivedMessage(this.readers, packet, undefined));
    this.#end(key, pending, undefined);
    return true;
  }

  #end(key: string, pending: Pending, error: Error | undefined): void {
    if (this.#pending.get(key) !== pending) return;
    this.#pending.delete(key);
    this.session.awaitedReplies--;
    pending.timeout.clear();
    if (error) pending.reject(error);
    if (pending.message.hasCaller) this.session.outbox.withdraw(pending.message, 'aborted', 'the request is over');
    this.#release(pending.replyTopic);
  }
}

function keyOf(correlationData: Uint8Array): string {
  return asBuffer(correlationData).toString('latin1');
}
