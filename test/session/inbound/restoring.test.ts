import { expect, test } from '@jest/globals';
import { connected, settle, subscribed, track, useVirtualTime } from '../../support/scripted-broker.js';
import { listening, loop, message, NO_IDENTIFIERS, range, sent } from './support.js';

useVirtualTime();

const TWO_BROKERS = { brokers: ['mqtt://a', 'mqtt://b'] };
const filtersIn = (packets) => packets.map(({ filters }) => filters.map(({ filter }) => filter));
const refuse = (link, { packetId }) => link.send({ type: 'suback', packetId, reasonCodes: [0x87] });

test.each([
  ['the session is gone', {}, false],
  ['another broker has no session', TWO_BROKERS, false],
  ['another broker has one', TWO_BROKERS, true],
])('when %s, subscriptions are restored with their options before queued messages', async (_, options, present) => {
  const { broker, client, link, subscription, packets } = await listening(options, {
    qos: 2,
    noLocal: true,
    retainAsPublished: true,
    retainHandling: 'never',
    userProperties: { tenant: 'x' },
  });
  const reader = loop(subscription);
  await link.cut();
  void client.publish('out', 'queued');
  const next = await broker.accept({ sessionPresent: present });

  expect(next.take()).toMatchObject([
    { type: 'subscribe', filters: packets[0].filters, properties: packets[0].properties },
    { type: 'publish', text: 'queued' },
  ]);
  expect(packets[0]).toMatchObject({
    filters: [{ qos: 2, noLocal: true, retainAsPublished: true, retainHandling: 2 }],
    properties: { userProperties: [['tenant', 'x']] },
  });
  await next.send(message(1));
  expect(reader.numbers).toEqual([1]);
});

test('nothing is restored when the same broker has kept the session', async () => {
  const { broker } = await listening();
  expect((await broker.reconnect()).take()).toEqual([]);
});

test('at most 8 filters go in a packet, in the order that they were made', async () => {
  const { broker, client, link } = await connected({}, NO_IDENTIFIERS);
  const filters = range(1, 20).map((number) => `f/${number}`);
  for (const filter of filters) await subscribed(client, link, filter);
  const next = await broker.reconnect({ sessionPresent: false, ...NO_IDENTIFIERS });
  expect(filtersIn(next.take())).toEqual([filters.slice(0, 8), filters.slice(8, 16), filters.slice(16)]);
});

test('filters with different user properties do not share a packet', async () => {
  const { broker, client, link } = await listening({}, { userProperties: { tenant: 'x' } }, NO_IDENTIFIERS);
  await subscribed(client, link, 'b');
  const next = await broker.reconnect({ sessionPresent: false, ...NO_IDENTIFIERS });
  expect(next.take().map(({ properties }) => properties.userProperties)).toEqual([[['tenant', 'x']], undefined]);
});

test('a filter that two subscriptions share is restored once, at the higher QoS, and both get the replay', async () => {
  const { broker, client, link, subscription } = await listening({}, { qos: 0 });
  const readers = [loop(subscription), loop((await subscribed(client, link, 'a', { qos: 2 })).subscription)];
  const next = await broker.reconnect({ sessionPresent: false });
  await next.acknowledge(...next.take());
  await next.send(message(1, { retain: true }));
  expect(sent(next, 'subscribe')).toMatchObject([{ filters: [{ filter: 'a', qos: 2 }] }]);
  expect(readers.map(({ numbers }) => numbers)).toEqual([[1], [1]]);
});

test('a subscription of overlapping filters gets the retained message once more, and only once', async () => {
  const { broker, client, link } = await connected();
  const reader = loop((await subscribed(client, link, ['#', 'a'])).subscription);
  const replay = (on) =>
    on.send(...sent(on, 'subscribe').map(({ properties }) => message(1, { qos: 0, retain: true, properties })));
  await replay(link);
  const next = await broker.reconnect({ sessionPresent: false });
  await next.acknowledge(...next.take());
  await replay(next);
  expect(reader.numbers).toEqual([1, 1]);
});

test('a restore that is cut short is finished on the next link, though that has the session', async () => {
  const { broker, client, link } = await listening();
  await subscribed(client, link, 'b');
  const second = await broker.reconnect({ sessionPresent: false });
  await second.acknowledge(second.take()[0]);
  expect(filtersIn((await broker.reconnect()).take())).toEqual([['b']]);
});

test('a session that is lost twice in a row has each filter restored once', async () => {
  const { broker } = await listening();
  await broker.reconnect({ sessionPresent: false });
  expect(filtersIn((await broker.reconnect({ sessionPresent: false })).take())).toEqual([['a']]);
});

test('a subscription that ended offline is not restored', async () => {
  const { broker, link, subscription } = await listening();
  await link.cut();
  await subscription.unsubscribe();
  expect(sent(await broker.accept(), 'subscribe')).toEqual([]);
});

test('one that ended at the second broker is also ended at the first, when the client is back there', async () => {
  const { broker, subscription } = await listening(TWO_BROKERS);
  const second = await broker.reconnect({ sessionPresent: false });
  second.acknowledgeAll();
  await subscription.unsubscribe();
  const first = await broker.reconnect();
  expect([second.host, first.host]).toEqual(['b', 'a']);
  expect(first.take()).toMatchObject([{ type: 'unsubscribe', filters: ['a'] }]);
});

test('filters shows the QoS that the new broker grants', async () => {
  const { broker, subscription } = await listening({}, { qos: 2 });
  const next = await broker.reconnect({ sessionPresent: false, maximumQoS: 1 });
  await next.acknowledge(...next.take());
  expect(subscription.filters).toEqual([{ filter: 'a', qos: 1 }]);
});

test("if one is refused now, each of its readers throws 'rejected', and the others go on", async () => {
  const { broker, client, link, subscription } = await listening();
  const other = loop((await subscribed(client, link, 'b')).subscription);
  const readers = [loop(subscription).outcome, track(subscription.forEach(() => {})), track(subscription.receive())];
  const next = await broker.reconnect({ sessionPresent: false });
  const [refused, granted] = next.take();
  await refuse(next, refused);
  await next.acknowledge(granted);
  await next.send(message(1, { topic: 'b' }));

  for (const { error } of readers) expect(error).toMatchObject({ code: 'rejected', reasonCode: 0x87 });
  await expect(subscription.receive()).rejects.toMatchObject({ code: 'rejected' });
  expect(broker.warnings.at(-1)).toContain('"a"');
  expect(other.numbers).toEqual([1]);
  expect(filtersIn((await broker.reconnect({ sessionPresent: false })).take())).toEqual([['b']]);
});

test('a refused subscription gives its readers what it holds first, and takes back its other filters', async () => {
  const { broker, client, link } = await connected();
  const { subscription } = await subscribed(client, link, ['a', 'b']);
  await link.send(message(1), message(2));
  const next = await broker.reconnect({ sessionPresent: false });
  await refuse(next, next.take()[0]);
  const reader = loop(subscription);
  await settle();
  expect([reader.numbers, reader.outcome.error.code]).toEqual([[1, 2], 'rejected']);
  expect([sent(next, 'unsubscribe')[0].filters, client.stats().inbox]).toEqual([['b'], 0]);
});
