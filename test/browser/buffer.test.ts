import { describe, expect, test } from '@jest/globals';
import fc from 'fast-check';
import { Buffer as Ours } from '../../src/browser/buffer.js';
import { SEEDED } from '../wire/arbitraries.js';
import { comparable } from '../wire/reading.js';

describe("the browser's Buffer", () => {
  const bytes = fc.uint8Array({ maxLength: 40 });
  const offset = fc.nat(45);
  const surrogate = fc.constantFrom('\ud800', '\udc00x', '\ufeffmark');
  const text = fc.oneof(fc.string({ unit: 'binary' }), surrogate);

  /** `use` must give the same with either class. */
  function agrees(arbitraries, use) {
    const property = fc.property(...arbitraries, (...values) => {
      expect(comparable(use(Ours, ...values))).toEqual(comparable(use(Buffer, ...values)));
    });
    fc.assert(property, SEEDED);
  }

  /** A view that does not start where its memory does. */
  const viewOf = (Class, content) => Class.from(Uint8Array.of(9, ...content, 9).buffer, 1, content.length);

  test("encodes text as Node's does", () => {
    agrees([text], (Class, value) => {
      const target = Class.alloc(Class.byteLength(value) + 4);
      return [Class.from(value), target.write(value, 2, Class.byteLength(value)), target, Class.from(value).toString()];
    });
  });

  test("decodes any bytes as Node's does", () => {
    agrees([bytes, fc.constantFrom('utf8', 'latin1'), offset, offset], (Class, content, encoding, start, end) =>
      viewOf(Class, content).toString(encoding, start, end),
    );
    const long = new Uint8Array(300_000).fill(0x80).buffer;
    expect(Ours.from(long).toString('latin1')).toBe(Buffer.from(long).toString('latin1'));
  });

  test("copies, joins and compares as Node's does", () => {
    agrees([bytes, bytes, offset, offset, offset], (Class, a, b, at, start, end) => {
      const [source, target] = [viewOf(Class, a), viewOf(Class, b)];
      const copied = source.copy(target, Math.min(at, b.length), Math.min(start, a.length), end);
      const order = [Class.compare(a, b), Class.compare(a, a.subarray(0, end))];
      return [copied, target, Class.concat([a, b]), order, Class.isBuffer(source.subarray(1)), Class.isBuffer(a)];
    });
  });

  test("writes a number as Node's does", () => {
    agrees([fc.nat(0xffff_ffff), fc.nat(4)], (Class, value, at) => {
      const target = viewOf(Class, new Uint8Array(8));
      return [target.writeUInt32BE(value, at), target];
    });
  });
});
