/** A broker may pass on a QoS 2 message only at its PUBREL, so a newer value at a lower QoS could overtake it. */
import { expect, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../../src/store/index.js';
import { acknowledgeRest, texts } from '../../connection/script.js';
import { advance, connected, track, useVirtualTime } from '../../support/scripted-broker.js';
import { describeEachQueue } from './support.js';

useVirtualTime();

/** A client whose `old` is on its way at QoS 2, and has been replaced by `new`. */
async function replacing(options, qos = 1) {
  const setup = await connected(options);
  const calls = [];
  for (const [text, itsQos] of Object.entries({ old: 2, new: qos })) {
    calls.push(track(setup.client.publish('level', text, { qos: itsQos, replace: true })));
    await advance(10);
  }
  return { ...setup, calls };
}

/** Answers the rest, and returns the values in the order in which such a broker passes on those of these links. */
async function passedOn(...links) {
  for (let round = 0; round < 5; round++) {
    await advance(10);
    await acknowledgeRest(links.at(-1));
  }
  const unreleased = new Map();
  const values = [];
  for (const { type, qos, packetId, text } of links.flatMap(({ packets }) => packets)) {
    if (type === 'publish' && qos < 2) values.push(text);
    if (type === 'publish' && qos === 2) unreleased.set(packetId, text);
    if (type !== 'pubrel' || !unreleased.has(packetId)) continue;
    values.push(unreleased.get(packetId));
    unreleased.delete(packetId);
  }
  return values;
}

describeEachQueue('a value that replaces one which is on its way at QoS 2', (kept) => {
  test.each([
    [1, 5],
    [0, 5],
    [2, 5],
    [1, 4],
  ])('is passed on last at QoS %i, with protocolVersion %i', async (qos, protocolVersion) => {
    const { link, calls } = await replacing({ ...kept(), protocolVersion, queue: { maxInflight: 10 } }, qos);

    expect(await passedOn(link)).toEqual(['old', 'new']);
    expect(calls.map(({ state }) => state)).toEqual(['resolved', 'resolved']);
  });

  test('waits for the PUBREL, and not for the PUBCOMP', async () => {
    const { link } = await replacing(kept());
    const before = link.take('publish');

    await link.acknowledge(before[0]);
    await advance(10);

    expect(texts(before)).toEqual(['old']);
    expect(link.take().map(({ type, text }) => text ?? type)).toEqual(['pubrel', 'new']);
  });

  test('leaves when the older one is refused', async () => {
    const { link, calls } = await replacing(kept());

    await link.send({ type: 'pubrec', packetId: link.packets[1].packetId, reasonCode: 0x99 });
    await advance(10);
    await link.acknowledge(...link.packets.filter(({ text }) => text === 'new'));
    await advance(10);

    expect(calls[1].state).toBe('resolved');
  });

  test.each([true, false])('is passed on last after a reconnect, with sessionPresent %s', async (sessionPresent) => {
    const { broker, link } = await replacing(kept());

    const next = await broker.reconnect({ sessionPresent });

    expect((await passedOn(link, next)).at(-1)).toBe('new');
  });

  test('is not followed by the older one, when the session is lost before its PUBCOMP', async () => {
    const { broker, client, link } = await replacing(kept());
    await link.acknowledge(link.packets[1]);
    await advance(10);
    await link.acknowledge(...link.packets.filter(({ text }) => text === 'new'));

    const next = await broker.reconnect({ sessionPresent: false });

    expect([(await passedOn(link, next)).at(-1), client.stats().queued]).toEqual(['new', 0]);
  });
});

test('a value that replaces one at QoS 2 is passed on last by the next process too', async () => {
  const db = new MemoryLevel();
  const first = await replacing({ store: levelStore(db) });
  await Promise.all([first.client.close({ timeoutMs: 0 }), advance(1000)]);

  const { link } = await connected({ store: levelStore(db) }, { sessionPresent: true });

  expect((await passedOn(first.link, link)).at(-1)).toBe('new');
});

test('a value at QoS 2 waits for an older one at QoS 1, which a resend would put behind it', async () => {
  const { client, link } = await connected();
  for (const qos of [1, 2]) {
    void client.publish('level', `at ${qos}`, { qos, replace: true });
    await advance(10);
  }
  const packets = link.take();
  expect(texts(packets)).toEqual(['at 1']);
  await link.acknowledge(...packets);
  expect(texts(link.take())).toEqual(['at 2']);
});

test.each([1, 2])('a value waits for an older one at the same QoS %i, whose answer may be lost', async (qos) => {
  const { client, link } = await connected();
  for (const text of ['old', 'new']) {
    void client.publish('level', text, { qos, replace: true });
    await advance(10);
  }
  const packets = link.take();
  expect(texts(packets)).toEqual(['old']);
  await link.acknowledge(...packets);
  expect(texts(link.take('publish'))).toEqual(['new']);
});

test('after a crash, a value at QoS 1 is not resent ahead of a newer one that the broker may have at QoS 2', async () => {
  const [db, atCrash] = [new MemoryLevel(), new MemoryLevel()];
  const { client } = await connected({ store: levelStore(db) });
  for (const qos of [1, 2]) {
    void client.enqueue('level', `at ${qos}`, { qos, replace: true });
    await advance(10);
  }
  const bytes = { keyEncoding: 'view', valueEncoding: 'view' };
  for (const [key, value] of await db.iterator(bytes).all()) await atCrash.put(key, value, bytes);
  const { link } = await connected({ store: levelStore(atCrash) }, { sessionPresent: true });
  await advance(10);
  expect(texts(link.take('publish'))).toEqual(['at 2']);
});

test('a value that gave way when the session was lost does not come back after a crash', async () => {
  const [db, atCrash] = [new MemoryLevel(), new MemoryLevel()];
  const { broker, client } = await connected({ store: levelStore(db) });
  void client.enqueue('level', 'old', { replace: true });
  await advance(10);
  await broker.link.cut();
  void client.enqueue('level', 'new', { replace: true });
  await advance(10);
  await broker.accept({ sessionPresent: false });
  await advance(1);
  const bytes = { keyEncoding: 'view', valueEncoding: 'view' };
  for (const [key, value] of await db.iterator(bytes).all()) await atCrash.put(key, value, bytes);
  const { link } = await connected({ store: levelStore(atCrash) }, { sessionPresent: true });
  await advance(10);
  expect([texts(broker.link.take('publish')), texts(link.take('publish'))]).toEqual([['new'], ['new']]);
});
