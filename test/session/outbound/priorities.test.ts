import { describe, expect, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../../src/store/index.js';
import { acknowledgeRest, publishAll, range, states, texts } from '../../connection/script.js';
import { advance, connected, settle, track, useVirtualTime } from '../../support/scripted-broker.js';
import {
  describeEachQueue,
  enqueueAll,
  errors,
  fillableDatabase,
  flushed,
  judging,
  LARGE,
  losses,
  named,
  offline,
} from './support.js';

useVirtualTime();

const urgent = { urgent: true };
const replace = { replace: true };

describeEachQueue('an urgent message', (kept) => {
  test('goes ahead of a backlog, in order with the other urgent ones', async () => {
    const { broker, client, goOnline } = offline(kept());
    await enqueueAll(client, ['a'], 5000);
    await enqueueAll(client, ['u'], 4500, urgent);
    await goOnline();
    await flushed(client);
    expect(broker.taken).toEqual([...named('u', 0, 4500), ...named('a', 0, 5000)]);
  });

  test('takes the next free place in the window, and is resent in the order of sending', async () => {
    const { broker, client, link } = await connected(kept(), { receiveMaximum: 2 });
    await enqueueAll(client, ['a'], 5);
    await enqueueAll(client, ['u'], 1, urgent);
    await settle();
    const [first, second] = link.take();
    await link.acknowledge(first);
    await settle();
    expect(texts([second, ...link.take()])).toEqual(['a1', 'u0']);
    const next = await broker.reconnect({ receiveMaximum: 2 });
    expect(texts(next.take())).toEqual(['a1', 'u0']);
  });

  test('does not wait for room in a full queue, nor behind the calls that do', async () => {
    const { broker, client, goOnline } = offline({ ...kept(), queue: { maxMessages: 2 } });
    const calls = range(4).map((n) => track(client.enqueue('a', `a${n}`)));
    await settle();
    await enqueueAll(client, ['u'], 1, urgent);
    expect(states(calls)).toEqual(['resolved', 'resolved', 'pending', 'pending']);
    await goOnline();
    await flushed(client);
    expect(broker.taken).toEqual(['u0', ...named('a', 0, 4)]);
  });

  test("is not pushed out by an ordinary one with 'drop-oldest'", async () => {
    const { broker, client, goOnline } = offline({ ...kept(), queue: { maxMessages: 3, whenFull: 'drop-oldest' } });
    await enqueueAll(client, ['u'], 1, urgent);
    for (const n of range(5)) await client.enqueue('a', `a${n}`);
    await goOnline();
    expect(broker.taken).toEqual(['u0', 'a3', 'a4']);
  });

  test('does not end a flush() of the messages that it has overtaken', async () => {
    const { client, link } = await connected(kept(), { receiveMaximum: 1 });
    await enqueueAll(client, ['a'], 2);
    await enqueueAll(client, ['u'], 1, urgent);
    const flush = track(client.flush());
    for (const text of ['a0', 'u0', 'a1']) {
      await settle();
      const packets = link.take();
      expect([texts(packets), flush.state]).toEqual([[text], 'pending']);
      await link.acknowledge(...packets);
    }
    expect(flush.state).toBe('resolved');
  });
});

describeEachQueue('a replace message', (kept) => {
  test('takes the unsent one of its topic out, joins at the back, and leaves plain ones alone', async () => {
    const { broker, client, goOnline } = offline(kept());
    await client.enqueue('s', 'old', replace);
    await client.enqueue('s', 'plain');
    await client.enqueue('r', 'other', replace);
    await client.enqueue('s', 'new', replace);
    expect(client.stats()).toMatchObject({ queued: 3, queuedBytes: 16 });
    await goOnline();
    expect([broker.taken, losses(broker), client.stats().queued]).toEqual([['plain', 'other', 'new'], [], 0]);
  });

  test('does so deep in a backlog, in a full queue, and when no call is awaited', async () => {
    const { broker, client, goOnline } = offline({ ...kept(), queue: { maxMessages: 5002, whenFull: 'reject' } });
    await enqueueAll(client, ['a'], 5000);
    await enqueueAll(client, ['r', 's'], 300, replace);
    await enqueueAll(client, ['s'], 1, replace);
    await goOnline();
    await flushed(client);
    expect([broker.taken.slice(5000), client.stats().queuedBytes, errors(broker)]).toEqual([['r299', 's0'], 0, []]);
  });

  test('leaves one that has been sent', async () => {
    const { client, link } = await connected(kept());
    const calls = [...(await publishAll(client, ['old'], replace)), ...(await publishAll(client, ['new'], replace))];
    expect([texts(await acknowledgeRest(link)), states(calls)]).toEqual([
      ['old', 'new'],
      ['resolved', 'resolved'],
    ]);
  });

  test('is not overwritten by an older one that the broker has refused for now', async () => {
    const broker = judging(({ text }) => text === 'old' && broker.seen.length === 0 && 0x97);
    const client = broker.client(kept());
    await advance(100);
    await publishAll(client, []);
    await client.enqueue('s', 'old', replace);
    await advance(1);
    await client.enqueue('s', 'new', replace);
    await flushed(client);
    expect([broker.taken, losses(broker)]).toEqual([['new'], []]);
  });

  test.each([
    ['delivered', 0, 'resolved'],
    ['refused', 0x87, 'rejected'],
  ])('that is %s settles the earlier calls alike, and a flush() waits for it', async (_, reasonCode, state) => {
    const { client, goOnline } = offline(
      kept(),
      judging(() => reasonCode),
    );
    const { signal } = new AbortController();
    const calls = await publishAll(client, ['a', 'b'], replace);
    const flush = track(client.flush());
    calls.push(
      ...(await publishAll(client, ['c'], { ...replace, signal })),
      ...(await publishAll(client, ['d'], replace)),
    );
    await client.enqueue('t', 'e', replace);
    expect(states([...calls, flush])).toEqual(Array(5).fill('pending'));
    await goOnline();
    expect([states(calls), flush.state]).toEqual([Array(4).fill(state), 'resolved']);
  });

  test('does not make a flush() wait for other messages that were queued after the call', async () => {
    const { client, link } = await connected(kept(), { receiveMaximum: 1 });
    await Promise.all([client.enqueue('first', ''), client.enqueue('a', 'old', replace), settle()]);
    const flush = track(client.flush());
    for (const topic of ['b', 'a', 'b']) await Promise.all([client.enqueue(topic, 'new', replace), settle()]);

    for (const topic of ['first', 'a']) {
      const packets = link.take();
      expect([packets.map((packet) => packet.topic), flush.state]).toEqual([[topic], 'pending']);
      await link.acknowledge(...packets);
      await settle();
    }
    expect(flush.state).toBe('resolved');
  });

  /** Publishes the second on each of 20 topics, every second, where 8 messages a second can leave. */
  async function overloaded(seconds, eachSecond = async () => {}) {
    const setup = offline({ ...kept(), queue: { maxPerSecond: 8, maxMessages: 28, whenFull: 'reject' } });
    await setup.goOnline();
    for (let second = 0; second < seconds; second++) {
      for (const topic of range(20)) void setup.client.enqueue(`t${topic}`, `${second}`, replace);
      await advance(1000);
      expect(setup.client.stats().queued).toBeLessThanOrEqual(28 + 20);
      await eachSecond(setup.broker);
    }
    const valuesOf = (n) => setup.broker.seen.filter(({ topic }) => topic === `t${n}`).map(({ text }) => Number(text));
    return { ...setup, valuesOf };
  }

  test.each([
    ['a link that lasts', undefined],
    ['links that keep breaking', (broker) => broker.link.cut()],
  ])('gives every topic its turn on %s, in order, and the last value of each goes', async (_, eachSecond) => {
    const { broker, client, valuesOf } = await overloaded(30, eachSecond);
    expect(range(20).filter((topic) => valuesOf(topic).length < 3)).toEqual([]);
    await flushed(client);
    for (const values of range(20).map(valuesOf)) {
      expect([values, values.at(-1)]).toEqual([[...values].sort((a, b) => a - b), 29]);
    }
    expect(losses(broker)).toEqual([]);
  });

  test('that has kept its place gives way to an urgent one, and never follows it', async () => {
    const { client, valuesOf } = await overloaded(5);
    for (const topic of range(20)) void client.enqueue(`t${topic}`, '99', { ...replace, ...urgent });
    await flushed(client);
    expect(range(20).map((topic) => valuesOf(topic).at(-1))).toEqual(Array(20).fill(99));
  });

  test("still goes when an earlier call's signal aborts", async () => {
    const { broker, client, goOnline } = offline(kept());
    const controller = new AbortController();
    const [earlier] = await publishAll(client, ['old'], { ...replace, signal: controller.signal });
    const [later] = await publishAll(client, ['new'], replace);
    controller.abort();
    await goOnline();
    expect([earlier.error.code, later.state, broker.taken]).toEqual(['aborted', 'resolved', ['new']]);
  });

  test('keeps no promise for each call, and rejects them all at close()', async () => {
    const { client } = offline(kept());
    await settle();
    const promises = range(100).map((n) => client.publish('s', String(n), replace));
    expect(new Set(promises).size).toBe(1);
    await client.close({ timeoutMs: 0 });
    await expect(promises[0]).rejects.toMatchObject({ code: 'closed' });
  });
});

test('urgent and replace hold across a restart, behind a backlog too', async () => {
  const db = new MemoryLevel();
  const first = offline({ store: levelStore(db) });
  await first.client.enqueue('r', 'front', replace);
  await enqueueAll(first.client, ['a'], 5000);
  await first.client.enqueue('s', 'back', replace);
  await first.client.enqueue('u', 'alarm', urgent);
  await first.client.enqueue('v', 'stale alarm', { ...urgent, ...replace });
  await first.client.close({ timeoutMs: 0 });

  const { broker, client, goOnline } = offline({ store: levelStore(db) });
  await enqueueAll(client, ['r', 's', 'v'], 1, replace);
  expect(client.stats().queued).toBe(5004);
  await goOnline();
  await flushed(client);
  expect([broker.taken, errors(broker)]).toEqual([['alarm', ...named('a', 0, 5000), 'r0', 's0', 'v0'], []]);
});

describeEachQueue('the birth message', (kept) => {
  const birth = { topic: 'status', payload: 'online', retain: true };

  test.each([0, 1, 2])('at QoS %i goes first on every connection, once, and is not queued', async (qos) => {
    const { broker, client } = offline(
      { ...kept(), birth: { ...birth, qos } },
      Object.assign(judging(), { onLink: undefined }),
    );
    await enqueueAll(client, ['u'], 1, urgent);
    broker.down.clear();
    const link = await broker.accept();
    await settle();
    expect([link.take(), client.stats().queued]).toMatchObject([
      [{ text: 'online', retain: true, qos }, { text: 'u0' }],
      1,
    ]);
    const next = await broker.reconnect();
    expect(await acknowledgeRest(next)).toMatchObject([
      { text: 'online', dup: false },
      { text: 'u0', dup: true },
    ]);
    expect([client.stats().queued, losses(broker)]).toEqual([0, []]);
  });

  test("has a place in the broker's window, where QoS 2 messages of the last connection still count", async () => {
    const { client, link } = await connected({ ...kept(), birth }, { receiveMaximum: 3 });
    await link.acknowledge(...link.take('publish'));
    await enqueueAll(client, ['a'], 5, { qos: 2 });
    await settle();
    expect(link.take('publish')).toMatchObject([{ text: 'a0' }, { text: 'a1' }]);
  });

  test('is reported when it is refused, and never held', async () => {
    const broker = judging(() => 0x97);
    const client = broker.client({ ...kept(), birth, queue: { maxRefusedPerHour: 0 } });
    await advance(10_000);
    expect([losses(broker), broker.seen.length, client.stats().held]).toEqual([['online rejected'], 1, 0]);
  });

  test('for which the broker hangs up does not keep the client offline', async () => {
    const broker = judging(({ topic }, link) => (link.isOver ||= topic === 'status') && link.socket.destroy() && 0x80);
    const client = broker.client({ ...kept(), birth });
    await enqueueAll(client, ['a'], 3);
    expect(await flushed(client)).toBeLessThan(18_000);
    expect([broker.taken, losses(broker)]).toEqual([named('a', 0, 3), ['online poison']]);
  });
});

describeEachQueue('queue.maxPerSecond', (kept) => {
  test.each([1, 15, 100])(
    'of %i holds in any one second, resends included, and is nearly reached',
    async (maxPerSecond) => {
      const broker = judging();
      const client = broker.client({ ...kept(), queue: { maxPerSecond } });
      await enqueueAll(client, ['a'], 10 * maxPerSecond);
      const flush = flushed(client);
      setTimeout(() => broker.link.socket.destroy(), 2_115);
      expect(await flush).toBeLessThan(12_500);
      const times = broker.seen.map(({ at }) => at);
      expect(Math.min(...times.slice(maxPerSecond).map((at, index) => at - times[index]))).toBeGreaterThanOrEqual(
        1_000,
      );
      expect(new Set(broker.taken).size).toBe(10 * maxPerSecond);
    },
  );
});

describeEachQueue('queue.maxInflight', (kept) => {
  test.each([
    [3, 3],
    [50, 10],
  ])("of %i keeps %i in flight, where the broker's limit is 10", async (maxInflight, count) => {
    const { client, link } = await connected({ ...kept(), queue: { maxInflight } }, { receiveMaximum: 10 });
    await enqueueAll(client, ['a'], 100);
    await settle();
    expect(link.take()).toHaveLength(count);
  });
});

describe("an awaited enqueue() loop with 'drop-oldest'", () => {
  const queue = { maxMessages: 100, whenFull: 'drop-oldest' };
  const loop = (client, qos) =>
    track(
      (async () => {
        for (const n of range(1000)) await client.enqueue('a', `a${n}`, { qos });
      })(),
    );

  test.each([0, 1])('loses nothing at QoS %i on a link that keeps up', async (qos) => {
    const broker = judging(undefined, { connack: () => ({ receiveMaximum: 20 }) });
    const client = broker.client({ queue });
    await advance(100);
    loop(client, qos);
    await advance(1_000);
    expect([broker.taken, losses(broker)]).toEqual([named('a', 0, 1000), []]);
  });

  test('waits only once for a link that has stalled', async () => {
    const { broker, client } = await connected({ queue }, { receiveMaximum: 20 });
    const running = loop(client, 1);
    await advance(250);
    expect([running.state, losses(broker).length]).toEqual(['resolved', 900]);
  });
});

/** A client whose `publish()` was sent, and then replaced by one that is still queued, as the broker kept closing the link. */
async function sentAndReplaced(options) {
  const { broker, client } = await connected(options, { receiveMaximum: 1 });
  const replaced = track(client.publish('t', 'old', { replace: true }));
  await advance(10);
  track(client.publish('other', 'in the way'));
  track(client.publish('t', 'new', { replace: true }));
  await advance(10);
  await broker.reconnect({ sessionPresent: false, receiveMaximum: 1 });
  await advance(10);
  return { client, replaced };
}

test('a QoS 0 message that the link left unwritten does not follow the urgent one that replaces it', async () => {
  const { broker, client, link } = await connected();
  link.stall();
  const old = track(client.publish('t', LARGE, { qos: 0, replace: true }));
  await settle();
  track(client.publish('t', 'new', { urgent: true, replace: true }));

  const next = await broker.reconnect();
  const published = next.take('publish');
  await next.acknowledge(published[0]);

  expect([published.map(({ payload }) => payload.length), old.state]).toEqual([[3], 'resolved']);
});

test('a message in flight is tried again after "not now", if the one that was to replace it has failed', async () => {
  const db = fillableDatabase();
  const { client, link } = await connected({ store: levelStore(db) });
  await Promise.all([client.enqueue('t', 'old', { replace: true }), advance(10)]);
  const [{ packetId }] = link.take('publish');
  db.isFull = true;
  const replacing = track(client.enqueue('t', 'new', { replace: true }));
  await advance(10);
  db.isFull = false;

  await link.send({ type: 'puback', packetId, reasonCode: 0x97 });
  await advance(2000);

  expect([replacing.error.code, link.take('publish').map(({ text }) => text)]).toEqual(['store-failed', ['old']]);
});

test("a publish() that was sent and then replaced does not fail as 'not-sent'", async () => {
  const { client, replaced } = await sentAndReplaced();
  const { queued } = client.stats();

  await Promise.all([client.close({ timeoutMs: 0 }), advance(1000)]);

  expect([queued, replaced.error.delivery]).toEqual([2, 'unknown']);
});

test("a publish() that was sent does not fail as 'not-sent' when a later replacement cannot be written", async () => {
  const db = fillableDatabase();
  const { client, replaced } = await sentAndReplaced({ store: levelStore(db) });

  db.isFull = true;
  track(client.publish('t', 'newest', { replace: true }));
  await advance(10);

  expect(replaced.error).toMatchObject({ code: 'store-failed', delivery: 'unknown' });
});

test('a stored value that stands for an enqueued one survives a failed write of the next', async () => {
  const db = fillableDatabase();
  const { broker, client, goOnline } = offline({ store: levelStore(db) });
  await client.enqueue('t', 'first', replace);
  const second = track(client.publish('t', 'second', replace));
  await advance(10);

  db.isFull = true;
  const third = track(client.publish('t', 'third', replace));
  await advance(10);
  db.isFull = false;
  await goOnline();
  await flushed(client);

  expect([third.error.code, second.state, broker.taken]).toEqual(['store-failed', 'resolved', ['second']]);
});

test("a publish() that was sent does not fail as 'not-sent' when its successor has expired unsent", async () => {
  const { broker, client, link } = await connected();
  const [old] = await publishAll(client, ['old'], replace);
  broker.down.add('a');
  await link.cut();
  await publishAll(client, ['new'], { ...replace, messageExpirySeconds: 1 });
  await advance(2000);
  broker.down.clear();

  await broker.accept({ sessionPresent: false });

  expect(old.error).toMatchObject({ code: 'expired', delivery: 'unknown' });
});

test('a replacement that never gets into the queue ends no wait for the value that is there', async () => {
  const db = fillableDatabase();
  const { broker, client, goOnline } = offline({ store: levelStore(db) });
  const first = track(client.publish('t', 'first', replace));
  await advance(10);
  const flush = track(client.flush());
  await client.enqueue('t', 'second', replace);

  db.isFull = true;
  await expect(client.enqueue('t', 'third', replace)).rejects.toMatchObject({ code: 'store-failed' });
  expect(states([first, flush])).toEqual(['pending', 'pending']);
  db.isFull = false;
  await goOnline();
  await flushed(client);

  expect([states([first, flush]), broker.taken]).toEqual([['resolved', 'resolved'], ['second']]);
});
