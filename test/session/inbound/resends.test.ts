/** Which message is one that the client already holds, and which only looks like it. */
import { describe, expect, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../../src/store/index.js';
import { advance, settle, useVirtualTime } from '../../support/scripted-broker.js';
import { acks, dropped, heldHandler, listening, loop, message, messages, range } from './support.js';

useVirtualTime();

const DUP = { dup: true };

describe.each([
  ['MQTT 5', () => ({})],
  ['MQTT 3.1.1', () => ({ protocolVersion: 4 })],
  ['MQTT 5 with a store', () => ({ store: levelStore(new MemoryLevel()) })],
])('on %s, a QoS 1 message that equals one from an earlier link', (_, options) => {
  /** A client that was handed messages 1 to 3, has acknowledged none, and is on its next link. */
  async function holdingThree() {
    const { broker, link, subscription } = await listening({ ack: 'manual', ...options() });
    const reader = loop(subscription);
    await link.send(...messages(1, 3));
    return { reader, next: await broker.reconnect() };
  }

  test('is new once the link has brought anything else, though all have DUP', async () => {
    const { reader, next } = await holdingThree();

    await next.send(message(1, { payload: '3', ...DUP }), message(2, { payload: '4', ...DUP }), message(3, DUP));
    for (const received of reader.messages) received.ack();
    await advance(10);

    expect(reader.numbers).toEqual([1, 2, 3, 3, 4, 3]);
    expect(acks(next)).toEqual([1, 2, 3]);
  });

  test('is a resend until then, with DUP or without, however late it comes', async () => {
    const { reader, next } = await holdingThree();
    await next.acknowledge(...next.take('subscribe'));

    for (const resend of [message(1, DUP), message(2), message(3, DUP)]) {
      await advance(5000);
      await next.send(resend);
    }
    for (const received of reader.messages) received.ack();
    await advance(10);

    expect(reader.numbers).toEqual([1, 2, 3]);
    expect(acks(next)).toEqual([1, 2, 3]);
  });
});

test.each([0, 2])('a new message at QoS %i ends the resends too', async (qos) => {
  const { broker, link, subscription } = await listening({ ack: 'manual' });
  const reader = loop(subscription);
  await link.send(message(1));

  await (await broker.reconnect()).send(message(9, { qos }), message(1, DUP));

  expect(reader.numbers).toEqual([1, 9, 1]);
});

test('the old copy goes if it is still unread, so that the last one sent is the last one read', async () => {
  const { broker, client, link, subscription } = await listening();
  await link.send(message(2, { payload: '7' }));
  const next = await broker.reconnect();
  await next.send(message(1, { payload: '8', ...DUP }), message(2, { payload: '7', ...DUP }));

  const reader = loop(subscription);
  await settle();

  expect([reader.numbers, acks(next)]).toEqual([
    [8, 7],
    [1, 2],
  ]);
  expect([client.stats().inbox, dropped(broker)]).toEqual([0, []]);
});

test('acknowledging the old copy does not acknowledge the new one that has its id', async () => {
  const { broker, link, subscription } = await listening({ ack: 'manual' });
  const reader = loop(subscription);
  await link.send(message(2));
  const next = await broker.reconnect();
  await next.send(message(1, DUP), message(2, DUP));

  for (const received of reader.messages.slice(0, 2)) received.ack();
  await settle();

  expect(acks(next)).toEqual([1]);
});

test('a DUP of a message that came on this same link is a resend, whatever came between', async () => {
  const { link, subscription } = await listening({ ack: 'manual' });
  const reader = loop(subscription);
  await link.send(message(1), message(2));
  await advance(30_000);

  await link.send(message(3), message(1, DUP));
  for (const received of reader.messages) received.ack();
  await settle();

  expect(reader.numbers).toEqual([1, 2, 3]);
  expect(acks(link)).toEqual([1, 2, 3]);
});

test('a QoS 2 message is known by its digest, also behind new messages', async () => {
  const { broker, link, subscription } = await listening({ ack: 'manual' });
  const reader = loop(subscription);
  await link.send(message(1, { qos: 2 }), message(2, { qos: 2 }));
  const next = await broker.reconnect();

  await next.send(message(3), message(1, { qos: 2, ...DUP }), message(2, { qos: 2, payload: '4', ...DUP }));

  expect(reader.numbers).toEqual([1, 2, 3, 4]);
});

test('a slow handler gets through a backlog once, though each link breaks after one message', async () => {
  const { broker, link, subscription } = await listening();
  const handler = heldHandler();
  void subscription.forEach(handler.handle);
  await link.send(...messages(1, 10));

  for (const number of range(1, 10)) {
    const next = await broker.reconnect();
    await advance(300);
    await next.send(...messages(number, 10));
    handler.finish(number);
    await settle();
  }

  expect(handler.started).toEqual(range(1, 10));
  expect(broker.links.flatMap(acks)).toEqual(range(1, 10));
});

test('a message that one link did not resend is not expected on the next', async () => {
  const { broker, link, subscription } = await listening({ ack: 'manual' });
  const reader = loop(subscription);
  await link.send(message(1));
  await (await broker.reconnect()).send(message(2, DUP));

  await (await broker.reconnect()).send(message(1, DUP));

  expect(reader.numbers).toEqual([1, 2, 1]);
});

test('a new live message at QoS 2 is no resend of an equal replay with its id, from a session that was lost unseen', async () => {
  const { broker, link, subscription } = await listening();
  await link.send(message(1, { qos: 2, retain: true }));
  await (await broker.reconnect()).send(message(1, { qos: 2 }));
  const reader = loop(subscription);
  await settle();
  expect(reader.messages.map(({ retain }) => retain)).toEqual([true, false]);
});
