import { expect, jest, test } from '@jest/globals';
import { platform } from '../../src/transport/platform.js';
import { ScriptedBroker, settle, useVirtualTime } from '../support/scripted-broker.js';
import { hosts } from './script.js';

useVirtualTime();

/** Stands in for an event loop that other work holds up. Timers that fall due in a turn run at its end. */
function busyLoop() {
  const timers = new Set<{ at: number; callback: () => void }>();
  let now = 0;
  jest.spyOn(performance, 'now').mockImplementation(() => now);
  jest.spyOn(platform, 'after').mockImplementation((delayMs, callback) => {
    const timer = { at: now + delayMs, callback };
    timers.add(timer);
    return () => timers.delete(timer);
  });
  return async function turn(ms) {
    await settle();
    now += ms;
    for (const timer of [...timers]) if (timer.at <= now && timers.delete(timer)) timer.callback();
    await settle();
  };
}

test.each([
  ['one stretch that ends just as the timeout would', [10_000]],
  ['turns of 16 s, as among thousands of TLS handshakes', Array(8).fill(16_000)],
  ['turns of 1 s', Array(15).fill(1_000)],
])('an attempt outlives %s', async (_, turns) => {
  const turn = busyLoop();
  const broker = new ScriptedBroker();
  const client = broker.client();
  for (const ms of turns) await turn(ms);
  await broker.links[0].accept();
  expect([client.state, hosts(broker), broker.warnings]).toEqual(['connected', 'a', []]);
});

test('no second broker is dialled for the time that the process was busy', async () => {
  const turn = busyLoop();
  const broker = new ScriptedBroker();
  broker.client({ brokers: ['mqtt://a', 'mqtt://b'] });
  for (const ms of [3_000, 3_000, 3_000]) await turn(ms);
  expect(hosts(broker)).toBe('a');
});

test('a silent broker is still given up, within 20 turns of a process that is always busy', async () => {
  const turn = busyLoop();
  const broker = new ScriptedBroker();
  broker.client();
  for (let turns = 0; turns < 20; turns++) await turn(5_000);
  expect(broker.heard('connectFailed')).toMatchObject([{ message: expect.stringContaining('timed out') }]);
});
