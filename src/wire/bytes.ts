import { MAX_STRING_BYTES } from './packets.js';

export const NO_BYTES: Buffer = Buffer.alloc(0);

/** Throws for what is not UTF-8, and leaves out a byte-order mark. */
export const strictUtf8 = new TextDecoder('utf-8', { fatal: true });

const SLAB_BYTES = 16 * 1024;
let slab = new ArrayBuffer(0);
let slabFree = 0;

/**
 * Returns a copy that shares no memory with `bytes`. Small copies lie side by side in slabs of their own: in Node's pool,
 * each would keep alive the program's buffers around it.
 */
export function copyOf(bytes: Uint8Array): Uint8Array {
  const { length } = bytes;
  let copy: Uint8Array;
  if (length > SLAB_BYTES / 8) {
    copy = Buffer.allocUnsafe(length);
  } else {
    if (length > slabFree || slabFree === 0) slab = new ArrayBuffer((slabFree = SLAB_BYTES));
    copy = new Uint8Array(slab, SLAB_BYTES - slabFree, length);
    slabFree -= length;
  }
  copy.set(bytes);
  return copy;
}

type BufferClass = new (memory: ArrayBufferLike, offset: number, length: number) => Buffer;
/** The class with which `subarray` makes its views. */
const View = (Buffer as { [Symbol.species]?: BufferClass })[Symbol.species];

export function viewOf(memory: ArrayBufferLike, offset: number, length: number): Buffer {
  return View ? new View(memory, offset, length) : Buffer.from(memory, offset, length);
}

export function asBuffer(bytes: Uint8Array): Buffer {
  return Buffer.isBuffer(bytes) ? bytes : Buffer.from(bytes.buffer, bytes.byteOffset, bytes.length);
}

export function varintBytes(value: number): number {
  return value < 0x80 ? 1 : value < 0x4000 ? 2 : value < 0x20_0000 ? 3 : 4;
}

/** The writers return the offset after what they wrote. */
export function writeVarint(target: Uint8Array, offset: number, value: number): number {
  while (value >= 0x80) {
    target[offset++] = (value & 0x7f) | 0x80;
    value >>>= 7;
  }
  target[offset] = value;
  return offset + 1;
}

export function writeUint16(target: Uint8Array, offset: number, value: number): number {
  target[offset] = value >>> 8;
  target[offset + 1] = value;
  return offset + 2;
}

/** A longer field's length would wrap around, and the peer would read its bytes as other fields. */
export function checkFieldLength(byteLength: number): void {
  if (byteLength > MAX_STRING_BYTES) throw new RangeError('a field of the packet is over 65,535 bytes');
}

/** Up to this length, a loop over ASCII beats a call into the runtime. */
const SHORT_TEXT = 48;

/** Writes `text`, which takes `byteLength` bytes as UTF-8, after its length. */
export function writeText(target: Buffer, offset: number, text: string, byteLength: number): number {
  offset = writeUint16(target, offset, byteLength);
  if (byteLength === text.length && byteLength <= SHORT_TEXT) {
    for (let i = 0; i < byteLength; i++) target[offset + i] = text.charCodeAt(i);
  } else {
    checkFieldLength(byteLength);
    target.write(text, offset, byteLength);
  }
  return offset + byteLength;
}

export function utf8Length(text: string): number {
  if (text.length > SHORT_TEXT) return Buffer.byteLength(text);
  for (let i = 0; i < text.length; i++) if (text.charCodeAt(i) >= 0x80) return Buffer.byteLength(text);
  return text.length;
}
