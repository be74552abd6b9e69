/** One suite for every kind of queue. With a store, 10,000 messages are more than the client keeps in memory. */
import { describe, expect, jest, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { storageOf } from '../../src/store/queue/store.js';
import { diskStore, levelStore } from '../../src/store/index.js';
import { advance, settle, track, useVirtualTime } from '../support/scripted-broker.js';
import { Run, until } from './client-support.js';
import { range, tempFolder } from './support.js';

useVirtualTime();
jest.setTimeout(120_000);

const MANY = 10_000;
const STORES = [
  ['memory-level', () => levelStore(new MemoryLevel())],
  ['the disk', () => diskStore(tempFolder())],
];

function texts(first, last) {
  return range(first, last).map(String);
}

describe.each([['memory alone', () => undefined], ...STORES])('a queue in %s', (_, createStore) => {
  const start = (queue = {}) => Run.start({ store: createStore(), queue });

  test('keeps the order of calls of any kind and QoS, also of those made while it drains', async () => {
    const run = await start();
    const call = (n) => run.client[n % 7 === 0 ? 'publish' : 'enqueue']('t', String(n), { qos: n % 3 });
    const calls = range(1, MANY).map(call);
    await calls.at(-1);
    await run.goOnline();
    calls.push(...range(MANY + 1, MANY + 500).map(call));
    await Promise.all(calls);
    await run.client.flush();
    expect(run.texts).toEqual(texts(1, MANY + 500));
    expect([run.errors, run.dropped]).toEqual([[], []]);
  });

  test('counts all its messages and bytes', async () => {
    const run = await start();
    await run.enqueue(Array(MANY).fill('1234'));
    expect(run.client.stats()).toMatchObject({ queued: MANY, queuedBytes: MANY * 5, inflight: 0, published: 0 });
    await run.drain();
    expect(run.client.stats()).toMatchObject({ queued: 0, queuedBytes: 0, inflight: 0, published: MANY, dropped: 0 });
  });

  test('makes a call wait for room', async () => {
    const run = await start({ maxMessages: MANY });
    await run.enqueue(texts(1, MANY));
    const waiting = track(run.enqueue(['last']));
    const link = await run.goOnline({ acknowledging: false, receiveMaximum: 1 });
    await until(() => run.sent.length === 1);
    expect(waiting.state).toBe('pending');
    await link.acknowledge(run.sent[0]);
    await until(() => waiting.state !== 'pending');
    expect(waiting.state).toBe('resolved');
  });

  test('rejects the call that would pass its bytes', async () => {
    const run = await start({ maxBytes: MANY * 5, whenFull: 'reject' });
    await run.enqueue(Array(MANY).fill('1234'));
    await expect(run.enqueue(['x'])).rejects.toMatchObject({ code: 'queue-full', delivery: 'not-sent' });
    expect(await run.drain()).toHaveLength(MANY);
  });

  test('drops the oldest messages, and reports each with its payload', async () => {
    const run = await start({ maxMessages: 6000, whenFull: 'drop-oldest' });
    await run.enqueue(texts(1, 6000));
    await run.enqueue(texts(6001, 15_000));
    expect(run.dropped).toEqual(texts(1, 9000).map((text) => [text, 'queue-full']));
    expect(await run.drain()).toEqual(texts(9001, 15_000));
  });

  test('never sends what has expired, and sends the rest with the time that is left', async () => {
    const run = await Run.start({ store: createStore(), connectTimeoutMs: 600_000 });
    await Promise.all(range(1, MANY).map((n) => run.enqueue([n], { messageExpirySeconds: n % 2 ? 5 : 100 })));
    await advance(30_000);
    expect(await run.drain()).toEqual(texts(1, MANY).filter((text) => text % 2 === 0));
    expect(new Set(run.sent.map(({ properties }) => properties.messageExpiryInterval))).toEqual(new Set([70]));
    expect(run.dropped.toSorted(([a], [b]) => a - b)).toEqual(
      range(1, MANY / 2).map((n) => [`${2 * n - 1}`, 'expired']),
    );
  });

  test('rejects a publish at the far end of the queue when it expires', async () => {
    const run = await start();
    await run.enqueue(texts(1, MANY));
    const expiring = track(run.client.publish('t', 'stale', { messageExpirySeconds: 2 }));
    await run.enqueue(['last']);
    await advance(2000);
    expect(expiring.error).toMatchObject({ code: 'expired', delivery: 'not-sent' });
    expect(await run.drain()).toEqual([...texts(1, MANY), 'last']);
  });

  test('never sends what was aborted, wherever it stood', async () => {
    const run = await start();
    const controller = new AbortController();
    const calls = range(1, MANY).map((n) =>
      run.client.publish('t', `${n}`, n % 2 ? { signal: controller.signal } : {}),
    );
    await run.enqueue(['last']);
    controller.abort();
    expect(run.client.stats()).toMatchObject({ queued: MANY / 2 + 1 });
    expect(await run.drain()).toEqual([...texts(1, MANY).filter((text) => text % 2 === 0), 'last']);
    const outcomes = (await Promise.allSettled(calls)).map(({ reason }) => `${reason?.code} ${reason?.delivery}`);
    expect(outcomes).toEqual(range(1, MANY).map((n) => (n % 2 ? 'aborted not-sent' : 'undefined undefined')));
  });

  test('flushes what came before the call, and does not wait for what came after', async () => {
    const run = await start();
    await run.enqueue(texts(1, MANY));
    const flushed = track(run.client.flush());
    await run.enqueue(['later']);
    const link = await run.goOnline({ acknowledging: false });
    link.onPacket = (packet) => Number(packet.text) < MANY && link.write({ type: 'puback', packetId: packet.packetId });
    await link.acknowledge(...run.sent.filter(({ text }) => Number(text) < MANY));
    await until(() => run.sent.length === MANY + 1);
    await settle();
    expect(flushed.state).toBe('pending');
    await link.acknowledge(run.sent[MANY - 1]);
    expect(flushed.state).toBe('resolved');
  });
});

describe.each(STORES)('across a restart, a queue in %s', (_, createStore) => {
  /** Runs `fill` in a client that never connects, and returns the store. */
  async function leftBy(fill, options = {}) {
    const store = createStore();
    const run = await Run.start({ store, ...options });
    await fill(run);
    await run.stop();
    return store;
  }

  test('goes out before calls that were made while it was opening', async () => {
    const store = await leftBy((run) => run.enqueue(texts(1, MANY)));
    const run = new Run({ store });
    await run.enqueue(['new']);
    expect(run.client.stats()).toMatchObject({ queued: MANY + 1 });
    expect(await run.drain()).toEqual([...texts(1, MANY), 'new']);
    await run.stop();
    expect((await Run.start({ store })).client.stats()).toMatchObject({ queued: 0, queuedBytes: 0 });
  });

  test('is what an early flush waits for', async () => {
    const run = new Run({ store: await leftBy((run) => run.enqueue(texts(1, MANY))) });
    const flushed = run.client.flush().then(() => run.texts.length);
    await until(() => run.broker.link);
    await run.goOnline();
    expect(await flushed).toBe(MANY);
  });

  test('keeps every option of a message', async () => {
    const options = { qos: 2, retain: true, contentType: 'text/plain', utf8: true, responseTopic: 'r' };
    const more = { correlationData: 'c', userProperties: { a: ['1', '2'] } };
    const run = await Run.start({
      store: await leftBy(({ client }) => client.enqueue('größe', 'x', { ...options, ...more })),
    });
    await run.drain();
    const direct = await Run.start({});
    await direct.client.enqueue('größe', 'x', { ...options, ...more });
    await direct.drain();
    expect(run.sent).toEqual([{ ...direct.sent[0], packetId: expect.any(Number) }]);
    expect(run.sent[0]).toMatchObject({
      topic: 'größe',
      qos: 2,
      retain: true,
      properties: { contentType: 'text/plain' },
    });
  });

  test('counts against the bounds of the next client', async () => {
    const store = await leftBy((run) => run.enqueue(texts(1, MANY)));
    const strict = await Run.start({ store, queue: { maxMessages: MANY, whenFull: 'reject' } });
    await expect(strict.enqueue(['x'])).rejects.toMatchObject({ code: 'queue-full' });
    await strict.stop();

    const smaller = await Run.start({ store, queue: { maxMessages: 3000, whenFull: 'drop-oldest' } });
    await smaller.enqueue(['new']);
    expect(smaller.dropped).toHaveLength(7001);
    await smaller.stop();
    expect(await (await Run.start({ store })).drain()).toEqual([...texts(7002, MANY), 'new']);
  });

  test('expires by the wall clock', async () => {
    const store = await leftBy(async (run) => {
      await run.enqueue(texts(1, MANY), { messageExpirySeconds: 60 });
      await run.enqueue(['fresh'], { messageExpirySeconds: 7200 });
    });
    jest.setSystemTime(Date.now() + 3600_000);
    const run = await Run.start({ store });
    expect(await run.drain()).toEqual(['fresh']);
    expect(run.sent[0].properties.messageExpiryInterval).toBe(3600);
    expect(run.dropped).toEqual(texts(1, MANY).map((text) => [text, 'expired']));
  });

  test("holds a publish that close() rejected as 'stored', and not one that was aborted", async () => {
    const controller = new AbortController();
    let pending;
    const store = await leftBy(async ({ client }) => {
      pending = [client.publish('t', 'kept'), client.publish('t', 'aborted', { signal: controller.signal })].map(track);
      await client.enqueue('t', 'enqueued');
      controller.abort();
      pending.push(track(client.publish('t', 'not yet synced')));
    });
    expect(pending.map(({ error }) => [error.code, error.delivery])).toEqual([
      ['closed', 'stored'],
      ['aborted', 'not-sent'],
      ['closed', 'stored'],
    ]);
    expect(await (await Run.start({ store })).drain()).toEqual(['kept', 'enqueued', 'not yet synced']);
  });

  test('holds no request', async () => {
    let request;
    const store = await leftBy(async (run) => {
      request = track(run.client.request('t', 'question'));
      await run.enqueue(['reading']);
    });
    expect(request.error).toMatchObject({ code: 'closed', delivery: 'not-sent' });
    expect(await (await Run.start({ store })).drain()).toEqual(['reading']);
  });

  describe('with messages in flight', () => {
    /** Leaves 'released' past PUBREC, 'two' and 'one' unanswered, and 'unsent' outside the window. */
    async function interrupted() {
      const store = createStore();
      const run = await Run.start({ store });
      await Promise.all([run.enqueue(['released', 'two'], { qos: 2 }), run.enqueue(['one', 'unsent'])]);
      const link = await run.goOnline({ acknowledging: false, receiveMaximum: 3 });
      await until(() => run.sent.length === 3);
      await link.acknowledge(run.sent[0]);
      await until(() => link.packets.some(({ type }) => type === 'pubrel'));
      await run.stop();
      return { store, ids: run.sent.map(({ packetId }) => packetId) };
    }

    test('takes each exchange up where it stopped, under the same packet id', async () => {
      const { store, ids } = await interrupted();
      const run = await Run.start({ store });
      await run.drain({ sessionPresent: true });
      expect(run.broker.link.packets.slice(1, 4)).toMatchObject([
        { type: 'pubrel', packetId: ids[0] },
        { type: 'publish', packetId: ids[1], text: 'two', dup: true },
        { type: 'publish', packetId: ids[2], text: 'one', dup: true },
      ]);
      expect(run.texts).toEqual(['two', 'one', 'unsent']);
    });

    test.each([
      ['the session has expired', false],
      ['the client asks for a clean start', true],
    ])('sends them as new when %s', async (_, cleanStart) => {
      const run = await Run.start({ store: (await interrupted()).store, cleanStart });
      expect(await run.drain({ sessionPresent: false })).toEqual(['released', 'two', 'one', 'unsent']);
      expect(run.sent.map(({ dup }) => dup)).toEqual([false, false, false, false]);
      expect(run.broker.link.connect.cleanStart).toBe(cleanStart);
    });
  });
});

test('a queue whose store takes no new messages drains under a producer that never pauses', async () => {
  const store = levelStore(new MemoryLevel());
  const run = await Run.start({ store });
  await run.enqueue(texts(1, 50), { qos: 2 });
  const storage = storageOf(store);
  const commit = storage.commit.bind(storage);
  const storedTotals = [];
  storage.commit = async (changes) => {
    if (changes.added.length > 0) throw new Error('No space left on device');
    storedTotals.push(changes.totals);
    return commit(changes);
  };

  const flushed = track(run.client.flush());
  const online = run.goOnline({ receiveMaximum: 10 });
  for (let tries = 0; tries < 1000 && flushed.state === 'pending'; tries++) {
    await expect(run.enqueue(['refused'])).rejects.toMatchObject({ code: 'store-failed', delivery: 'not-sent' });
  }
  await online;
  expect([flushed.state, run.texts]).toEqual(['resolved', texts(1, 50)]);
  expect(storedTotals[0]).toMatchObject({ messages: 50, bytes: 9 * 2 + 41 * 3 });
});
