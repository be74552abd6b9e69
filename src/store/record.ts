/**
 * The frame around every stored value: a start byte, a kind, the store's tag, the body's length, the body, a checksum.
 * It needs no key to be understood, so records can be picked out of files that LevelDB can no longer read.
 */
import { checksum } from './checksum.js';
import { Damage } from './errors.js';

export const Kind = { identity: 1, message: 2, checkpoint: 3, delta: 4, progress: 5 } as const;

const START = 0xf7;
export const HEAD_BYTES = 10;
export const FRAME_BYTES = HEAD_BYTES + 4;

export interface StoreRecord {
  readonly kind: number;
  /** A random number for each store, so that a payload cannot pass for a record. */
  readonly tag: number;
  readonly body: Uint8Array;
  /** The whole record, frame included. */
  readonly bytes: Uint8Array;
}

export const utf8Encoder = new TextEncoder();
export const utf8Decoder = new TextDecoder('utf-8', { ignoreBOM: true });

export function uint32At(bytes: Uint8Array, at: number): number {
  return (bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24)) >>> 0;
}

function setUint32(bytes: Uint8Array, at: number, value: number): void {
  bytes[at] = value;
  bytes[at + 1] = value >>> 8;
  bytes[at + 2] = value >>> 16;
  bytes[at + 3] = value >>> 24;
}

/** Fills in the frame of `record`, whose body is in place. */
export function seal(record: Uint8Array, kind: number, tag: number): Uint8Array {
  record[0] = START;
  record[1] = kind;
  setUint32(record, 2, tag);
  setUint32(record, 6, record.length - FRAME_BYTES);
  setUint32(record, record.length - 4, checksum(record, 0, record.length - 4));
  return record;
}

function recordAt(bytes: Uint8Array, at: number): StoreRecord | undefined {
  if (at + FRAME_BYTES > bytes.length || bytes[at] !== START) return undefined;
  const bodyEnd = at + HEAD_BYTES + uint32At(bytes, at + 6);
  if (bodyEnd + 4 > bytes.length || uint32At(bytes, bodyEnd) !== checksum(bytes, at, bodyEnd)) return undefined;
  return {
    kind: bytes[at + 1],
    tag: uint32At(bytes, at + 2),
    body: bytes.subarray(at + HEAD_BYTES, bodyEnd),
    bytes: bytes.subarray(at, bodyEnd + 4),
  };
}

export function readRecord(value: Uint8Array): StoreRecord {
  const record = recordAt(value, 0);
  if (record?.bytes.length !== value.length) throw new Damage('a record fails its checksum');
  return record;
}

/** Every intact record in `bytes`, whatever lies between them. Without a `tag`, those of any store. */
export function* findRecords(bytes: Uint8Array, tag?: number): Generator<StoreRecord, undefined> {
  let at = bytes.indexOf(START);
  while (at >= 0) {
    const record = tag === undefined || uint32At(bytes, at + 2) === tag ? recordAt(bytes, at) : undefined;
    if (record) yield record;
    at = bytes.indexOf(START, at + (record?.bytes.length ?? 1));
  }
}

export function jsonRecord(kind: number, tag: number, fields: object): Uint8Array {
  const body = utf8Encoder.encode(JSON.stringify(fields));
  const record = new Uint8Array(FRAME_BYTES + body.length);
  record.set(body, HEAD_BYTES);
  return seal(record, kind, tag);
}

export function parseObject(bytes: Uint8Array): Record<string, unknown> {
  let value: unknown;
  try {
    value = JSON.parse(utf8Decoder.decode(bytes));
  } catch {
    throw new Damage('a record holds no JSON');
  }
  if (typeof value !== 'object' || value === null) throw new Damage('a record holds no JSON object');
  return value as Record<string, unknown>;
}

export function isCount(value: unknown): value is number {
  return Number.isSafeInteger(value) && (value as number) >= 0;
}
