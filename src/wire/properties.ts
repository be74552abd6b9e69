import { MOST_EAGER_BYTES, MOST_IDENTIFIERS, MOST_USER_PROPERTIES, tooMany } from './bounds.js';
import {
  asBuffer,
  checkFieldLength,
  NO_BYTES,
  utf8Length,
  varintBytes,
  writeText,
  writeUint16,
  writeVarint,
} from './bytes.js';
import { Cursor } from './cursor.js';
import { illegal, malformed, PacketError } from './packet-error.js';
import { NO_PROPERTIES, type Packet, type Properties, type UserProperty } from './packets.js';
import { ReasonCode } from './reason-codes.js';

export type Place = Packet['type'] | 'will';
export type Kind = 'flag' | 'bit' | 'uint16' | 'uint32' | 'varint' | 'text' | 'binary' | 'pair';
interface Definition {
  name: keyof Properties;
  kind: Kind;
  places: readonly Place[];
}

const PAYLOAD_FORMAT = 0x01;
export const MESSAGE_EXPIRY = 0x02;
const CONTENT_TYPE = 0x03;
const RESPONSE_TOPIC = 0x08;
const CORRELATION_DATA = 0x09;
const SUBSCRIPTION_IDENTIFIER = 0x0b;
export const TOPIC_ALIAS = 0x23;
const USER_PROPERTY = 0x26;

const MESSAGES: Place[] = ['publish', 'will'];
const HANDSHAKE: Place[] = ['connect', 'connack'];
const ANSWERS: Place[] = [
  'connack',
  'puback',
  'pubrec',
  'pubrel',
  'pubcomp',
  'suback',
  'unsuback',
  'disconnect',
  'auth',
];

export const DEFINITIONS: (Definition | undefined)[] = [];
function define(id: number, name: keyof Properties, kind: Kind, ...places: Place[]): void {
  DEFINITIONS[id] = { name, kind, places };
}
define(PAYLOAD_FORMAT, 'payloadFormatIndicator', 'flag', ...MESSAGES);
define(MESSAGE_EXPIRY, 'messageExpiryInterval', 'uint32', ...MESSAGES);
define(CONTENT_TYPE, 'contentType', 'text', ...MESSAGES);
define(RESPONSE_TOPIC, 'responseTopic', 'text', ...MESSAGES);
define(CORRELATION_DATA, 'correlationData', 'binary', ...MESSAGES);
define(SUBSCRIPTION_IDENTIFIER, 'subscriptionIdentifiers', 'varint', 'publish', 'subscribe');
define(0x11, 'sessionExpiryInterval', 'uint32', ...HANDSHAKE, 'disconnect');
define(0x12, 'assignedClientIdentifier', 'text', 'connack');
define(0x13, 'serverKeepAlive', 'uint16', 'connack');
define(0x15, 'authenticationMethod', 'text', ...HANDSHAKE, 'auth');
define(0x16, 'authenticationData', 'binary', ...HANDSHAKE, 'auth');
define(0x17, 'requestProblemInformation', 'flag', 'connect');
define(0x18, 'willDelayInterval', 'uint32', 'will');
define(0x19, 'requestResponseInformation', 'flag', 'connect');
define(0x1a, 'responseInformation', 'text', 'connack');
define(0x1c, 'serverReference', 'text', 'connack', 'disconnect');
define(0x1f, 'reasonString', 'text', ...ANSWERS);
define(0x21, 'receiveMaximum', 'uint16', ...HANDSHAKE);
define(0x22, 'topicAliasMaximum', 'uint16', ...HANDSHAKE);
define(TOPIC_ALIAS, 'topicAlias', 'uint16', 'publish');
define(0x24, 'maximumQoS', 'bit', 'connack');
define(0x25, 'retainAvailable', 'flag', 'connack');
define(USER_PROPERTY, 'userProperties', 'pair', ...MESSAGES, ...ANSWERS, 'connect', 'subscribe', 'unsubscribe');
define(0x27, 'maximumPacketSize', 'uint32', ...HANDSHAKE);
define(0x28, 'wildcardSubscriptionAvailable', 'flag', 'connack');
define(0x29, 'subscriptionIdentifiersAvailable', 'flag', 'connack');
define(0x2a, 'sharedSubscriptionAvailable', 'flag', 'connack');

/**
 * Reads a block of properties, length first, and refuses whatever the standard forbids in `place`. For a lenient reader it
 * also refuses a long block, which `salvage.ts` then reads.
 */
export function readProperties(cursor: Cursor, place: Place): Properties {
  const length = readPropertiesLength(cursor);
  if (length === 0) return NO_PROPERTIES;
  if (length > MOST_EAGER_BYTES && cursor.oddities) throw tooMany('bytes of properties', MOST_EAGER_BYTES);
  const packetEnd = cursor.end;
  cursor.end = cursor.offset + length;
  const properties: Properties = {};
  while (cursor.remaining > 0) readProperty(cursor, place, properties);
  cursor.end = packetEnd;
  return properties;
}

export function readPropertiesLength(cursor: Cursor): number {
  if (cursor.version === 4) return 0;
  const length = cursor.varint();
  if (length > cursor.remaining) throw malformed('the properties run past the end of their packet');
  return length;
}

export function readProperty(cursor: Cursor, place: Place, into: Properties): void {
  const id = cursor.byte();
  const definition = DEFINITIONS[id];
  if (!definition?.places.includes(place)) {
    throw malformed(`property 0x${id.toString(16)} does not belong in ${place.toUpperCase()}`);
  }
  const { name, kind } = definition;
  if (kind === 'pair') {
    const count = ((into.userProperties ??= []) as UserProperty[]).push([cursor.text(), cursor.text()]);
    if (count > MOST_USER_PROPERTIES && cursor.isBounded) throw tooMany('user properties', MOST_USER_PROPERTIES);
  } else if (kind === 'varint') {
    const identifier = cursor.varint();
    if (identifier === 0) throw illegal('a subscription identifier is 0');
    if (!into.subscriptionIdentifiers) into.subscriptionIdentifiers = [identifier];
    else if (place !== 'publish') throw illegal('SUBSCRIBE has two subscription identifiers');
    else if (into.subscriptionIdentifiers.push(identifier) > MOST_IDENTIFIERS && cursor.isBounded) {
      throw tooMany('subscription identifiers', MOST_IDENTIFIERS);
    }
  } else {
    if (into[name] !== undefined) throw illegal(`${name} appears twice`);
    const value = readValue(cursor, name, kind);
    if (value === 0 && !mayBeZero(name)) refuseZero(name);
    (into as Record<string, unknown>)[name] = value;
  }
}

function readValue(cursor: Cursor, name: string, kind: Exclude<Kind, 'pair' | 'varint'>): unknown {
  if (kind !== 'flag' && kind !== 'bit') return cursor[kind]();
  const byte = cursor.byte();
  if (byte > 1) throw illegal(`${name} is ${byte}, not 0 or 1`);
  return kind === 'flag' ? byte === 1 : byte;
}

export function mayBeZero(name: keyof Properties): boolean {
  return name !== 'topicAlias' && name !== 'receiveMaximum' && name !== 'maximumPacketSize';
}

function refuseZero(name: keyof Properties): never {
  if (name === 'topicAlias') throw new PacketError(ReasonCode.TopicAliasInvalid, 'the topic alias is 0');
  throw illegal(`${name} is 0`);
}

/**
 * Encodes the properties of a PUBLISH that stay the same each time it is sent, with no length in front.
 * The expiry and the alias do not, and are added by {@link PacketBuffer}.
 */
export function encodeMessageProperties(properties: Properties): Uint8Array | undefined {
  const { payloadFormatIndicator, contentType, responseTopic, correlationData } = properties;
  const { userProperties = [], subscriptionIdentifiers = [] } = properties;

  let size = payloadFormatIndicator === undefined ? 0 : 2;
  if (contentType !== undefined) size += 3 + utf8Length(contentType);
  if (responseTopic !== undefined) size += 3 + utf8Length(responseTopic);
  if (correlationData) size += 3 + correlationData.length;
  for (const pair of userProperties) size += 5 + utf8Length(pair[0]) + utf8Length(pair[1]);
  for (const identifier of subscriptionIdentifiers) size += 1 + varintBytes(identifier);
  if (size === 0) return undefined;

  const bytes = Buffer.allocUnsafe(size);
  let at = 0;
  if (payloadFormatIndicator !== undefined)
    at = writeUint16(bytes, at, (PAYLOAD_FORMAT << 8) | +payloadFormatIndicator);
  if (contentType !== undefined) at = writeTextProperty(bytes, at, CONTENT_TYPE, contentType);
  if (responseTopic !== undefined) at = writeTextProperty(bytes, at, RESPONSE_TOPIC, responseTopic);
  if (correlationData) {
    checkFieldLength(correlationData.length);
    bytes[at] = CORRELATION_DATA;
    at = writeUint16(bytes, at + 1, correlationData.length);
    bytes.set(correlationData, at);
    at += correlationData.length;
  }
  for (const pair of userProperties) {
    at = writeText(bytes, writeTextProperty(bytes, at, USER_PROPERTY, pair[0]), pair[1], utf8Length(pair[1]));
  }
  for (const identifier of subscriptionIdentifiers) {
    bytes[at] = SUBSCRIPTION_IDENTIFIER;
    at = writeVarint(bytes, at + 1, identifier);
  }
  return bytes;
}

/** The opposite of {@link encodeMessageProperties}. */
export function decodeMessageProperties(bytes: Uint8Array = NO_BYTES): Properties {
  const cursor = new Cursor();
  const properties: Properties = {};
  cursor.point(asBuffer(bytes), 0, bytes.length);
  while (cursor.remaining > 0) readProperty(cursor, 'publish', properties);
  return properties;
}

/** The options that set these properties of a message or a will. The payload format is not among them: it only checks. */
export function optionsOfMqtt5(properties: Properties): string[] {
  const options = {
    contentType: properties.contentType !== undefined,
    responseTopic: properties.responseTopic !== undefined,
    correlationData: properties.correlationData !== undefined,
    userProperties: Boolean(properties.userProperties?.length),
    messageExpirySeconds: properties.messageExpiryInterval !== undefined,
    delaySeconds: Boolean(properties.willDelayInterval),
  };
  return Object.entries(options).flatMap(([name, isSet]) => (isSet ? [name] : []));
}

function writeTextProperty(target: Buffer, offset: number, id: number, text: string): number {
  target[offset] = id;
  return writeText(target, offset + 1, text, utf8Length(text));
}
