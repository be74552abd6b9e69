import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { utf8Length } from '../../src/wire/bytes.js';
import { encodePacket, EXPIRY_BYTES, PacketBuffer, publishSize } from '../../src/wire/packet-buffer.js';
import { BrokerReader } from '../../src/wire/broker-reader.js';
import { encodeMessageProperties } from '../../src/wire/properties.js';
import { packets, SEEDED } from './arbitraries.js';
import { hex, readChunks, readOne } from './reading.js';

const OLD = { version: 4 };
const CONNECT = '10 0d 0004 4d515454 04 02 003c 0001 63';
const WORDS = { properties: { reasonString: 'why' } };

test.each([
  ['a PUBACK with a reason code', '40 03 0001 87', 0x81, 'bytes after its last field'],
  ['a DISCONNECT with a reason code', 'e0 01 8e', 0x81, 'bytes after its last field'],
  ['an UNSUBACK with results', 'b0 03 0001 00', 0x81, 'bytes after its last field'],
  ['a welcome with properties', '20 03 00 00 00', 0x81, 'bytes after its last field'],
  ['AUTH', 'f0 00', 0x81, 'no AUTH'],
  ['return code 6', '20 02 00 06', 0x82, 'return code 6'],
  ['a SUBACK with no result', '90 02 0001', 0x82, 'empty'],
  ['No Local', '82 06 0001 0001 61 04', 0x81, 'reserved'],
  ['an empty topic', '30 03 0000 70', 0x82, 'no topic'],
  ['a password with no user name', '10 0e 0004 4d515454 04 42 0000 0000 0000', 0x81, 'no user name'],
])('refuses %s', (_, digits, reasonCode, words) => {
  expect(readChunks([hex(digits)], OLD).error).toEqual({ reasonCode, message: expect.stringContaining(words) });
});

test('reads the refusal of a broker that has only MQTT 5', () => {
  expect(readOne(hex('20 03 00 84 00'), OLD)).toMatchObject({ type: 'connack', reasonCode: 0x84 });
});

test('a lenient reader returns a message whose topic is unreadable, with all of its payload', () => {
  expect(readOne(hex('32 07 0001 ff 0005 0070'), { ...OLD, lenient: true })).toMatchObject({
    topicProblem: 'is not valid UTF-8',
    packetId: 5,
    payload: hex('0070'),
  });
});

test('a reader follows the version of a CONNECT, and the version that it is given', () => {
  const reader = new BrokerReader(100);
  reader.push(hex(`${CONNECT}  30 05 0001 61 0070  30 05 0001 61 0070`));
  expect(reader.next()).toMatchObject({ type: 'connect', clientId: 'c', keepAlive: 60, properties: {} });
  expect([reader.version, reader.next().payload]).toEqual([4, hex('0070')]);
  reader.version = 5;
  expect(reader.next().payload).toEqual(hex('70'));
});

test.each([
  ['a refused PUBACK', { type: 'puback', packetId: 1, reasonCode: 0x87, ...WORDS }, '40 02 0001'],
  ['DISCONNECT', { type: 'disconnect', reasonCode: 0, ...WORDS }, 'e0 00'],
  ['a DISCONNECT that must keep the will', { type: 'disconnect', reasonCode: 4, ...WORDS }, ''],
  ['SUBACK', { type: 'suback', packetId: 1, reasonCodes: [2, 0x87], ...WORDS }, '90 04 0001 02 80'],
  ['UNSUBACK', { type: 'unsuback', packetId: 1, reasonCodes: [0x11], ...WORDS }, 'b0 02 0001'],
  ['a ban', { type: 'connack', sessionPresent: false, reasonCode: 0x8a, ...WORDS }, '20 02 00 05'],
  ['a spent quota', { type: 'connack', sessionPresent: false, reasonCode: 0x97, ...WORDS }, '20 02 00 03'],
  [
    'a password with no user name',
    { type: 'connect', clientId: 'c', cleanStart: true, keepAlive: 0, password: hex('70'), properties: {} },
    '10 12 0004 4d515454 04 c2 0000 0001 63 0000 0001 70',
  ],
])('writes as much of %s as MQTT 3.1.1 has room for', (_, packet, digits) => {
  expect(encodePacket(packet, 4)).toEqual(hex(digits));
});

test('cannot write AUTH', () => {
  expect(() => encodePacket({ type: 'auth', reasonCode: 0, properties: {} }, 4)).toThrow(/version/);
});

test('a message is written with its topic and no properties, in the size that was foretold', () => {
  const property = fc.property(packets({ tame: false }).publish, (packet) => {
    const properties = encodeMessageProperties(packet.properties);
    const message = { ...packet, topicBytes: utf8Length(packet.topic), properties };
    const buffer = new PacketBuffer();
    buffer.version = 4;
    buffer.publish(message, packet.packetId, packet.dup, 60, 3, false);
    expect(buffer.size).toBe(publishSize(message, EXPIRY_BYTES, 4));
    expect(Buffer.concat(buffer.take()).equals(encodePacket({ ...packet, properties: {} }, 4))).toBe(true);
  });
  fc.assert(property, SEEDED);
});
