const FINAL_BINARY_FRAME = 0x82;
const MASKED = 0x80;
/** Room for the longest header, rounded up so that the payload starts on a 4-byte boundary. */
const HEADER_ROOM = 16;

let maskKeys: Int32Array<ArrayBuffer> | undefined;
let nextKey = 0;

/**
 * One masked binary frame (RFC 6455, section 5.2). `ws` masks a byte at a time, which is most of the cost of sending a
 * large message; this masks four.
 */
export function binaryFrame(payload: Uint8Array): Uint8Array {
  const { length } = payload;
  const wordCount = (length + 3) >>> 2;
  // Node aligns even its pooled buffers to 8 bytes.
  const frame = Buffer.allocUnsafe(HEADER_ROOM + wordCount * 4);
  frame.set(payload, HEADER_ROOM);

  // The key is the word before the payload. Read and written as words, neither depends on the machine's byte order.
  const words = new Int32Array(frame.buffer, frame.byteOffset + HEADER_ROOM - 4, wordCount + 1);
  const key = (words[0] = randomKey());
  for (let index = 1; index <= wordCount; index++) words[index] ^= key;

  const lengthBytes = length < 126 ? 0 : length < 65_536 ? 2 : 8;
  const start = HEADER_ROOM - 4 - lengthBytes - 2;
  frame[start] = FINAL_BINARY_FRAME;
  if (lengthBytes === 0) {
    frame[start + 1] = MASKED | length;
  } else if (lengthBytes === 2) {
    frame[start + 1] = MASKED | 126;
    frame.writeUInt16BE(length, start + 2);
  } else {
    frame[start + 1] = MASKED | 127;
    frame.writeBigUInt64BE(BigInt(length), start + 2);
  }
  return frame.subarray(start, HEADER_ROOM + length);
}

function randomKey(): number {
  maskKeys ??= new Int32Array(1024);
  if (nextKey === 0) crypto.getRandomValues(maskKeys);
  const key = maskKeys[nextKey];
  nextKey = (nextKey + 1) % maskKeys.length;
  return key;
}
