import type { PublishPacket } from '../../wire/packets.js';

/**
 * 53 bits that stand for a topic and payload, to tell a resend from a new message that has the same packet id.
 * Stores keep these numbers, so the function must never change.
 */
export function digestOf({ topic, payload }: Pick<PublishPacket, 'topic' | 'payload'>): number {
  let low = 0x811c9dc5 ^ payload.length;
  let high = 0x9e3779b9 ^ topic.length;
  const words = (payload.length + 3) >> 2;
  for (let i = -topic.length; i < words; i++) {
    const word = i < 0 ? topic.charCodeAt(topic.length + i) : wordAt(payload, i * 4);
    low = Math.imul(low ^ word, 0x85ebca6b);
    low ^= low >>> 15;
    high = Math.imul(high + word, 0xc2b2ae35);
    high ^= high >>> 13;
  }
  return (high >>> 11) * 2 ** 32 + (low >>> 0);
}

function wordAt(bytes: Uint8Array, at: number): number {
  if (at + 4 <= bytes.length) return bytes[at] | (bytes[at + 1] << 8) | (bytes[at + 2] << 16) | (bytes[at + 3] << 24);
  let word = 0;
  for (let i = bytes.length - 1; i >= at; i--) word = (word << 8) | bytes[i];
  return word;
}
