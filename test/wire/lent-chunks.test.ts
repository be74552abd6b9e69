import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { encodePacket } from '../../src/wire/packet-buffer.js';
import { PacketReader } from '../../src/wire/packet-reader.js';

const message = fc.record({
  topic: fc.constantFrom('a', 'plant/1', 'plant/2'),
  size: fc.constantFrom(0, 3, 100, 600, 3000),
  properties: fc.constantFrom(
    {},
    { subscriptionIdentifiers: [7] },
    { contentType: 'a/b' },
    { userProperties: [['k', 'v']] },
  ),
});
/** How many bytes a read brings, and how many packets are taken before the reader pauses. */
const read = fc.tuple(fc.constantFrom(1, 4, 50, 700, 4096), fc.constantFrom(0, 1, Infinity));

test('packets stay whole though every read overwrites the same buffer, wherever the reader pauses', () => {
  const staysWhole = (messages, reads) => {
    const sent = messages.map(({ topic, size, properties }, index) => {
      const payload = Buffer.alloc(size, index + 1);
      return { type: 'publish', topic, payload, qos: 1, retain: false, dup: false, packetId: index + 1, properties };
    });
    const stream = Buffer.concat(sent.map((packet) => encodePacket(packet)));
    const [reader, buffer, got] = [new PacketReader(1 << 20, { lenient: true }), Buffer.allocUnsafeSlow(4096), []];
    const take = (most) => {
      for (let packet; most-- > 0 && (packet = reader.next());) got.push(packet);
    };
    for (let [at, turn] = [0, 0]; at < stream.length; turn++) {
      const [bytes, most] = reads[turn % reads.length];
      const length = stream.copy(buffer, 0, at, at + bytes);
      at += length;
      reader.push(buffer.subarray(0, length), true);
      take(most);
      reader.giveBack();
      buffer.fill(0xee);
    }
    take(Infinity);
    expect([got, reader.pendingBytes]).toEqual([sent, 0]);
  };
  fc.assert(fc.property(fc.array(message, { maxLength: 12 }), fc.array(read, { minLength: 1 }), staysWhole), {
    seed: 1,
    numRuns: 150,
  });
});

test('a topic is told from the one before it by any one byte, at any length', () => {
  const topics = [];
  for (let length = 1; length <= 14; length++) {
    for (let at = 0; at < length; at++) topics.push('a'.repeat(length), 'a'.repeat(at) + 'b'.padEnd(length - at, 'a'));
  }
  const packet = { type: 'publish', payload: Buffer.alloc(0), qos: 0, packetId: 0, properties: {} };
  const reader = new PacketReader(1024);

  reader.push(Buffer.concat(topics.map((topic) => encodePacket({ ...packet, topic }))));

  expect(topics.map(() => reader.next().topic)).toEqual(topics);
});

test('two messages with the same user properties do not share them', () => {
  const properties = { userProperties: [['k', 'v']] };
  const bytes = encodePacket({
    type: 'publish',
    topic: 't',
    payload: Buffer.alloc(0),
    qos: 0,
    packetId: 0,
    properties,
  });
  const reader = new PacketReader(1024);
  reader.push(Buffer.concat([bytes, bytes]));
  reader.next().properties.userProperties.pop();
  expect(reader.next().properties).toEqual(properties);
});
