/** A received message whose expiry passes while it waits in the inbox. */
import { expect, jest, test } from '@jest/globals';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../../support/scripted-broker.js';
import { acks, dropped, heldHandler, leftBehind, listening, loop, message, messages } from './support.js';

useVirtualTime();

const expiring = (number, seconds, { properties, ...fields } = {}) =>
  message(number, { properties: { ...properties, messageExpiryInterval: seconds }, ...fields });

test.each([
  ['a loop', ({ subscription }, note) => loop(subscription, note)],
  ["the client's own stream", ({ client }, note) => loop(client, note)],
  ['receive()', ({ subscription }, note) => subscription.receive().then(note)],
  ['forEach', ({ subscription }, note) => subscription.forEach(note)],
  ['a keyed forEach', ({ subscription }, note) => subscription.forEach(note, { key: () => 'k', concurrency: 2 })],
  ['forEachBatch', ({ subscription }, note) => subscription.forEachBatch((batch) => batch.forEach(note))],
])('%s is not handed an expired message, which is acknowledged and dropped', async (_, read) => {
  const setup = await listening();
  const { broker, link } = setup;
  await link.send(expiring(1, 1), expiring(2, 1, { qos: 2 }), expiring(3, 1, { qos: 0 }), expiring(4, 60));
  await advance(4000);
  const texts = [];

  void read(setup, (received) => void texts.push(received.text()));
  await advance(2000);

  expect([texts, acks(link)]).toEqual([['4'], [1, 2, 4]]);
  expect(dropped(broker).sort()).toEqual([1, 2, 3].map((number) => [number, 'expired']));
});

test('a message has one second of grace, in which it has no time left', async () => {
  const { broker, link, subscription } = await listening();
  await link.send(expiring(1, 2), expiring(2, 2));

  await advance(2900);
  const { messageExpirySeconds } = await subscription.receive();
  await advance(200);
  const late = track(subscription.receive());
  await settle();

  expect([messageExpirySeconds, late.state, dropped(broker)]).toEqual([0, 'pending', [[2, 'expired']]]);
});

test('messageExpirySeconds is the time left now, whatever the wall clock does', async () => {
  const { link, subscription } = await listening();
  await link.send(expiring(1, 60));

  await advance(20_000);
  jest.setSystemTime(Date.now() + 3_600_000);
  const received = await subscription.receive();
  const atFirst = received.messageExpirySeconds;
  await advance(10_500);

  expect([atFirst, received.messageExpirySeconds]).toEqual([40, 30]);
});

test('a message expires while it waits for its key, but not in the hands of its handler', async () => {
  const { broker, link, subscription } = await listening();
  const handler = heldHandler();
  void subscription.forEach(handler.handle, { key: () => 'door', concurrency: 4 });
  await link.send(expiring(1, 1), expiring(2, 1), message(3));
  await advance(4000);
  const early = acks(link);

  handler.open();
  await settle();

  expect([handler.started, dropped(broker)]).toEqual([[1, 3], [[2, 'expired']]]);
  expect([early, acks(link)]).toEqual([[], [1, 2, 3]]);
});

test('a batch whose messages all expire while it gathers is not handed over empty', async () => {
  const { broker, link, subscription } = await listening();
  const batches = [];
  void subscription.forEachBatch((batch) => batches.push(batch), { maxWaitMs: 5000 });

  await link.send(expiring(1, 1, { qos: 0 }));
  await advance(10_000);

  expect([batches, dropped(broker)]).toEqual([[], [[1, 'expired']]]);
});

test('a message that a failed handler has put back expires there', async () => {
  const { broker, link, subscription } = await listening();
  track(subscription.forEach(() => Promise.reject(new Error('jammed'))));
  await link.send(expiring(1, 1), message(2));
  await advance(4000);

  const reader = loop(subscription);
  await advance(1000);

  expect([reader.numbers, dropped(broker), acks(link)]).toEqual([[2], [[1, 'expired']], [1, 2]]);
});

test('a handler is not tried again with a message that has expired meanwhile', async () => {
  const { broker, link, subscription } = await listening();
  const handler = jest.fn().mockRejectedValueOnce(new Error('jammed'));
  void subscription.forEach(handler, { retry: { attempts: 3, minDelayMs: 5000 } });

  await link.send(expiring(1, 1), message(2));
  await advance(10_000);

  expect(handler.mock.calls.map(([received]) => received.text())).toEqual(['1', '2']);
  expect([dropped(broker), acks(link)]).toEqual([[[1, 'expired']], [1, 2]]);
});

test('a backlog expires while it waits for its subscription', async () => {
  const properties = await leftBehind('a');
  const { broker, client, link } = await connected({}, { sessionPresent: true });
  await link.send(expiring(1, 5, { properties }), expiring(2, 60, { properties }));
  await advance(10_000);

  const reader = loop((await subscribed(client, link, 'a')).subscription);
  await settle();

  expect([reader.numbers, dropped(broker), acks(link)]).toEqual([[2], [[1, 'expired']], [1, 2]]);
});

test('a message that expires for one subscription is not acknowledged while another handles it', async () => {
  const { client, link, subscription } = await listening();
  const slow = (await subscribed(client, link, 'a')).subscription;
  const handler = heldHandler();
  void subscription.forEach(handler.handle);
  track(slow.receive());
  await link.send(message(1, { qos: 0 }), expiring(2, 1));
  handler.finish(1);
  await advance(4000);

  const reader = loop(slow);
  await settle();
  const early = acks(link);
  handler.finish(2);
  await settle();

  expect([reader.numbers, early, acks(link)]).toEqual([[], [], [2]]);
});

test('messages without an expiry cost no look at the clock each, and wait for as long as it takes', async () => {
  const { link, subscription } = await listening();
  const clock = jest.spyOn(performance, 'now');
  await link.send(...messages(1, 1000));
  const looks = clock.mock.calls.length;
  clock.mockRestore();
  await advance(600_000);

  const reader = loop(subscription);
  await advance(100);

  expect(looks).toBeLessThan(100);
  expect([reader.numbers.length, reader.messages[0].messageExpirySeconds]).toEqual([1000, undefined]);
});
