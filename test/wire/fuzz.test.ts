import { describe, expect, test } from '@jest/globals';
import fc from 'fast-check';
import { addPacket, encodePacket, PacketBuffer } from '../../src/wire/packet-buffer.js';
import { anyOldPacket, anyPacket, SEEDED } from './arbitraries.js';
import { comparable, readChunks } from './reading.js';

const HEADERS = [0x10, 0x20, 0x30, 0x32, 0x3d, 0x40, 0x50, 0x62, 0x70, 0x82, 0x90, 0xa2, 0xb0, 0xc0, 0xe0, 0xf0];

const byte = fc.oneof(fc.integer({ min: 0, max: 255 }), fc.integer({ min: 0, max: 0x2a }), fc.constant(0));
const framedNoise = fc
  .tuple(fc.constantFrom(...HEADERS), fc.array(byte, { maxLength: 30 }))
  .map(([header, body]) => Buffer.from([header, body.length, ...body]));
const sizes = fc.array(fc.oneof(fc.nat(7), fc.nat(400)), { maxLength: 60, size: 'max' });

function split(bytes, lengths) {
  let at = 0;
  return [...lengths, Infinity].map((length) => new Uint8Array(bytes.subarray(at, (at += length))));
}

describe.each([
  ['MQTT 5', 5, anyPacket],
  ['MQTT 3.1.1', 4, anyOldPacket],
])('in %s', (_, version, valid) => {
  const options = { maxPacketBytes: 100_000, version };
  const damaged = fc
    .tuple(valid, fc.array(fc.tuple(fc.nat(80), byte), { minLength: 1, maxLength: 3 }))
    .map(([packet, changes]) => {
      const bytes = encodePacket(packet, version);
      for (const [at, value] of changes) bytes[at % bytes.length] = value;
      return bytes;
    });
  const hostile = fc.oneof(fc.uint8Array({ maxLength: 60 }), framedNoise, damaged);
  const stream = fc
    .array(fc.oneof({ weight: 3, arbitrary: valid.map((packet) => encodePacket(packet, version)) }, hostile), {
      maxLength: 6,
    })
    .map((parts) => Buffer.concat(parts));

  test('any bytes give packets or a PacketError with a failing reason code', () => {
    const outcomes = new Set();
    const property = fc.property(hostile, (bytes) => {
      const { packets, error } = readChunks([bytes], options);
      if (error) expect(error.reasonCode).toBeGreaterThanOrEqual(0x80);
      outcomes.add(error?.reasonCode ?? (packets.length > 0 ? 'packet' : 'incomplete'));
    });
    fc.assert(property, { ...SEEDED, numRuns: 3000 });
    expect([...outcomes]).toEqual(expect.arrayContaining(['packet', 'incomplete', 0x81, 0x82, 0x95]));
  });

  test('a lenient reader takes all that a strict one does, and reads on only past a PUBLISH or an oddity that it reports', () => {
    const property = fc.property(hostile, (bytes) => {
      const strict = readChunks([bytes], options);
      let oddities = 0;
      const lenient = readChunks([bytes], { ...options, lenient: true, onOddity: () => oddities++ });
      const plain = (packet) => ({ ...packet, properties: { ...packet.properties, responseTopic: undefined } });
      const shared = lenient.packets.slice(0, strict.packets.length);
      expect(comparable(shared.map(plain))).toEqual(comparable(strict.packets.map(plain)));
      expect((lenient.packets[shared.length]?.type ?? 'publish') === 'publish' || oddities > 0).toBe(true);
      expect(oddities === 0 || strict.error !== undefined).toBe(true);
      if (lenient.error) expect(strict.error).toBeDefined();
    });
    fc.assert(property, { ...SEEDED, numRuns: 2000 });
  });

  test('how bytes are split, and when they are read, never matters', () => {
    const property = fc.property(stream, sizes, fc.boolean(), fc.boolean(), (bytes, lengths, pushFirst, lenient) => {
      const inPieces = readChunks(split(bytes, lengths), { ...options, pushFirst, lenient });
      expect(comparable(inPieces)).toEqual(comparable(readChunks([bytes], { ...options, lenient })));
    });
    fc.assert(property, SEEDED);
  });

  test('packets written in batches come out in order, and a later batch leaves an earlier one intact', () => {
    const batches = fc.array(fc.array(valid, { maxLength: 6 }), { maxLength: 4 });
    const property = fc.property(batches, (all) => {
      const buffer = new PacketBuffer();
      buffer.version = version;
      const chunks = all.flatMap((batch) => {
        for (const packet of batch) addPacket(buffer, packet);
        const { size } = buffer;
        const taken = buffer.take();
        expect([Buffer.concat(taken).length, buffer.size]).toEqual([size, 0]);
        return taken;
      });
      expect(comparable(readChunks(chunks, { version }))).toEqual(comparable({ packets: all.flat() }));
    });
    fc.assert(property, { ...SEEDED, numRuns: 100 });
  });
});
