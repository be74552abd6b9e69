import crc32c from 'crc-32/crc32c.js';

/** The CRC-32C of `bytes` from `start` up to `end`. LevelDB uses the same one, so it also checks LevelDB's files. */
export function checksum(bytes: Uint8Array, start = 0, end = bytes.length): number {
  return crc32c.buf(bytes.subarray(start, end)) >>> 0;
}
