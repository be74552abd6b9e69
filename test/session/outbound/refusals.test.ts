import { describe, expect, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../../src/store/index.js';
import { publishAll, range, runUntil } from '../../connection/script.js';
import { advance, connected, track, useVirtualTime } from '../../support/scripted-broker.js';
import { describeEachQueue, enqueueAll, errors, flushed, judging, losses, named, offline, on } from './support.js';

useVirtualTime();

const denying =
  (...topics) =>
  ({ topic }) =>
    topics.includes(topic) && 0x87;
const LIMITERS = {
  'in each second': (rate) => {
    let [second, count] = [0, 0];
    return () => {
      const now = Math.floor(performance.now() / 1000);
      [second, count] = [now, now === second ? count + 1 : 1];
      return count > rate && 0x96;
    };
  },
  'from a bucket': (rate) => {
    let [tokens, at] = [rate, performance.now()];
    return () => {
      tokens = Math.min(rate, tokens + ((performance.now() - at) * rate) / 1000);
      at = performance.now();
      return tokens < 1 ? 0x97 : void tokens--;
    };
  },
};

describeEachQueue('"not now"', (kept) => {
  test.each(Object.keys(LIMITERS))('from a broker that takes 500 %s costs little time and no message', async (kind) => {
    const { broker, client, goOnline } = offline(kept(), judging(LIMITERS[kind](500)));
    await enqueueAll(client, ['a'], 3000);
    await goOnline();
    expect(await flushed(client)).toBeLessThan(7_500);
    expect([broker.taken.toSorted(), losses(broker)]).toEqual([named('a', 0, 3000).sort(), []]);
    expect(broker.seen.filter(({ dup }) => dup)).toEqual([]);
    expect(broker.seen.length).toBeLessThan(4 * 3000);
  });

  test.each([0x89, 0x93, 0x96, 0x97])('with %i for an hour keeps all in order, and asks seldom', async (code) => {
    const { broker, client, goOnline } = offline(
      kept(),
      judging(() => code),
    );
    await enqueueAll(client, ['a'], 50, { qos: 2 });
    await goOnline();
    await advance(3_600_000);
    expect(broker.seen.length).toBeLessThan(500);
    broker.judge = () => 0;
    expect(await flushed(client)).toBeLessThan(31_000);
    expect([broker.taken, losses(broker)]).toEqual([named('a', 0, 50), []]);
  });

  test('still rejects a publish(), whose caller is there to decide', async () => {
    const broker = judging(() => 0x97);
    const [call] = await publishAll(broker.client(kept()), ['a']);
    await advance(100);
    expect(call.error).toMatchObject({ code: 'rejected', reasonCode: 0x97 });
  });

  test.each([1, 20])(
    'for one message only, with %i in flight, holds its topic while another flows, and deletes nothing',
    async (receiveMaximum) => {
      const judge = ({ text }) => text === 'a3' && 0x97;
      const { broker, client, goOnline } = offline(kept(), judging(judge, { connack: () => ({ receiveMaximum }) }));
      await enqueueAll(client, ['a', 'b'], 500);
      await goOnline();
      await advance(30_000);
      expect([on('b', broker.taken), losses(broker)]).toEqual([named('b', 0, 500), []]);
      broker.judge = () => 0;
      await flushed(client);
      expect(on('a', broker.taken).sort()).toEqual(named('a', 0, 500).sort());
    },
  );

  test('lets a waiting message expire, and an urgent one pass', async () => {
    const broker = judging(({ topic }) => topic === 'a' && 0x97);
    const client = broker.client(kept());
    await enqueueAll(client, ['a'], 1, { messageExpirySeconds: 600 });
    await advance(500_000);
    await enqueueAll(client, ['alarm'], 1, { urgent: true });
    await advance(20);
    expect(broker.taken).toEqual(['alarm0']);
    await advance(101_000);
    expect(broker.heard('dropped')).toMatchObject([{ error: { code: 'expired', delivery: 'unknown' } }]);
  });
});

describeEachQueue('a topic that is refused', (kept) => {
  const start = (judge, queue = {}) =>
    offline({ ...kept(), queue: { maxRefusedPerHour: 10, ...queue } }, judging(judge));

  test('loses 10 messages, is held while another flows, and follows in order once it is allowed', async () => {
    const { broker, client, goOnline } = start(denying('a'));
    await enqueueAll(client, ['a', 'b'], 5000);
    await goOnline();
    const flush = track(client.flush());
    await advance(60_000);
    await enqueueAll(client, ['a', 'b'], 1);
    await advance(100);
    expect([broker.taken, losses(broker).length]).toEqual([[...named('b', 0, 5000), 'b0'], 10]);
    expect([client.stats(), flush.state]).toMatchObject([{ queued: 4991, held: 4991, inflight: 0 }, 'pending']);
    expect(errors(broker)).toEqual([expect.stringMatching(/"a" are held.*not authorized/)]);

    broker.judge = () => 0;
    expect(await flushed(client)).toBeLessThan(31_000);
    expect(on('a', broker.taken)).toEqual([...named('a', 10, 5000), 'a0']);
    expect([client.stats(), flush.state]).toMatchObject([{ queued: 0, queuedBytes: 0, held: 0 }, 'resolved']);
    expect(errors(broker)).toHaveLength(1);
  });

  test('is tried one message at a time, and loses 10 more in the next hour', async () => {
    const { broker, client, goOnline } = start(denying('a'));
    await enqueueAll(client, ['a'], 100);
    await goOnline();
    broker.seen = [];
    await advance(3_500_000);
    expect([new Set(broker.seen.map(({ text }) => text)), losses(broker).length]).toEqual([new Set(['a10']), 10]);
    expect(broker.seen.length).toBeLessThan(150);
    await advance(1_000_000);
    expect(losses(broker)).toEqual(named('a', 0, 20).map((text) => `${text} rejected`));
  });

  test('keeps the order of many topics that are allowed one after another, and refused again', async () => {
    const topics = [...'abcdefgh'];
    const { broker, client, goOnline } = start(denying(...topics), { maxRefusedPerHour: 0, maxInflight: 1 });
    await enqueueAll(client, topics, 60);
    await goOnline();
    for (let round = 0; round < 40; round++) {
      broker.judge = denying(...topics.filter((_, index) => (index + round) % 3 === 0));
      await advance(700);
    }
    broker.judge = () => 0;
    await flushed(client);
    for (const topic of topics) expect(on(topic, broker.taken)).toEqual(named(topic, 0, 60));
    expect([client.stats().queued, losses(broker)]).toEqual([0, []]);
  });

  test("does not hold a publish(), which gets the broker's answer", async () => {
    const { client, goOnline } = start(denying('t'), { maxRefusedPerHour: 0 });
    await enqueueAll(client, ['t'], 3);
    await goOnline();
    const [call] = await publishAll(client, ['now']);
    await advance(100);
    expect([call.error.code, client.stats().held]).toEqual(['rejected', 3]);
  });

  test.each(['wait', 'reject', 'drop-oldest'])("gives way first in a full queue, with '%s'", async (whenFull) => {
    const { broker, client, goOnline } = start(denying('a'), { maxRefusedPerHour: 0, maxMessages: 10, whenFull });
    await enqueueAll(client, ['a'], 8);
    await goOnline();
    broker.down.add('a');
    await broker.link.cut();
    await enqueueAll(client, ['b'], 5);
    expect(losses(broker)).toEqual(named('a', 0, 3).map((text) => `${text} queue-full`));
    broker.judge = () => 0;
    await goOnline();
    await flushed(client);
    expect(broker.taken.toSorted()).toEqual([...named('a', 3, 8), ...named('b', 0, 5)]);
  });

  test('is not stuck behind its expired messages', async () => {
    const { broker, client, goOnline } = start(denying('a'), { maxRefusedPerHour: 0 });
    await enqueueAll(client, ['a'], 50, { messageExpirySeconds: 20 });
    await client.enqueue('a', 'lasting');
    await goOnline();
    await advance(19_000);
    broker.judge = ({ text }) => text !== 'lasting' && 0x87;
    expect(await flushed(client)).toBeLessThan(10_000);
    expect([broker.taken, losses(broker).length]).toEqual([['lasting'], 50]);
  });

  test('keeps only its latest replace message', async () => {
    const { broker, client, goOnline } = start(denying('a'), { maxRefusedPerHour: 0 });
    await goOnline();
    for (const n of range(5)) {
      await client.enqueue('a', `a${n}`, { replace: true });
      await advance(300);
    }
    expect(client.stats()).toMatchObject({ queued: 1, held: 1 });
    broker.judge = () => 0;
    await flushed(client);
    expect([broker.taken, losses(broker), errors(broker).length]).toEqual([['a4'], [], 1]);
  });

  test('for QoS 2 by a fallback broker loses nothing, and goes to the first when that is back', async () => {
    const connack = ({ host }) => (host === 'b' ? { maximumQoS: 1 } : {});
    const options = { ...kept(), brokers: ['mqtt://a', 'mqtt://b'], queue: { maxRefusedPerHour: 10 } };
    const { broker, client } = offline(options, judging(undefined, { connack }));
    await enqueueAll(client, ['a'], 100, { qos: 2 });
    await advance(60_000);
    expect([client.stats().held, losses(broker)]).toEqual([100, []]);
    broker.down = new Set('b');
    await broker.link.cut();
    expect(await flushed(client)).toBeLessThan(1_000);
    expect(broker.taken).toEqual(named('a', 0, 100));
  });

  test('by hanging up is held too, and costs a connection only now and then', async () => {
    const { broker, client, goOnline } = start(undefined, { maxRefusedPerHour: 1, maxInflight: 1 });
    broker.judge = ({ topic }, link) => topic === 'a' && link.socket.destroy() && 0x80;
    await enqueueAll(client, ['a', 'b'], 20);
    await goOnline();
    await advance(30_000);
    expect([broker.taken, losses(broker), client.stats().held]).toEqual([named('b', 0, 20), ['a0 poison'], 19]);
    const links = broker.links.length;
    await advance(600_000);
    expect(broker.links.length - links).toBe(2);
  });
});

test('without a store, a refusal drops every such message by default', async () => {
  const { broker, client, goOnline } = offline({}, judging(denying('a')));
  await enqueueAll(client, ['a'], 50);
  await goOnline();
  expect([losses(broker).length, client.stats().held]).toEqual([50, 0]);
});

test('restarts delete no more, and the last one delivers what was held', async () => {
  const db = new MemoryLevel();
  const broker = judging(denying('a'));
  for (const run of range(4)) {
    if (run === 3) broker.judge = () => 0;
    const client = broker.client({ store: levelStore(db) });
    if (run === 0) await enqueueAll(client, ['a', 'b'], 100);
    await advance(5_000);
    await client.close({ timeoutMs: 0 });
  }
  expect([on('a', broker.taken), on('b', broker.taken), losses(broker).length]).toEqual([
    named('a', 10, 100),
    named('b', 0, 100),
    10,
  ]);
});

test('past 10,000 refused topics the rest share a hold, and all arrive in the end', async () => {
  const topics = range(10_050).map((n) => `t${n}-`);
  const options = { store: levelStore(new MemoryLevel()), logger: false, queue: { maxRefusedPerHour: 0 } };
  const { broker, client, goOnline } = offline(
    options,
    judging(() => 0x87),
  );
  await enqueueAll(client, topics, 1);
  await goOnline();
  await runUntil(() => client.stats().held === topics.length);
  broker.judge = () => 0;
  await flushed(client);
  expect([broker.taken.length, new Set(broker.taken).size]).toEqual([topics.length, topics.length]);
});

describe('a broker that hangs up with "quota exceeded"', () => {
  const hangingUp = (objects) =>
    judging((packet, link) => {
      link.isOver ||= objects(packet);
      if (link.isOver) link.write({ type: 'disconnect', reasonCode: 0x97 });
      return link.isOver && 0x97;
    });

  test.each([1, 5])('on each of %i messages makes none poison, and gets the usual backoff', async (count) => {
    const broker = hangingUp(() => performance.now() < healsAt);
    const healsAt = performance.now() + 1_200_000;
    const client = broker.client();
    await enqueueAll(client, ['a'], count);
    await flushed(client);
    expect([broker.taken.toSorted(), losses(broker)]).toEqual([named('a', 0, count), []]);
    expect(broker.links.length).toBeLessThan(90);
  });

  test('on one message, while others get through, holds that and never deletes it', async () => {
    let objects = true;
    const broker = hangingUp(({ text }) => objects && text === 'a0');
    const client = broker.client();
    await enqueueAll(client, ['a'], 1);
    await enqueueAll(client, ['b'], 20);
    await advance(600_000);
    expect([broker.taken, losses(broker), client.stats().held]).toEqual([named('b', 0, 20), [], 1]);
    objects = false;
    await flushed(client);
    expect(broker.taken.at(-1)).toBe('a0');
  });
});

describe('a token that expires on an open link', () => {
  function start(options = {}) {
    const state = { issued: 0, validFrom: 1 };
    const broker = judging((_, link) => Number(link.packets[0].password) < state.validFrom && 0x87);
    const client = broker.client({ beforeConnect: () => ({ password: String(++state.issued) }), ...options });
    return { state, broker, client };
  }

  test('is renewed after three refusals, each time', async () => {
    const { state, client } = start();
    for (const validFrom of [2, 3]) {
      await advance(5_000);
      state.validFrom = validFrom;
      const outcomes = [];
      for (const n of range(5)) {
        outcomes.push(...(await publishAll(client, [n])));
        await advance(100);
      }
      expect(outcomes.map(({ state }) => state)).toEqual(['rejected', 'rejected', 'rejected', 'resolved', 'resolved']);
    }
  });

  test.each([1, 500])('costs none of %i enqueued messages', async (count) => {
    const { state, broker, client } = start();
    await advance(100);
    state.validFrom = 2;
    await enqueueAll(client, ['a'], count);
    await flushed(client);
    expect([broker.taken.toSorted(), losses(broker), state.issued]).toEqual([named('a', 0, count).sort(), [], 2]);
  });

  test('is renewed ever more rarely while that does not help', async () => {
    const { state, client } = start();
    state.validFrom = Infinity;
    for (let second = 0; second < 600; second++) {
      await publishAll(client, ['a']);
      await advance(1_000);
    }
    expect(state.issued).toBe(6);
  });

  test('brings no new connection to a client that has nothing to renew', async () => {
    const broker = judging(() => 0x87);
    await publishAll(broker.client(), range(20));
    await advance(5_000);
    expect(broker.links).toHaveLength(1);
  });
});

test('a message is not blamed for "not now" when the one before it is refused too', async () => {
  const { broker, client, link } = await connected();
  await Promise.all(Array.from({ length: 100 }, (_, index) => client.enqueue('t', String(index))));
  let refusals = 0;
  // One in twelve gets through, but never either of the first two.
  for (let round = 0; round < 600; round++) {
    await advance(10);
    for (const { packetId, text } of link.take('publish')) {
      const passes = ++refusals >= 12 && Number(text) > 1;
      if (passes) refusals = 0;
      await link.send({ type: 'puback', packetId, reasonCode: passes ? 0 : 0x97, properties: {} });
    }
  }

  expect(broker.heard('dropped').filter(({ payload }) => Number(payload) > 1)).toEqual([]);
});
