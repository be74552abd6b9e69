/** What a health check and a status page read. */
import { describe, expect, jest, test } from '@jest/globals';
import { heldHandler, listening, message } from '../session/inbound/support.js';
import {
  advance,
  connected,
  ScriptedBroker,
  settle,
  subscribed,
  track,
  useVirtualTime,
} from '../support/scripted-broker.js';

useVirtualTime();

describe("the 'state' event", () => {
  test('tells each change once, in order', async () => {
    const broker = new ScriptedBroker();
    const states = [];
    const client = broker.client().on('state', (state) => states.push(state));
    await broker.accept();
    await broker.reconnect();
    await client.close();
    expect(states).toEqual(['connected', 'waiting', 'connecting', 'connected', 'closing', 'closed']);
  });

  test('keeps that order for a later listener, when an earlier one closes the client', async () => {
    const broker = new ScriptedBroker();
    const states = [];
    const client = broker.client();
    client.on('state', () => client.close()).on('state', (state) => states.push(state));
    await broker.accept();
    await client.closed;
    expect(states).toEqual(['connected', 'closing', 'closed']);
  });
});

describe('lastError', () => {
  test('says why the client is offline, and is undefined while it is connected', async () => {
    const broker = new ScriptedBroker();
    broker.down.add('a');
    const client = broker.client();
    expect(client.lastError).toBeUndefined();
    await settle();
    expect(client.lastError).toMatchObject({ code: 'connect-failed', message: expect.stringContaining('mqtt://a') });
    broker.down.clear();
    const link = await broker.accept();
    expect(client.lastError).toBeUndefined();
    await link.send({ type: 'disconnect', reasonCode: 0x8b });
    expect(client.lastError).toMatchObject({ code: 'connection-lost', reasonCode: 0x8b });
    await broker.accept();
    await client.close();
    expect(client.lastError).toBeUndefined();
  });

  test('says why the client has closed by itself', async () => {
    const { client, link } = await connected({ reconnect: { shouldRetry: () => false } });
    await link.cut();
    expect([client.lastError.code, await client.closed]).toEqual(['connection-lost', client.lastError]);
  });
});

test('offlineMs counts from the start, or from the end of the last link, through failed attempts', async () => {
  const broker = new ScriptedBroker();
  const client = broker.client();
  await advance(700);
  expect(client.stats().offlineMs).toBe(700);
  const link = await broker.accept();
  await advance(5000);
  expect(client.stats().offlineMs).toBe(0);
  broker.down.add('a');
  await link.cut();
  await advance(60_000);
  expect(client.stats().offlineMs).toBe(60_000);
});

describe('oldestUnackedMs', () => {
  test.each([0, 1, 2])('shows a handler that hangs, at QoS %i', async (qos) => {
    const { client, link, subscription } = await listening();
    const held = heldHandler();
    void subscription.forEach(held.handle);
    await advance(5000);
    await link.send(message(1, { qos, packetId: qos && 1 }));
    await advance(9000);
    expect(client.stats().oldestUnackedMs).toBe(9000);
    held.open();
    await settle();
    expect(client.stats().oldestUnackedMs).toBe(0);
  });

  test('goes on through a reconnect and a lost session, and then follows the next message', async () => {
    const { broker, client, link, subscription } = await listening();
    const held = heldHandler();
    void subscription.forEach(held.handle);
    await link.send(message(1));
    const start = performance.now();
    const next = await broker.reconnect({ sessionPresent: false });
    next.acknowledgeAll();
    await next.send(message(2));
    await advance(3000);
    expect(client.stats().oldestUnackedMs).toBeCloseTo(performance.now() - start, -1);
    held.finish(1);
    await settle();
    expect(client.stats().oldestUnackedMs).toBe(3000);
  });
});

test("'subscriptionLost' names a filter that the broker will not restore, and not one that subscribe() rejects for", async () => {
  const { broker, client, link } = await connected();
  await subscribed(client, link, 'a');
  const refuse = (on) => on.send({ type: 'suback', packetId: on.take('subscribe')[0].packetId, reasonCodes: [0x87] });
  const refused = track(client.subscribe('b'));
  await settle();
  await refuse(link);
  await refuse(await broker.reconnect());
  expect(refused.error.code).toBe('rejected');
  expect(broker.heard('subscriptionLost')).toEqual([
    { filter: 'a', error: expect.objectContaining({ reasonCode: 0x87 }) },
  ]);
});

describe('reconnect() during an attempt', () => {
  test('starts a new one, with fresh credentials', async () => {
    const broker = new ScriptedBroker();
    let password = 'old';
    const client = broker.client({ username: 'me', beforeConnect: () => ({ password }) });
    await settle();
    password = 'new';
    client.reconnect();
    client.reconnect();
    const { connect } = await broker.accept();
    expect([broker.links.length, broker.links[0].closed, String(connect.password)]).toEqual([2, true, 'new']);
    expect(broker.heard('connectFailed')).toEqual([]);
  });

  test('from beforeConnect itself does not stop the event loop', async () => {
    const beforeConnect = jest.fn(() => client.reconnect());
    const client = new ScriptedBroker().client({ beforeConnect });
    await settle();
    expect(beforeConnect).toHaveBeenCalledTimes(1);
  });
});

test('the birth and the will of beforeConnect belong to one CONNECT', async () => {
  const broker = new ScriptedBroker();
  let count = 0;
  const beforeConnect = () => ({
    will: { topic: 'death', payload: `${++count}` },
    birth: { topic: 'birth', payload: `${count}` },
  });
  broker.client({ brokers: ['mqtt://a', 'mqtt://b'], birth: { topic: 'usual', payload: '' }, beforeConnect });
  await advance(4000);
  const [slow] = broker.links;
  const connect = await slow.accept();
  expect([count, String(connect.will.payload)]).toEqual([2, '1']);
  expect(slow.take('publish').map(({ topic, text }) => [topic, text])).toEqual([['birth', '1']]);
});
