import { describe, expect, test } from '@jest/globals';
import { levelStore } from '../../src/store/index.js';
import { MemoryLevel } from 'memory-level';
import { connected, ScriptedBroker, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const will = { topic: 't', payload: '' };

function complaintAbout(options) {
  const broker = new ScriptedBroker();
  try {
    broker.client(options);
  } catch (error) {
    expect(error.code).toBe('invalid-argument');
    return error.message;
  }
  return 'none';
}

/** `at('queue.maxBytes', 1)` is `{ queue: { maxBytes: 1 } }`. */
function at(path, value) {
  const [outer, inner] = path.split('.');
  const needed = { will, authenticator: { method: 'm' } }[outer];
  return {
    ...(outer === 'tls' && { brokers: 'mqtts://a', dial: () => new Promise(() => {}) }),
    [outer]: inner ? { ...needed, [inner]: value } : value,
  };
}

const text = [5, null, 'a\0', '\ud800', 'x'.repeat(65_536)];
const flag = ['true', 1, null];
const callback = ['f', {}, null];
const duration = [-1, NaN, '5', null];
const count = [0, 1.5, NaN, '5', null];
const group = [5, 'x', null, []];

/** Each option, with values that are wrong and values at the edge of what is right. */
const OPTIONS = [
  ['clientId', text, ['', 'é'.repeat(100)]],
  ['username', text, ['']],
  ['password', [5, {}, null, new Uint8Array(65_536)], ['', new Uint8Array(65_535)]],
  ['tls', [true, ...group], [{}]],
  ['tls.rejectUnauthorized', flag, [false]],
  ['tls.servername', [5], ['']],
  ['headers', [...group, new Map(), { 'a b': 'c' }, { a: 'b\r\nc: d' }, { a: 5 }], [{}, { a: undefined }]],
  ['beforeConnect', callback, [() => {}]],
  ['dial', callback, [() => new Promise(() => {})]],
  ['authenticator', [5, null, {}], [{ method: 'm' }]],
  ['authenticator.method', ['', ...text], ['m']],
  ['authenticator.start', callback, [() => {}]],
  ['authenticator.challenge', callback, [() => {}]],
  ['authenticator.finish', callback, [() => {}]],
  ['will', [...group, {}], [will]],
  ['will.topic', [undefined, '', 'a/#', ...text], ['/']],
  ['will.payload', [undefined, {}, 5, new Uint8Array(65_536)], [new ArrayBuffer(0)]],
  ['will.qos', [3, '1'], [0, 2]],
  ['will.retain', flag, [true]],
  ['will.delaySeconds', [-1, 0.5, 2 ** 32], [0, 2 ** 32 - 1]],
  ['will.messageExpirySeconds', [-1, 0.5, 2 ** 32], [0]],
  ['will.responseTopic', ['+'], ['r']],
  ['userProperties', [5, 'a', null, { a: 1 }, [['a']], { a: '\0' }], [{}, [], { a: [] }, new Map([['a', '']])]],
  ['cleanStart', flag, [true]],
  ['sessionExpirySeconds', [-1, 0.5, 2 ** 32, '5', NaN], [0, Infinity]],
  ['keepAliveSeconds', [-1, 0.5, 65_536, Infinity, '5'], [0, 65_535]],
  ['connectTimeoutMs', [0, ...duration], [1, Infinity]],
  ['ackTimeoutMs', [0, ...duration], [1, Infinity]],
  ['reconnect', [false, true, ...group, { minDelayMs: 2, maxDelayMs: 1 }], [{}]],
  ['reconnect.minDelayMs', [Infinity, ...duration], [0, 60_000]],
  ['reconnect.maxDelayMs', duration, [0, 100, Infinity]],
  ['reconnect.stableAfterMs', duration, [0, Infinity]],
  ['reconnect.suspectAfterMs', duration, [1, Infinity]],
  ['reconnect.failbackAfterMs', duration, [0, Infinity]],
  ['reconnect.shouldRetry', [false, ...callback], [() => true]],
  ['reconnect.followRedirects', flag, [true]],
  ['queue', group, [{}]],
  ['queue.maxMessages', count, [1, Infinity]],
  ['queue.maxBytes', count, [1, Infinity]],
  ['queue.whenFull', ['drop', 1], ['wait', 'reject', 'drop-oldest']],
  ['queue.poisonAfter', count, [1, Infinity]],
  ['queue.maxInflight', count, [1, Infinity]],
  ['queue.maxPerSecond', count, [1, Infinity]],
  ['queue.requireSubscriber', flag, [true]],
  ['inbox', group, [{}]],
  ['inbox.maxMessages', count, [1, Infinity]],
  ['inbox.maxBytes', count, [1, Infinity]],
  ['inbox.holdUnclaimedMs', duration, [0, Infinity]],
  ['ack', ['never', true], ['auto', 'manual', 'on-arrival']],
  ['receiveMaximum', [65_536, ...count], [1, 65_535]],
  ['maxPacketBytes', [2 ** 32, ...count], [1, 2 ** 28]],
  ['topicAliases', flag, [false]],
  ['store', [{}, './folder', null, new MemoryLevel()], [levelStore(new MemoryLevel())]],
  ['logger', [true, null, 'debug', () => {}, { warn() {} }], [false]],
];

describe.each(OPTIONS)('%s', (path, wrong, right) => {
  test('is named when it is wrong', () => {
    for (const value of wrong)
      expect([value, complaintAbout(at(path, value))]).toEqual([value, expect.stringContaining(path)]);
  });

  test('is taken at the edges of its range', () => {
    for (const value of right) expect([value, complaintAbout(at(path, value))]).toEqual([value, 'none']);
  });
});

test.each([
  [{ keepAliveSeconds: 70_000 }, 'keepAliveSeconds must be a whole number from 0 to 65,535, not 70000'],
  [{ queue: { whenFull: 'drop' } }, `queue.whenFull must be 'wait', 'reject' or 'drop-oldest', not "drop"`],
  [{ reconnect: false }, 'shouldRetry: () => false'],
  [{ tls: true }, 'mqtts://'],
  [{ clientId: undefined, store: levelStore(new MemoryLevel()) }, 'a store needs a clientId'],
  [{ clientId: '', store: levelStore(new MemoryLevel()) }, 'a store needs a clientId'],
  [{ brokers: 'mqtts://a', tls: { ca: './ca.pem' } }, 'tls.ca'],
  [{ brokers: undefined }, 'brokers is missing'],
  [{ brokers: [] }, 'brokers is missing'],
  [{ brokers: '' }, 'URL'],
  [{ brokers: 1883 }, 'broker'],
  [{ brokers: [undefined] }, 'broker'],
  [{ brokers: {} }, 'url must be a string or a URL'],
  [{ brokers: 'http://a' }, 'ws://'],
  [{ brokers: 'mqtt://a:99999' }, 'port'],
  [{ brokers: 'unix:///nowhere.sock' }, 'dial'],
])('the error for %# says what would be right', (options, words) => {
  expect(complaintAbout(options)).toContain(words);
});

test.each([
  ['keepalive', 'use keepAliveSeconds'],
  ['keepAlive', 'use keepAliveSeconds'],
  ['clean', 'use cleanStart'],
  ['clientID', 'use clientId'],
  ['client_id', 'use clientId'],
  ['connectTimeout', 'use connectTimeoutMs'],
  ['reconnectPeriod', 'use reconnect.minDelayMs'],
  ['host', 'use brokers'],
  ['port', 'use brokers'],
  ['servers', 'use brokers'],
  ['ca', 'use tls.ca'],
  ['rejectUnauthorized', 'use tls.rejectUnauthorized'],
  ['transformWsUrl', 'use beforeConnect'],
  ['outgoingStore', 'use store'],
  ['resubscribe', 'always restored'],
  ['properties', 'up one level'],
  ['will.properties', 'up one level'],
  ['will.willDelayInterval', 'use delaySeconds'],
  ['will.signal', 'they are topic, payload'],
  ['reconnect.minDelay', 'use minDelayMs'],
  ['queue.size', 'they are maxMessages'],
  ['inbox.size', 'they are maxMessages'],
  ['tls.certificate', 'they are ca, cert'],
  ['brokers.host', 'they are url'],
  ['constructor', 'they are brokers'],
])('the unknown option %s is answered with "%s"', (path, advice) => {
  expect(complaintAbout(at(path, 1))).toMatch(new RegExp(`^"${path.split('.').at(-1)}".*${advice}`));
});

test('undefined means "not given", for every option and for an unknown one', async () => {
  const needed = ['clientId', 'dial', 'logger'];
  const names = OPTIONS.map(([path]) => path).filter((path) => !path.includes('.') && !needed.includes(path));
  const { link } = await connected(Object.fromEntries([...names, 'keepalive'].map((name) => [name, undefined])));
  expect(link.connect).toEqual((await connected()).link.connect);
});

describe("the caller's objects", () => {
  const everything = () => ({
    brokers: [
      'mqtt://me:pass@a',
      { url: 'mqtt://b', headers: { b: '1' } },
      { url: 'mqtts://c', tls: { servername: 'c' } },
    ],
    tls: { rejectUnauthorized: true },
    headers: { a: '1' },
    will: { ...will, userProperties: [['a', '1']] },
    userProperties: { a: ['1'] },
    authenticator: { method: 'm' },
    reconnect: { minDelayMs: 1 },
    queue: { maxMessages: 9 },
    inbox: { maxMessages: 9 },
  });

  test('are never changed', async () => {
    const [options, overrides, publishing, closing] = [
      everything(),
      { tls: {}, will },
      { userProperties: {} },
      { sendWill: true },
    ];
    const before = JSON.stringify([options, overrides, publishing, closing]);
    const { broker, client } = await connected({ ...options, beforeConnect: () => overrides });
    (await broker.reconnect()).acknowledgeAll();
    await client.publish('t', '', publishing);
    await client.subscribe('t', publishing);
    await client.close(closing);
    expect(JSON.stringify([options, overrides, publishing, closing])).toBe(before);
  });

  test('may be changed afterwards, to no effect', async () => {
    const options = everything();
    const { broker, link } = await connected(options);
    options.brokers[1].url = 'mqtt://changed';
    options.will.userProperties[0][1] = options.userProperties.a[0] = options.will.topic = 'changed';
    const next = await broker.reconnect();
    expect([next.host, next.connect.will, next.connect.properties]).toEqual([
      'b',
      link.connect.will,
      link.connect.properties,
    ]);
  });
});
