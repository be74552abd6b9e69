import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { encodePacket } from '../../src/wire/packet-buffer.js';
import { SEEDED } from './arbitraries.js';
import { comparable, hex, readChunks, readOne } from './reading.js';

const LENIENT = { lenient: true };
const BEFORE = '03 0001 63  26 0001 6b 0001 31';
const AFTER = '26 0001 6b 0001 32  0b 07  23 0009';
const KEPT_BEFORE = { contentType: 'c', userProperties: [['k', '1']] };

/** A PUBLISH at QoS 1 with packet id 5 and the payload "p", of less than 128 bytes. */
function publish(topic, properties) {
  const body = Buffer.from([0, topic.length, ...topic, 0, 5, properties.length, ...properties, 0x70]);
  return Buffer.from([0x32, body.length, ...body]);
}
const REST = { type: 'publish', payload: hex('70'), qos: 1, retain: false, dup: false, packetId: 5 };

test.each([
  ['a payload format of 2', '01 02'],
  ['a response topic that is not UTF-8', '08 0002 c328'],
  ['a response topic with U+0000', '08 0002 6100'],
  ['a response topic with a wildcard', '08 0003 612f23'],
  ['an empty response topic', '08 0000'],
  ['a user property whose name is not UTF-8', '26 0001 ff 0001 61'],
  ['a user property whose value is a cut character', '26 0001 61 0003 f09f98'],
  ['a will delay', '18 0000003c'],
  ['a Receive Maximum of 0', '21 0000'],
  ['topic alias 0', '23 0000'],
  ['a reason string', '1f 0002 6e6f'],
  ['a second content type', '03 0001 64'],
  ['subscription identifier 0', '0b 8000'],
])('leaves out %s, and keeps the properties around it', (_, odd) => {
  const userProperties = [...KEPT_BEFORE.userProperties, ['k', '2']];
  expect(readOne(publish(hex('61'), hex(BEFORE + odd + AFTER)), LENIENT)).toStrictEqual({
    ...REST,
    topic: 'a',
    properties: { contentType: 'c', userProperties, subscriptionIdentifiers: [7], topicAlias: 9 },
  });
});

test.each([
  ['an unknown property', `7f 01 ${AFTER}`],
  ['a number that is cut short', '02 0000'],
  ['a string that runs into the payload', '08 0002 61'],
  ['a user property with no value', '26 0001 61'],
  ['an identifier of five bytes', '0b 8080808001'],
])('keeps the payload, and the properties before %s', (_, odd) => {
  const packet = readOne(publish(hex('61'), hex(BEFORE + odd)), LENIENT);
  expect(packet).toStrictEqual({ ...REST, topic: 'a', properties: KEPT_BEFORE });
});

test.each([
  ['is not valid UTF-8', '61 2f ff', 'a/\ufffd'],
  ['holds U+0000', '61 00 1b', 'a\\u0000\\u001b'],
  ['holds a wildcard', '61 2f 2b', 'a/+'],
])('returns a message whose topic %s, with its alias', (topicProblem, digits, topic) => {
  const packet = readOne(publish(hex(digits), hex('23 0009')), LENIENT);
  expect(packet).toStrictEqual({ ...REST, topic, topicProblem, properties: { topicAlias: 9 } });
});

test('an empty topic is a problem only without an alias', () => {
  expect(readOne(publish([], []), LENIENT)).toMatchObject({ topic: '', topicProblem: 'is empty' });
  expect(readOne(publish([], hex('01 02 23 0009')), LENIENT)).not.toHaveProperty('topicProblem');
});

test('an odd property does not spoil a topic that holds U+FEFF or U+FFFD', () => {
  const topic = '\ufeffa\ufffd';
  expect(readOne(publish(Buffer.from(topic), hex('01 02')), LENIENT)).toStrictEqual({ ...REST, topic, properties: {} });
});

test('a bad topic that comes twice is not taken for the good one before it', () => {
  const bytes = Buffer.concat(['61', 'ff', 'ff', '61', '23', '23'].map((topic) => publish(hex(topic), [])));
  const topics = readChunks([bytes], LENIENT).packets.map((packet) => (packet.topicProblem ? '?' : packet.topic));
  expect(topics).toEqual(['a', '?', '?', 'a', '?', '?']);
});

test.each([
  ['QoS 3', '36 06 0001 ff 0001 00', 0x81],
  ['a topic longer than its packet', '30 03 0009 ff', 0x81],
  ['properties longer than their packet', '30 04 0001 ff 05', 0x81],
  ['no length of properties', '30 03 0001 ff', 0x81],
  ['packet id 0', '32 06 0001 ff 0000 00', 0x82],
  ['packet type 0, whatever its flags', '01 00', 0x81],
  ['an acknowledgement with half an id', '40 01 00', 0x81],
  ['a SUBACK with no result', '90 03 0001 00', 0x82],
  ['a SUBACK whose results cannot be found', '90 04 0001 09 00', 0x81],
  ['a CONNACK whose properties are cut off', '20 04 00 00 05 21', 0x81],
  ['an AUTH whose properties are cut off', 'f0 03 18 05 15', 0x81],
])('still refuses %s', (_, digits, reasonCode) => {
  expect(readChunks([hex(digits)], LENIENT)).toMatchObject({ packets: [], error: { reasonCode } });
});

test('whatever a topic and its properties hold, the message is returned, sound, and the next one too', () => {
  const byte = fc.oneof(fc.nat(255), fc.nat(3), fc.constantFrom(0x61, 0x23, 0x2b));
  const bytes = fc.array(byte, { maxLength: 5 });
  const id = fc.oneof(fc.constantFrom(1, 2, 3, 8, 9, 0x0b, 0x18, 0x26), fc.nat(0x2b));
  const string = bytes.map((content) => [0, content.length, ...content]);
  const value = fc.oneof(bytes, string, fc.tuple(string, string), fc.tuple(byte));
  const block = fc.array(fc.tuple(id, value), { maxLength: 6 }).map((all) => all.flat(3));
  const property = fc.property(bytes, block, (topic, properties) => {
    const { packets } = readChunks([Buffer.concat([publish(topic, properties), hex('d0 00')])], LENIENT);
    expect(packets).toMatchObject([REST, { type: 'pingresp' }]);
    const { topicProblem, ...packet } = packets[0];
    if (topicProblem) expect(packet.topic).not.toMatch(/\p{Cc}/u);
    else expect([...Buffer.from(packet.topic)]).toEqual(topic);
    const sound = { ...packet, topic: topicProblem ? 't' : packet.topic };
    expect(comparable(readOne(encodePacket(sound)))).toEqual(comparable(sound));
  });
  fc.assert(property, { ...SEEDED, numRuns: 3000 });
});

/** What a lenient reader makes of the bytes, and what it excuses. */
function excusing(digits, version) {
  const oddities = [];
  const result = readChunks([hex(digits)], { ...LENIENT, version, onOddity: (oddity) => oddities.push(oddity) });
  return { ...result, oddities };
}

test.each([
  [5, 'reserved flags', '4f 02 0007', '40 02 0007'],
  [4, 'reserved flags', '60 02 0007', '62 02 0007'],
  [5, 'reserved flags', '92 04 0007 00 01', '90 04 0007 00 01'],
  [4, 'reserved flags', 'd1 00', 'd0 00'],
  [4, 'reserved flags', '28 02 01 00', '20 02 01 00'],
  [5, 'reserved flags', '20 03 81 00 00', '20 03 01 00 00'],
  [4, 'reserved flags', '20 02 02 00', '20 02 00 00'],
  [4, 'spare bytes', '40 03 0007 80', '40 02 0007'],
  [4, 'spare bytes', 'b0 03 0007 00', 'b0 02 0007'],
  [4, 'spare bytes', '20 03 00 00 00', '20 02 00 00'],
  [5, 'spare bytes', '50 05 0007 10 00 ff', '50 03 0007 10'],
  [5, 'spare bytes', '40 04 0007 87 ff', '40 03 0007 87'],
  [5, 'spare bytes', 'd0 01 00', 'd0 00'],
  [5, 'an odd property', '20 08 00 00 05 2402 21 0009', '20 06 00 00 03 21 0009'],
  [5, 'an odd property', '20 0d 00 00 0a 21 0000 27 00000000 2400', '20 05 00 00 02 2400'],
  [5, 'an odd property', '20 09 00 00 06 2401 2400 2502', '20 05 00 00 02 2401'],
  [5, 'an odd property', '20 07 00 00 04 2401 7f00', '20 05 00 00 02 2401'],
  [5, 'an odd property', '90 06 0007 02 0101 02', '90 04 0007 00 02'],
  [5, 'an odd property', 'e0 06 80 04 1f 0001 ff', 'e0 01 80'],
  [5, 'packet id 0', '40 02 0000 d0 00', 'd0 00'],
  [4, 'packet id 0', '50 02 0000 62 02 0000 90 03 0000 00', ''],
])('at level %i, reads past %s in %s, which a strict reader refuses', (version, oddity, odd, sound) => {
  const { oddities, ...result } = excusing(odd, version);
  expect(result).toEqual(readChunks([hex(sound)], { version }));
  expect([...new Set(oddities)]).toEqual([oddity]);
  expect(excusing(sound, version).oddities).toEqual([]);
  expect(readChunks([hex(odd)], { version })).toMatchObject({ packets: [], error: {} });
});

test.each(['b0 02 0007', 'b0 03 0007 00'])('reads the UNSUBACK %s, which has no results', (digits) => {
  expect(excusing(digits, 5)).toEqual({
    packets: [{ type: 'unsuback', packetId: 7, reasonCodes: [], properties: {} }],
    oddities: ['no results'],
  });
});
