import type { StoredMessage } from './queue/storage.js';
import { Damage } from './errors.js';
import { FRAME_BYTES, HEAD_BYTES, Kind, isCount, seal, utf8Decoder, utf8Encoder, type StoreRecord } from './record.js';

const QOS = 0b11;
const RETAIN = 0b100;
const TRANSIENT = 0b1000;
const EXPIRES = 0b1_0000;
const HAS_PROPERTIES = 0b10_0000;
const HAS_EXTRAS = 0b100_0000;

/** The flags of the extras, which format 2 added. A message that needs none is written as in format 1. */
const URGENT = 0b1;
const REPLACE = 0b10;
const HAS_SECONDS = 0b100;
const LATE = 0b1000;
const FORWARDED = 0b1_0000;

/** The sequence number, the flags and the length of the topic. */
const FIXED_BYTES = 11;
const MIN_RECORD_BYTES = FRAME_BYTES + FIXED_BYTES;

/** The records of `messages`, as views of one buffer. Those numbered below `lastAdded` name their `commit`. */
export function messageRecords(
  messages: readonly StoredMessage[],
  tag: number,
  commit = 0,
  lastAdded = 0,
): Uint8Array[] {
  const topics = encodeTopics(messages);
  const extras = messages.map((message) => extrasOf(message, lastAdded));
  const buffer = new Uint8Array(
    messages.reduce((sum, message, i) => sum + recordSize(message, topics[i], extras[i]), 0),
  );
  const view = new DataView(buffer.buffer);
  let start = 0;
  return messages.map((message, i) => {
    const end =
      writeBody(buffer, view, start + HEAD_BYTES, message, topics[i], extras[i], commit) + FRAME_BYTES - HEAD_BYTES;
    const record = seal(buffer.subarray(start, end), Kind.message, tag);
    start = end;
    return record;
  });
}

/** Topics repeat, and encoding one costs more than all the rest of a small record. */
function encodeTopics(messages: readonly StoredMessage[]): Uint8Array[] {
  const known = new Map<string, Uint8Array>();
  return messages.map(({ topic }) => {
    let bytes = known.get(topic);
    if (!bytes) known.set(topic, (bytes = utf8Encoder.encode(topic)));
    return bytes;
  });
}

function extrasOf({ seq, urgent, replace, forwarded, expirySeconds }: StoredMessage, lastAdded: number): number {
  return (
    (urgent ? URGENT : 0) |
    (replace ? REPLACE : 0) |
    (forwarded ? FORWARDED : 0) |
    (expirySeconds === undefined ? 0 : HAS_SECONDS) |
    (seq <= lastAdded ? LATE : 0)
  );
}

function recordSize({ expiresAt, properties, payload }: StoredMessage, topic: Uint8Array, extras: number): number {
  const optional = (expiresAt === 0 ? 0 : 8) + (properties ? 4 + properties.length : 0);
  const extra = (extras ? 1 : 0) + (extras & LATE ? 8 : 0) + (extras & HAS_SECONDS ? 8 : 0);
  return MIN_RECORD_BYTES + optional + extra + topic.length + payload.length;
}

function writeBody(
  out: Uint8Array,
  view: DataView,
  start: number,
  message: StoredMessage,
  topic: Uint8Array,
  extras: number,
  commit: number,
): number {
  const { expiresAt, properties, payload } = message;
  view.setFloat64(start, message.seq, true);
  out[start + 8] =
    message.qos |
    (message.retain ? RETAIN : 0) |
    (message.transient ? TRANSIENT : 0) |
    (expiresAt === 0 ? 0 : EXPIRES) |
    (properties ? HAS_PROPERTIES : 0) |
    (extras ? HAS_EXTRAS : 0);
  view.setUint16(start + 9, topic.length, true);
  let at = start + FIXED_BYTES;
  if (extras) out[at++] = extras;
  if (extras & LATE) {
    view.setFloat64(at, commit, true);
    at += 8;
  }
  if (extras & HAS_SECONDS) {
    view.setFloat64(at, message.expirySeconds ?? 0, true);
    at += 8;
  }
  out.set(topic, at);
  at += topic.length;
  if (expiresAt !== 0) {
    view.setFloat64(at, expiresAt, true);
    at += 8;
  }
  if (properties) {
    view.setUint32(at, properties.length, true);
    out.set(properties, at + 4);
    at += 4 + properties.length;
  }
  out.set(payload, at);
  return at + payload.length;
}

export function readMessage({ kind, body }: StoreRecord): StoredMessage {
  let at = 0;
  const skip = (length: number): number => {
    if (kind !== Kind.message || at + length > body.length) throw new Damage('a record is no whole message');
    at += length;
    return at - length;
  };
  const take = (length: number): Uint8Array => body.subarray(skip(length), at);

  const view = new DataView(body.buffer, body.byteOffset, body.length);
  const seq = view.getFloat64(skip(8), true);
  const flags = body[skip(1)];
  const topicBytes = view.getUint16(skip(2), true);
  const extras = flags & HAS_EXTRAS ? body[skip(1)] : 0;
  if (extras & LATE) skip(8);
  const expirySeconds = extras & HAS_SECONDS ? view.getFloat64(skip(8), true) : undefined;
  const topic = utf8Decoder.decode(take(topicBytes));
  const expiresAt = flags & EXPIRES ? view.getFloat64(skip(8), true) : 0;
  const properties = flags & HAS_PROPERTIES ? take(view.getUint32(skip(4), true)) : undefined;
  const qos = flags & QOS;
  if (!isCount(seq) || qos > 2 || !(expiresAt >= 0)) throw new Damage('a message has impossible fields');
  return {
    seq,
    topic,
    payload: body.subarray(at),
    qos: qos as 0 | 1 | 2,
    retain: (flags & RETAIN) !== 0,
    properties,
    expiresAt,
    transient: (flags & TRANSIENT) !== 0,
    urgent: extras & URGENT ? true : undefined,
    replace: extras & REPLACE ? true : undefined,
    forwarded: extras & FORWARDED ? true : undefined,
    expirySeconds,
  };
}

/** The commit that stored this message after one with a higher number, or 0 if it came in its turn. */
export function lateCommitOf({ body }: StoreRecord): number {
  if (!(body[8] & HAS_EXTRAS && body[FIXED_BYTES] & LATE)) return 0;
  if (body.length < FIXED_BYTES + 9) throw new Damage('a record is no whole message');
  return new DataView(body.buffer, body.byteOffset).getFloat64(FIXED_BYTES + 1, true);
}

/** What a message counts for in the queue's bytes. */
export function messageBytes({ topic, payload, properties }: StoredMessage): number {
  const topicBytes = /[^ -~]/.test(topic) ? utf8Encoder.encode(topic).length : topic.length;
  return topicBytes + payload.length + (properties?.length ?? 0);
}
