import { expect, jest, test } from '@jest/globals';
import { encodePacket } from '../../src/wire/packet-buffer.js';
import { connectPacket, filterRequest, lasting, stopTheClock, subscribed, testBroker, will } from './harness.js';

test('announces its limits in CONNACK', async () => {
  const limits = {
    receiveMaximum: 3,
    maximumQos: 1,
    maxPacketBytes: 500,
    topicAliasMaximum: 2,
    keepAliveSeconds: 9,
    retainAvailable: false,
  };
  expect((await (await testBroker({ limits })).answerTo()).properties).toEqual({
    receiveMaximum: 3,
    maximumQoS: 1,
    maximumPacketSize: 500,
    topicAliasMaximum: 2,
    serverKeepAlive: 9,
    retainAvailable: false,
  });
});

test('assigns each client with no id its own, by which it can resume', async () => {
  const broker = await testBroker();
  const answers = [await broker.answerTo(lasting('')), await broker.answerTo(lasting(''))];
  const ids = answers.map(({ properties }) => properties.assignedClientIdentifier);
  expect(ids[0]).not.toBe(ids[1]);
  expect(await broker.answerTo(lasting(ids[0]))).toMatchObject({ sessionPresent: true });
});

test.each([
  ['enhanced authentication', { properties: { authenticationMethod: 'SCRAM-SHA-1' } }, 0x8c],
  ['authentication data with no method', { properties: { authenticationData: Buffer.of(1) } }, 0x82],
  ['a will on a wildcard', { will: will('a/#') }, 0x90],
  ['a will above the maximum QoS', { will: will('t', { qos: 2 }) }, 0x9b],
  ['a retained will where nothing is retained', { will: will('t', { retain: true }) }, 0x9a],
  ['a CONNECT over the packet size', { clientId: 'x'.repeat(200) }, 0x95],
])('refuses %s, says why and hangs up', async (_, fields, reasonCode) => {
  const broker = await testBroker({ limits: { maximumQos: 1, retainAvailable: false, maxPacketBytes: 200 } });
  const client = await broker.open();
  client.send(connectPacket(fields));
  expect(await client.rest()).toEqual([
    { type: 'connack', sessionPresent: false, reasonCode, properties: { reasonString: expect.any(String) } },
  ]);
});

test('ignores what a refused client sent after its CONNECT', async () => {
  const { broker, reader } = await subscribed('#');
  const client = await broker.open();
  client.send(connectPacket({ will: will('#') }), client.message('t', 'early'));
  await client.rest();
  expect(await reader.drain()).toEqual([]);
});

const message = { type: 'publish', topic: 't', payload: Buffer.of(), qos: 0, retain: false, dup: false, packetId: 0 };
const sharedNoLocal = [filterRequest('$share/g/t', { noLocal: true })];
test.each([
  ['a second CONNECT', connectPacket(), 0x82],
  ['AUTH', { type: 'auth', reasonCode: 0x19 }, 0x82],
  ["a broker's packet", { type: 'pingresp' }, 0x82],
  ['a QoS above the maximum', { ...message, qos: 2, packetId: 1 }, 0x9b],
  ['retain where it is not available', { ...message, retain: true }, 0x9a],
  ['a wildcard in a topic', { ...message, topic: 'a/+' }, 0x90],
  ['a control character in a topic', { ...message, topic: 'a\n' }, 0x90],
  ['a wildcard in a response topic', { ...message, properties: { responseTopic: '#' } }, 0x82],
  ['a subscription identifier in PUBLISH', { ...message, properties: { subscriptionIdentifiers: [1] } }, 0x82],
  ['an alias over the maximum', { ...message, properties: { topicAlias: 3 } }, 0x94],
  ['an alias that was never set', { ...message, topic: '', properties: { topicAlias: 1 } }, 0x82],
  ['No Local on a shared subscription', { type: 'subscribe', packetId: 1, filters: sharedNoLocal }, 0x82],
  ['a late session expiry', { type: 'disconnect', reasonCode: 0, properties: { sessionExpiryInterval: 5 } }, 0x82],
])('disconnects a client for %s', async (_, packet, reasonCode) => {
  const broker = await testBroker({ limits: { maximumQos: 1, retainAvailable: false, topicAliasMaximum: 2 } });
  const client = await broker.join();
  client.send(packet);
  expect(await client.rest()).toMatchObject([{ type: 'disconnect', reasonCode }]);
  expect(broker.lines('was disconnected')).toMatchObject([{ level: 'warn', reasonCode }]);
});

test("leaves out the reason string where it would pass the client's packet size", async () => {
  const client = await (await testBroker()).join({ properties: { maximumPacketSize: 30 } });
  client.send({ type: 'pingresp' });
  expect(await client.rest()).toEqual([{ type: 'disconnect', reasonCode: 0x82, properties: {} }]);
});

test("disconnects rather than send a SUBACK over the client's packet size", async () => {
  const client = await (await testBroker()).join({ properties: { maximumPacketSize: 30 } });
  client.send({ type: 'subscribe', packetId: 1, filters: Array(40).fill(filterRequest('t')) });
  expect(await client.rest()).toMatchObject([{ type: 'disconnect', reasonCode: 0x95 }]);
});

test.each([
  ['its own keep-alive', 10, undefined],
  ["the broker's keep-alive", 600, 10],
])('disconnects a client that is silent for one and a half times %s', async (_, keepAlive, keepAliveSeconds) => {
  stopTheClock();
  const client = await (await testBroker({ limits: { keepAliveSeconds } })).join({ keepAlive });
  for (let round = 0; round < 3; round++) {
    jest.advanceTimersByTime(14_999);
    expect(await client.drain()).toEqual([]);
  }
  jest.advanceTimersByTime(15_000);
  expect(await client.rest()).toMatchObject([{ type: 'disconnect', reasonCode: 0x8d }]);
});

test('leaves a client with no keep-alive alone', async () => {
  stopTheClock();
  const client = await (await testBroker()).join({ keepAlive: 0 });
  jest.advanceTimersByTime(86_400_000);
  expect(await client.drain()).toEqual([]);
});

test('cuts off a client that does not finish its CONNECT in ten seconds', async () => {
  stopTheClock();
  const broker = await testBroker();
  const client = await broker.open();
  client.socket.write(encodePacket(connectPacket()).subarray(0, 5));
  await broker.join();
  jest.advanceTimersByTime(10_000);
  expect(await client.rest()).toEqual([]);
  expect(broker.lines('no CONNECT')).toHaveLength(1);
});

test('answers a client that sends everything at once and hangs up', async () => {
  const { broker, reader } = await subscribed('t');
  const client = await broker.open();
  client.send(connectPacket(), client.message('t', 'x'));
  expect(await client.vanish()).toMatchObject([{ type: 'connack' }, { type: 'puback' }]);
  expect(await reader.drain()).toHaveLength(1);
});
