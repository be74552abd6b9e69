import { beforeEach, expect, jest, test } from '@jest/globals';
import { lasting, stopTheClock, subscribed, testBroker, texts, will } from './harness.js';

beforeEach(stopTheClock);

const expiring = (seconds, fields) => ({ properties: { messageExpiryInterval: seconds }, ...fields });
const timeLeft = (packets) =>
  packets.map(({ payload, properties }) => [`${payload}`, properties.messageExpiryInterval]);

test.each([0, 60, 0xffff_ffff])('a message that does not wait keeps its interval of %i seconds', async (seconds) => {
  const { reader, writer } = await subscribed('t');
  await writer.publish('t', 'x', expiring(seconds));
  expect(timeLeft(await reader.drain())).toEqual([['x', seconds]]);
});

test('of the messages for a client that is away, the expired are deleted and the rest lose the wait', async () => {
  const { broker, reader, writer } = await subscribed('t', { reader: lasting('r') });
  await reader.vanish();
  await writer.publish('t', 'long', expiring(60));
  await writer.publish('t', 'short', expiring(10));
  await writer.publish('t', 'endless');
  jest.advanceTimersByTime(25_500);
  expect(timeLeft(await (await broker.join(lasting('r'))).drain())).toEqual([
    ['long', 35],
    ['endless', undefined],
  ]);
  expect(broker.dropped('expiry interval ran out')).toBe(1);
});

test('a message expires while it waits for the window, but not once it has been sent', async () => {
  const { broker, reader, writer } = await subscribed('t', { reader: lasting('r', { receiveMaximum: 1 }) });
  await writer.publish('t', ['sent', 'waiting'], expiring(10, { qos: 2 }));
  await reader.vanish();
  jest.advanceTimersByTime(11_000);
  expect(timeLeft(await (await broker.join(lasting('r'))).drain())).toEqual([['sent', 0]]);
});

test('expired messages make room in a full queue, wherever they stand', async () => {
  const { broker, reader, writer } = await subscribed('t', { reader: lasting('r'), limits: { maxQueuedMessages: 2 } });
  await reader.vanish();
  await writer.publish('t', 'first');
  await writer.publish('t', 'short', expiring(1));
  jest.advanceTimersByTime(2000);
  await writer.publish('t', 'last');
  expect(texts(await (await broker.join(lasting('r'))).drain())).toEqual(['first', 'last']);
});

test.each(['t', '#'])('a retained message counts down for %s, and is then gone', async (filter) => {
  const broker = await testBroker();
  const client = await broker.join();
  await client.publish('t', 'x', expiring(60, { retain: true }));
  for (const expected of [[['x', 20]], []]) {
    jest.advanceTimersByTime(40_000);
    await client.subscribe(filter);
    expect(timeLeft(await client.drain())).toEqual(expected);
  }
  expect(broker.dropped('has expired')).toBe(1);
});

test("a will's interval starts when it is published, and then runs like any other", async () => {
  const { broker, reader } = await subscribed('t');
  const properties = { willDelayInterval: 100, messageExpiryInterval: 60 };
  const client = await broker.join({ ...lasting('c'), will: will('t', { retain: true, properties }) });
  jest.advanceTimersByTime(500_000);
  await client.vanish();
  jest.advanceTimersByTime(100_000);
  expect(timeLeft(await reader.drain())).toEqual([['gone', 60]]);
  for (const expected of [[['gone', 15]], []]) {
    jest.advanceTimersByTime(45_000);
    await reader.subscribe('t');
    expect(timeLeft(await reader.drain())).toEqual(expected);
  }
});
