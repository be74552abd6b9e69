import type { Clock } from '../../base/clock.js';
import { invalidArgument } from '../../base/error.js';
import { OutboundMessage, type Owner } from '../../session/outbound/message.js';
import { utf8Length, strictUtf8 } from '../../wire/bytes.js';
import { NEVER_EXPIRES, type Properties, type QoS, type WillMessage } from '../../wire/packets.js';
import { encodeMessageProperties } from '../../wire/properties.js';
import { fields, type Fields } from './names.js';
import * as check from './values.js';

export const MESSAGE_OPTIONS = [
  'qos',
  'retain',
  'messageExpirySeconds',
  'contentType',
  'utf8',
  'responseTopic',
  'correlationData',
  'userProperties',
] as const;
export const PUBLISH_OPTIONS = [
  ...MESSAGE_OPTIONS,
  'urgent',
  'replace',
  'requireSubscriber',
  'forwarded',
  'signal',
] as const;
const BIRTH_OPTIONS = ['topic', 'payload', ...MESSAGE_OPTIONS] as const;
const WILL_OPTIONS = ['topic', 'payload', 'delaySeconds', ...MESSAGE_OPTIONS] as const;
const QOS_LEVELS = [0, 1, 2] as const;
/** An expiry of 0 means now or never. This is how long "now" lasts. */
const NOW_MS = 100;

export type MessageFields = Fields<(typeof PUBLISH_OPTIONS)[number]>;

export function qosOf(value: unknown, name: string): QoS {
  return value === 0 || value === 1 || value === 2 ? value : (check.choice(value, name, QOS_LEVELS) ?? 1);
}

/** Checks and copies messages. Programs tend to repeat a topic, so the last one is not checked again. */
export class MessageMaker {
  #topic: string | undefined;
  #topicBytes = 0;

  constructor(private readonly clock: Clock) {}

  make(topic: unknown, payload: unknown, options: MessageFields, owner: Owner): OutboundMessage {
    if (topic !== this.#topic || this.#topic === undefined) {
      this.#topic = check.topic(topic, 'the topic');
      this.#topicBytes = utf8Length(this.#topic);
    }
    const bytes = check.payload(payload, 'the payload');

    const properties = hasProperties(options) ? encodeMessageProperties(propertiesOf(options, bytes, '')) : undefined;
    const retain = check.flag(options.retain, 'retain') ?? false;
    const message = new OutboundMessage(
      this.#topic,
      this.#topicBytes,
      bytes,
      qosOf(options.qos, 'qos'),
      retain,
      properties,
      owner,
    );
    const expirySeconds = check.integer(options.messageExpirySeconds, 'messageExpirySeconds', 0, NEVER_EXPIRES);
    if (expirySeconds !== undefined) {
      const extras = message.ensureExtras();
      extras.expirySeconds = expirySeconds;
      extras.expiresAt = this.clock.now() + Math.max(expirySeconds * 1000, NOW_MS);
    }
    if (check.flag(options.urgent, 'urgent')) message.ensureExtras().isUrgent = true;
    if (check.flag(options.replace, 'replace')) message.ensureExtras().replaces = true;
    if (check.flag(options.forwarded, 'forwarded')) message.ensureExtras().isForwarded = true;
    if (options.requireSubscriber !== undefined) requireSubscriber(message, options.requireSubscriber);
    return message;
  }
}

function requireSubscriber(message: OutboundMessage, value: unknown): void {
  if (!check.flag(value, 'requireSubscriber')) return;
  if (message.owner === 'queue') {
    throw invalidArgument(
      "requireSubscriber is for publish() and request(): for enqueue(), set the client's queue.requireSubscriber",
    );
  }
  if (message.qos === 0)
    throw invalidArgument('requireSubscriber needs qos 1 or 2, since a broker does not answer QoS 0');
  message.ensureExtras().requiresSubscriber = true;
}

function hasProperties(options: MessageFields): boolean {
  const { contentType, utf8, responseTopic, correlationData, userProperties } = options;
  return !(
    contentType === undefined &&
    utf8 === undefined &&
    responseTopic === undefined &&
    correlationData === undefined &&
    userProperties === undefined
  );
}

/** All but the expiry. `prefix` goes before each option's name in errors. */
export function propertiesOf(options: MessageFields, payload: Uint8Array, prefix: string): Properties {
  const { responseTopic } = options;
  const utf8 = check.flag(options.utf8, `${prefix}utf8`);
  if (utf8 && !isUtf8(payload)) throw invalidArgument(`${prefix}utf8 is true, but the payload is not valid UTF-8`);
  return {
    payloadFormatIndicator: utf8 === true ? true : undefined,
    contentType: check.text(options.contentType, `${prefix}contentType`),
    responseTopic: responseTopic === undefined ? undefined : check.topic(responseTopic, `${prefix}responseTopic`),
    correlationData: check.shortBytes(options.correlationData, `${prefix}correlationData`),
    userProperties: check.userProperties(options.userProperties, `${prefix}userProperties`),
  };
}

/** Checks and copies the birth message, and returns a function that makes it anew for each connection. */
export function birthOf(value: unknown, clock: Clock): (() => OutboundMessage) | undefined {
  if (value === undefined) return undefined;
  const birth = fields(value, 'the options of birth', BIRTH_OPTIONS);
  const topic = check.topic(birth.topic, 'birth.topic');
  const payload = check.payload(birth.payload, 'birth.payload');
  const { correlationData, userProperties } = propertiesOf(birth, payload, 'birth.');
  const options = { ...birth, correlationData, userProperties };
  const make = (): OutboundMessage => new MessageMaker(clock).make(topic, payload, options, 'link');
  make();
  return make;
}

export function willOf(value: unknown): WillMessage | undefined {
  if (value === undefined) return undefined;
  const will = fields(value, 'the options of will', WILL_OPTIONS);
  const topic = check.topic(will.topic, 'will.topic');
  const payload = check.shortBytes(will.payload, 'will.payload') ?? check.payload(undefined, 'will.payload');
  return {
    topic,
    payload,
    qos: qosOf(will.qos, 'will.qos'),
    retain: check.flag(will.retain, 'will.retain') ?? false,
    properties: {
      ...propertiesOf(will, payload, 'will.'),
      messageExpiryInterval: check.integer(will.messageExpirySeconds, 'will.messageExpirySeconds', 0, NEVER_EXPIRES),
      willDelayInterval: check.integer(will.delaySeconds, 'will.delaySeconds', 0, NEVER_EXPIRES),
    },
  };
}

function isUtf8(bytes: Uint8Array): boolean {
  try {
    strictUtf8.decode(bytes);
    return true;
  } catch {
    return false;
  }
}
