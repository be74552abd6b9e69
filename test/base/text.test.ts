import { generateKeyPairSync } from 'node:crypto';
import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { printable, quoted, sentence } from '../../src/base/text.js';
import { jsonLine } from '../../src/cli/json.js';
import { SEEDED } from '../wire/arbitraries.js';

const UNSAFE = /[\p{Cc}\p{Cs}\p{Zl}\p{Zp}\p{Bidi_Control}]/u;
const nasty = fc.string({
  unit: fc.oneof(fc.string({ unit: 'binary', maxLength: 1 }), fc.constantFrom(...'\\"\n\0\x1b\x7f\x9b\u2028\u202e😀')),
});

test('exactly the controls, the separators and lone surrogates are escaped', () => {
  const all = Array.from({ length: 0x1_0000 }, (_, code) => String.fromCharCode(code));
  expect(all.filter((one) => printable(one) !== one)).toEqual(all.filter((one) => UNSAFE.test(one)));
  expect(printable('Tür 👩‍🔧 שלום\n\x9b2J')).toBe('Tür 👩‍🔧 שלום\\n\\u009b2J');
});

test('a sentence is safe and short wherever it is cut, and a second pass leaves it alone', () => {
  const property = fc.property(nasty, fc.nat(2000), (text, times) => {
    const said = sentence(`the topic ${text.repeat(times)} is odd: rename it`);
    expect(said + quoted(text.repeat(times))).not.toMatch(UNSAFE);
    expect(said).toMatch(/^the topic .* is odd: rename it$/);
    expect(said.length).toBeLessThan(6 * 4000);
    expect(printable(said)).toBe(said);
  });
  fc.assert(property, { ...SEEDED, numRuns: 200 });
});

test.each(['pkcs8', 'sec1'])('a private key in %s is left out, whole or cut', (type) => {
  const key = generateKeyPairSync('ec', { namedCurve: 'P-256' }).privateKey.export({ type, format: 'pem' });
  for (const shown of [key, key.replaceAll('\n', ' '), JSON.stringify(key), quoted(key)]) {
    expect(sentence(`cannot read ${shown}: no such file`)).toMatch(
      /^cannot read \W+a private key\W+n?\W*no such file$/,
    );
  }
});

test('a line of JSON is safe, and reads back the same', () => {
  const property = fc.property(nasty, fc.constantFrom(1, 1, 1, 1, 30_001), (text, times) => {
    const long = text.repeat(times);
    const binary = Buffer.from(`\xff${long}`, 'latin1');
    const line = String(jsonLine({ text, none: undefined, payload: Buffer.from(long), binary, list: [[text], 1] }));
    expect(UNSAFE.exec(line).index).toBe(line.length - 1);
    expect(JSON.parse(line)).toEqual({
      text,
      payload: long,
      binaryBase64: binary.toString('base64'),
      list: [[text], 1],
    });
  });
  fc.assert(property, { ...SEEDED, numRuns: 40 });
});
