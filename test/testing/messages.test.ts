import { expect, test } from '@jest/globals';
import { numbered, subscribed, testBroker, texts } from './harness.js';

test.each([0, 1, 2].flatMap((sent) => [0, 1, 2].map((granted) => [sent, granted])))(
  'a message of QoS %i reaches a subscription of QoS %i at the lower of the two',
  async (sent, granted) => {
    const { reader, writer } = await subscribed('t', { subscription: { qos: granted } });
    const answers = await writer.publish('t', 'x', { qos: sent });
    expect(answers.map(({ type }) => type)).toEqual([[], ['puback'], ['pubrec']][sent]);
    expect(await reader.drain()).toMatchObject([{ topic: 't', qos: Math.min(sent, granted), dup: false }]);
  },
);

test('tells the publisher when nobody subscribes', async () => {
  const { writer } = await subscribed('t');
  expect(await writer.publish('other', 'x')).toMatchObject([{ reasonCode: 0x10 }]);
  expect(await writer.publish('t', 'x')).toMatchObject([{ reasonCode: 0 }]);
});

test('says so again if the message is resent at QoS 2', async () => {
  const { writer } = await subscribed('t');
  const message = writer.message('other', 'x', { qos: 2 });
  writer.sendAll([message, { ...message, dup: true }]);
  expect(await writer.drain()).toMatchObject([{ reasonCode: 0x10 }, { reasonCode: 0x10 }]);
});

test('passes properties on unchanged', async () => {
  const { reader, writer } = await subscribed('t');
  const properties = {
    payloadFormatIndicator: true,
    contentType: 'text/plain',
    responseTopic: 'replies/é',
    correlationData: Buffer.of(0, 255),
    userProperties: ['b', '1', 'b', '__proto__'].map((name, index) => [name, 'v'.repeat(index)]),
  };
  await writer.publish('t', 'x', { properties });
  expect((await reader.next()).properties).toEqual(properties);
});

test('passes a QoS 2 message on once, however often it comes before its PUBREL', async () => {
  const { reader, writer } = await subscribed('t');
  const message = writer.message('t', 'first', { qos: 2 });
  const release = { type: 'pubrel', packetId: message.packetId, reasonCode: 0 };
  writer.send(message, { ...message, dup: true }, release, release, { ...message, payload: Buffer.from('second') });
  expect((await writer.drain()).map(({ type, reasonCode }) => [type, reasonCode])).toEqual([
    ['pubrec', 0],
    ['pubrec', 0],
    ['pubcomp', 0],
    ['pubcomp', 0x92],
    ['pubrec', 0],
  ]);
  expect(texts(await reader.drain())).toEqual(['first', 'second']);
});

test("fills the client's Receive Maximum and never passes it", async () => {
  const { reader, writer } = await subscribed('t', { reader: { properties: { receiveMaximum: 2 } } });
  await writer.publish('t', numbered(5));
  const [first, second, ...beyond] = await reader.drain();
  expect([texts([first, second]), beyond]).toEqual([['0', '1'], []]);
  reader.ack('puback', second);
  reader.ack('puback', second);
  reader.ack('puback', { packetId: 999 });
  expect(texts(await reader.drain())).toEqual(['2']);
});

test('a QoS 2 message holds its place in the window until PUBCOMP, or a PUBREC that refuses it', async () => {
  const { broker, reader, writer } = await subscribed('t', { reader: { properties: { receiveMaximum: 1 } } });
  await writer.publish('t', numbered(3), { qos: 2 });
  const first = await reader.next();
  reader.ack('pubrec', first);
  expect(await reader.drain()).toMatchObject([{ type: 'pubrel', packetId: first.packetId, reasonCode: 0 }]);
  reader.ack('pubcomp', first);
  reader.ack('pubrec', await reader.next(), 0x97);
  expect(texts(await reader.drain())).toEqual(['2']);
  expect(broker.dropped('refused it (quota exceeded)')).toBe(1);
});

test('answers a PUBREC for an unknown identifier, and disconnects for the wrong kind of answer', async () => {
  const { reader, writer } = await subscribed('t');
  reader.ack('pubrec', { packetId: 77 });
  expect(await reader.drain()).toMatchObject([{ type: 'pubrel', packetId: 77, reasonCode: 0x92 }]);
  await writer.publish('t', 'x', { qos: 2 });
  reader.ack('puback', await reader.next());
  expect(await reader.rest()).toMatchObject([{ type: 'disconnect', reasonCode: 0x82 }]);
});

test('QoS 0 messages pass those that wait for the window', async () => {
  const { reader, writer } = await subscribed('t', { reader: { properties: { receiveMaximum: 1 } } });
  await writer.publish('t', ['sent', 'waiting']);
  await writer.publish('t', 'reply', { qos: 0 });
  expect(texts(await reader.drain())).toEqual(['sent', 'reply']);
});

test('messages of mixed QoS keep their order when only the socket holds them up', async () => {
  const { reader, writer } = await subscribed('+');
  reader.socket.pause();
  const payload = Buffer.alloc(100_000);
  writer.sendAll(numbered(200).map((topic, index) => writer.message(topic, payload, { qos: index % 3 })));
  await writer.drain();
  reader.socket.resume();
  expect((await reader.take(200)).map(({ topic }) => topic)).toEqual(numbered(200));
});

test('never reuses a packet identifier that is still unacknowledged', async () => {
  const { reader, writer } = await subscribed('t');
  await writer.publish('t', numbered(65_537));
  const sent = await reader.take(65_535);
  expect(new Set(sent.map(({ packetId }) => packetId)).size).toBe(65_535);
  reader.ack('puback', sent[40_000]);
  expect(await reader.drain()).toMatchObject([{ packetId: sent[40_000].packetId }]);
});

test.each([1, 2])('disconnects a client that passes its Receive Maximum at QoS %i', async (qos) => {
  const client = await (await testBroker({ limits: { receiveMaximum: 2 } })).join();
  client.sendAll(numbered(3).map((text) => client.message('t', text, { qos })));
  expect((await client.rest()).map(({ reasonCode }) => reasonCode)).toEqual([0x10, 0x10, 0x93]);
});

test.each([1, 2])('lets a client refill its Receive Maximum again and again at QoS %i', async (qos) => {
  const client = await (await testBroker({ limits: { receiveMaximum: 2 } })).join();
  for (let round = 0; round < 3; round++) {
    const answers = await client.publish('t', numbered(2), { qos });
    expect(answers).toHaveLength(2);
    if (qos === 2) answers.forEach((answer) => client.ack('pubrel', answer));
    await client.drain();
  }
});

test("drops only the message that is over a client's packet size, with a warning", async () => {
  const properties = { maximumPacketSize: 40, receiveMaximum: 1, topicAliasMaximum: 1 };
  const { broker, reader, writer } = await subscribed('t', { reader: { properties } });
  await writer.publish('t', ['x'.repeat(33), 'y'.repeat(32)]);
  const [fits, ...others] = await reader.drain();
  expect([texts([fits]), fits.properties, others]).toEqual([['y'.repeat(32)], {}, []]);
  expect(broker.lines('larger than')).toMatchObject([{ level: 'warn', dropped: 1, topic: 't' }]);
});

test("follows a client's topic aliases, also when it moves one", async () => {
  const { reader, writer } = await subscribed('#');
  for (const topic of ['a', '', 'b', '']) await writer.publish(topic, 'x', { properties: { topicAlias: 1 } });
  const received = await reader.drain();
  expect(received.map(({ topic, properties }) => [topic, properties])).toEqual([...'aabb'].map((name) => [name, {}]));
});

test('uses as many topic aliases as the client allows', async () => {
  const { reader, writer } = await subscribed('#', { reader: { properties: { topicAliasMaximum: 1 } } });
  for (const topic of 'abab') await writer.publish(topic, 'x');
  expect((await reader.drain()).map(({ topic, properties }) => [topic, properties.topicAlias])).toEqual([
    ['a', 1],
    ['b', undefined],
    ['', 1],
    ['b', undefined],
  ]);
});
