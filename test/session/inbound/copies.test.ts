/** Some brokers send a message once for each filter that matches it. */
import { describe, expect, test } from '@jest/globals';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../../support/scripted-broker.js';
import { acks, dropped, leftBehind, loop, message, messages } from './support.js';

useVirtualTime();

/** `copy(filter, number)` is message `number` as the broker sends it for that filter, under a packet id of its own. */
async function overlapping(calls, fields) {
  const { broker, client, link } = await connected();
  const made = [];
  for (const filters of calls) made.push(await subscribed(client, link, filters));
  const packets = made.flatMap((one) => one.packets);
  let packetId = 0;
  const copy = (filter, number) => {
    const { properties } = packets.find(({ filters }) => filters[0].filter === filter);
    return message(number, { packetId: ++packetId, properties, ...fields });
  };
  return { broker, client, link, copy, subscription: made[0].subscription };
}

describe.each([
  ['a subscription of several filters', [['#', '+', 'a', 'b']], ({ subscription }) => subscription],
  ["the client's own stream", ['#', '+', 'a', 'b'], ({ client }) => client],
])('%s', (_, calls, sourceOf) => {
  async function reading(fields) {
    const setup = await overlapping(calls, fields);
    return { ...setup, reader: loop(sourceOf(setup)) };
  }

  test.each([0, 1, 2])('gets one of the copies that come in a row at QoS %i', async (qos) => {
    const { link, copy, reader } = await reading({ qos });

    await link.send(copy('#', 7), copy('+', 7));
    await link.send(copy('a', 7));

    expect(reader.numbers).toEqual([7]);
    expect(acks(link)).toEqual(qos === 0 ? [] : [1, 2, 3]);
  });

  test('gets a QoS 1 copy after one at QoS 0, which a crash would lose', async () => {
    const { link, copy, reader } = await reading();

    await link.send({ ...copy('#', 7), qos: 0 }, copy('a', 7));

    expect(reader.messages.map(({ qos }) => qos)).toEqual([0, 1]);
  });

  test('gets an event twice that was published twice', async () => {
    const { link, copy, reader } = await reading();

    await link.send(copy('#', 7), copy('a', 7), copy('#', 7), copy('a', 7));

    expect(reader.numbers).toEqual([7, 7]);
  });

  test.each([
    ['another message', ({ link, copy }) => link.send({ ...copy('b', 8), topic: 'b' })],
    ["another subscription's message", ({ link, other }) => link.send(message(8, other))],
    ['an unsubscribe()', ({ client }) => track(client.unsubscribe('#'))],
    ['a subscribe()', ({ client }) => track(client.subscribe('c'))],
    ['a reconnect', ({ broker }) => broker.reconnect()],
  ])('gets an equal event by another filter after %s', async (_, happen) => {
    const setup = await reading();
    const { broker, client, link, copy, reader } = setup;
    const { subscription, identifiers } = await subscribed(client, link, '$other');
    loop(subscription);
    await link.send(copy('#', 7));

    await happen({ ...setup, other: { topic: '$other', properties: identifiers } });
    await settle();
    await broker.link.acknowledge(...broker.link.take('subscribe', 'unsubscribe'));
    await advance(10);
    await broker.link.send(copy('a', 7));

    expect(reader.numbers.filter((number) => number === 7)).toEqual([7, 7]);
  });
});

test('two subscriptions that are both read each get their copy', async () => {
  const { client, link, copy, subscription } = await overlapping(['#']);
  const narrow = await subscribed(client, link, 'a');
  const readers = [loop(subscription), loop(narrow.subscription)];

  await link.send(copy('#', 7), message(7, { packetId: 2, properties: narrow.identifiers }));

  expect(readers.map(({ numbers }) => numbers)).toEqual([[7], [7]]);
});

test("the client's own stream gets one of the copies that came before it was read", async () => {
  const { client, link, copy } = await overlapping(['#', 'a']);
  await link.send(copy('#', 7), copy('a', 7), copy('#', 8), copy('a', 8));

  const reader = loop(client);
  await settle();

  expect(reader.numbers).toEqual([7, 8]);
  expect(acks(link)).toEqual([1, 2, 3, 4]);
});

test('equal messages that name no filter are all handed over, since they may be separate events', async () => {
  const { client, link } = await connected({ protocolVersion: 4 });
  const reader = loop((await subscribed(client, link, ['#', 'a'])).subscription);

  await link.send(message(7, { packetId: 1 }), message(7, { packetId: 2 }));

  expect(reader.numbers).toEqual([7, 7]);
});

test('an equal event by another filter is handed over after a SUBACK that says "not now"', async () => {
  const { broker, copy, subscription } = await overlapping([['#', 'a']]);
  const reader = loop(subscription);
  const link = await broker.reconnect({ sessionPresent: false });
  const refusals = link.take('subscribe').map(({ packetId }) => ({ type: 'suback', packetId, reasonCodes: [0x97] }));

  await link.send(copy('#', 7), ...refusals, copy('a', 7));

  expect(reader.numbers).toEqual([7, 7]);
});

test('a copy that finds no room does not part the copies around it', async () => {
  const { broker, client, link } = await connected({
    receiveMaximum: 1,
    inbox: { maxMessages: 1, holdUnclaimedMs: 50 },
  });
  const both = await subscribed(client, link, ['a', '#']);
  const other = await subscribed(client, link, '+');
  const reader = loop(both.subscription);
  await link.send(...messages(3, 4, { topic: 'b', properties: other.identifiers }));
  await advance(200);
  const copy = ({ properties }) => message(2, { qos: 0, properties });
  await link.send(copy(both.packets[0]), copy(other.packets[0]), copy(both.packets[1]));
  await advance(200);
  expect([reader.numbers, dropped(broker)]).toEqual([[2], [[2, 'inbox-full']]]);
});

test.each([0, 1])(
  "at QoS %i, the copies that the client's stream has put back go to each subscription that is made later",
  async (qos) => {
    const identifiers = [await leftBehind('#'), await leftBehind('a')];
    const { client, link } = await connected({}, { sessionPresent: true });
    await link.send(...identifiers.map((properties, index) => message(7, { qos, packetId: index + 1, properties })));
    loop(client, () => 'break');
    await settle();

    const made = [await subscribed(client, link, '#'), await subscribed(client, link, 'a')];
    expect(acks(link)).toEqual([]);
    const readers = made.map(({ subscription }) => loop(subscription));
    await settle();

    expect(readers.map(({ numbers }) => numbers)).toEqual([[7], [7]]);
    expect(acks(link)).toEqual(qos === 0 ? [] : [1, 2]);
  },
);

test("with ack: 'manual', a QoS 0 message whose handler fails comes again, however many copies it had", async () => {
  const { client, link } = await connected();
  const { subscription, packets } = await subscribed(client, link, ['#', 'a'], { ack: 'manual' });
  await link.send(...packets.map(({ properties }) => message(7, { qos: 0, properties })));
  const first = track(subscription.forEach(() => Promise.reject(new Error('failed'))));
  await advance(1);

  const next = loop(subscription);
  await settle();

  expect([first.state, next.numbers]).toEqual(['rejected', [7]]);
});

test.each(['waits', 'was put back'])(
  'a message that %s comes once, though the filter of a copy has ended since',
  async (how) => {
    const { client, link, copy, subscription } = await overlapping([['#', 'a']]);
    await link.send(copy('#', 7), copy('a', 7));
    if (how === 'was put back') loop(subscription, () => 'break');
    await settle();
    track(client.unsubscribe('#'));

    const next = loop(subscription);
    await settle();

    expect([next.numbers, acks(link)]).toEqual([[7], [1, 2]]);
  },
);
