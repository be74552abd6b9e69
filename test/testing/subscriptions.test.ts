import { describe, expect, test } from '@jest/globals';
import { lasting, numbered, subscribed, testBroker, texts } from './harness.js';

test.each([
  ['a/+', ['a/b']],
  ['a/#', ['a', 'a/b', 'a/b/c']],
  ['#', ['a', 'a/b', 'a/b/c']],
  ['$app/#', ['$app/b']],
])('%s gets live and retained messages on %j', async (filter, expected) => {
  const { reader, writer } = await subscribed(filter);
  for (const topic of ['a', 'a/b', 'a/b/c', '$app/b']) await writer.publish(topic, topic, { retain: true });
  expect(texts(await reader.drain())).toEqual(expected);
  await reader.subscribe(filter);
  expect(texts(await reader.drain())).toEqual(expected);
});

test('answers each filter of a SUBSCRIBE on its own, within the maximum QoS', async () => {
  const broker = await testBroker({ limits: { maximumQos: 1 } });
  const client = await broker.join();
  expect(await client.subscribe(['a', 'a/#/b', '', '$share/g', 'b'])).toEqual([1, 0x8f, 0x8f, 0x8f, 1]);
  expect(broker.lines('refused the filter "a/#/b" (and 2 more)')).toMatchObject([{ level: 'warn' }]);
});

test('overlapping subscriptions get one copy, at their highest QoS, with all their identifiers', async () => {
  const { reader, writer } = await subscribed('a/+', { subscription: { qos: 0, identifier: 7 } });
  await reader.subscribe('a/#', { qos: 1, identifier: 268_435_455 });
  await reader.subscribe('#', { qos: 0 });
  await writer.publish('a/b', 'x', { qos: 2, properties: { contentType: 'c' } });
  const received = await reader.drain();
  expect(received).toMatchObject([{ qos: 1, properties: { contentType: 'c' } }]);
  expect(new Set(received[0].properties.subscriptionIdentifiers)).toEqual(new Set([7, 268_435_455]));
});

test('subscribing again replaces the options and the identifier', async () => {
  const { reader, writer } = await subscribed('t', { subscription: { identifier: 1 } });
  await reader.subscribe('t', { qos: 0 });
  await writer.publish('t', 'x');
  expect((await reader.drain()).map(({ qos, properties }) => [qos, properties])).toEqual([[0, {}]]);
});

test("No Local keeps out a client's own messages only", async () => {
  const { reader, writer } = await subscribed('t', { subscription: { noLocal: true } });
  expect(await reader.publish('t', 'own', { qos: 0 })).toEqual([]);
  await writer.publish('t', 'other');
  expect(texts(await reader.drain())).toEqual(['other']);
});

test('UNSUBSCRIBE ends exactly the filters that it names', async () => {
  const { reader, writer } = await subscribed(['a', '$share/g/b', 'c']);
  reader.send({ type: 'unsubscribe', packetId: 9, filters: ['a', '$share/g/b', '+', 'a#'] });
  expect(await reader.next()).toMatchObject({ type: 'unsuback', packetId: 9, reasonCodes: [0, 0, 0x11, 0x8f] });
  for (const topic of 'abc') await writer.publish(topic, topic);
  expect(texts(await reader.drain())).toEqual(['c']);
});

describe('retained messages', () => {
  test('the last one of a topic is kept, until an empty one removes it', async () => {
    const broker = await testBroker();
    const [writer, reader] = [await broker.join(), await broker.join()];
    await writer.publish('kept', ['old', 'new'], { retain: true, qos: 2 });
    await writer.publish('kept', 'passing');
    await writer.publish('removed', ['x', ''], { retain: true });
    await reader.subscribe('#', { qos: 1, identifier: 4 });
    expect(await reader.drain()).toMatchObject([
      { payload: Buffer.from('new'), retain: true, qos: 1, properties: { subscriptionIdentifiers: [4] } },
    ]);
  });

  test.each([false, true])('a live one carries the flag as Retain As Published %s says', async (retainAsPublished) => {
    const { reader, writer } = await subscribed('t', { subscription: { retainAsPublished } });
    await writer.publish('t', 'x', { retain: true });
    await writer.publish('t', 'y');
    expect(await reader.drain()).toMatchObject([{ retain: retainAsPublished }, { retain: false }]);
  });

  test.each([
    ['t', 0, [1, 1]],
    ['t', 1, [1, 0]],
    ['t', 2, [0, 0]],
    ['$share/g/t', 0, [0, 0]],
  ])('subscribing twice to %s with Retain Handling %i brings %j', async (filter, retainHandling, expected) => {
    const client = await (await testBroker()).join();
    await client.publish('t', 'x', { retain: true });
    for (const count of expected) {
      await client.subscribe(filter, { retainHandling });
      expect(await client.drain()).toHaveLength(count);
    }
  });
});

describe('shared subscriptions', () => {
  async function group(...members) {
    const broker = await testBroker();
    const clients = [];
    for (const fields of members) {
      clients.push(await broker.join(fields));
      await clients.at(-1).subscribe('$share/g/t');
    }
    return { broker, writer: await broker.join(), clients };
  }

  test('members take turns, while another group and a plain subscription get everything', async () => {
    const { broker, writer, clients } = await group({}, {});
    const outsider = await broker.join();
    await outsider.subscribe(['$share/other/t', 't']);
    await writer.publish('t', numbered(4));
    expect(texts(await clients[0].drain())).toEqual(['0', '2']);
    expect(texts(await clients[1].drain())).toEqual(['1', '3']);
    expect(texts(await outsider.drain())).toEqual([...'00112233']);
  });

  test('a member that is away gets messages only when all are', async () => {
    const { broker, writer, clients } = await group(lasting('a'), lasting('b'));
    await clients[0].vanish();
    await writer.publish('t', ['live', 'live'], { qos: 0 });
    expect(await clients[1].drain()).toHaveLength(2);
    await clients[1].vanish();
    await writer.publish('t', numbered(2));
    expect(texts(await (await broker.join(lasting('a'))).drain())).toEqual(['0']);
    expect(texts(await (await broker.join(lasting('b'))).drain())).toEqual(['1']);
  });

  test.each([
    [1, ['0', '2'], 0],
    [2, ['2'], 1],
  ])('at QoS %i, a member whose session ends leaves %j to the others', async (qos, inherited, dropped) => {
    const { broker, writer, clients } = await group({ properties: { receiveMaximum: 1 } }, {});
    await writer.publish('t', numbered(4), { qos });
    await clients[0].vanish();
    expect(texts(await clients[1].drain())).toEqual(['1', '3', ...inherited]);
    expect(broker.dropped('session ended')).toBe(dropped);
  });
});
