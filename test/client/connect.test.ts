import { describe, expect, jest, test } from '@jest/globals';
import { connect, MqttClient } from '../../src/index.js';
import { acknowledgeRest, answerConnects, hosts, publishAll } from '../connection/script.js';
import { advance, connected, ScriptedBroker, settle, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

describe('connect()', () => {
  test('resolves with a client once any broker accepts, and that client never gives up', async () => {
    const broker = new ScriptedBroker();
    broker.down.add('a');
    const connecting = connect(broker.options({ brokers: ['mqtt://a', 'mqtt://b'] }));
    const link = await broker.accept();
    const client = await connecting;
    expect(client).toBeInstanceOf(MqttClient);
    expect([client.state, client.connection.broker]).toEqual(['connected', 'mqtt://b:1883']);

    broker.down.add('b');
    await link.cut();
    await advance(600_000);
    expect(client.state).toBe('waiting');
    await client.close();
  });

  test('rejects when every broker has failed once, naming each cause, and leaves nothing behind', async () => {
    const broker = new ScriptedBroker();
    broker.down.add('a');
    answerConnects(broker, ({ host }) => (host === 'b' ? { type: 'connack', reasonCode: 0x86 } : undefined));
    const connecting = track(connect(broker.options({ brokers: ['mqtt://a', 'mqtt://b', 'mqtt://c'] })));
    await advance(10_000);
    expect(connecting.error).toMatchObject({ code: 'connect-failed', reasonCode: 0x86, broker: 'mqtt://b:1883' });
    expect(connecting.error.message).toMatch(/a:1883.*ECONNREFUSED.*b:1883: bad user name.*c:1883: timed out/);
    expect([hosts(broker), jest.getTimerCount(), broker.links.every(({ closed }) => closed)]).toEqual(['abc', 0, true]);
  });

  test('has what beforeConnect threw as its cause', async () => {
    const cause = new Error('no token');
    const options = new ScriptedBroker().options({ beforeConnect: () => Promise.reject(cause) });
    await expect(connect(options)).rejects.toMatchObject({ code: 'connect-failed', cause });
  });

  test('stops at the first broker when shouldRetry says so', async () => {
    const broker = new ScriptedBroker();
    broker.down.add('a');
    const options = broker.options({ brokers: ['mqtt://a', 'mqtt://b'], reconnect: { shouldRetry: () => false } });
    await expect(connect(options)).rejects.toMatchObject({ code: 'connect-failed' });
    expect(hosts(broker)).toBe('a');
  });

  test('gives up on brokers that only redirect', async () => {
    const broker = new ScriptedBroker();
    answerConnects(broker, () => ({ type: 'connack', reasonCode: 0x9c, properties: { serverReference: 'b' } }));
    const connecting = track(connect(broker.options({ reconnect: { followRedirects: true } })));
    await advance(60_000);
    expect(connecting.error).toMatchObject({ code: 'connect-failed', reasonCode: 0x9c });
  });

  test('rejects for bad options, where the constructor throws', async () => {
    await expect(connect({})).rejects.toMatchObject({ code: 'invalid-argument' });
    expect(() => new MqttClient({})).toThrow('brokers is missing');
  });

  test('tells those who pass options after the URL where they go', async () => {
    await expect(connect('nonsense://a', { username: 'me' })).rejects.toThrow('connect({ brokers: url');
  });
});

test('state, connection and the events follow a client through its life', async () => {
  const broker = new ScriptedBroker();
  const client = broker.client();
  const seen = [];
  for (const name of ['connected', 'disconnected', 'connectFailed', 'reconnecting', 'sessionLost']) {
    client.on(name, () => seen.push([name, client.state, client.connection !== undefined]));
  }
  expect([client.state, client.connection]).toEqual(['connecting', undefined]);
  await settle();
  await broker.link.cut();
  await broker.accept();
  await broker.reconnect({ sessionPresent: false });
  await client.close();
  expect(seen).toEqual([
    ['connectFailed', 'waiting', false],
    ['reconnecting', 'waiting', false],
    ['connected', 'connected', true],
    ['disconnected', 'waiting', false],
    ['reconnecting', 'waiting', false],
    ['connected', 'connected', true],
    ['sessionLost', 'connected', true],
    ['disconnected', 'closing', false],
  ]);
});

test('ready() gives the present connection, or waits for the next', async () => {
  const { broker, client, link } = await connected();
  expect(await client.ready()).toBe(client.connection);
  await link.cut();
  const ready = track(client.ready());
  await settle();
  expect(ready.state).toBe('pending');
  await broker.accept();
  expect(ready.value).toBe(broker.heard('connected')[1]);
});

test('stats() counts what the client holds and has done', async () => {
  const { broker, client, link } = await connected({}, { receiveMaximum: 2, maximumQoS: 1 });
  const none = {
    queued: 0,
    queuedBytes: 0,
    inflight: 0,
    held: 0,
    inbox: 0,
    inboxBytes: 0,
    offlineMs: 0,
    oldestUnackedMs: 0,
  };
  expect(client.stats()).toEqual({ ...none, published: 0, received: 0, dropped: 0, reconnects: 0 });

  await client.enqueue('t', '', { qos: 2 });
  await publishAll(client, ['123', '123', '123']);
  await link.send({ type: 'publish', topic: 'in', payload: 'hello' });
  expect(client.stats()).toMatchObject({ queued: 3, queuedBytes: 12, inflight: 2, inbox: 1, received: 1, dropped: 1 });
  expect(client.stats().inboxBytes).toBeGreaterThanOrEqual(5);

  await client.receive();
  await link.cut();
  expect(client.stats()).toMatchObject({ queued: 3, inflight: 0 });
  await acknowledgeRest(await broker.accept({ sessionPresent: true }));
  expect(client.stats()).toEqual({ ...none, published: 3, received: 1, dropped: 1, reconnects: 1 });
});
