import { expect, test } from '@jest/globals';
import {
  advance,
  connected,
  ScriptedBroker,
  settle,
  subscribed,
  track,
  useVirtualTime,
} from '../../support/scripted-broker.js';
import { acks, listening, loop, message, NO_IDENTIFIERS, sent } from './support.js';

useVirtualTime();

const retained = (number) => message(number, { qos: 0, retain: true });

test.each([
  [0, 2],
  [2, 0],
])('a filter subscribed at QoS %i and then %i gives both every message, at the higher', async (firstQos, qos) => {
  const { client, link, subscription, identifiers } = await listening({}, { qos: firstQos });
  const second = await subscribed(client, link, 'a', { qos });
  const readers = [loop(subscription), loop(second.subscription)];
  await link.send(message(1, { qos: 2, properties: identifiers }));

  expect(second.packets[0].filters).toMatchObject([{ filter: 'a', qos: 2 }]);
  expect([subscription.filters, second.subscription.filters]).toEqual(Array(2).fill([{ filter: 'a', qos: 2 }]));
  expect(readers.map(({ numbers }) => numbers)).toEqual([[1], [1]]);
  expect(acks(link)).toEqual([1]);
});

test.each([
  ['with identifiers', {}],
  ['without identifiers', NO_IDENTIFIERS],
])('the retained replay goes to the newcomer only, %s', async (_, connack) => {
  const { client, link, subscription, identifiers: properties } = await listening({}, {}, connack);
  const first = loop(subscription);
  await link.send({ ...retained(1), properties });
  const second = loop((await subscribed(client, link, 'a')).subscription);
  await link.send(message(1, { retain: true, properties }), message(2, { properties }));
  expect([first.numbers, second.numbers]).toEqual([
    [1, 2],
    [1, 2],
  ]);
  expect(acks(link)).toEqual([1, 2]);
});

test('a third subscription gets a message that was retained meanwhile, and so do those whose last was live', async () => {
  const { client, link, subscription } = await listening();
  const readers = [loop(subscription), loop((await subscribed(client, link, 'a')).subscription)];
  await link.send(message(1));
  readers.push(loop((await subscribed(client, link, 'a')).subscription));
  await link.send(retained(1));
  expect(readers.map(({ numbers }) => numbers)).toEqual([[1, 1], [1, 1], [1]]);
});

test('a replay that comes ahead of its SUBACK goes to the newcomer only', async () => {
  const { client, link, subscription } = await listening();
  const first = loop(subscription);
  await link.send(retained(1));
  const second = client.subscribe('a').then((made) => loop(made));
  await settle();
  await link.send(retained(1));
  await link.acknowledge(...link.take('subscribe'));
  expect([first.numbers, (await second).numbers]).toEqual([[1], [1]]);
});

test.each([
  ['each replay behind its SUBACK', (one, two) => [one, retained(1), two, retained(1)]],
  ['each replay ahead of its SUBACK', (one, two) => [retained(1), one, retained(1), two]],
  ['both replays behind both SUBACKs', (one, two) => [one, two, retained(1), retained(1)]],
])('two calls at once each get the retained message, with %s', async (_, script) => {
  const { client, link } = await connected();
  const calls = [1, 2].map(() => client.subscribe('a').then((made) => loop(made)));
  await settle();
  const subacks = link.take('subscribe').map(({ packetId }) => ({ type: 'suback', packetId, reasonCodes: [1] }));
  await link.send(...script(...subacks));
  expect((await Promise.all(calls)).map(({ numbers }) => numbers)).toEqual([[1], [1]]);
});

test("a newcomer with 'if-new' gets its replay, though the filter is not new to the broker", async () => {
  const { client, link, packets } = await listening({}, { retainHandling: 'if-new' });
  const second = await subscribed(client, link, 'a', { retainHandling: 'if-new' });
  expect([packets[0], second.packets[0]].map(({ filters }) => filters[0].retainHandling)).toEqual([1, 0]);
});

test.each(['noLocal', 'retainAsPublished'])('a differing %s is refused, and nothing is sent', async (option) => {
  const { client, link, subscription } = await listening();
  await expect(client.subscribe(['b', 'a'], { [option]: true })).rejects.toMatchObject({
    code: 'invalid-argument',
    message: expect.stringContaining(option),
  });
  await link.send(message(1, { qos: 0 }));
  expect(link.take()).toEqual([]);
  expect((await subscription.receive()).text()).toBe('1');
});

test("subscribe() in a 'connected' listener causes one warning, however often the client reconnects", async () => {
  const broker = new ScriptedBroker();
  const client = broker.client();
  client.on('connected', () => Promise.resolve().then(() => track(client.subscribe('a'))));
  const warnings = () => broker.warnings.filter((text) => text.includes('call subscribe() once'));
  let link = await broker.accept();
  for (let round = 0; round < 4; round++) {
    await link.acknowledge(...link.take());
    expect(warnings()).toHaveLength(Math.min(round, 1));
    link = await broker.reconnect();
  }
});

test('UNSUBSCRIBE goes out when the last one ends', async () => {
  const { client, link, subscription } = await listening();
  const second = await subscribed(client, link, 'a');
  const reader = loop(second.subscription);
  await subscription.unsubscribe();
  await link.send(message(1));
  expect([sent(link, 'unsubscribe'), reader.numbers, acks(link)]).toEqual([[], [1], [1]]);

  void second.subscription.unsubscribe();
  await settle();
  expect(sent(link, 'unsubscribe')).toMatchObject([{ filters: ['a'] }]);
});

test('a newcomer that is refused leaves the filter to the first', async () => {
  const { client, link, subscription } = await listening();
  const second = track(client.subscribe('a', { qos: 2 }));
  await settle();
  await link.send({ type: 'suback', packetId: link.take('subscribe')[0].packetId, reasonCodes: [0x97] }, message(1));
  expect(second.error).toMatchObject({ code: 'rejected', reasonCode: 0x97 });
  expect(sent(link, 'unsubscribe')).toEqual([]);
  expect((await subscription.receive()).text()).toBe('1');
});

test('UNSUBSCRIBE goes out when the first ends and the newcomer is then refused', async () => {
  const { client, link, subscription } = await listening();
  const second = track(client.subscribe('a'));
  await subscription.unsubscribe();
  await settle();
  await link.send({ type: 'suback', packetId: link.take('subscribe')[0].packetId, reasonCodes: [0x97] });
  expect(second.state).toBe('rejected');
  expect(sent(link, 'unsubscribe')).toMatchObject([{ filters: ['a'] }]);
});

test('two subscriptions to one filter each get the retained message, when both replays come after both SUBACKs', async () => {
  const { client, link } = await connected();
  const calls = [client.subscribe('a'), client.subscribe('a')];
  await settle();
  const packets = link.take('subscribe');
  await link.acknowledge(...packets);
  const firsts = (await Promise.all(calls)).map((subscription) => track(subscription.receive()));

  const replay = { type: 'publish', topic: 'a', payload: 'kept', retain: true, properties: packets[0].properties };
  await link.send(replay, replay);

  expect(firsts.map(({ value }) => value?.text())).toEqual(['kept', 'kept']);
});

test("without identifiers, a later subscribe() does not give one subscription another's replay", async () => {
  const { client, link } = await connected({}, { subscriptionIdentifiersAvailable: false });
  const subscribing = [];
  for (const packetId of [1, 2, 3]) {
    subscribing.push(client.subscribe('a'));
    await settle();
    await link.send(message(packetId, { payload: '7', retain: true }));
  }
  await link.acknowledge(...link.take('subscribe'));

  const readers = (await Promise.all(subscribing)).map((subscription) => loop(subscription));
  await settle();

  expect(readers.map(({ numbers }) => numbers)).toEqual([[7], [7], [7]]);
});

test('a subscribe() that fails does not pass its replay on to a subscription that has had it', async () => {
  const { client, link, subscription, identifiers } = await listening();
  const reader = loop(subscription);
  const replay = { payload: '1', retain: true, properties: identifiers };
  await link.send(message(1, replay));
  const aborting = new AbortController();
  track(client.subscribe('a', { signal: aborting.signal }));
  await settle();
  await link.send(message(2, replay), message(3, { properties: identifiers }));

  aborting.abort();
  await settle();

  expect(reader.numbers).toEqual([1, 3]);
});

test('a retained message that was held does not go to a subscription that wants no replay', async () => {
  const { broker, client, link } = await connected({}, NO_IDENTIFIERS);
  await subscribed(client, link, '#');
  const wanting = loop((await subscribed(client, link, 'a')).subscription);
  const declining = loop((await subscribed(client, link, 'a', { retainHandling: 'never' })).subscription);
  const next = await broker.reconnect({ sessionPresent: false, ...NO_IDENTIFIERS });
  const [{ packetId }] = next.take('subscribe');

  await next.send({ type: 'suback', packetId, reasonCodes: [0x87, 1] }, message(1, { retain: true }), message(2));
  await advance(60_000);

  expect([wanting.numbers, declining.numbers]).toEqual([[1, 2], [2]]);
});
