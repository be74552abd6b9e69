import { expect, test } from '@jest/globals';
import { describeReason, isFailure } from '../../src/wire/reason-codes.js';

test.each([
  [0x01, 'granted QoS 1'],
  [0x86, 'bad user name or password'],
  [0x9b, 'QoS not supported'],
  [0x07, 'unknown reason code 0x07'],
])('puts reason code %i in words', (code, words) => {
  expect(describeReason(code)).toBe(words);
});

test('failures start at 0x80', () => {
  expect([0, 0x10, 0x7f, 0x80, 0xff].map(isFailure)).toEqual([false, false, false, true, true]);
});
