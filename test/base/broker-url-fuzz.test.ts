import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { parseBrokerUrl, splitBrokerUrls } from '../../src/base/broker-url.js';
import { SEEDED } from '../wire/arbitraries.js';

const run = fc
  .tuple(
    fc.constantFrom(...'a1 ,:@[]%/?#.\\é中\u202e\u2028\ud800', '%41', '../', 'ws://'),
    fc.constantFrom(1, 1, 2, 5000),
  )
  .map(([piece, count]) => piece.repeat(count));

test('long runs of any delimiter give an address, or a short and printable error', () => {
  const outcomes = new Set();
  const start = fc.constantFrom('', 'mqtt://', 'wss://a/', 'unix:///');
  const property = fc.property(start, fc.array(run, { maxLength: 5 }), (prefix, runs) => {
    try {
      for (const url of splitBrokerUrls(prefix + runs.join(''))) outcomes.add(parseBrokerUrl(url).scheme);
    } catch (error) {
      outcomes.add(error.code);
      expect(error.message).toMatch(/^[^\p{Cc}\p{Cs}\u202e\u2028]{1,800}$/u);
    }
  });
  fc.assert(property, { ...SEEDED, numRuns: 1500 });
  expect([...outcomes].filter((one) => one !== 'ws').sort()).toEqual(['invalid-argument', 'mqtt', 'unix', 'wss']);
});

test('a host far longer than DNS allows is refused', () => {
  expect(() => parseBrokerUrl(`mqtt://${'中'.repeat(1025)}`)).toThrow(/host is too long/);
});
