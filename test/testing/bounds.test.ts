import { expect, jest, test } from '@jest/globals';
import { UNRESTRICTED } from '../../src/testing/auth/rules.js';
import { MAX_RETAINED_BYTES, MAX_RETAINED_MESSAGES, MAX_SESSIONS } from '../../src/testing/bounds.js';
import { Log } from '../../src/testing/log.js';
import { createMessage } from '../../src/testing/message.js';
import { completeOptions } from '../../src/testing/options.js';
import { Retained } from '../../src/testing/retained.js';
import { Router } from '../../src/testing/router.js';
import { Sessions } from '../../src/testing/sessions.js';
import { filterRequest, lasting, numbered, stopTheClock, subscribed, testBroker, texts, will } from './harness.js';

test.each([
  ['maxQueuedMessages', 3],
  ['maxQueuedBytes', 6],
])('a queue at its %s keeps the oldest messages, and warns of each that it drops', async (limit, value) => {
  const { broker, reader, writer } = await subscribed('t', { reader: lasting('r'), limits: { [limit]: value } });
  await reader.vanish();
  await writer.publish('t', numbered(10));
  expect(broker.lines(limit)).toMatchObject([{ level: 'warn', clientId: 'r', topic: 't', dropped: 7 }]);
  expect(texts(await (await broker.join(lasting('r'))).drain())).toEqual(numbered(3));
});

test('messages that can leave at once need no room in the queue', async () => {
  const { reader, writer } = await subscribed('t', { limits: { maxQueuedMessages: 0 } });
  await writer.publish('t', numbered(10));
  expect(texts(await reader.drain())).toEqual(numbered(10));
});

test('unacknowledged messages count against the bytes, and an empty queue takes one of any size', async () => {
  const { broker, reader, writer } = await subscribed('t', { limits: { maxQueuedBytes: 10 } });
  const large = 'x'.repeat(100);
  for (const qos of [1, 2, 1]) {
    await writer.publish('t', [large, 'dropped'], { qos });
    await writer.publish('t', 'passing', { qos: 0 });
    const received = await reader.drain();
    expect(texts(received)).toEqual([large, 'passing']);
    reader.ack(qos === 1 ? 'puback' : 'pubrec', received[0]);
    await reader.drain();
  }
  expect(broker.dropped('maxQueuedBytes')).toBe(3);
});

test("a session's filters are bounded, and unsubscribing makes room", async () => {
  const client = await (await testBroker()).join();
  const filters = numbered(33).map((name) => name.padEnd(65_535, 'x'));
  expect(await client.subscribe(filters)).toEqual([...Array(32).fill(2), 0x97]);
  expect(await client.subscribe(filters[0])).toEqual([2]);
  client.send({ type: 'unsubscribe', packetId: 9, filters: [filters[0]] });
  await client.next();
  expect(await client.subscribe(filters[32])).toEqual([2]);
});

test('answers a SUBSCRIBE with more than 65,535 filters', async () => {
  const client = await (await testBroker({ logger: false })).join();
  client.send({ type: 'subscribe', packetId: 1, filters: Array(66_000).fill(filterRequest('t')) });
  expect((await client.next()).reasonCodes).toHaveLength(66_000);
});

test('refuses a retained message too many, until one is replaced, removed or expired', async () => {
  stopTheClock();
  const client = await (await testBroker()).join();
  const retain = async (topic, payload, properties = {}) =>
    (await client.publish(topic, payload, { retain: true, properties }))[0].reasonCode;
  client.sendAll(numbered(MAX_RETAINED_MESSAGES).map((topic) => client.message(topic, 'x', { qos: 0, retain: true })));
  expect(await retain('more', 'x')).toBe(0x97);
  expect(await retain('0', 'x', { messageExpiryInterval: 1 })).toBe(0x10);
  expect([await retain('1', ''), await retain('more', 'x'), await retain('yet more', 'x')]).toEqual([0x10, 0x10, 0x97]);
  jest.advanceTimersByTime(2000);
  expect(await retain('yet more', 'x')).toBe(0x10);
});

test('retained messages are bounded in bytes too', () => {
  const retained = new Retained(new Log(undefined));
  const store = (topic, bytes) => retained.store({ ...createMessage(will(topic), '', 0), bytes }, 0);
  expect([store('a', MAX_RETAINED_BYTES - 5), store('b', 6), store('b', 5)]).toEqual([true, false, true]);
  expect([store('a', 1), store('c', 100)]).toEqual([true, true]);
});

test('sessions are bounded, and those that exist can still be resumed or started afresh', () => {
  const log = new Log(undefined);
  const sessions = new Sessions(new Router(log), completeOptions({}).limits, log);
  for (const clientId of numbered(MAX_SESSIONS)) sessions.open(UNRESTRICTED, clientId, false);
  expect(sessions.open(UNRESTRICTED, 'one more', false)).toBeUndefined();
  expect([false, true].map((clean) => sessions.open(UNRESTRICTED, '7', clean).resumed)).toEqual([true, false]);
});
