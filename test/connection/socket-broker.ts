/** The least of a broker, on a real stream. */
import { encodePacket } from '../../src/wire/packet-buffer.js';
import { BrokerReader } from '../../src/wire/broker-reader.js';
import { MAX_PACKET_BYTES } from '../../src/wire/packets.js';
import { usualAnswer } from '../support/scripted-broker.js';

export function bytesOf(packet) {
  const usual = {
    reasonCode: 0,
    properties: {},
    sessionPresent: false,
    qos: 0,
    packetId: 0,
    retain: false,
    dup: false,
  };
  return encodePacket({ ...usual, ...packet, payload: Buffer.from(packet.payload ?? '') });
}

export function packetsIn(bytes, reader = new BrokerReader(MAX_PACKET_BYTES)) {
  const packets = [];
  reader.push(bytes);
  for (let packet = reader.next(); packet; packet = reader.next()) packets.push(packet);
  return packets;
}

/** Answers CONNECT with `connack`, and acknowledges the rest. Returns the packets, which go on growing. */
export function actAsBroker(stream, connack = {}) {
  const reader = new BrokerReader(MAX_PACKET_BYTES);
  const packets = [];
  stream.on('data', (chunk) => {
    for (const packet of packetsIn(chunk, reader)) {
      packets.push(packet);
      const answer = packet.type === 'connect' ? { type: 'connack', ...connack } : usualAnswer(packet);
      if (answer) stream.write(bytesOf(answer));
    }
  });
  return packets;
}
