import { expect, jest, test } from '@jest/globals';
import { advance, connected, settle, track, useVirtualTime } from '../support/scripted-broker.js';
import { hosts } from './script.js';

useVirtualTime();

test('chooseDelayMs sets each wait, also that before the next broker', async () => {
  const chooseDelayMs = jest.fn(() => 7000);
  const { broker, link } = await connected({ brokers: ['mqtt://a', 'mqtt://b'], reconnect: { chooseDelayMs } });
  broker.down = new Set(['a', 'b']);
  await link.cut();
  await advance(6999);
  expect(hosts(broker)).toBe('a');
  await advance(7002);
  expect(hosts(broker)).toBe('aba');
  expect(chooseDelayMs).toHaveBeenNthCalledWith(1, { broker: 'mqtt://b:1883', attempt: 2, delayMs: 0 });
  expect(broker.heard('reconnecting').map(({ delayMs }) => delayMs)).toEqual([7000, 7000, 7000]);
});

test('with Infinity, the client holds no timer, and keeps its queue for reconnect()', async () => {
  const { broker, client, link } = await connected({ reconnect: { chooseDelayMs: () => Infinity } });
  await link.cut();
  track(client.publish('t', 'kept'));
  await advance(60_000);
  expect([hosts(broker), client.state, jest.getTimerCount()]).toEqual(['a', 'waiting', 0]);
  client.reconnect();
  expect((await broker.accept()).take('publish')).toMatchObject([{ text: 'kept' }]);
});

test.each([
  ['returns nothing', () => {}, 0],
  ['returns no number', () => NaN, 1],
  ['throws', () => JSON.parse('{'), 1],
])('the usual wait holds if it %s', async (_, chooseDelayMs, errors) => {
  const { broker, link } = await connected({ reconnect: { chooseDelayMs } });
  await link.cut();
  await advance(500);
  expect([hosts(broker), broker.logs.filter(({ level }) => level === 'error').length]).toEqual(['aa', errors]);
});

test('it may close the client', async () => {
  const { broker, client, link } = await connected({ reconnect: { chooseDelayMs: () => void client.close() } });
  await link.cut();
  await settle();
  await advance(60_000);
  expect([hosts(broker), client.state, jest.getTimerCount()]).toEqual(['a', 'closed', 0]);
});
