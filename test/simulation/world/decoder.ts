/**
 * Tells a link when the client decodes each of its packets, and which object the payload became. Two messages may have
 * the same bytes, so the oracle knows by that object which PUBLISH a handler or a `dropped` event is given.
 */
import { PacketReader } from '../../../src/wire/packet-reader.js';

const LINK = Symbol('link');

/** Call before the client gets the chunk. */
export function markChunk(chunk, link) {
  chunk[LINK] = link;
}

const { push, next } = PacketReader.prototype;

PacketReader.prototype.push = function (chunk, isLent) {
  this[LINK] ??= chunk[LINK];
  push.call(this, chunk, isLent);
};

PacketReader.prototype.next = function () {
  const packet = next.call(this);
  if (packet) this[LINK]?.decoded(packet);
  return packet;
};
