const encoder = new TextEncoder();
const decoder = new TextDecoder('utf-8', { ignoreBOM: true });

/** How many arguments a call can safely take. */
const STEP = 4096;

/**
 * As much of Node's `Buffer` as the client uses. The `buffer` package weighs 8 KB gzipped, and has no native UTF-8.
 * This folder's tsconfig.json checks the client against this class.
 */
class Bytes extends Uint8Array {
  /** React Native's engine would return a plain Uint8Array. */
  override subarray(start?: number, end?: number): Bytes {
    const part = super.subarray(start, end);
    return part instanceof Bytes ? part : new Bytes(part.buffer, part.byteOffset, part.length);
  }

  /** Unlike Node's, it takes no encoding. */
  write(text: string, offset: number, byteLength: number): number {
    return encoder.encodeInto(text, this.subarray(offset, offset + byteLength)).written;
  }

  writeUInt32BE(value: number, offset: number): number {
    new DataView(this.buffer, this.byteOffset, this.length).setUint32(offset, value);
    return offset + 4;
  }

  copy(target: Uint8Array, targetStart = 0, start = 0, end = this.length): number {
    const part = this.subarray(start, Math.min(end, start + target.length - targetStart));
    target.set(part, targetStart);
    return part.length;
  }

  override toString(encoding: 'utf8' | 'latin1' = 'utf8', start = 0, end = this.length): string {
    const part = this.subarray(start, end);
    if (encoding === 'utf8') return decoder.decode(part);
    // One character for each byte. `TextDecoder`'s 'latin1' would be windows-1252.
    let text = '';
    for (let at = 0; at < part.length; at += STEP) text += String.fromCharCode(...part.subarray(at, at + STEP));
    return text;
  }
}

const alloc = (length: number): Bytes => new Bytes(length);

export type Buffer = Bytes;

export const Buffer = {
  alloc,
  allocUnsafe: alloc,

  isBuffer: (value: unknown): value is Bytes => value instanceof Bytes,

  byteLength: (value: string | Uint8Array): number =>
    (typeof value === 'string' ? encoder.encode(value) : value).length,

  from(source: string | ArrayBufferLike | readonly number[], offset?: number, length?: number): Bytes {
    const memory = typeof source === 'string' ? encoder.encode(source).buffer : source;
    return new Bytes(memory as ArrayBuffer, offset, length);
  },

  concat(parts: readonly Uint8Array[]): Bytes {
    const whole = alloc(parts.reduce((sum, part) => sum + part.length, 0));
    let offset = 0;
    for (const part of parts) {
      whole.set(part, offset);
      offset += part.length;
    }
    return whole;
  },

  compare(a: Uint8Array, b: Uint8Array): number {
    const shared = Math.min(a.length, b.length);
    for (let i = 0; i < shared; i++) if (a[i] !== b[i]) return Math.sign(a[i] - b[i]);
    return Math.sign(a.length - b.length);
  },
};
