import { expect, test } from '@jest/globals';
import numbers from 'mqtt-packet/numbers.js';
import writeToStream from 'mqtt-packet/writeToStream.js';
import {
  addPacket,
  ALIAS_BYTES,
  encodePacket,
  EXPIRY_BYTES,
  PacketBuffer,
  publishSize,
} from '../../src/wire/packet-buffer.js';
import { hex, readOne } from './reading.js';

const connect = { type: 'connect', clientId: 'c', cleanStart: true, keepAlive: 0, properties: {} };
const publish = {
  type: 'publish',
  topic: 't',
  payload: Buffer.alloc(0),
  qos: 1,
  retain: false,
  dup: false,
  packetId: 1,
  properties: {},
};
const message = (payload) => ({ topic: 't', topicBytes: 1, payload, qos: 1, retain: false, properties: undefined });

test('writes a successful acknowledgement in four bytes', () => {
  const buffer = new PacketBuffer();
  for (const type of ['puback', 'pubrec', 'pubrel', 'pubcomp']) buffer.ack(type, 0x0102);
  expect(Buffer.concat(buffer.take())).toEqual(hex('40020102 50020102 62020102 70020102'));
});

test('writes an alias in place of the topic', () => {
  const buffer = new PacketBuffer();
  buffer.publish(message(Buffer.from('x')), 7, true, 60, 3, false);
  expect(Buffer.concat(buffer.take())).toEqual(hex('3a 0e 0000 0007 08 02 0000003c 23 0003 78'));
});

test('knows the size of a PUBLISH on both sides of each step in the length field', () => {
  for (const edge of [128, 16_384, 2_097_152]) {
    for (let length = edge - 16; length < edge - 12; length++) {
      const buffer = new PacketBuffer();
      const outgoing = message(Buffer.alloc(length));
      buffer.publish(outgoing, 1, false, 60, 1, true);
      expect(publishSize(outgoing, EXPIRY_BYTES + ALIAS_BYTES)).toBe(buffer.size);
      expect(readOne(Buffer.concat(buffer.take())).payload).toHaveLength(length);
    }
  }
});

test('passes a large payload along without copying it', () => {
  const payload = Buffer.alloc(100_000);
  const buffer = new PacketBuffer();
  addPacket(buffer, { ...publish, payload });
  expect(buffer.take().includes(payload)).toBe(true);
});

test('writes a whole packet for an empty list of user properties', () => {
  expect(encodePacket({ ...connect, properties: { userProperties: [] } })).toEqual(encodePacket(connect));
  expect(encodePacket({ ...publish, properties: { userProperties: [] } })).toEqual(encodePacket(publish));
});

test('takes a Uint8Array that is no Buffer wherever bytes go', () => {
  const packet = (bytes) => ({
    ...connect,
    username: 'u',
    password: bytes,
    will: { topic: 't', payload: bytes, qos: 0, retain: false, properties: { correlationData: bytes } },
    properties: { authenticationMethod: 'm', authenticationData: bytes },
  });
  expect(readOne(encodePacket(packet(new Uint8Array([9, 1, 2]).subarray(1))))).toEqual(packet(Buffer.from([1, 2])));
});

const long = 'é'.repeat(32_768);
test.each([
  ['client id', { ...connect, clientId: long }],
  ['password', { ...connect, username: 'u', password: Buffer.from(long) }],
  ['password with no user name', { ...connect, password: Buffer.from(long) }],
  ['user property of CONNECT', { ...connect, properties: { userProperties: [['a', long]] } }],
  ['reason string of SUBACK', { type: 'suback', packetId: 1, reasonCodes: [0], properties: { reasonString: long } }],
  ['reason string of PUBACK', { type: 'puback', packetId: 1, reasonCode: 0, properties: { reasonString: long } }],
  ['topic', { ...publish, topic: long }],
  ['user property of PUBLISH', { ...publish, properties: { userProperties: [['a', long]] } }],
  ['correlation', { ...publish, properties: { correlationData: Buffer.from(long) } }],
])('throws for a %s over 65,535 bytes, and leaves no part of the packet behind', (_, packet) => {
  const buffer = new PacketBuffer();
  expect(() => addPacket(buffer, packet)).toThrow('over 65,535 bytes');
  expect(buffer.take()).toEqual([]);
});

test('writes a string of exactly 65,535 bytes', () => {
  const longest = 'x'.repeat(65_535);
  expect(readOne(encodePacket({ ...connect, clientId: longest })).clientId).toBe(longest);
  expect(readOne(encodePacket({ ...publish, topic: longest })).topic).toBe(longest);
});

test.each(['suback', 'unsuback'])('writes a %s with more than 65,535 results', (type) => {
  const packet = { type, packetId: 1, reasonCodes: Array(70_000).fill(0), properties: {} };
  expect(readOne(encodePacket(packet)).reasonCodes).toHaveLength(70_000);
});

test("leaves mqtt-packet's cache of numbers unfilled", () => {
  encodePacket(connect);
  expect(Object.keys(numbers.cache)).toEqual([]);
});

test("leaves mqtt-packet's cache switched on after a packet that it refuses", () => {
  expect(() => encodePacket({ ...connect, keepAlive: -1 })).toThrow('Invalid keepalive');
  expect(writeToStream.cacheNumbers).toBe(true);
});
