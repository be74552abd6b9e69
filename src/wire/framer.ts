import { NO_BYTES, asBuffer } from './bytes.js';
import { Cursor } from './cursor.js';
import { malformed, PacketError } from './packet-error.js';
import { ReasonCode } from './reason-codes.js';

const LONGEST_HEADER = 5;
/** The longest topic and a packet id. */
const LONGEST_PUBLISH_START = 2 + 65_535 + 2;

/**
 * Cuts a stream of bytes into packets. The reader pulls, so it can stop between any two.
 * A packet that lies within one chunk is read in place; one that spans chunks is copied once.
 */
export class Framer {
  /** The first byte of the packet that `next()` found. */
  header = 0;
  /** The rest of that packet, after its length. Valid until the next call. */
  readonly body = new Cursor();
  /** Makes a PUBLISH that is over the limit no error. Only its start is kept, and `oversize` has its size. */
  cutsLargePublishes = false;
  oversize = 0;

  #chunk: Buffer = NO_BYTES;
  #offset = 0;
  #later: Buffer[] = [];
  #pendingBytes = 0;
  /** The packet that is being put together from several chunks, and how much of it has come. */
  #partial: Buffer | undefined;
  #filled = 0;
  #toSkip = 0;
  #lentMemory: ArrayBufferLike | undefined;

  constructor(private readonly maxPacketBytes: number) {}

  /** Bytes pushed and not yet returned as a packet. */
  get pendingBytes(): number {
    return this.#pendingBytes;
  }

  /** A chunk that `isLent` will be overwritten after the next call of `giveBack`. */
  push(chunk: Uint8Array, isLent: boolean): void {
    this.#lentMemory = isLent ? chunk.buffer : undefined;
    this.#pendingBytes += chunk.length;
    this.#later.push(asBuffer(chunk));
  }

  /** Copies what has not been read of the chunk that was lent. */
  giveBack(): void {
    const keep = (chunk: Buffer): Buffer => (chunk.buffer === this.#lentMemory ? Buffer.concat([chunk]) : chunk);
    if (this.#offset < this.#chunk.length) {
      this.#chunk = keep(this.#chunk.subarray(this.#offset));
      this.#offset = 0;
    }
    if (this.#later.length > 0) this.#later = this.#later.map(keep);
    this.#rest();
  }

  /** Moves to the next packet, or returns false if it has not all come. Throws a `PacketError` for a bad length. */
  next(): boolean {
    if (this.#partial) return this.#assemble(this.#partial);
    if (this.#toSkip > 0 && !this.#skip()) return this.#rest();
    if (this.#chunk.length - this.#offset < LONGEST_HEADER) this.#topUp();

    const chunk = this.#chunk;
    const start = this.#offset;
    let at = start + 1;
    let length = 0;
    for (let shift = 0; ; shift += 7) {
      if (shift === 28) throw malformed('a packet length is longer than four bytes');
      if (at >= chunk.length) return this.#rest();
      const byte = chunk[at++];
      length |= (byte & 0x7f) << shift;
      if (byte < 0x80) break;
    }
    this.header = chunk[start];
    this.oversize = 0;
    if (at - start + length > this.maxPacketBytes) length = this.#cut(at - start + length, length);
    this.#offset = at;
    if (at + length <= chunk.length) {
      this.#offset += length;
      this.#pendingBytes -= at - start + length;
      return this.#found(chunk, at, at + length);
    }
    this.#pendingBytes -= at - start;
    this.#filled = 0;
    return this.#assemble((this.#partial = Buffer.allocUnsafe(length)));
  }

  /** Returns how much of the body to keep. */
  #cut(size: number, length: number): number {
    if (!this.cutsLargePublishes || this.header >> 4 !== 3) {
      const problem = `a packet of ${size} bytes is over the limit of ${this.maxPacketBytes}`;
      throw new PacketError(ReasonCode.PacketTooLarge, problem);
    }
    this.oversize = size;
    this.#toSkip = Math.max(0, length - LONGEST_PUBLISH_START);
    return length - this.#toSkip;
  }

  /** Returns whether all that was to be skipped has come. */
  #skip(): boolean {
    for (;;) {
      const bytes = Math.min(this.#toSkip, this.#chunk.length - this.#offset);
      this.#offset += bytes;
      this.#toSkip -= bytes;
      this.#pendingBytes -= bytes;
      const next = this.#toSkip > 0 ? this.#later.shift() : undefined;
      if (!next) return this.#toSkip === 0;
      this.#chunk = next;
      this.#offset = 0;
    }
  }

  /** Moves on through the chunks until a whole header is sure to be in the current one, or none is left. */
  #topUp(): void {
    while (this.#chunk.length - this.#offset < LONGEST_HEADER) {
      const next = this.#later.shift();
      if (!next) return;
      const left = this.#chunk.length - this.#offset;
      if (left > 0 && next.length > LONGEST_HEADER) this.#later.unshift(next.subarray(LONGEST_HEADER));
      this.#chunk =
        left === 0 ? next : Buffer.concat([this.#chunk.subarray(this.#offset), next.subarray(0, LONGEST_HEADER)]);
      this.#offset = 0;
    }
  }

  #assemble(packet: Buffer): boolean {
    for (;;) {
      const end = Math.min(this.#chunk.length, this.#offset + packet.length - this.#filled);
      this.#filled += this.#chunk.copy(packet, this.#filled, this.#offset, end);
      this.#offset = end;
      if (this.#filled === packet.length) break;
      const next = this.#later.shift();
      if (!next) return this.#rest();
      this.#chunk = next;
      this.#offset = 0;
    }
    this.#partial = undefined;
    this.#pendingBytes -= packet.length;
    return this.#found(packet, 0, packet.length);
  }

  #found(buffer: Buffer, start: number, end: number): true {
    if (buffer !== this.body.buffer) this.body.isLent = buffer.buffer === this.#lentMemory;
    this.body.point(buffer, start, end);
    return true;
  }

  /** Lets go of what has been read, so that an idle link pins no buffer. */
  #rest(): false {
    this.body.point(NO_BYTES, 0, 0);
    if (this.#offset === this.#chunk.length) {
      this.#chunk = NO_BYTES;
      this.#offset = 0;
    }
    return false;
  }
}
