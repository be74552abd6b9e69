import { expect, test } from '@jest/globals';
import { encodePacket } from '../../src/wire/packet-buffer.js';
import { BrokerReader } from '../../src/wire/broker-reader.js';
import { hex, readChunks, readOne } from './reading.js';

const publish = (topic, payload, properties = {}) =>
  encodePacket({ type: 'publish', topic, payload, qos: 0, retain: false, dup: false, packetId: 0, properties });

test.each([
  ['packet type 0', '00 00', 0x81, 'no packet starts with 0x00'],
  ['PUBREL without its flag', '60 02 0001', 0x81, 'no packet starts with 0x60'],
  ['a length of five bytes', '30 ff ff ff ff', 0x81, 'longer than four bytes'],
  ['QoS 3', '36 06 0001 61 0001 00', 0x81, 'QoS 3'],
  ['a topic longer than its packet', '30 03 0009 61', 0x81, 'past the end'],
  ['bad UTF-8', '30 05 0002 c328 00', 0x81, 'not valid UTF-8'],
  ['an encoded surrogate', '30 06 0003 eda080 00', 0x81, 'not valid UTF-8'],
  ['bad UTF-8 in a reason string', 'e0 06 80 04 1f 0001 ff', 0x81, 'not valid UTF-8'],
  ['U+0000', '30 05 0002 6100 00', 0x81, 'U+0000'],
  ['a wildcard in a topic', '30 04 0001 23 00', 0x90, 'wildcard'],
  ['no topic and no alias', '30 03 0000 00', 0x82, 'no topic and no alias'],
  ['topic alias 0', '30 07 0001 61 03 23 0000', 0x94, 'alias is 0'],
  ['packet id 0 in PUBLISH', '32 06 0001 61 0000 00', 0x82, 'identifier is 0'],
  ['packet id 0 in PUBACK', '40 02 0000', 0x82, 'identifier is 0'],
  ['packet id 0 in SUBACK', '90 04 0000 00 00', 0x82, 'identifier is 0'],
  ['a doubled property', '20 09 00 00 06 21 0001 21 0002', 0x82, 'receiveMaximum appears twice'],
  ['a doubled property that is false', '20 07 00 00 04 25 00 25 00', 0x82, 'retainAvailable appears twice'],
  ['Receive Maximum 0', '20 06 00 00 03 21 0000', 0x82, 'receiveMaximum is 0'],
  ['Maximum Packet Size 0', '20 08 00 00 05 27 00000000', 0x82, 'maximumPacketSize is 0'],
  ['Maximum QoS 2', '20 05 00 00 02 24 02', 0x82, 'not 0 or 1'],
  ['a property of another packet', '30 07 0001 61 03 21 0001', 0x81, 'does not belong in PUBLISH'],
  ['properties longer than their packet', '30 04 0001 61 05', 0x81, 'properties run past'],
  ['a property that runs into the payload', '30 09 0001 61 02 02 00 000000', 0x81, 'past the end'],
  ['subscription identifier 0', '82 09 0001 02 0b00 0001 61 00', 0x82, 'subscription identifier is 0'],
  ['two identifiers in SUBSCRIBE', '82 0b 0001 04 0b01 0b02 0001 61 00', 0x82, 'two subscription identifiers'],
  ['SUBSCRIBE with no filter', '82 03 0001 00', 0x82, 'empty'],
  ['reserved subscription options', '82 07 0001 00 0001 61 40', 0x81, 'reserved'],
  ['retain handling 3', '82 07 0001 00 0001 61 30', 0x82, 'retain handling 3'],
  ['a PINGRESP with a body', 'd0 01 00', 0x81, 'bytes after its last field'],
  ['a CONNECT of MQTT 3.1', '10 0e 0006 4d5149736470 03 02 0000 0000', 0x84, 'level 3'],
  ['a CONNECT of a later MQTT', '10 0c 0004 4d515454 06 02 0000 0000', 0x84, 'level 6'],
  ['a CONNECT of another protocol', '10 06 0004 48545450', 0x81, 'does not name the MQTT protocol'],
  ['a will QoS with no will', '10 0d 0004 4d515454 05 0a 0000 00 0000', 0x81, 'bad flags'],
  ['the refusal of a 3.1.1 broker', '20 02 00 01', 0x84, '3.1.1'],
  ['the welcome of a 3.1.1 broker', '20 02 00 00', 0x84, '3.1.1'],
  ['a 3.1.1 refusal of the id', '20 02 00 02', 0x85, 'code 2 of MQTT 3.1.1: client identifier not valid'],
  ['a 3.1.1 broker that is unavailable', '20 02 00 03', 0x88, 'server unavailable'],
  ['a 3.1.1 refusal of the password', '20 02 00 04', 0x86, 'bad user name or password'],
  ['a 3.1.1 refusal of the client', '20 02 00 05', 0x87, 'not authorized'],
  ['reserved CONNACK flags', '20 03 02 00 00', 0x81, 'reserved'],
])('refuses %s', (_, digits, reasonCode, words) => {
  expect(readChunks([hex(digits)])).toEqual({
    packets: [],
    error: { reasonCode, message: expect.stringContaining(words) },
  });
});

test.each([
  ['an empty AUTH', 'f0 00', { type: 'auth', reasonCode: 0 }],
  ['an empty DISCONNECT', 'e0 00', { type: 'disconnect', reasonCode: 0 }],
  ['DISCONNECT 0x8C', 'e0 01 8c', { type: 'disconnect', reasonCode: 0x8c }],
  ['PUBREC 0x93', '50 03 0007 93', { type: 'pubrec', packetId: 7, reasonCode: 0x93 }],
  ['a PUBACK of two bytes', '40 02 0102', { type: 'puback', packetId: 258, reasonCode: 0 }],
  ['a refusal with no property length', '20 02 00 87', { type: 'connack', sessionPresent: false, reasonCode: 0x87 }],
])('reads %s', (_, digits, packet) => {
  expect(readOne(hex(digits))).toEqual({ ...packet, properties: {} });
});

test('keeps user properties in order, with repeats and empty values', () => {
  const bytes = hex('40 19 0001 00 15  26 0001 62 0000  26 0001 31 0001 78  26 0001 62 0002 797a');
  expect(readOne(bytes).properties.userProperties).toEqual([
    ['b', ''],
    ['1', 'x'],
    ['b', 'yz'],
  ]);
});

test('refuses an oversized packet from its header alone, and takes one of exactly the limit', () => {
  const packet = publish('t', Buffer.alloc(200));
  expect(readChunks([packet], { maxPacketBytes: packet.length }).packets).toHaveLength(1);
  expect(readChunks([packet.subarray(0, 3)], { maxPacketBytes: packet.length - 1 }).error).toEqual({
    reasonCode: 0x95,
    message: 'a packet of 207 bytes is over the limit of 206',
  });
});

test('does not mistake a topic for the one before it', () => {
  const topics = ['a/b', 'a/b', 'a/c', 'a/', 'é', 'Ã©', 'é', '\ufeffa/b', 'a/b'];
  const { packets } = readChunks(topics.map((topic) => publish(topic, Buffer.alloc(0))));
  expect(packets.map(({ topic }) => topic)).toEqual(topics);
});

test('counts the bytes that it has not yet returned', () => {
  const packet = publish('t', Buffer.alloc(200));
  const reader = new BrokerReader(1000);
  reader.push(Buffer.concat([packet, packet.subarray(0, 50)]));
  expect(reader.pendingBytes).toBe(packet.length + 50);
  reader.next();
  expect(reader.pendingBytes).toBe(50);
  expect(reader.next()).toBeUndefined();
  reader.push(packet.subarray(50));
  expect(reader.next()).toBeDefined();
  expect(reader.pendingBytes).toBe(0);
});

test.each([1, 96, 97, 5000, 20_000])('a payload of %i bytes does not pin the read buffer that it came in', (length) => {
  const readBuffer = Buffer.alloc(65_536);
  const size = publish('t', Buffer.alloc(length, 1), { correlationData: Buffer.alloc(100, 2) }).copy(readBuffer);
  const { payload, properties } = readOne(readBuffer.subarray(0, size));
  expect([payload.buffer, properties.correlationData.buffer].includes(readBuffer.buffer)).toBe(false);
  readBuffer.fill(0);
  expect(Buffer.alloc(length, 1).equals(payload)).toBe(true);
});

test('a payload that fills most of its read buffer is not copied', () => {
  const readBuffer = publish('t', Buffer.alloc(60_000));
  expect(readOne(readBuffer).payload.buffer === readBuffer.buffer).toBe(true);
});
