/** The queue in a store, on a machine with a wrong clock, a small disk and flash that wears. */
import { describe, expect, jest, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { MqttError } from '../../../src/index.js';
import { DISK_FULL } from '../../../src/store/queue/storage.js';
import { storageOf, storeOf } from '../../../src/store/queue/store.js';
import { levelStore } from '../../../src/store/index.js';
import { range } from '../../connection/script.js';
import { advance, connected, track, useVirtualTime } from '../../support/scripted-broker.js';
import { enqueueAll, flushed, judging, losses, named, offline } from './support.js';

useVirtualTime();

const TODAY = Date.UTC(2026, 5, 1);
const YEAR_MS = 365 * 86_400_000;
const expiring = { messageExpirySeconds: 600 };
const announced = (broker) => [...new Set(broker.seen.map(({ properties }) => properties.messageExpiryInterval))];
const diskFull = () => Object.assign(new MqttError('store-failed', 'the disk is full'), { [DISK_FULL]: true });

/** A store whose commits `check` may refuse. */
function watched(db, check) {
  const storage = storageOf(levelStore(db));
  const commit = async (changes) => (check(changes), storage.commit(changes));
  return storeOf({
    open: storage.open.bind(storage),
    read: storage.read.bind(storage),
    close: () => storage.close(),
    commit,
  });
}

describe('an expiry', () => {
  async function leftAt(wallMs) {
    const db = new MemoryLevel();
    jest.setSystemTime(wallMs);
    const { client } = offline({ store: levelStore(db) });
    await enqueueAll(client, ['a'], 3, expiring);
    await client.close({ timeoutMs: 0 });
    return levelStore(db);
  }

  test.each([
    ['from 1970', 60_000],
    ['from years ahead', TODAY + 10 * YEAR_MS],
  ])('keeps its true age in memory and on disk when the clock steps %s', async (_, bootMs) => {
    jest.setSystemTime(bootMs);
    const { broker, client, goOnline } = offline({ store: levelStore(new MemoryLevel()) });
    await enqueueAll(client, ['a'], 5000, expiring);
    await advance(100_000);
    jest.setSystemTime(TODAY);
    await enqueueAll(client, ['b'], 10, expiring);
    await advance(100_000);
    await goOnline();
    await flushed(client);
    expect([broker.taken.length, losses(broker), announced(broker)]).toEqual([5010, [], [400, 500]]);
  });

  test.each([
    ['the same good clock', TODAY, TODAY + 100_000, 500],
    ['a stamp from 1970', 60_000, TODAY, 600],
    ['a clock that says 1970', TODAY, 60_000, 600],
    ['a stamp from years ahead', TODAY + 10 * YEAR_MS, TODAY, 600],
  ])('of an earlier process, with %s, is announced as no more than was asked', async (_, thenMs, nowMs, seconds) => {
    const store = await leftAt(thenMs);
    jest.setSystemTime(nowMs);
    const { broker, goOnline } = offline({ store });
    await advance(10);
    await goOnline();
    expect([broker.taken, announced(broker)]).toEqual([named('a', 0, 3), [seconds]]);
  });

  test.each([
    ['delivers what is fresh', TODAY + 1_000, 0],
    ['drops what is stale', TODAY + 700_000, 3],
  ])('of an earlier process is judged only once a broker is reached, and then %s', async (_, trueMs, dropped) => {
    const store = await leftAt(TODAY);
    jest.setSystemTime(TODAY + 10 * YEAR_MS);
    const { broker, goOnline } = offline({ store });
    await advance(60_000);
    expect(losses(broker)).toEqual([]);
    jest.setSystemTime(trueMs);
    await goOnline();
    expect([broker.taken.length, losses(broker).length]).toEqual([3 - dropped, dropped]);
  });
});

describe('a full disk', () => {
  const withRoomFor = (messages) =>
    watched(new MemoryLevel(), ({ added, totals }) => {
      if (added.length > 0 && totals.messages > messages) throw diskFull();
    });
  const fill = (client, from, to) =>
    Promise.all(range(to - from).map((n) => client.enqueue('a', String(10_000 + from + n))));

  test.each([1, 5000])("with 'drop-oldest' gives up the oldest for %i new ones at once", async (count) => {
    const { broker, client, goOnline } = offline({ store: withRoomFor(6000), queue: { whenFull: 'drop-oldest' } });
    await fill(client, 0, 6000);
    await fill(client, 6000, 6000 + count);
    await goOnline();
    await flushed(client);
    expect(broker.taken).toEqual(range(6000).map((n) => String(10_000 + count + n)));
    expect(losses(broker)).toEqual(range(count).map((n) => `${10_000 + n} queue-full`));
  });

  test("with 'drop-oldest' gives up nothing if that would not make room", async () => {
    let isFull = false;
    const store = watched(new MemoryLevel(), ({ added }) => {
      if (isFull && added.length > 0) throw diskFull();
    });
    const { broker, client, goOnline } = offline({ store, queue: { whenFull: 'drop-oldest' } });
    await enqueueAll(client, ['a'], 5);
    isFull = true;
    await expect(client.enqueue('b', 'b0')).rejects.toMatchObject({ code: 'store-failed' });
    await goOnline();
    await flushed(client);
    expect([broker.taken, losses(broker)]).toEqual([named('a', 0, 5), []]);
  });

  test("with 'drop-oldest' reports what a write that failed may have removed", async () => {
    let isFull = false;
    const store = watched(new MemoryLevel(), ({ added, removed }) => {
      if (isFull && added.length > 0) throw removed.size > 0 ? new Error('sync failed') : diskFull();
    });
    const { broker, client } = offline({ store, queue: { whenFull: 'drop-oldest' } });
    await enqueueAll(client, ['a'], 5);
    isFull = true;
    await expect(client.enqueue('b', 'b0')).rejects.toMatchObject({ code: 'store-failed' });
    await advance(10);
    expect(losses(broker)).toContain('a0 queue-full');
  });

  test('that refuses a replace message keeps the stored one that it was to replace', async () => {
    let isFull = false;
    const store = watched(new MemoryLevel(), ({ added }) => {
      if (isFull && added.length > 0) throw diskFull();
    });
    const { broker, client, goOnline } = offline({ store });
    await client.enqueue('s', 'old', { replace: true });
    isFull = true;
    await expect(client.enqueue('s', 'new', { replace: true })).rejects.toMatchObject({ code: 'store-failed' });
    await goOnline();
    await flushed(client);
    expect([broker.taken, losses(broker)]).toEqual([['old'], []]);
  });

  test('on which the store waits to open does not hold up close()', async () => {
    let giveUp;
    const open = (_, onDamage) => new Promise((_, reject) => (onDamage('the disk is full'), (giveUp = reject)));
    const { client } = offline({ store: storeOf({ open, close: async () => giveUp(diskFull()) }) });
    const call = track(client.enqueue('a', 'a0'));
    const closing = track(client.close({ timeoutMs: 0 }));
    await advance(1_000);
    expect([closing.state, call.error]).toMatchObject(['resolved', { delivery: 'not-sent' }]);
  });
});

test.each([
  [0, 1_000, 1],
  [1, 1_000, 1],
  [1, 60_000, 2],
])(
  'a trickle at QoS %i, every %i ms, takes %i sync(s) for each message, and leaves nothing behind',
  async (qos, gapMs, syncs) => {
    const commits = [];
    const client = judging().client({
      store: watched(new MemoryLevel(), ({ totals }) => commits.push(totals.messages)),
    });
    await advance(100);
    commits.length = 0;
    for (const n of range(20)) {
      await client.enqueue('a', `a${n}`, { qos });
      await advance(gapMs);
    }
    expect(commits).toHaveLength(20 * syncs);
    await advance(2_000);
    expect(commits.at(-1)).toBe(0);
  },
);

test('flush() waits for the oldest message while a full disk is asked to take a new one in its place', async () => {
  const db = new MemoryLevel();
  const { client, link } = await connected({ store: levelStore(db), queue: { whenFull: 'drop-oldest' } });
  await link.cut();
  await Promise.all([client.enqueue('t', 'old'), advance(10)]);
  const flushing = track(client.flush());
  const batch = db.batch.bind(db);
  const full = Object.assign(new Error('no space left on device'), { code: 'ENOSPC' });
  const answers = [() => Promise.reject(full), () => new Promise((resolve, reject) => setTimeout(reject, 20, full))];
  db.batch = (...values) => (answers.shift() ?? batch)(...values);

  void client.enqueue('t', 'new');
  await advance(5);
  const later = track(client.flush());
  await advance(50);

  expect([answers.length, flushing.state, later.state]).toEqual([0, 'pending', 'pending']);
});

test('a message that gives way to a full disk and to a full queue at once is reported once', async () => {
  const db = new MemoryLevel();
  const queue = { whenFull: 'drop-oldest', maxMessages: 5 };
  // Only two of these stay in memory, so later calls wait for the third to be read.
  const large = (text) => Buffer.alloc(5_000_000, text);
  const { broker, client, link } = await connected({ store: levelStore(db), queue });
  await link.cut();
  await Promise.all([...['a', 'b', 'x'].map((text) => client.enqueue('t', large(text))), advance(10)]);
  const batch = db.batch.bind(db);
  const full = Object.assign(new Error('no space left on device'), { code: 'ENOSPC' });
  const slowly = (...values) => new Promise((resolve) => setTimeout(resolve, 20)).then(() => batch(...values));
  const answers = [() => Promise.reject(full), slowly];
  db.batch = (...values) => (answers.shift() ?? batch)(...values);

  for (const text of ['c', 'd']) track(client.enqueue('t', large(text)));
  await advance(5);
  for (const text of ['e', 'f', 'g', 'h']) track(client.enqueue('t', text));
  await advance(50);

  const dropped = broker.heard('dropped').map(({ payload }) => String.fromCharCode(payload[0]));
  expect(dropped.filter((text) => text <= 'b')).toEqual(['a', 'b']);
});
