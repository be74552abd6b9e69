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

test.each([
  [undefined, undefined],
  [false, undefined],
  [true, 256],
])('with topicAliases: %s, the broker is offered %s', async (topicAliases, offered) => {
  const { link } = await connected({ topicAliases });
  expect(link.connect.properties.topicAliasMaximum).toBe(offered);
});

test.each([
  [
    9,
    [
      ['second', undefined],
      ['first', undefined],
      ['second', 1],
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

test('a resend does not use an alias that a new message has set either', async () => {
  const { broker, client } = await connected({}, { topicAliasMaximum: 9 });
  await publishTo(client, ['first', 'first']);
  const next = await broker.reconnect({ topicAliasMaximum: 9 });
  await publishTo(client, ['first', 'first']);
  const expected = [
    ['first', undefined],
    ['first', undefined],
    ['first', 1],
    ['', 1],
  ];
  expect(headers(next.take())).toEqual(expected);
});

test.each([
  ['it calls one invalid', { type: 'disconnect', reasonCode: 0x94 }],
  ['it calls one that it has missed a protocol error', { type: 'disconnect', reasonCode: 0x82 }],
  ['it uses one that it never set', { type: 'publish', topic: '', properties: { topicAlias: 3 } }],
  ['it uses one that is out of range', { type: 'publish', topic: 'in', properties: { topicAlias: 999 } }],
])('a broker is given and allowed no more aliases once %s, while another still is', async (_, trouble) => {
  const limits = { topicAliasMaximum: 9 };
  const { broker, client, link } = await connected({ brokers: ['mqtt://a', 'mqtt://b'], topicAliases: true }, limits);
  await publishTo(client, ['first', 'first']);
  await link.send(trouble);
  await link.cut();
  // A link that has brought a message keeps its broker, so that one is taken away for a moment.
  broker.down.add('a');
  const other = await broker.accept(limits);
  expect([other.host, other.connect.properties.topicAliasMaximum]).toEqual(['b', 256]);

  broker.down.clear();
  const back = await broker.reconnect(limits);
  back.take();
  await publishTo(client, ['second', 'second']);
  expect([back.host, back.connect.properties.topicAliasMaximum]).toEqual(['a', undefined]);
  expect(headers(back.take())).toEqual(Array(2).fill(['second', undefined]));
});
