import { NO_BYTES, viewOf } from './bytes.js';
import { illegal, malformed } from './packet-error.js';
import type { ProtocolVersion } from './packets.js';

const utf8 = new TextDecoder('utf-8', { fatal: true, ignoreBOM: true });

/** Small fields are copied this many bytes at a time, along with what follows them. It fits in Node's pool. */
const EXCERPT_BYTES = 4000;
const SMALL_FIELD = 512;

/** A breach of the standard, or of a bound, that leaves a packet one plain meaning. */
export type Oddity =
  'reserved flags' | 'packet id 0' | 'spare bytes' | 'an odd property' | 'no results' | 'too many user properties';

/** Reads the fields of one packet, and refuses to read past its end. */
export class Cursor {
  version: ProtocolVersion = 5;
  buffer = NO_BYTES;
  offset = 0;
  end = 0;
  /** Whether `buffer` will be overwritten, so that no view of it may be kept. */
  isLent = false;
  /** Places in `buffer` that the reader wants to look back at, or -1. */
  lastTopicAt = -1;
  lastPropertiesAt = -1;
  /** Only a lenient reader has this: what it has excused in the present packet. */
  oddities: Oddity[] | undefined;
  /** Whether the bounds of `bounds.ts` hold. */
  isBounded = false;
  #words: DataView | undefined;
  /** A copy of part of `buffer`: where in `buffer` that part starts and ends, and how far the copy is shifted from it. */
  #excerpt = NO_BYTES.buffer;
  #excerptStart = 0;
  #excerptEnd = -1;
  #excerptShift = 0;

  point(buffer: Buffer, start: number, end: number): void {
    if (buffer !== this.buffer) {
      this.buffer = buffer;
      this.#words = undefined;
      this.#excerpt = NO_BYTES.buffer;
      this.#excerptEnd = this.lastTopicAt = this.lastPropertiesAt = -1;
    }
    this.offset = start;
    this.end = end;
  }

  get remaining(): number {
    return this.end - this.offset;
  }

  /** Whether to read on past this oddity, which is then noted. */
  excuses(oddity: Oddity): boolean {
    if (this.oddities?.includes(oddity) === false) this.oddities.push(oddity);
    return this.oddities !== undefined;
  }

  /** Steps over `length` bytes and returns where they start. */
  skip(length: number): number {
    const start = this.offset;
    if (length > this.end - start) throw malformed('a field runs past the end of its packet');
    this.offset = start + length;
    return start;
  }

  byte(): number {
    return this.buffer[this.skip(1)];
  }

  uint16(): number {
    const at = this.skip(2);
    return (this.buffer[at] << 8) | this.buffer[at + 1];
  }

  uint32(): number {
    return this.uint16() * 0x1_0000 + this.uint16();
  }

  varint(): number {
    let value = 0;
    for (let shift = 0; shift < 28; shift += 7) {
      const byte = this.byte();
      value |= (byte & 0x7f) << shift;
      if (byte < 0x80) return value;
    }
    throw malformed('a variable-length integer is longer than four bytes');
  }

  /** Whether a reason code or properties follow, at the end of a packet that may leave them out. */
  get hasOptionalField(): boolean {
    return this.offset < this.end && this.version === 5;
  }

  packetId(isAnswer?: boolean): number {
    const id = this.uint16();
    if (id === 0 && !(isAnswer && this.excuses('packet id 0'))) throw illegal('the packet identifier is 0');
    return id;
  }

  binary(): Buffer {
    return this.bytes(this.uint16());
  }

  /** Bytes that may be kept: they are copied unless they fill most of the memory that a view would pin. */
  bytes(length: number): Buffer {
    const { buffer } = this;
    const start = this.skip(length);
    if (length > SMALL_FIELD) {
      return !this.isLent && length * 2 >= buffer.buffer.byteLength
        ? buffer.subarray(start, start + length)
        : this.#copy(start, length);
    }
    if (start + length > this.#excerptEnd || start < this.#excerptStart) {
      const copy = this.#copy(start, Math.min(EXCERPT_BYTES, buffer.length - start));
      this.#excerpt = copy.buffer;
      this.#excerptStart = start;
      this.#excerptEnd = start + copy.length;
      this.#excerptShift = copy.byteOffset - start;
    }
    return viewOf(this.#excerpt, start + this.#excerptShift, length);
  }

  text(): string {
    const { buffer } = this;
    const start = this.skip(this.uint16());
    const end = this.offset;
    let bits = 0;
    for (let i = start; i < end; i++) {
      if (buffer[i] === 0) throw malformed('a string holds U+0000'); // [MQTT-1.5.4-2]
      bits |= buffer[i];
    }
    if (bits < 0x80) return buffer.toString('latin1', start, end);
    try {
      return utf8.decode(buffer.subarray(start, end));
    } catch {
      throw malformed('a string is not valid UTF-8'); // [MQTT-1.5.4-1]
    }
  }

  #copy(start: number, length: number): Buffer {
    const copy = Buffer.allocUnsafe(length);
    this.buffer.copy(copy, 0, start, start + length);
    return copy;
  }

  /** Steps over the next `length` bytes if they are the same as those at `earlier`, which spares decoding them. */
  skipIfSameAs(earlier: number, length: number): boolean {
    const { buffer, offset } = this;
    if (this.end - offset < length) return false;
    const words = (this.#words ??= new DataView(buffer.buffer, buffer.byteOffset, buffer.length));
    if (length < 4) {
      for (let at = 0; at < length; at++) if (buffer[offset + at] !== buffer[earlier + at]) return false;
    } else {
      // From the end, where topics tend to differ. The first word may overlap the second.
      for (let at = length - 4; at > 0; at -= 4) {
        if (words.getInt32(offset + at, true) !== words.getInt32(earlier + at, true)) return false;
      }
      if (words.getInt32(offset, true) !== words.getInt32(earlier, true)) return false;
    }
    this.offset += length;
    return true;
  }
}
