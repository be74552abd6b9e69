import { describe, expect, jest, test } from '@jest/globals';
import { advance, connected, ScriptedBroker, settle, track, useVirtualTime } from '../support/scripted-broker.js';
import { acknowledgeRest, answerConnects, hosts, publishAll, range, runUntil, texts, types } from './script.js';

useVirtualTime();

const credentials = ({ username, password }) => [username, password?.toString()];

describe('CONNECT', () => {
  test('carries the defaults', async () => {
    const { link } = await connected();
    expect(link.connect).toEqual({
      type: 'connect',
      clientId: 'tester',
      cleanStart: false,
      keepAlive: 30,
      properties: {
        sessionExpiryInterval: 3600,
        receiveMaximum: 10_000,
        maximumPacketSize: 64 * 1024 * 1024,
        requestResponseInformation: true,
      },
    });
  });

  test.each([
    [{ sessionExpirySeconds: Infinity }, { sessionExpiryInterval: 0xffff_ffff }],
    [{ clientId: undefined }, { sessionExpiryInterval: 300 }],
    [{ clientId: '' }, { sessionExpiryInterval: 300 }],
    [
      { receiveMaximum: 7, maxPacketBytes: 999 },
      { receiveMaximum: 7, maximumPacketSize: 999 },
    ],
    [{ inbox: { maxMessages: 5 } }, { receiveMaximum: 5 }],
    [
      { userProperties: { a: ['1', '2'] } },
      {
        userProperties: [
          ['a', '1'],
          ['a', '2'],
        ],
      },
    ],
  ])('carries %o', async (options, properties) => {
    expect((await connected(options)).link.connect.properties).toMatchObject(properties);
  });

  test('has a new id of 23 letters and digits for each client, and keeps it', async () => {
    const { broker, client } = await connected({ clientId: undefined });
    expect(client.clientId).toMatch(/^[A-Za-z\d]{23}$/);
    expect((await broker.reconnect()).connect.clientId).toBe(client.clientId);
    expect((await connected({ clientId: undefined })).client.clientId).not.toBe(client.clientId);
  });

  test('asks for a clean start until it has had one, and never after', async () => {
    const broker = new ScriptedBroker();
    broker.client({ cleanStart: true });
    await settle();
    await broker.link.cut();
    await broker.accept();
    await broker.reconnect();
    expect(broker.links.map(({ packets }) => packets[0].cleanStart)).toEqual([true, true, false]);
    expect(broker.heard('sessionLost')).toEqual([]);
  });

  test('carries the will with all its options, as it was when the client was made', async () => {
    const payload = Buffer.from('gone');
    const shared = { contentType: 'text/plain', responseTopic: 'r', userProperties: [['a', '1']] };
    const own = { delaySeconds: 5, messageExpirySeconds: 60, utf8: true, correlationData: 'id' };
    const { broker } = await connected({ will: { topic: 'state', payload, qos: 2, retain: true, ...shared, ...own } });
    payload.fill(0);
    const { will } = (await broker.reconnect()).connect;
    expect(will).toMatchObject({ topic: 'state', qos: 2, retain: true, properties: shared });
    expect(will.properties).toMatchObject({
      willDelayInterval: 5,
      messageExpiryInterval: 60,
      payloadFormatIndicator: true,
    });
    expect([`${will.payload}`, `${will.properties.correlationData}`]).toEqual(['gone', 'id']);
  });

  test.each([
    [{ username: 'me', password: 'pass' }, ['me', 'pass']],
    [{ password: new TextEncoder().encode('token') }, [undefined, 'token']],
    [{ username: '', password: '' }, [undefined, undefined]],
    [{ brokers: 'mqtt://m%C3%A9:p%40ss%2C@a' }, ['mé', 'p@ss,']],
    [{ brokers: new URL('mqtt://url:one@a'), username: 'client', password: 'two' }, ['url', 'one']],
    [{ brokers: 'mqtt://url@a', password: 'two' }, ['url', 'two']],
    [{ brokers: { url: 'mqtt://url:one@a', username: 'own', password: 'three' } }, ['own', 'three']],
  ])('carries the most particular credentials of %j', async (options, expected) => {
    expect(credentials((await connected(options)).link.connect)).toEqual(expected);
  });

  test("never carries one broker's credentials to another", async () => {
    const { broker } = await connected({ brokers: ' mqtt://me:pass@a , TCP://b:1884' });
    const next = await broker.reconnect();
    expect([next.host, next.port, ...credentials(next.connect)]).toEqual(['b', 1884, undefined, undefined]);
  });

  test('is all that is sent before CONNACK', async () => {
    const broker = new ScriptedBroker();
    const client = broker.client({ keepAliveSeconds: 1 });
    track(client.subscribe('in'));
    await publishAll(client, ['a'], { qos: 0 });
    await advance(9000);
    expect(types(broker.link.packets)).toEqual(['connect']);
  });
});

describe('what CONNACK sets', () => {
  const strict = {
    serverKeepAlive: 5,
    sessionExpiryInterval: 60,
    responseInformation: 'replies',
    userProperties: [['node', '1']],
    receiveMaximum: 1,
    maximumQoS: 1,
    maximumPacketSize: 50,
    topicAliasMaximum: 3,
    retainAvailable: false,
    wildcardSubscriptionAvailable: false,
    sharedSubscriptionAvailable: false,
    subscriptionIdentifiersAvailable: false,
  };

  test('is shown and obeyed', async () => {
    const { client, link } = await connected({}, strict);
    expect(client.connection).toEqual({
      broker: 'mqtt://a:1883',
      protocolVersion: 5,
      sessionPresent: false,
      keepAliveSeconds: 5,
      sessionExpirySeconds: 60,
      responseInformation: 'replies',
      userProperties: [['node', '1']],
      limits: {
        receiveMaximum: 1,
        maximumQos: 1,
        maxPacketBytes: 50,
        topicAliasMaximum: 3,
        retainAvailable: false,
        wildcardsAvailable: false,
        sharedSubscriptionsAvailable: false,
        subscriptionIdentifiersAvailable: false,
      },
    });
    await advance(5000);
    expect(types(link.take())).toEqual(['pingreq']);
  });

  test('holds for that connection only', async () => {
    const { broker, client, link } = await connected({}, strict);
    const next = await broker.reconnect({ sessionPresent: false });
    expect(next.connect).toEqual(link.connect);
    expect(client.connection).toEqual((await connected()).client.connection);
    await publishAll(client, ['x'.repeat(100), 'b'], { qos: 2, retain: true });
    expect(types(next.take())).toEqual(['publish', 'publish']);
    await next.acknowledge(...next.packets);
    await acknowledgeRest(next);
    await advance(10_000);
    expect(next.take()).toEqual([]);
  });

  test.each([
    [0, 5, ['pingreq']],
    [5, 0, []],
  ])("replaces a keep-alive of %i s with the broker's %i s", async (keepAliveSeconds, serverKeepAlive, sent) => {
    const { link } = await connected({ keepAliveSeconds }, { serverKeepAlive });
    await advance(5000);
    expect(types(link.take())).toEqual(sent);
  });

  test('as the client id is kept, if one was asked for', async () => {
    const { broker, client, link } = await connected({ clientId: '' }, { assignedClientIdentifier: 'given' });
    const next = await broker.reconnect();
    expect([link.connect.clientId, next.connect.clientId, client.clientId]).toEqual(['', 'given', 'given']);
    expect((await connected({}, { assignedClientIdentifier: 'given' })).client.clientId).toBe('tester');
  });
});

describe('a refusal', () => {
  test.each([
    [0x85, 'client identifier not valid'],
    [0x86, 'bad user name or password'],
    [0x87, 'not authorized'],
    [0x8a, 'banned'],
    [0xfe, 'unknown reason code 0xfe'],
  ])('with code %i is a connectFailed event and a warning in words, and is tried again', async (reasonCode, words) => {
    const broker = new ScriptedBroker();
    answerConnects(broker, () => ({ type: 'connack', reasonCode, properties: { reasonString: 'go away' } }));
    broker.client();
    await runUntil(() => broker.dials.length === 2);
    const error = { code: 'connect-failed', reasonCode, reasonString: 'go away', broker: 'mqtt://a:1883' };
    expect(broker.heard('connectFailed')).toMatchObject([error, error]);
    expect(broker.warnings).toEqual(Array(2).fill(expect.stringContaining(`mqtt://a:1883: ${words} (go away)`)));
    expect(broker.heard('disconnected')).toEqual([]);
  });

  test.each([
    ['a 3.1.1 CONNACK', (link) => link.send(Uint8Array.of(0x20, 2, 0, 1))],
    ['code 0x84', (link) => link.send({ type: 'connack', reasonCode: 0x84 })],
    ['a silent close', (link) => link.hangUp()],
  ])('by %s says that the broker may speak only 3.1.1', async (_, refuse) => {
    const broker = new ScriptedBroker();
    broker.client({ protocolVersion: 5 });
    await settle();
    await refuse(broker.link);
    expect(broker.heard('connectFailed')[0].message).toContain('3.1.1');
  });
});

describe('beforeConnect', () => {
  test('runs before every attempt, and what it returns holds for that attempt only', async () => {
    const will = { topic: 'state', payload: 'gone' };
    const beforeConnect = jest.fn(async ({ attempt }) => {
      if (attempt === 1) return { url: 'mqtt://signed:1', username: 'one', will, userProperties: { a: '1' } };
      return attempt === 2 ? { password: 'fresh' } : undefined;
    });
    const broker = new ScriptedBroker();
    answerConnects(broker, () => ({ type: 'connack', reasonCode: 0x86 }));
    broker.client({ username: 'me', password: 'old', beforeConnect });
    await runUntil(() => broker.dials.length === 3);

    const connects = broker.links.map(({ packets }) => packets[0]);
    expect(hosts(broker)).toBe('signedaa');
    expect(connects.map(credentials)).toEqual([
      ['one', 'old'],
      ['me', 'fresh'],
      ['me', 'old'],
    ]);
    expect(connects.map((each) => [each.will?.topic, each.properties.userProperties])).toEqual([
      ['state', [['a', '1']]],
      [undefined, undefined],
      [undefined, undefined],
    ]);
    const errors = [undefined, ...broker.heard('connectFailed')];
    expect(beforeConnect.mock.calls.map(([told]) => told)).toEqual(
      range(3).map((index) => ({
        broker: 'mqtt://a:1883',
        attempt: index + 1,
        lastError: errors[index],
        signal: expect.anything(),
      })),
    );
  });

  test('is told why the last connection ended, and not of an error from before it', async () => {
    const beforeConnect = jest.fn();
    const { broker, client } = await connected({ beforeConnect });
    await broker.reconnect();
    await advance(60_000);
    client.reconnect();
    await broker.accept();
    expect(beforeConnect.mock.calls.map(([{ lastError }]) => lastError?.code)).toEqual([
      undefined,
      'connection-lost',
      undefined,
    ]);
  });

  test.each([
    [
      'throws',
      () => {
        throw new Error('no token');
      },
      'no token',
    ],
    ['rejects', () => Promise.reject(new Error('no token')), 'no token'],
    ['rejects with nothing', () => Promise.reject(), 'undefined'],
    ['hangs', () => new Promise(() => {}), 'did not finish'],
    ['returns an unknown name', () => ({ token: 'x' }), '"token"'],
    ['returns a wrong type', () => ({ username: 5 }), 'username must be a string'],
    ['returns a string', () => 'token', 'must be an object'],
    ['returns a bad URL', () => ({ url: 'ftp://a' }), 'ftp'],
  ])('that %s fails only that attempt', async (_, fail, words) => {
    const { broker, client } = await connected({ beforeConnect: jest.fn().mockImplementationOnce(fail) });
    expect([client.state, broker.dials.length]).toEqual(['connected', 1]);
    expect(broker.heard('connectFailed')).toMatchObject([{ code: 'connect-failed' }]);
    expect(broker.warnings).toEqual([expect.stringMatching(new RegExp(`beforeConnect.*${words}`))]);
  });

  test('that is late has its signal aborted, and its result is not used', async () => {
    let finish;
    const beforeConnect = jest.fn().mockImplementationOnce(() => new Promise((resolve) => (finish = resolve)));
    const { broker } = await connected({ beforeConnect });
    finish({ url: 'mqtt://late' });
    await settle();
    expect(beforeConnect.mock.calls.map(([{ signal }]) => signal.aborted)).toEqual([true, false]);
    expect(hosts(broker)).toBe('a');
  });

  test('shares one timeout with the rest of the attempt', async () => {
    const broker = new ScriptedBroker();
    broker.client({ beforeConnect: () => new Promise((resolve) => setTimeout(resolve, 7000)) });
    await advance(10_000);
    expect(broker.heard('connectFailed')).toMatchObject([{ message: expect.stringContaining('no CONNACK') }]);
  });

  test('may use the client, on the first attempt too', async () => {
    const broker = new ScriptedBroker();
    const client = broker.client({ beforeConnect: () => client.enqueue('t', 'hello') });
    expect(texts(await acknowledgeRest(await broker.accept()))).toEqual(['hello']);
  });
});
