import { describe, expect, jest, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { tap } from '../../src/index.js';
import { levelStore } from '../../src/store/index.js';
import { acks, heldHandler, loop, message, messages, sent } from '../session/inbound/support.js';
import { advance, ScriptedBroker, settle, subscribed, track, useVirtualTime } from '../support/scripted-broker.js';
import { hosts, publishAll, runUntil, texts, types } from './script.js';

useVirtualTime();

const AFTER_MS = 20_000;

/** A client that has failed over to `b`. */
async function onFallback(options = {}, failbackAfterMs = AFTER_MS) {
  const broker = new ScriptedBroker();
  broker.down.add('a');
  const client = broker.client({ brokers: ['mqtt://a', 'mqtt://b'], reconnect: { failbackAfterMs }, ...options });
  const link = await broker.accept();
  broker.events.length = broker.logs.length = 0;
  return { broker, client, link };
}

/** Lets the first broker come back, does `meanwhile` once it has the CONNECT, and accepts that. */
async function firstAccepts(broker, meanwhile = () => {}) {
  const known = broker.links.length;
  broker.down.clear();
  await runUntil(() => broker.links.length > known);
  const first = broker.link;
  await meanwhile();
  await first.accept({ sessionPresent: true });
  return first;
}

test('by default, the client stays with the later broker', async () => {
  const { broker } = await onFallback({ reconnect: {} });
  broker.down.clear();
  await advance(600_000);
  expect(hosts(broker)).toBe('ab');
});

test('after its time on a later broker, it moves to the first, and stays', async () => {
  const { broker, client, link } = await onFallback({ birth: { topic: 'state', payload: 'up', qos: 0 } });
  await subscribed(client, link, 'commands');
  const first = await firstAccepts(broker);
  expect([broker.dials[2].at - broker.dials[1].at, client.connection.broker]).toEqual([AFTER_MS, 'mqtt://a:1883']);
  expect([link.packets.at(-1), link.closed]).toEqual([
    expect.objectContaining({ type: 'disconnect', reasonCode: 0 }),
    true,
  ]);
  expect(types(first.packets).sort()).toEqual(['connect', 'publish', 'subscribe']);
  expect(broker.heard('disconnected')).toEqual([undefined]);
  await first.acknowledge(...first.take());
  await advance(600_000);
  expect(hosts(broker)).toBe('aba');
});

test('an open tap does not keep it on the later broker', async () => {
  const { broker, client, link } = await onFallback();
  track(tap(client, 'a', () => {}));
  await settle();
  await link.acknowledge(...link.take());
  await firstAccepts(broker);
  expect(client.connection.broker).toBe('mqtt://a:1883');
});

test.each([
  ['is down', () => {}],
  ['never answers', (broker) => broker.down.clear()],
  ['refuses', (broker) => answerWith(broker, (link) => link.write({ type: 'connack', reasonCode: 0x87 }))],
])('while the first broker %s, the working link loses no time, and nothing is announced', async (_, arrange) => {
  const { broker, client, link } = await onFallback();
  link.acknowledgeAll();
  arrange(broker);
  for (let second = 0; second < 200; second++) {
    const [call] = await publishAll(client, [second], { qos: 2 });
    expect(call.state).toBe('resolved');
    await advance(1000);
  }
  expect([broker.events, broker.warnings, client.lastError, link.closed]).toEqual([[], [], undefined, false]);
  expect(hosts(broker)).toMatch(/^aba{5,17}$/);
  expect(broker.logs.findLast(({ level }) => level === 'info').message).toMatch(
    /^not failing back yet: cannot connect to mqtt:\/\/a/,
  );
});

test('a first broker that accepts, and soon hangs up, is tried with backoff too', async () => {
  const { broker, link } = await onFallback({ birth: { topic: 'state', payload: 'up', qos: 0 } }, 100);
  link.acknowledgeAll();
  broker.down.clear();
  broker.onLink = (next) => {
    const isFirst = hosts(broker).endsWith('a');
    next.onPacket = (packet) => {
      if (packet.type === 'connect') next.write({ type: 'connack', reasonCode: 0 });
      else if (packet.type === 'pingreq') next.write({ type: 'pingresp' });
      else if (isFirst) void next.hangUp();
    };
  };
  await advance(60_000);
  expect(hosts(broker)).toMatch(/^(ab){5,14}$/);
});

test('a later broker that keeps hanging up gets its backoff, though the first is dialled beside each link', async () => {
  const { broker, link } = await onFallback({}, 0);
  broker.down.clear();
  broker.onLink = (next) => {
    next.onPacket = ({ type }) => {
      if (type !== 'connect') return;
      const isFirst = next.host === 'a';
      setTimeout(() => next.write({ type: 'connack', reasonCode: isFirst ? 0x88 : 0 }), isFirst ? 20 : 0);
      if (!isFirst) setTimeout(() => next.hangUp(), 10);
    };
  };
  await link.hangUp();
  await advance(20_000);
  expect(broker.dials.length).toBeLessThan(30);
});

test('failing back waits for the verdict on a message that both brokers hang up on', async () => {
  const broker = new ScriptedBroker();
  broker.onLink = (link) => {
    link.onPacket = ({ type }) => {
      if (type === 'connect') link.write({ type: 'connack', sessionPresent: true });
      if (type === 'publish') void link.hangUp();
    };
  };
  const reconnect = { minDelayMs: 20, stableAfterMs: 100, failbackAfterMs: 300 };
  const client = broker.client({ brokers: ['mqtt://a', 'mqtt://b'], reconnect, queue: { maxPerSecond: 3 } });
  const call = track(client.publish('bad', ''));
  await advance(60_000);
  expect(call.error?.code).toBe('poison');
});

function answerWith(broker, answer) {
  broker.down.clear();
  broker.onLink = (link) => (link.onPacket = ({ type }) => type === 'connect' && answer(link));
}

describe('once the first has accepted', () => {
  test.each([1, 2])('a message at QoS %i finishes on the old link, and the next waits for the new one', async (qos) => {
    const { broker, client, link } = await onFallback();
    const first = await firstAccepts(broker, () => publishAll(client, ['old'], { qos }));
    await publishAll(client, ['new'], { qos });
    expect(client.connection.broker).toBe('mqtt://b:1883');
    link.acknowledgeAll();
    await link.acknowledge(...link.take('publish'));
    expect([link, first].map((one) => texts(sent(one, 'publish')))).toEqual([['old'], ['new']]);
  });

  test('a handler finishes its message on the old link, and the new one is not read meanwhile', async () => {
    const { broker, client, link } = await onFallback();
    const held = heldHandler();
    void (await subscribed(client, link, 'a')).subscription.forEach(held.handle, { concurrency: 2 });
    const first = await firstAccepts(broker, () => link.send(message(1, { qos: 2 })));
    await first.send(message(2));
    expect(held.started).toEqual([1]);
    held.open();
    await settle();
    expect([acks(link), acks(first), held.started]).toEqual([[1], [2], [1, 2]]);
  });

  test('a message at QoS 1 that gets no answer in 2 s goes again to the first', async () => {
    const { broker, client } = await onFallback();
    const first = await firstAccepts(broker, () => publishAll(client, ['slow']));
    await advance(2000);
    expect(texts(sent(first, 'publish'))).toEqual(['slow']);
  });

  test.each([
    ['sent', (client) => publishAll(client, ['slow'], { qos: 2 })],
    ['received', (_, link) => link.send(message(1, { qos: 2 }))],
  ])('a QoS 2 message that is %s and not finished in 2 s puts the move off', async (_, begin) => {
    const { broker, client, link } = await onFallback();
    const { subscription } = await subscribed(client, link, 'a');
    const first = await firstAccepts(broker, () => begin(client, link));
    await publishAll(client, ['waits']);
    await advance(2000);
    expect([types(first.packets), texts(sent(link, 'publish')).at(-1)]).toEqual([['connect', 'disconnect'], 'waits']);
    expect([client.connection.broker, broker.events]).toEqual(['mqtt://b:1883', []]);
    link.acknowledgeAll();
    await link.acknowledge(...link.take('publish'));
    void subscription.forEach(() => {});
    await firstAccepts(broker);
    expect(client.connection.broker).toBe('mqtt://a:1883');
  });

  test('and hangs up, the old link sends again at once', async () => {
    const { broker, client, link } = await onFallback();
    const first = await firstAccepts(broker, () => publishAll(client, ['old']));
    await publishAll(client, ['new']);
    await first.cut();
    expect([texts(sent(link, 'publish')), broker.events]).toEqual([['old', 'new'], []]);
  });

  test.each(['before', 'after'])(
    'a cluster that ends the old link %s its CONNACK is not dialled again',
    async (when) => {
      const { broker, client, link } = await onFallback();
      const takeOver = () => link.send({ type: 'disconnect', reasonCode: 0x8e });
      const first = await firstAccepts(broker, async () => {
        await publishAll(client, ['old']);
        if (when === 'before') await takeOver();
      });
      await takeOver();
      await advance(3000);
      expect([hosts(broker), client.connection.broker, texts(sent(first, 'publish'))]).toEqual([
        'aba',
        'mqtt://a:1883',
        ['old'],
      ]);
    },
  );

  test.each([
    ['during the wait', () => {}],
    [
      "in a 'disconnected' listener",
      (client, link) => {
        client.on('disconnected', () => client.close({ timeoutMs: 0 }));
        return link.acknowledge(...link.take('publish'));
      },
    ],
  ])('close() %s leaves both brokers in good order', async (_, before) => {
    const { broker, client, link } = await onFallback();
    const first = await firstAccepts(broker, () => publishAll(client, ['old']));
    await before(client, link);
    await client.close({ timeoutMs: 0 });
    expect([link, first].map(({ packets, closed }) => [packets.at(-1).type, closed])).toEqual([
      ['disconnect', true],
      ['disconnect', true],
    ]);
    expect(jest.getTimerCount()).toBe(0);
  });

  test('ready() resolves with the link that still works, and reconnect() is not swallowed', async () => {
    const { broker, client, link } = await onFallback();
    await firstAccepts(broker, () => publishAll(client, ['old']));
    const ready = track(client.ready());
    client.reconnect();
    await settle();
    expect([ready.value.broker, link.closed, hosts(broker)]).toEqual(['mqtt://b:1883', true, 'abab']);
  });
});

test('a first broker that fails again is left alone for the whole time once more', async () => {
  const { broker } = await onFallback();
  const first = await firstAccepts(broker);
  broker.down.add('a');
  await first.cut();
  await broker.accept();
  const dials = broker.dials.length;
  await advance(AFTER_MS - 1);
  expect(broker.dials).toHaveLength(dials);
});

test('a working link that is cut does not wait for a first broker that never answers', async () => {
  const { broker, link } = await onFallback();
  broker.down.clear();
  await advance(AFTER_MS + 100);
  await link.cut();
  await advance(1000);
  expect(hosts(broker)).toBe('abab');
});

test('the handler of a QoS 2 message can publish while the first broker waits', async () => {
  const { broker, client, link } = await onFallback();
  const held = heldHandler();
  const { subscription } = await subscribed(client, link, 'a');
  void subscription.forEach((command) => held.handle(command).then(() => client.publish('answers', 'done')));
  link.acknowledgeAll();
  await firstAccepts(broker, () => link.send(message(1, { qos: 2 })));
  held.open();
  await advance(100);
  expect([texts(sent(link, 'publish')), client.connection.broker]).toEqual([['done'], 'mqtt://a:1883']);
});

test('live QoS 2 messages that never pause do not prevent it, and those that are left are counted', async () => {
  const { broker, client, link } = await onFallback();
  const { subscription } = await subscribed(client, link, 'a');
  const handled = [];
  const handle = (one) => new Promise((resolve) => setTimeout(resolve, 30)).then(() => handled.push(one.text()));
  void subscription.forEach(handle, { concurrency: 9 });
  link.acknowledgeAll();
  await firstAccepts(broker, () => link.send(...[1, 2, 3, 4, 5, 6].map((number) => message(number, { qos: 2 }))));
  let count = 6;
  while (!link.closed && count < 100) await link.send(message(++count, { qos: 2 })).then(() => advance(20));
  const [{ fields }] = broker.logs.filter(({ level }) => level === 'warn');
  expect([client.connection.broker, acks(link).length]).toEqual(['mqtt://a:1883', handled.length]);
  expect(fields).toMatchObject({ broker: 'mqtt://b:1883', waiting: count - handled.length });
});

test('live QoS 1 messages that have come by the move are all handed over', async () => {
  const { broker, client, link } = await onFallback();
  const { subscription } = await subscribed(client, link, 'a');
  let handled = 0;
  void subscription.forEach(() => new Promise((resolve) => setTimeout(resolve, 30)).then(() => handled++), {
    concurrency: 9,
  });
  link.acknowledgeAll();
  await firstAccepts(broker, () => link.send(...messages(1, 6)));
  let count = 6;
  while (!link.closed && count < 100) await link.send(message(++count)).then(() => advance(20));
  await advance(100);
  expect([client.connection.broker, handled]).toEqual(['mqtt://a:1883', count]);
});

test.each([
  ['a request that awaits its reply', (client) => void track(client.request('q', ''))],
  ['a backlog', (_, link) => link.send(message(1), message(2))],
])('%s puts the move off', async (_, begin) => {
  const { broker, client, link } = await onFallback();
  await subscribed(client, link, 'a');
  link.acknowledgeAll();
  const first = await firstAccepts(broker, () => (begin(client, link), settle()));
  await advance(2000);
  expect([client.connection.broker, first.packets.at(-1).type]).toEqual(['mqtt://b:1883', 'disconnect']);
});

test('if the link breaks the protocol while messages are put off, nothing follows its DISCONNECT', async () => {
  const { broker, client, link } = await onFallback();
  const reader = loop((await subscribed(client, link, 'a', { ack: 'on-arrival' })).subscription);
  await firstAccepts(broker, () => publishAll(client, ['unanswered']));
  await advance(600);
  await link.send(message(1));
  await link.send(message(2));
  expect(reader.numbers).toEqual([1]);
  await link.send({ type: 'connack', reasonCode: 0x80 });
  expect([reader.numbers, types(link.packets).slice(-2)]).toEqual([
    [1, 2],
    ['puback', 'disconnect'],
  ]);
});

test('a link that skips messages is not pinged without pause', async () => {
  const { broker, client, link: old } = await onFallback({ inbox: { maxMessages: 1, holdUnclaimedMs: 50 } });
  await subscribed(client, old, 'a');
  track((await subscribed(client, old, 'idle')).subscription.receive());
  await old.send(...messages(1, 20));
  await advance(100);
  // The inbox stays full of what the old link brought, and is read past for the reader that waits.
  client.reconnect();
  await runUntil(() => broker.link !== old);
  const { link } = broker;
  await link.accept({ sessionPresent: false });
  await link.acknowledge(...link.take('subscribe'));
  await link.send(message(21));
  link.onPacket = () => (link.answersPings = sent(link, 'pingreq').length < 100);
  const first = await firstAccepts(broker);
  await advance(2000);
  expect(sent(link, 'pingreq').length).toBeLessThan(10);
  expect([client.connection.broker, first.packets.at(-1).type]).toEqual(['mqtt://b:1883', 'disconnect']);
});

test('it leaves its groups on the later broker, and no other filter', async () => {
  const { broker, client, link } = await onFallback();
  for (const filter of ['$share/g/jobs', 'commands']) await subscribed(client, link, filter);
  const first = await firstAccepts(broker);
  const filtersOf = (one, type) => sent(one, type).flatMap(({ filters }) => filters.map((it) => it.filter ?? it));
  expect(filtersOf(link, 'unsubscribe')).toEqual(['$share/g/jobs']);
  expect(filtersOf(first, 'subscribe')).toEqual(['$share/g/jobs', 'commands']);
});

test('QoS 2 messages that the outage had cut off are not handled again, unlike new ones that are equal', async () => {
  const broker = new ScriptedBroker();
  const client = broker.client({ brokers: ['mqtt://a', 'mqtt://b'], reconnect: { failbackAfterMs: AFTER_MS } });
  const link = await broker.accept();
  const held = heldHandler();
  void (await subscribed(client, link, 'a')).subscription.forEach(held.handle, { concurrency: 9 });
  await link.send(...[1, 2, 3].map((number) => message(number, { qos: 2 })));
  held.finish(1);
  await settle();
  broker.down.add('a');
  await link.cut();
  (await broker.accept()).acknowledgeAll();
  await broker.link.acknowledge(...broker.link.take());
  held.open();
  const first = await firstAccepts(broker);
  await first.send(message(1, { qos: 2, dup: true }), message(2, { qos: 2, dup: true }), message(3, { qos: 2 }));
  expect([held.started, acks(first)]).toEqual([
    [1, 2, 3, 3],
    [1, 2, 3],
  ]);
});

test('a QoS 2 message that is known again after a failback is in the store before its PUBREC', async () => {
  const db = new MemoryLevel();
  const broker = new ScriptedBroker();
  const options = { brokers: ['mqtt://a', 'mqtt://b'], reconnect: { failbackAfterMs: AFTER_MS } };
  const client = broker.client({ ...options, store: levelStore(db) });
  const link = await broker.accept();
  loop((await subscribed(client, link, 'a')).subscription);
  await link.send(message(1, { qos: 2 }));
  await advance(100);
  broker.down.add('a');
  await link.cut();
  (await broker.accept()).acknowledgeAll();
  await broker.link.acknowledge(...broker.link.take());
  const first = await firstAccepts(broker);
  await first.send(message(1, { qos: 2, dup: true }));
  await advance(100);
  expect(acks(first)).toEqual([1]);
  await Promise.all([client.close({ timeoutMs: 0 }), advance(1000)]);

  const reader = loop(broker.client({ ...options, store: levelStore(db) }));
  await advance(100);
  const next = await broker.accept({ sessionPresent: true });
  await next.send(message(1, { qos: 2, dup: true }));
  await advance(100);
  expect([reader.numbers, acks(next)]).toEqual([[], [1]]);
});

test('a QoS 2 message that waited for the store is acknowledged after a failback, though its id was used meanwhile', async () => {
  const database = new MemoryLevel();
  const broker = new ScriptedBroker();
  const reconnect = { failbackAfterMs: AFTER_MS };
  const client = broker.client({ brokers: ['mqtt://a', 'mqtt://b'], reconnect, store: levelStore(database) });
  const link = await broker.accept();
  const reader = loop((await subscribed(client, link, 'a')).subscription);
  const batch = database._batch.bind(database);
  database._batch = (...given) => new Promise((resolve) => setTimeout(resolve, 5000)).then(() => batch(...given));
  await link.send(message(1, { qos: 2 }));
  await link.send(message(2, { qos: 2 }));
  broker.down.add('a');
  const fallback = await broker.reconnect({ sessionPresent: false });
  fallback.acknowledgeAll();
  await fallback.acknowledge(...fallback.take('subscribe'));
  await fallback.send(message(9, { qos: 2, packetId: 2 }));

  const first = await firstAccepts(broker);
  await first.send(...messages(1, 2, { qos: 2, dup: true }));
  await advance(15_000);
  database._batch = batch;

  expect([reader.numbers, acks(first)]).toEqual([
    [1, 2, 9],
    [1, 2],
  ]);
});
