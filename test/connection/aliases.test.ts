import { expect, test } from '@jest/globals';
import { connected, settle, track, useVirtualTime } from '../support/scripted-broker.js';
import { acknowledgeRest, range, seedRandom } from './script.js';

useVirtualTime();

const headers = (packets) => packets.map(({ topic, properties }) => [topic, properties.topicAlias]);

async function publishTo(client, topics) {
  for (const topic of topics) track(client.publish(topic, topic));
  await settle();
}

test("a topic gets an alias when it is first sent, as far as the broker's limit goes", async () => {
  const { client, link } = await connected({}, { topicAliasMaximum: 2 });
  await publishTo(client, ['first', 'first', 'second', 'third', 'third', 'second']);
  expect(headers(link.take())).toEqual([
    ['first', 1],
    ['', 1],
    ['second', 2],
    ['third', undefined],
    ['third', undefined],
    ['', 2],
  ]);
});

test.each([
  ['the broker allows none', {}, {}],
  ['they are turned off', { topicAliases: false }, { topicAliasMaximum: 9 }],
])('no alias is used when %s', async (_, options, connack) => {
  const { client, link } = await connected(options, connack);
  await publishTo(client, ['first', 'first']);
  expect(headers(link.take())).toEqual(Array(2).fill(['first', undefined]));
});

test('a client with aliases turned off offers the broker none', async () => {
  const { link } = await connected({ topicAliases: false });
  expect(link.connect.properties.topicAliasMaximum).toBeUndefined();
});

test.each([
  [
    9,
    [
      ['second', 1],
      ['first', 2],
      ['', 1],
    ],
  ],
  [
    0,
    [
      ['second', undefined],
      ['first', undefined],
      ['second', undefined],
    ],
  ],
])('resent and queued messages carry no old alias to a link that allows %i', async (topicAliasMaximum, expected) => {
  const { broker, client, link } = await connected({}, { topicAliasMaximum: 9, receiveMaximum: 2 });
  await publishTo(client, ['first', 'second', 'second', 'first', 'second']);
  await link.acknowledge(...link.take());
  expect(headers(link.take())).toEqual([
    ['', 2],
    ['', 1],
  ]);
  expect(headers((await broker.reconnect({ topicAliasMaximum })).take())).toEqual(expected);
});

test('a message that is refused at the door sets no alias for the next', async () => {
  const { client, link } = await connected({}, { topicAliasMaximum: 9, maximumQoS: 1 });
  track(client.publish('first', '', { qos: 2 }));
  await publishTo(client, ['first']);
  expect(headers(link.take())).toEqual([['first', 1]]);
});

test('the broker reads every topic right while the busy topics change, and new ones get aliases in time', async () => {
  const random = seedRandom(1);
  const { client, link } = await connected({}, { topicAliasMaximum: 3 });
  await publishTo(
    client,
    range(3000).map((index) => `topic/${Math.floor(index / 1000)}/${Math.floor(random() * 3)}`),
  );
  const sent = await acknowledgeRest(link);
  const known = [];
  const read = headers(sent).map(([topic, alias]) => (alias ? (known[alias] = topic || known[alias]) : topic));
  expect(read).toEqual(sent.map(({ text }) => text));
  expect([known.length, sent.at(-1).topic]).toEqual([4, '']);
});
