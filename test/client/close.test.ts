import { describe, expect, jest, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../src/store/index.js';
import { acknowledgeRest, publishAll, range, runUntil, states, texts, types } from '../connection/script.js';
import { advance, connected, ScriptedBroker, settle, subscribed, track } from '../support/scripted-broker.js';
import { useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const never = () => new Promise(() => {});

async function msToClose(client, options) {
  const start = performance.now();
  const closing = track(client.close(options));
  await runUntil(() => closing.state !== 'pending');
  expect([closing.state, client.state, jest.getTimerCount()]).toEqual(['resolved', 'closed', 0]);
  return performance.now() - start;
}

describe.each([
  ['just made', {}, () => {}],
  ['in beforeConnect', { beforeConnect: never }, settle],
  ['in dial', { dial: never }, settle],
  ['in the authenticator', { authenticator: { method: 'm', start: never } }, settle],
  ['waiting for CONNACK', {}, settle],
  ['waiting to try again', {}, (broker) => settle().then(() => broker.link.cut())],
  ['connected', {}, (broker) => broker.accept()],
  ['on a link that never closes', {}, async (broker) => ((await broker.accept()).closesInTurn = false)],
  ['on a dead link', {}, async (broker) => (await broker.accept()).stall()],
  ['leaving a dead link', {}, (broker, client) => broker.accept().then((link) => (link.stall(), client.reconnect()))],
])('a client that is %s', (_, options, reach) => {
  async function inState() {
    const broker = new ScriptedBroker();
    const client = broker.client(options);
    const reaching = reach(broker, client);
    if (reaching) await reaching;
    return { broker, client };
  }

  test('closes within a second when nothing is queued, and leaves no timer or socket', async () => {
    const { broker, client } = await inState();
    expect(await msToClose(client)).toBeLessThanOrEqual(1000);
    expect(broker.links.filter(({ closed }) => !closed)).toEqual([]);
    expect(await client.closed).toBeUndefined();
  });

  test.each([0, 2000, undefined])(
    'closes within a second of a timeout of %s, and rejects what is left',
    async (timeoutMs) => {
      const { broker, client } = await inState();
      const calls = range(3).map(() =>
        track(client.publish('t', new Uint8Array(200_000), { messageExpirySeconds: 60 })),
      );
      const ms = await msToClose(client, { timeoutMs });
      expect(ms).toBeGreaterThanOrEqual(timeoutMs ?? 5000);
      expect(ms).toBeLessThanOrEqual((timeoutMs ?? 5000) + 1000);
      expect(calls.map(({ error }) => error?.code)).toEqual(['closed', 'closed', 'closed']);
      expect(broker.links.filter(({ closed }) => !closed)).toEqual([]);
    },
  );
});

describe('close()', () => {
  test('delivers the queue first, calls that wait for room included, and DISCONNECT is the last packet', async () => {
    const { broker, client, link } = await connected({ queue: { maxMessages: 2 } });
    const calls = range(5).map((index) => track(client.publish('t', `${index}`, { qos: index % 3 })));
    const closing = client.close();
    expect(client.state).toBe('closing');
    expect(texts(await acknowledgeRest(link))).toEqual(['0', '1', '2', '3', '4']);
    await closing;
    expect(states(calls)).toEqual(Array(5).fill('resolved'));
    expect(link.packets.at(-1)).toEqual({ type: 'disconnect', reasonCode: 0, properties: {} });
    expect([link.clientEnded, client.connection, broker.heard('disconnected')]).toEqual([true, undefined, [undefined]]);
  });

  test('connects for the queue, without sitting out a long backoff', async () => {
    const broker = new ScriptedBroker();
    broker.down.add('a');
    const client = broker.client();
    await runUntil(() => broker.dials.length === 10);
    broker.down.clear();
    const calls = await publishAll(client, ['a']);
    const start = performance.now();
    const closing = client.close();
    await acknowledgeRest(await broker.accept());
    await closing;
    expect([states(calls), performance.now() - start]).toEqual([['resolved'], 0]);
  });

  test('goes on delivering through a cut', async () => {
    const { broker, client } = await connected();
    const calls = await publishAll(client, ['a']);
    const closing = client.close();
    await acknowledgeRest(await broker.reconnect());
    await closing;
    expect(states(calls)).toEqual(['resolved']);
  });

  test('says of each message that is left whether it may have arrived, and reports the enqueued ones', async () => {
    const { broker, client } = await connected({ queue: { maxMessages: 3 } }, { receiveMaximum: 1 });
    const [sent, queued] = await publishAll(client, ['sent', 'queued']);
    await client.enqueue('t', 'enqueued');
    const waiting = track(client.enqueue('t', 'waiting'));
    await msToClose(client);
    expect([sent, queued, waiting].map(({ error }) => error.delivery)).toEqual(['unknown', 'not-sent', 'not-sent']);
    expect(broker.heard('dropped').map(({ payload, error }) => `${payload} ${error.code}`)).toEqual([
      'enqueued closed',
    ]);
    expect(broker.warnings).toHaveLength(4);
    expect(client.stats()).toMatchObject({ queued: 0, queuedBytes: 0, inflight: 0, dropped: 1 });
  });

  test('with a timeout of 0 does not start to send what is queued', async () => {
    const { client, link } = await connected();
    const call = track(client.publish('t', 'a'));
    await client.close({ timeoutMs: 0 });
    expect(types(link.take())).toEqual(['disconnect']);
    expect(call.error).toMatchObject({ code: 'closed', delivery: 'not-sent' });
  });

  test('does not pass off a QoS 0 message as sent when the socket never took it', async () => {
    const { client, link } = await connected();
    link.stall();
    const call = track(client.publish('t', new Uint8Array(1_000_000), { qos: 0 }));
    await msToClose(client);
    expect(call.error).toMatchObject({ code: 'closed' });
  });

  test('nor does reconnect(), which sends it on the next link', async () => {
    const { broker, client, link } = await connected();
    link.stall();
    const call = track(client.publish('large', new Uint8Array(1_000_000), { qos: 0 }));
    await settle();
    client.reconnect();
    const next = await broker.accept({ sessionPresent: true });
    await advance(2000);
    expect([next.take().map(({ topic }) => topic), call.state]).toEqual([['large'], 'resolved']);
  });

  test('rejects every other wait, saying why the client was offline, and ends loops normally', async () => {
    const { broker, client, link } = await connected({ authenticator: { method: 'm' } });
    const { subscription } = await subscribed(client, link, 'in');
    await link.send({ type: 'disconnect', reasonCode: 0x8b });
    await publishAll(client, ['a']);
    const waits = [client.ready(), client.flush(), client.subscribe('b'), client.receive(), subscription.receive()]
      .concat(client.request('t', ''), client.reauthenticate())
      .map(track);
    const loops = [client, subscription].map((source) => track(source[Symbol.asyncIterator]().next()));
    await msToClose(client, { timeoutMs: 0 });
    const error = { code: 'closed', message: expect.stringContaining('server shutting down') };
    for (const wait of waits) expect(wait.error).toMatchObject(error);
    expect(loops).toMatchObject([{ value: { done: true } }, { value: { done: true } }]);
    expect(broker.links).toHaveLength(1);
  });

  test.each(['closing', 'closed'])('makes new calls reject while the client is %s', async (state) => {
    const { client } = await connected({ authenticator: { method: 'm' } });
    await publishAll(client, ['holds it open']);
    void client.close();
    await runUntil(() => client.state === state);
    const calls = [client.publish('t', ''), client.enqueue('t', ''), client.request('t', ''), client.ready()]
      .concat(client.subscribe('a'), client.unsubscribe('a'), client.receive(), client.reauthenticate())
      .map(track);
    await settle();
    expect(calls.map(({ error }) => error?.code)).toEqual(Array(8).fill('closed'));
    expect(calls.slice(0, 3).map(({ error }) => error.delivery)).toEqual(Array(3).fill('not-sent'));
  });

  test('may be called twice, and a second call can hurry the first', async () => {
    const { client, link } = await connected();
    await publishAll(client, ['a']);
    const first = track(client.close({ timeoutMs: Infinity }));
    await advance(10_000);
    expect(first.state).toBe('pending');
    expect(await msToClose(client, { timeoutMs: 0 })).toBe(0);
    await client.close();
    expect([first.state, link.take('disconnect').length]).toEqual(['resolved', 1]);
  });

  test('leaves subscriptions on the broker', async () => {
    const { client, link } = await connected();
    await subscribed(client, link, 'in');
    await client[Symbol.asyncDispose]();
    expect(types(link.take())).toEqual(['disconnect']);
  });

  test.each(['connected', 'disconnected', 'connectFailed', 'reconnecting', 'sessionLost'])(
    "may be called by a '%s' listener",
    async (event) => {
      const broker = new ScriptedBroker();
      const client = broker.client();
      client.on(event, () => client.close());
      const steps = [(link) => link.cut(), (link) => link.accept()];
      for (let step = 0; client.state !== 'closed'; step++) {
        await runUntil(() => client.state === 'closed' || broker.link?.closed === false);
        await steps[step % 2](broker.link);
      }
      expect([jest.getTimerCount(), broker.link.closed]).toEqual([0, true]);
      expect(broker.logs.filter(({ level }) => level === 'error')).toEqual([]);
    },
  );

  test.each([true, null, { timeoutMs: -1 }, { force: true }, { reasonCode: 0x8e }])(
    'logs the bad options %j, and still closes',
    async (options) => {
      const { broker, client } = await connected();
      await msToClose(client, options);
      expect(broker.logs.filter(({ level }) => level === 'error')).toMatchObject([
        { fields: { code: 'invalid-argument' } },
      ]);
    },
  );
});

describe('the DISCONNECT', () => {
  const why = { reasonString: 'upgrade', userProperties: [['by', 'ops']] };

  test.each([
    [{}, { sendWill: true }, 0x04, {}],
    [{}, { endSession: true }, 0, { sessionExpiryInterval: 0 }],
    [{}, { reasonCode: 0x98, ...why }, 0x98, why],
    [{ clientId: undefined }, {}, 0, { sessionExpiryInterval: 0 }],
    [{ clientId: '' }, {}, 0, { sessionExpiryInterval: 0 }],
    [{ clientId: undefined }, { endSession: false }, 0, {}],
  ])('of a client with %o that is closed with %j', async (options, closeOptions, reasonCode, properties) => {
    const { client, link } = await connected(options);
    await client.close(closeOptions);
    expect(link.take()).toEqual([{ type: 'disconnect', reasonCode, properties }]);
  });

  test("sheds its words rather than pass the broker's packet size", async () => {
    const { client, link } = await connected({}, { maximumPacketSize: 20 });
    await client.close({ ...why, endSession: true });
    expect(link.take()).toEqual([{ type: 'disconnect', reasonCode: 0, properties: { sessionExpiryInterval: 0 } }]);
  });

  test('is followed by nothing, whatever the broker still sends', async () => {
    const { client, link } = await connected({ ack: 'on-arrival' });
    link.closesInTurn = false;
    const closing = client.close();
    await settle();
    await link.send({ type: 'publish', topic: 'in', qos: 1, packetId: 1 }, { type: 'pubrel', packetId: 2 });
    await advance(1000);
    await closing;
    expect(types(link.take())).toEqual(['disconnect']);
  });
});

test('a flush() that is called while close() waits for the socket is rejected', async () => {
  const { client, link } = await connected({ store: levelStore(new MemoryLevel()) });
  link.closesInTurn = false;
  void client.publish('a', 'stays in the store');
  await advance(10);
  void client.close({ timeoutMs: 0 });
  await advance(10);

  const flushing = track(client.flush());
  await advance(1000);

  expect(client.state).toBe('closed');
  expect(flushing.error?.code).toBe('closed');
});

test('close() settles a publish() whose successor is held on disk', async () => {
  const { broker, client, link } = await connected({
    store: levelStore(new MemoryLevel()),
    queue: { maxRefusedPerHour: 0 },
  });
  await Promise.all([client.enqueue('t', 'refused'), advance(10)]);
  await link.send({ type: 'puback', packetId: link.take('publish')[0].packetId, reasonCode: 0x87 });
  const publishing = track(client.publish('t', 'old', { replace: true }));
  await advance(10);
  await Promise.all([client.enqueue('t', 'new', { replace: true }), advance(10)]);
  for (let closes = 0; closes < 3; closes++) {
    await broker.link.send({ type: 'disconnect', reasonCode: 0x97 });
    await broker.accept({ sessionPresent: true });
    await advance(10);
  }
  await advance(2000);

  await Promise.all([client.close({ timeoutMs: 0 }), advance(1000)]);

  expect(publishing.state).toBe('rejected');
});

test('close() leaves the socket open for QoS 0 messages until the broker hangs up, or its time is over', async () => {
  const { client, link } = await connected();
  link.closesInTurn = false;
  await client.publish('a', 'slow', { qos: 0 });
  const closing = track(client.close());
  await advance(4000);
  expect(closing.state).toBe('pending');
  await advance(2000);
  expect(closing.state).toBe('resolved');
});
