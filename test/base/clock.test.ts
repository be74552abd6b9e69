import { expect, test } from '@jest/globals';
import { Alarm } from '../../src/base/clock.js';
import { ManualClock } from './manual-clock.js';

function setUp() {
  const clock = new ManualClock();
  const rings = [];
  return { clock, rings, alarm: new Alarm(clock, (lateMs) => rings.push([clock.now(), lateMs])) };
}

test('an alarm rings once, at the earliest time that was asked for, on one timer', () => {
  const { clock, rings, alarm } = setUp();
  for (const at of [300, 100, 200]) alarm.noLaterThan(at);
  expect(clock.timers.size).toBe(1);
  clock.runTo(1000);
  alarm.within(500);
  clock.runTo(2000);
  expect(rings).toEqual([
    [100, 0],
    [1500, 0],
  ]);
});

test('it does not ring for a timer that is early, and says by how much one is late', () => {
  const { clock, rings, alarm } = setUp();
  alarm.within(100);
  clock.fire(99.5);
  clock.fire(130);
  expect(rings).toEqual([[130, 30]]);
});

test('it waits longer than one timer can', () => {
  const { clock, rings, alarm } = setUp();
  alarm.within(2 ** 33);
  expect([...clock.timers][0].delayMs).toBeLessThan(2 ** 31);
  clock.runTo(2 ** 34);
  expect(rings).toEqual([[2 ** 33, 0]]);
});

test('for a time in the past it rings soon, but not inside the call', () => {
  const { clock, rings, alarm } = setUp();
  alarm.within(-5);
  expect(rings).toEqual([]);
  clock.runTo(0);
  expect(rings).toEqual([[0, 5]]);
});

test('it keeps no timer when it is cleared or set to never, and can then be set later', () => {
  const { clock, rings, alarm } = setUp();
  alarm.within(100);
  alarm.clear();
  alarm.within(Infinity);
  expect(clock.timers.size).toBe(0);
  alarm.within(200);
  clock.runTo(1000);
  expect(rings).toEqual([[200, 0]]);
});
