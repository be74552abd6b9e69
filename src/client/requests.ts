import { abortable, ignore, type Settler } from '../base/abort.js';
import { Alarm } from '../base/clock.js';
import { invalidArgument, MqttError, type Delivery } from '../base/error.js';
import type { ConnectionInfo } from '../session/context.js';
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
import { ReplyTopics } from './reply-topics.js';

const REQUEST_OPTIONS = [
  ...PUBLISH_OPTIONS.filter((name) => name !== 'replace' && name !== 'forwarded'),
  'timeoutMs',
  'replyQos',
  'match',
] as const;
/** The user property that marks a reply as an error. `respond()` writes it. */
const ERROR_PROPERTY = 'holdfast-error';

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
  readonly match: ((reply: Message) => unknown) | undefined;
  /** The one that it was sent with, or will be. */
  replyTopic: string | undefined;
}

/** Matches replies to requests by their correlation data. */
export class Requests {
  readonly #pending = new Map<string, Pending>();
  readonly #topics: ReplyTopics;
  /** Keeps a late reply to an earlier process from being taken for one of ours. */
  readonly #prefix = randomId(8);
  #count = 0;

  constructor(
    private readonly readers: ReaderHost,
    private readonly session: Session,
    private readonly publishing: Publishing,
    private readonly identity: Identity,
  ) {
    this.#topics = new ReplyTopics(session, {
      heard: (topic, packet) => this.#heard(topic, packet),
      refused: (topic, error) => this.#refused(topic, error),
    });
  }

  request(topic: unknown, payload: unknown, value: unknown): Promise<Message> {
    const { session, publishing } = this;
    const { context } = this.readers;
    const given = fields(value, 'the options of request()', REQUEST_OPTIONS);
    // The options are read twice, and an iterator can be only once.
    const options = { ...given, userProperties: check.userProperties(given.userProperties, 'userProperties') };
    const timeoutMs = check.milliseconds(options.timeoutMs, 'timeoutMs', 1) ?? 30_000;
    const signal = check.signal(options.signal);
    const replyQos = check.choice(options.replyQos, 'replyQos', [0, 1] as const) ?? 0;
    check.callback(options.match, 'match');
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
        match: options.match as Pending['match'],
        replyTopic: undefined,
      };
      this.#pending.set(key, pending);
      session.awaitedReplies++;
      timeout.within(timeoutMs);

      message.ensureExtras().request = {
        properties: () => encodeMessageProperties({ ...properties, responseTopic: pending.replyTopic }),
        mustWait: () => this.#pending.get(key) === pending && !this.#topics.isGranted(pending.replyTopic ?? ''),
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
    this.#topics.connected();
    for (const [key, pending] of this.#pending) this.#address(key, pending);
  }

  close(errorFor: (delivery: Delivery) => MqttError): void {
    for (const [key, pending] of this.#pending) this.#end(key, pending, errorFor(pending.message.delivery));
  }

  #address(key: string, pending: Pending): void {
    const { connection } = this.identity;
    const { message, chosenTopic, replyTopic } = pending;
    if (!this.session.abilities.properties) {
      const words = 'MQTT 3.1.1 has no request(), since it has no response topic: use ask(), or a broker with MQTT 5';
      this.#end(key, pending, new MqttError('unsupported', words, { delivery: message.delivery }));
    } else if (connection) {
      const topic = (message.wasSent ? replyTopic : chosenTopic) ?? this.#defaultTopic(connection);
      pending.replyTopic = topic;
      this.#topics.use(topic, pending.replyQos, chosenTopic !== undefined);
      if (replyTopic !== undefined) this.#topics.release(replyTopic);
      this.#topics.ask(topic, connection);
    }
  }

  #defaultTopic({ responseInformation }: ConnectionInfo): string {
    const name = this.identity.clientId.replace(/[+#]/g, '_');
    const base = responseInformation?.replace(/\/?#?$/, '');
    return base && topicProblem(base) === undefined ? `${base}/${name}` : `replies/${name}`;
  }

  #refused(topic: string, { code, message: words, reasonCode, reasonString, broker }: MqttError): void {
    for (const [key, pending] of this.#pending) {
      const details = { reasonCode, reasonString, broker, delivery: pending.message.delivery };
      if (pending.replyTopic === topic) this.#end(key, pending, new MqttError(code, words, details));
    }
  }

  #heard(topic: string, packet: PublishPacket): boolean {
    const { correlationData, responseTopic } = packet.properties;
    // A request that was published to its own reply topic is not its own answer.
    if (!correlationData || responseTopic === packet.topic) return false;
    const key = keyOf(correlationData);
    const pending = this.#pending.get(key);
    if (!pending?.message.wasSent || pending.replyTopic !== topic) return key.startsWith(this.#prefix);
    const answer = (): void => this.#answer(key, pending, new ReceivedMessage(this.readers, packet, undefined));
    // The program's `match` must not run in the midst of the client's work.
    if (pending.match) void Promise.resolve().then(answer);
    else answer();
    return true;
  }

  #answer(key: string, pending: Pending, reply: Message): void {
    const { match } = pending;
    try {
      if (this.#pending.get(key) !== pending || (match && !isYes(match(reply)))) return;
      const words = reply.userProperty(ERROR_PROPERTY);
      if (words !== undefined) throw new MqttError('remote-error', words || 'the responder failed', { cause: reply });
      pending.resolve(reply);
      this.#end(key, pending, undefined);
    } catch (error) {
      pending.reject(error as Error);
      this.#end(key, pending, undefined);
    }
  }

  #end(key: string, pending: Pending, error: Error | undefined): void {
    if (this.#pending.get(key) !== pending) return;
    this.#pending.delete(key);
    this.session.awaitedReplies--;
    pending.timeout.clear();
    if (error) pending.reject(error);
    if (pending.message.hasCaller) this.session.outbox.withdraw(pending.message, 'aborted', 'the request is over');
    if (pending.replyTopic !== undefined) this.#topics.release(pending.replyTopic);
  }
}

function isYes(verdict: unknown): boolean {
  if (typeof (verdict as Partial<Promise<unknown>> | undefined)?.then !== 'function') return Boolean(verdict);
  Promise.resolve(verdict).catch(ignore);
  throw invalidArgument('match must return true or false, not a promise: leave out async');
}

function keyOf(correlationData: Uint8Array): string {
  return asBuffer(correlationData).toString('latin1');
}
