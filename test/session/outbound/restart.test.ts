/** What the next process makes of the queue in a store: its order and its packet ids. */
import { expect, jest, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../../src/store/index.js';
import { advance, connected, useVirtualTime } from '../../support/scripted-broker.js';
import { LARGE } from './support.js';

useVirtualTime();

test('after a restart, a QoS 0 message keeps its place between messages that had packet ids', async () => {
  const db = new MemoryLevel();
  const first = await connected({ store: levelStore(db) });
  first.link.stall();
  void first.client.enqueue('a', LARGE);
  void first.client.enqueue('a', 'second', { qos: 0 });
  void first.client.enqueue('a', 'third');
  await advance(10);
  const left = await db.iterator({ valueEncoding: 'view' }).all();
  const afterCrash = new MemoryLevel();
  await afterCrash.batch(left.map(([key, value]) => ({ type: 'put', key, value, valueEncoding: 'view' })));

  const { link } = await connected({ store: levelStore(afterCrash) }, { sessionPresent: true });
  await advance(10);

  expect(
    link
      .take('publish')
      .slice(1)
      .map(({ text }) => text),
  ).toEqual(['second', 'third']);
});

test('after a restart, QoS 0 messages beyond the first page stay ahead of one that had a packet id', async () => {
  const db = new MemoryLevel();
  const first = await connected({ store: levelStore(db) });
  first.link.stall();
  for (let made = 0; made < 60; made++) void first.client.enqueue('early', LARGE, { qos: 0 });
  void first.client.enqueue('late', '');
  await advance(100);
  const afterCrash = new MemoryLevel();
  const raw = { keyEncoding: 'view', valueEncoding: 'view' };
  for (const [key, value] of await db.iterator(raw).all()) await afterCrash.put(key, value, raw);

  const { link } = await connected({ store: levelStore(afterCrash) }, { sessionPresent: true });
  await advance(1000);

  expect(link.take('publish').findIndex(({ topic }) => topic === 'late')).toBe(60);
});

test('a message that is queued behind urgent ones stays behind them in the next process', async () => {
  const db = new MemoryLevel();
  const first = await connected({ store: levelStore(db) }, { receiveMaximum: 1 });
  for (let made = 0; made < 5000; made++) void first.client.enqueue('urgent', '', { urgent: true });
  await Promise.all([first.client.enqueue('ordinary', ''), advance(100)]);
  await Promise.all([first.client.close({ timeoutMs: 0 }), advance(1000)]);

  const { link } = await connected({ store: levelStore(db) }, { sessionPresent: true });
  const topics = [];
  for (let round = 0; round < 100 && topics.length < 5001; round++) {
    await advance(100);
    const packets = link.take('publish');
    topics.push(...packets.map(({ topic }) => topic));
    await link.acknowledge(...packets);
  }

  expect(topics.indexOf('ordinary')).toBe(5000);
});

test('a message that gave way to an urgent one keeps no packet id past its link, so it is no resend', async () => {
  const db = new MemoryLevel();
  const first = await connected({ store: levelStore(db), queue: { maxPerSecond: 1, maxInflight: 2 } });
  await Promise.all([first.client.enqueue('sent', ''), first.client.enqueue('unsent', ''), advance(100)]);
  await Promise.all([first.client.enqueue('urgent', '', { urgent: true }), advance(100)]);
  await Promise.all([first.client.close({ timeoutMs: 0 }), advance(1000)]);

  const { link } = await connected({ store: levelStore(db) }, { sessionPresent: true });
  await advance(100);

  const sent = link.take('publish').map(({ topic, dup }) => (dup ? `${topic} again` : topic));
  expect(sent).toEqual(['sent again', 'urgent', 'unsent']);
});

test('a message on a held topic gets no packet id, or a crash would let it pass those that are held', async () => {
  const db = new MemoryLevel();
  const options = { store: levelStore(db), queue: { maxRefusedPerHour: 0 } };
  const { client } = await connected(options, { maximumQoS: 1 });
  await Promise.all([client.enqueue('t', 'held', { qos: 2 }), advance(100)]);
  await Promise.all([client.enqueue('t', 'behind'), advance(100)]);
  const afterCrash = new MemoryLevel();
  const raw = { keyEncoding: 'view', valueEncoding: 'view' };
  for (const [key, value] of await db.iterator(raw).all()) await afterCrash.put(key, value, raw);

  const next = await connected({ ...options, store: levelStore(afterCrash) }, { sessionPresent: true, maximumQoS: 1 });
  await advance(100);

  expect([next.link.take('publish'), next.client.stats().held]).toEqual([[], 2]);
});

test("an inherited packet id is not the next to be used, whatever the new process's random start", async () => {
  const random = jest.spyOn(Math, 'random').mockReturnValue(0.5);
  const db = new MemoryLevel();
  const first = await connected({ store: levelStore(db) });
  await Promise.all([first.client.enqueue('t', 'old'), advance(100)]);
  await Promise.all([first.client.close({ timeoutMs: 0 }), advance(1000)]);
  const { client, link } = await connected({ store: levelStore(db) }, { sessionPresent: true });
  random.mockRestore();
  await advance(100);
  const [old] = link.take('publish');
  await link.acknowledge(old);

  await Promise.all([client.enqueue('t', 'new'), advance(100)]);

  expect(link.take('publish').map(({ packetId }) => packetId - old.packetId)).toEqual([1]);
});

test('no inherited packet id is used again at once, in whatever order the ids were given out', async () => {
  const db = new MemoryLevel();
  const first = await connected({ store: levelStore(db) });
  await first.link.cut();
  const calls = [first.client.enqueue('t', 'ordinary'), first.client.enqueue('t', 'urgent', { urgent: true })];
  await Promise.all([...calls, advance(100)]);
  await first.broker.accept({ sessionPresent: true });
  await advance(100);
  const sent = first.broker.link.take('publish');
  await Promise.all([first.client.close({ timeoutMs: 0 }), advance(1000)]);
  const { client, link } = await connected({ store: levelStore(db) }, { sessionPresent: true });
  await advance(100);
  await link.acknowledge(...link.take('publish'));

  await Promise.all([client.enqueue('t', 'new'), advance(100)]);

  expect(sent.map(({ text }) => text)).toEqual(['urgent', 'ordinary']);
  expect(link.take('publish').map(({ packetId }) => packetId)).toEqual([(sent[1].packetId % 65_535) + 1]);
});
