import { describe, expect, test } from '@jest/globals';
import { ClassicLevel } from 'classic-level';
import { MemoryLevel } from 'memory-level';
import { isDiskFull } from '../../src/store/queue/storage.js';
import * as browserEntry from '../../src/store/index.browser.js';
import * as nodeEntry from '../../src/store/index.js';
import { diskStore, indexedDbStore, levelStore } from '../../src/store/index.js';
import { IDENTITY_KEY, ledgerKey, messageKey } from '../../src/store/keys.js';
import { Kind, jsonRecord } from '../../src/store/record.js';
import { Driver, messageAt, range, seeded, storeFailed, tempFolder } from './support.js';

const binary = { valueEncoding: 'view' };

describe.each([
  ['memory-level', () => levelStore(new MemoryLevel())],
  ['a sublevel with JSON values', () => levelStore(new MemoryLevel().sublevel('mqtt', { valueEncoding: 'json' }))],
  ['classic-level', () => levelStore(new ClassicLevel(tempFolder()))],
  ['the disk', () => diskStore(tempFolder())],
])('a store on %s', (_, createStore) => {
  test('starts empty', async () => {
    const driver = await Driver.open(createStore());
    expect(driver.snapshot).toEqual({
      totals: { messages: 0, bytes: 0, lastSeq: 0 },
      flights: new Map(),
      received: new Map(),
      note: undefined,
    });
    expect(await driver.all()).toEqual([]);
  });

  test('gives back every field of a message', async () => {
    const store = createStore();
    const fields = {
      topic: 'größe/温度',
      qos: 2,
      retain: true,
      expiresAt: 1_900_000_000_000,
      transient: true,
      replace: true,
      expirySeconds: 60,
    };
    const first = await Driver.open(store);
    await first.commit({ added: [messageAt(2 ** 40, { ...fields, properties: Uint8Array.of(1, 1) })] });
    await first.close();
    const [message] = await (await Driver.open(store)).all();
    expect(message).toMatchObject({ ...fields, seq: 2 ** 40 });
    expect([...message.properties]).toEqual([1, 1]);
  });

  test('ends a read at its count, or once it has its bytes', async () => {
    const driver = await Driver.open(createStore());
    await driver.add(1, 100);
    const seqsOf = async (...limits) => (await driver.storage.read(...limits)).map(({ seq }) => seq);
    expect(await seqsOf(10, 50, Infinity)).toEqual(range(11, 60));
    expect(await seqsOf(0, Infinity, 250)).toEqual([1, 2, 3]);
    expect(await seqsOf(0, 50, 1)).toEqual([1]);
    expect(await seqsOf(100, 50, 1000)).toEqual([]);
  });

  test('agrees with a model through random commits and restarts', async () => {
    const random = seeded(1);
    const pick = (items, share) => [...items].filter(() => random() < share);
    const store = createStore();
    const model = { queued: new Set(), flights: new Map(), received: new Map(), note: undefined };
    const update = (map, changes) => changes.forEach((value, key) => (value ? map.set(key, value) : map.delete(key)));
    let driver = await Driver.open(store);
    for (let step = 1; step <= 120; step++) {
      const added = pick(range(step * 400, step * 400 + 19), 0.7).map((seq) => messageAt(seq));
      for (const { seq } of added) model.queued.add(seq);
      const flightOf = (seq) => (random() < 0.8 ? { packetId: seq, released: random() < 0.5 } : undefined);
      const flights = new Map(pick(model.queued, 0.1).map((seq) => [seq, flightOf(seq)]));
      const removed = new Set([...pick(model.queued, 0.1), step * 400 + 99]);
      const received = new Map(pick(range(1, 9), 0.2).map((id) => [id, random() < 0.6 ? 2 ** 53 - step : undefined]));
      const note =
        random() < 0.1
          ? { broker: `mqtt://${step}`, abandoned: [[step, 'mqtt://old']], refusals: [[step + 0.5, 2]] }
          : undefined;
      await driver.commit({ added, flights, removed, received, note });

      update(model.flights, flights);
      update(model.received, received);
      for (const seq of removed) for (const kept of [model.queued, model.flights]) kept.delete(seq);
      model.note = note ?? model.note;
      if (step % 15 !== 0) continue;
      const { totals } = driver;
      await driver.close();
      driver = await Driver.open(store);
      expect(driver.snapshot).toEqual({ totals, flights: model.flights, received: model.received, note: model.note });
      expect(await driver.seqs()).toEqual([...model.queued]);
      expect(driver.problems).toEqual([]);
    }
  });

  test('refuses a second client while it is open, and goes on serving the first', async () => {
    const store = createStore();
    const first = await Driver.open(store);
    await expect(Driver.open(store)).rejects.toMatchObject(storeFailed(/in use by another client/));
    await first.add(1, 3);
    expect(await first.seqs()).toEqual([1, 2, 3]);
  });

  test('refuses another client id, naming both, and then opens for its own', async () => {
    const store = createStore();
    await (await Driver.open(store, 'pump-1')).close();
    await expect(Driver.open(store, 'pump-2')).rejects.toMatchObject(storeFailed(/client id "pump-1", not "pump-2"/));
    expect((await Driver.open(store, 'pump-1')).problems).toEqual([]);
  });

  test('rejects calls once it is closed', async () => {
    const driver = await Driver.open(createStore());
    await driver.close();
    await expect(driver.add(1, 1)).rejects.toMatchObject(storeFailed(/is not open/));
  });
});

describe('a store on a given database', () => {
  async function filled(count, groupSize) {
    const db = new MemoryLevel();
    const driver = await Driver.open(levelStore(db));
    await driver.add(1, count, groupSize);
    await driver.close();
    await db.open();
    return db;
  }

  /** Counts the rows that reads ask the database to walk over, and the bytes that writes hand it. */
  function metered(db) {
    const meter = { ranges: [], writtenBytes: 0 };
    const iterator = db.iterator.bind(db);
    db.iterator = (options) => (meter.ranges.push([options.gte, options.lte]), iterator(options));
    db.on('write', (operations) => operations.forEach(({ value }) => (meter.writtenBytes += value?.length ?? 0)));
    return meter;
  }

  test('opens without reading the queue, and reads without entering deleted ranges', async () => {
    const db = await filled(3000);
    const meter = metered(db);
    const driver = await Driver.open(levelStore(db));
    expect(meter.ranges.filter(([first]) => first < ledgerKey(0))).toEqual([]);

    await driver.remove([...range(1, 1000), ...range(1003, 2998)]);
    meter.ranges.length = 0;
    expect(await driver.seqs()).toEqual([1001, 1002, 2999, 3000]);
    expect(meter.ranges).toEqual([[1001, 1002].map(messageKey), [2999, 3000].map(messageKey)]);
  });

  test('writes about what a commit changes, however many holes the queue has', async () => {
    const db = await filled(10_000);
    const driver = await Driver.open(levelStore(db));
    await driver.remove(range(1, 5000).map((n) => 2 * n));
    const meter = metered(db);
    for (const n of range(1, 500)) await driver.remove([2 * n - 1]);
    expect(meter.writtenBytes / 500).toBeLessThan(1000);
  });

  test('leaves no key behind but its own three once the queue is empty', async () => {
    const db = await filled(100, 1);
    const driver = await Driver.open(levelStore(db));
    await driver.remove(range(1, 100));
    await driver.close();
    await db.open();
    expect(await db.keys().all()).toEqual([ledgerKey(0), ledgerKey(1), IDENTITY_KEY]);
  });

  test('refuses a database that holds other data, and leaves it open and unchanged', async () => {
    const db = new MemoryLevel();
    await db.batch(['state!0000000000000001', 'store', 'user:1'].map((key) => ({ type: 'put', key, value: 'Ada' })));
    await expect(Driver.open(levelStore(db))).rejects.toMatchObject(storeFailed(/holds other data/));
    expect(await db.values().all()).toEqual(['Ada', 'Ada', 'Ada']);
  });

  test('refuses a newer format', async () => {
    const db = await filled(3);
    await db.put(IDENTITY_KEY, jsonRecord(Kind.identity, 1, { format: 3 }), binary);
    const before = await db.iterator().all();
    await expect(Driver.open(levelStore(db))).rejects.toMatchObject(storeFailed(/format 3, which is newer/));
    expect(await db.iterator().all()).toEqual(before);
  });

  test('refuses a second store on the same database', async () => {
    const db = new MemoryLevel();
    await Driver.open(levelStore(db));
    await expect(Driver.open(levelStore(db))).rejects.toMatchObject(storeFailed(/in use by another client/));
  });

  test('reports messages that are missing or garbled, once, and reads the others', async () => {
    const db = await filled(50);
    await db.del(messageKey(1));
    await db.del(messageKey(50));
    await db.put(messageKey(20), 'junk');
    await db.put(messageKey(30), await db.get(messageKey(31), binary), binary);
    const driver = await Driver.open(levelStore(db));
    const intact = range(2, 49).filter((seq) => seq !== 20 && seq !== 30);
    expect(await driver.seqs()).toEqual(intact);
    expect(await driver.seqs()).toEqual(intact);
    expect(driver.problems).toEqual([expect.stringMatching(/4 messages lost/)]);
  });

  test.each([
    ['its client id', [IDENTITY_KEY]],
    ['all its state', [ledgerKey(0), ledgerKey(1)]],
    ['both', [IDENTITY_KEY, ledgerKey(0), ledgerKey(1)]],
  ])('counts its messages again after losing %s', async (_, keys) => {
    const db = await filled(50, 10);
    for (const key of keys) await db.del(key);
    const driver = await Driver.open(levelStore(db));
    expect(driver.snapshot.totals).toEqual({ messages: 50, bytes: 50 * 101, lastSeq: 50 });
    expect(await driver.seqs()).toEqual(range(1, 50));
    expect(driver.problems).toEqual([expect.stringMatching(/is damaged .*no message is known to be lost/)]);
    await driver.close();
    expect((await Driver.open(levelStore(db))).problems).toEqual([]);
  });

  test('gives a packet id to the later message when the commit that freed it is lost', async () => {
    const db = await filled(1000);
    const driver = await Driver.open(levelStore(db));
    await driver.remove(range(50, 500).map((n) => 2 * n));
    await driver.close();
    const next = await Driver.open(levelStore(db));
    const flight = { packetId: 5, released: false };
    await next.commit({ flights: new Map([[1, flight]]) });
    await next.commit({ flights: new Map([[1, undefined]]) });
    await next.commit({ flights: new Map([[2, flight]]) });

    const crashed = new MemoryLevel(binary);
    for (const [key, value] of await db.iterator(binary).all()) if (key !== ledgerKey(3)) await crashed.put(key, value);
    const after = await Driver.open(levelStore(crashed));
    expect(after.snapshot.flights).toEqual(new Map([[2, flight]]));
    expect(after.problems).toEqual([expect.stringMatching(/records of its state are missing/)]);
  });

  test.each(['before', 'after'])('forgets a commit that failed %s reaching the database, and goes on', async (when) => {
    const db = await filled(3);
    const driver = await Driver.open(levelStore(db));
    const batch = db.batch.bind(db);
    db.batch = async (...args) => {
      if (when === 'after') await batch(...args);
      throw new Error('No space left on device');
    };
    await expect(driver.add(4, 5)).rejects.toMatchObject(storeFailed(/could not be written: No space left/));
    expect(await driver.seqs()).toEqual([1, 2, 3]);

    db.batch = batch;
    await driver.add(6, 6);
    expect(await db.keys({ lt: ledgerKey(0) }).all()).toEqual([1, 2, 3, 6].map(messageKey));
    await driver.close();
    const next = await Driver.open(levelStore(db));
    expect([await next.seqs(), next.problems]).toEqual([[1, 2, 3, 6], []]);
  });
});

describe('the entry', () => {
  const invalid = (message) =>
    expect.objectContaining({ code: 'invalid-argument', message: expect.stringMatching(message) });

  test.each([undefined, '', ' ', 'a\0b', 7, {}, new URL('https://example.com')])('refuses the folder %p', (folder) => {
    expect(() => diskStore(folder)).toThrow(invalid(/diskStore needs the path/));
  });

  test.each([undefined, null, './queue', {}, new Map()])('refuses the database %p', (db) => {
    expect(() => levelStore(db)).toThrow(invalid(/needs an abstract-level database/));
  });

  test('says what to use in place of a store of the other platform', async () => {
    expect(() => indexedDbStore('')).toThrow(invalid(/needs a name/));
    expect(() => indexedDbStore('outbox')).toThrow(invalid(/in Node, use diskStore/));
    expect(() => browserEntry.diskStore()).toThrow(invalid(/in a browser, use indexedDbStore/));
    await expect(browserEntry.inspectStore()).rejects.toEqual(invalid(/does not work in a browser/));
  });

  test('has the same names in browsers', () => {
    expect(Object.keys(browserEntry).sort()).toEqual(Object.keys(nodeEntry).sort());
  });
});

test.each([
  [true, new DOMException('The quota has been exceeded.', 'QuotaExceededError')],
  [true, new Error('IO error: 000003.log: No space left on device')],
  [false, new Error('IO error: 000003.log: Input/output error')],
])('a failed write is a full disk: %s for %s', async (expected, cause) => {
  const db = new MemoryLevel();
  const driver = await Driver.open(levelStore(db));
  db.batch = () => Promise.reject(new Error('the batch failed', { cause }));
  const error = await driver.add(1, 1).catch((thrown) => thrown);
  expect([error.code, isDiskFull(error)]).toEqual(['store-failed', expected]);
});
