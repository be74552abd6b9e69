import type { Message } from '../core.js';
import { wrong } from './checks.js';

/** A call can take only so many arguments. */
const STEP = 8_192;
/** About what a user property takes in memory besides its text. */
const BYTES_FOR_PROPERTY = 100;

/** A copy, since the program may use its buffer again. The tests go by tags, since bytes of another realm fail `instanceof`. */
export function bytesOf(payload: unknown, name: string): Uint8Array {
  if (typeof payload === 'string') return new TextEncoder().encode(payload);
  if (ArrayBuffer.isView(payload))
    return new Uint8Array(payload.buffer, payload.byteOffset, payload.byteLength).slice();
  if (Object.prototype.toString.call(payload).endsWith('ArrayBuffer]'))
    return new Uint8Array(payload as ArrayBuffer).slice();
  throw wrong(name, 'a string, such as JSON.stringify() makes, or bytes', payload);
}

/** A string that is the same only for the same topic and bytes. No topic holds U+0000. */
export function keyOf(topic: string, bytes: Uint8Array): string {
  const parts = [topic, '\0'];
  for (let at = 0; at < bytes.length; at += STEP)
    parts.push(String.fromCharCode.apply(undefined, bytes.subarray(at, at + STEP) as unknown as number[]));
  return parts.join('');
}

/** About what a message takes in memory, for a bound on those that wait. */
export function sizeOf({
  topic,
  payload,
  userProperties,
  correlationData,
  contentType,
  responseTopic,
}: Message): number {
  let bytes = topic.length + payload.length;
  bytes += (correlationData?.length ?? 0) + (contentType?.length ?? 0) + (responseTopic?.length ?? 0);
  for (const [name, value] of userProperties) bytes += BYTES_FOR_PROPERTY + name.length + value.length;
  return bytes;
}
