/**
 * Reads topics and properties that break the rules or are very many, and keeps what is sound. Nothing here throws and catches for
 * each property: one message may hold a hundred thousand odd ones.
 */
import { sentence } from '../base/text.js';
import {
  MOST_EAGER_BYTES,
  MOST_IDENTIFIERS,
  MOST_USER_PROPERTIES,
  MOST_USER_PROPERTY_BYTES,
  USER_PROPERTY_OVERHEAD,
} from './bounds.js';
import { Cursor } from './cursor.js';
import { NO_PROPERTIES, type Properties, type PublishPacket, type QoS } from './packets.js';
import {
  DEFINITIONS,
  mayBeZero,
  readProperties,
  readPropertiesLength,
  readProperty,
  type Kind,
  type Place,
} from './properties.js';
import { hasWildcard } from './topics.js';

const FIXED_BYTES = { flag: 1, bit: 1, uint16: 2, uint32: 4 };

export function isTopicName(topic: string): boolean {
  return topic !== '' && !hasWildcard(topic);
}

/** Throws a `PacketError` only for what the broker wrote: the lengths and the packet id. */
export function salvagePublish(header: number, body: Cursor): PublishPacket {
  const qos = ((header >> 1) & 3) as QoS;
  const topicBytes = body.binary();
  const packetId = qos === 0 ? 0 : body.packetId();
  const properties = salvageProperties(body, 'publish');
  const packet: PublishPacket = {
    type: 'publish',
    topic: topicBytes.toString(),
    payload: body.bytes(body.remaining),
    qos,
    retain: (header & 1) !== 0,
    dup: (header & 8) !== 0,
    packetId,
    properties,
  };
  let topicProblem = stringProblem(topicBytes);
  if (hasWildcard(packet.topic)) topicProblem ??= 'holds a wildcard';
  if (topicBytes.length === 0 && properties.topicAlias === undefined) topicProblem = 'is empty';
  return topicProblem ? { ...packet, topic: sentence(packet.topic), topicProblem } : packet;
}

/** The properties of a packet that the broker itself wrote. A lenient reader leaves out the odd ones. */
export function readBrokerProperties(body: Cursor, place: Place): Properties {
  return body.oddities === undefined ? readProperties(body, place) : salvageProperties(body, place);
}

/** The same where a packet may end before them. Only AUTH has no meaning without them. */
export function readLastProperties(body: Cursor, place: Place): Properties {
  if (!body.hasOptionalField) return NO_PROPERTIES;
  try {
    return readBrokerProperties(body, place);
  } catch (error) {
    if (place === 'auth' || !body.excuses('spare bytes')) throw error;
    return NO_PROPERTIES;
  }
}

function salvageProperties(body: Cursor, place: Place): Properties {
  const length = readPropertiesLength(body);
  if (length === 0) return NO_PROPERTIES;
  const start = body.offset;
  const isLong = length > MOST_EAGER_BYTES;
  const { properties, pairs, pairBytes } = readSound(body, length, place, isLong);
  if (pairs > MOST_USER_PROPERTIES || pairBytes > MOST_USER_PROPERTY_BYTES) {
    properties.isOverBound = true;
    if (place !== 'publish') body.excuses('too many user properties');
  } else if (isLong && pairs > 0) {
    body.offset = start;
    deferUserProperties(properties, body.bytes(length), place);
    properties.deferredBytes = length + pairs * USER_PROPERTY_OVERHEAD;
  }
  return properties;
}

/** What is decoded is not kept here, so a message that waits takes next to nothing of the heap. */
function deferUserProperties(properties: Properties, block: Buffer, place: Place): void {
  Object.defineProperty(properties, 'userProperties', {
    enumerable: true,
    get() {
      const cursor = new Cursor();
      cursor.point(block, 0, block.length);
      return readSound(cursor, block.length, place, false).properties.userProperties;
    },
  });
}

/** Reads the next `length` bytes. With `skipsPairs`, user properties are only counted. */
function readSound(
  body: Cursor,
  length: number,
  place: Place,
  skipsPairs: boolean,
): { properties: Properties; pairs: number; pairBytes: number } {
  const { buffer } = body;
  const end = body.offset + length;
  const properties: Properties = {};
  let unused = length;
  let pairs = 0;
  let pairBytes = 0;
  let identifiers = 0;
  for (let at = body.offset, next; at < end; at = next) {
    const definition = DEFINITIONS[buffer[at]];
    // Past an unknown property or a cut one, nothing says where the next begins. A guess could invent an alias.
    if (!definition) break;
    const { name, kind, places } = definition;
    next = endOfValue(buffer, at + 1, kind);
    if (!(next <= end)) break;
    if (kind === 'pair' && skipsPairs) {
      pairs++;
      pairBytes += next - at;
      unused -= next - at;
      continue;
    }
    const isSpare = kind === 'varint' ? ++identifiers > MOST_IDENTIFIERS : kind !== 'pair' && name in properties;
    if (isSpare || !places.includes(place)) continue;
    const value = buffer.subarray(at + 1, next);
    if (!isSound(value, kind) || !(mayBeZero(name) || value.some(Boolean))) continue;
    body.offset = at;
    unused -= next - at;
    readProperty(body, place, properties);
    if (name === 'responseTopic' && !isTopicName(properties.responseTopic ?? '')) delete properties.responseTopic;
  }
  // Some of the identifiers would keep the message from the other subscriptions. With none, it goes by its topic.
  if (identifiers > MOST_IDENTIFIERS) delete properties.subscriptionIdentifiers;
  // A message's properties are its publisher's, and say nothing of the broker.
  if (unused > 0 && place !== 'publish') body.excuses('an odd property');
  body.offset = end;
  return { properties, pairs, pairBytes };
}

/** Where the value at `at` ends. For one that is cut short, that is past its block, or NaN. */
function endOfValue(buffer: Buffer, at: number, kind: Kind): number {
  switch (kind) {
    case 'text':
    case 'binary':
      return at + 2 + buffer[at] * 256 + buffer[at + 1];
    case 'pair':
      return endOfValue(buffer, endOfValue(buffer, at, 'text'), 'text');
    case 'varint':
      for (let i = at; i < at + 4; i++) if (buffer[i] < 0x80) return i + 1;
      return NaN;
    default:
      return at + FIXED_BYTES[kind];
  }
}

function isSound(value: Buffer, kind: Kind): boolean {
  switch (kind) {
    case 'flag':
    case 'bit':
      return value[0] <= 1;
    case 'varint':
      return value.some((byte) => (byte & 0x7f) !== 0);
    case 'text':
      return stringProblem(value.subarray(2)) === undefined;
    case 'pair': {
      const middle = endOfValue(value, 0, 'text');
      // ASCII, which most are, is sound without being decoded.
      if (value.every((byte, at) => (byte > 0 && byte < 0x80) || at < 2 || at === middle || at === middle + 1))
        return true;
      return isSound(value.subarray(0, middle), 'text') && isSound(value.subarray(middle), 'text');
    }
    default:
      return true;
  }
}

/** Only valid UTF-8 is the same after it has been decoded and encoded again. */
function stringProblem(bytes: Buffer): string | undefined {
  if (Buffer.compare(Buffer.from(bytes.toString()), bytes) !== 0) return 'is not valid UTF-8';
  return bytes.includes(0) ? 'holds U+0000' : undefined;
}
