import { PacketError } from '../../src/wire/packet-error.js';
import { BrokerReader } from '../../src/wire/broker-reader.js';
import { MAX_PACKET_BYTES } from '../../src/wire/packets.js';

export const hex = (digits) => Buffer.from(digits.replaceAll(' ', ''), 'hex');

/** Everything a reader makes of `chunks`. Any error but a `PacketError` fails the test. */
export function readChunks(chunks, { maxPacketBytes = MAX_PACKET_BYTES, pushFirst = false, ...options } = {}) {
  const reader = new BrokerReader(maxPacketBytes, options);
  const packets = [];
  const drain = () => {
    for (let packet = reader.next(); packet; packet = reader.next()) packets.push(packet);
  };
  try {
    for (const chunk of chunks) {
      reader.push(chunk);
      if (!pushFirst) drain();
    }
    drain();
  } catch (error) {
    if (!(error instanceof PacketError)) throw error;
    return { packets, error: { reasonCode: error.reasonCode, message: error.message } };
  }
  return { packets };
}

export function readOne(bytes, options = {}) {
  const { packets, error } = readChunks([bytes], options);
  if (error || packets.length !== 1) throw new Error(error?.message ?? `${packets.length} packets`);
  return packets[0];
}

/** Bytes as hex, which jest compares far faster than buffers. */
export function comparable(value) {
  if (ArrayBuffer.isView(value)) return `bytes ${Buffer.from(value).toString('hex')}`;
  if (Array.isArray(value)) return value.map(comparable);
  if (typeof value !== 'object' || value === null) return value;
  return Object.fromEntries(Object.entries(value).map(([name, field]) => [name, comparable(field)]));
}
