import { describe, expect, jest, test } from '@jest/globals';
import { acks, heldHandler, message, sent } from '../session/inbound/support.js';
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
