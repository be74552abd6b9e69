import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { Expiries } from '../../src/session/expiries.js';
import { ManualClock } from '../base/manual-clock.js';

const entryOf = (seq, expiresAt = Infinity) => ({ expiresAt, heapIndex: -1, message: { seq } });

test('whatever is added, added again and deleted, the rest expires on time and in order, on one timer', () => {
  const step = fc.tuple(fc.constantFrom('add', 'add', 'add', 'delete', 'wait'), fc.nat(29));
  const deadlines = fc.array(fc.integer({ min: 1, max: 60 }), { minLength: 30, maxLength: 30 });
  const property = fc.property(deadlines, fc.array(step, { maxLength: 120, size: 'max' }), (times, steps) => {
    const clock = new ManualClock();
    const entries = times.map((time, seq) => entryOf(seq, time));
    const [expired, expected, held] = [[], [], new Set()];
    const expiries = new Expiries(clock, ({ seq }) => expired.push([seq, clock.now()]));
    const tick = () => {
      const now = clock.now() + 1;
      for (const seq of times.keys()) if (times[seq] === now && held.delete(seq)) expected.push([seq, now]);
      clock.runTo(now);
    };
    for (const [action, seq] of steps) {
      if (action === 'wait') tick();
      else if (times[seq] > clock.now()) {
        expiries[action](entries[seq]);
        held[action](seq);
      }
      expect(clock.timers.size).toBeLessThanOrEqual(1);
    }
    while (clock.now() < 60) tick();
    expect(expired).toEqual(expected);
  });
  fc.assert(property, { seed: 1 });
});

test('a message that cannot expire sets no timer, and stop() leaves none', () => {
  const clock = new ManualClock();
  const expiries = new Expiries(clock, () => {});
  for (const entry of [entryOf(1), entryOf(2)]) {
    expiries.add(entry);
    expiries.delete(entry);
  }
  expect(clock.timers.size).toBe(0);
  expiries.add(entryOf(3, 10));
  expiries.stop();
  expect(clock.timers.size).toBe(0);
});

test('one expiry may delete another that is due at the same time', () => {
  const clock = new ManualClock();
  const entries = [0, 1, 2].map((seq) => entryOf(seq, 10));
  const expired = [];
  const expiries = new Expiries(clock, ({ seq }) => (expired.push(seq), expiries.delete(entries[1])));
  for (const entry of entries) expiries.add(entry);
  clock.runTo(10);
  expect(expired).toEqual([0, 2]);
});
