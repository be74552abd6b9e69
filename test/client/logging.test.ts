import { inspect } from 'node:util';
import { describe, expect, jest, test } from '@jest/globals';
import { connect, consoleLogger } from '../../src/index.js';
import { acknowledgeRest, answerConnects, publishAll, range } from '../connection/script.js';
import { advance, connected, ScriptedBroker, settle, subscribed, track } from '../support/scripted-broker.js';
import { useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const LEVELS = ['trace', 'debug', 'info', 'warn', 'error'];
/** Getters stay uncalled: the promise behind `closed` would drag in the test runner's own state. */
const deeply = (value) => inspect(value, { depth: Infinity, showHidden: true, maxStringLength: null });

function stderr(variable) {
  const lines = [];
  jest.spyOn(console, 'error').mockImplementation((line) => lines.push(line));
  jest.replaceProperty(process, 'env', { ...process.env, HOLDFAST_LOG: variable });
  return lines;
}

function recorder() {
  const entries = [];
  const method = (level) => (fields, message) => entries.push({ level, fields, message });
  return { entries, logger: Object.fromEntries(LEVELS.map((level) => [level, method(level)])) };
}

describe('consoleLogger', () => {
  function levelsWritten(logger, lines) {
    for (const level of LEVELS) logger[level]?.({}, level);
    return lines.map((line) => line.split(' ').at(-1));
  }

  test.each(LEVELS)('at %s writes that level and those above, whatever HOLDFAST_LOG says', (level) => {
    const lines = stderr('info');
    expect(levelsWritten(consoleLogger(level), lines)).toEqual(LEVELS.slice(LEVELS.indexOf(level)));
  });

  test.each([
    [undefined, 'warn'],
    ['', 'warn'],
    ['loud', 'warn'],
    [' DEBUG ', 'debug'],
    ['trace', 'trace'],
    ['error', 'error'],
  ])('with HOLDFAST_LOG=%j starts at %s', (variable, level) => {
    const lines = stderr(variable);
    expect(levelsWritten(consoleLogger(), lines)[0]).toBe(level);
  });

  test('refuses an unknown level', () => {
    expect(() => consoleLogger('loud')).toThrow(expect.objectContaining({ code: 'invalid-argument' }));
  });

  test('writes one line, whatever a broker put in the message', () => {
    const lines = stderr();
    consoleLogger().warn({ topic: 'a\nb', attempt: 2, none: undefined }, 'one\r\ntwo\x1b[2J');
    expect(lines).toEqual([
      expect.stringMatching(/^\S+Z holdfast-mqtt warn: one\\u000d\\ntwo\\u001b\[2J topic="a\\nb" attempt=2$/),
    ]);
  });

  test('folds a repeated warning into one line a minute, with a count', async () => {
    const lines = stderr();
    const logger = consoleLogger();
    for (const attempt of range(5)) for (const message of ['down', 'other']) logger.warn({ attempt }, message);
    expect(lines).toHaveLength(2);
    await advance(60_000);
    logger.warn({}, 'down');
    expect(lines[2]).toContain('down (and 4 more times)');
  });
});

describe('by default a client', () => {
  test('is silent while all is well', async () => {
    const lines = stderr();
    const { client, link } = await connected({ logger: undefined });
    await publishAll(client, ['a']);
    await acknowledgeRest(link);
    await client.close();
    expect(lines).toEqual([]);
  });

  test.each([
    [undefined, [expect.stringMatching(/warn: cannot connect to mqtt:\/\/a:1883: bad user name or password/)]],
    [false, []],
  ])('with the logger %s tells of a wrong password in these lines', async (logger, expected) => {
    const lines = stderr();
    const broker = new ScriptedBroker();
    answerConnects(broker, () => ({ type: 'connack', reasonCode: 0x86 }));
    broker.client({ logger });
    await advance(30_000);
    expect(lines).toEqual(expected);
  });

  test('says more with HOLDFAST_LOG', async () => {
    const lines = stderr('debug');
    await (await connected({ logger: undefined })).client.close();
    expect(lines).toContainEqual(expect.stringContaining('debug: CONNACK: accepted'));
  });
});

test('debug shows each step with its outcome, and trace each packet', async () => {
  const { entries, logger } = recorder();
  const { client, link } = await connected({ logger });
  await publishAll(client, ['a']);
  await acknowledgeRest(link);
  await client.close();
  const at = (wanted) => entries.filter(({ level }) => level === wanted).map(({ message }) => message);
  expect(at('debug').map((message) => message.split(':')[0])).toEqual(['TCP', 'CONNACK', 'DISCONNECT']);
  expect(at('trace')).toEqual([
    'sent CONNECT',
    'received CONNACK',
    'sent PUBLISH',
    'received PUBACK',
    'sent DISCONNECT',
  ]);
  expect(new Set(entries.map(({ fields }) => fields.clientId))).toEqual(new Set(['tester']));
});

test('trace shows the filters of each SUBSCRIBE and UNSUBSCRIBE', async () => {
  const { entries, logger } = recorder();
  const { client, link } = await connected({ logger });
  link.acknowledgeAll();
  await Promise.all([client.subscribe('a'), client.subscribe('b'), client.unsubscribe('c')]);
  const sent = entries.filter(({ message }) => /^sent .*SUBSCRIBE/.test(message));
  expect(sent.map(({ message, fields }) => `${message} ${fields.filters}`)).toEqual([
    'sent SUBSCRIBE a',
    'sent SUBSCRIBE b',
    'sent UNSUBSCRIBE c',
  ]);
});

test('a logger is called as a method, and is not traced to when it says that this level is off', async () => {
  class PinoLike {
    levels = new Set();
    isLevelEnabled = (level) => level !== 'trace';
  }
  for (const level of LEVELS) {
    PinoLike.prototype[level] = function () {
      this.levels.add(level);
    };
  }
  const logger = new PinoLike();
  await connected({ logger });
  expect(logger.levels).toEqual(new Set(['debug', 'info']));
});

test('console fits as a logger, and prints no stack for each packet', async () => {
  const spies = LEVELS.map((level) => jest.spyOn(console, level).mockImplementation(() => {}));
  await (await connected({ logger: console })).client.close();
  expect(spies.map(({ mock }) => mock.calls.length > 0)).toEqual([false, true, true, false, false]);
});

describe('no secret shows', () => {
  const secret = /hush|68 75 73 68|104,\s+117,\s+115,\s+104/i;
  const secrets = {
    password: 'hush-password',
    tls: { passphrase: 'hush-phrase' },
    headers: { authorization: 'hush-header' },
    will: { topic: 'state', payload: 'hush-will' },
    userProperties: { token: 'hush-property' },
    authenticator: { method: 'm', start: () => Buffer.from('hush-start') },
  };

  test('in the logs, events, errors or printed form of a client', async () => {
    const { entries, logger } = recorder();
    const brokers = ['mqtt://me:hush-url@a', 'ws://a/mqtt?token=hush-query', 'mqtts://last'];
    const { broker, client, link } = await connected(
      { ...secrets, brokers, logger },
      { authenticationMethod: 'm', authenticationData: Buffer.from('hush') },
    );
    broker.onLink = (next) => next.stall();
    broker.down.add('last');
    const { subscription } = await subscribed(client, link, 'in');
    await link.send({ type: 'publish', topic: 'in' });
    const shown = [client, subscription, await subscription.receive(), client[Symbol.asyncIterator]()].map(deeply);
    const calls = [client.publish('t', 'hush-payload'), client.reauthenticate()].map(track);
    await settle();
    await link.send({ type: 'disconnect', reasonCode: 0x9c, properties: { serverReference: 'ws://me:hush@b/?hush' } });
    while (broker.links.length < 2) await settle();
    await advance(20_000);
    await client.close({ timeoutMs: 0 });
    expect(calls.map(({ state }) => state)).toEqual(['rejected', 'rejected']);
    expect(deeply([entries, broker.events, calls, shown])).not.toMatch(secret);
  });

  test('when a signed URL cannot be reached', async () => {
    const { entries, logger } = recorder();
    const broker = new ScriptedBroker();
    broker.down = new Set('ab');
    const beforeConnect = jest.fn(({ attempt }) => (attempt > 1 ? { url: 'wss://b/mqtt?signature=hush' } : undefined));
    const options = broker.options({
      ...secrets,
      brokers: Array(2).fill('ws://me:hush@a/?hush'),
      beforeConnect,
      logger,
    });
    const error = await connect(options).catch((thrown) => thrown);
    expect(error.message).toMatch(/ws:\/\/a.*wss:\/\/b/);
    expect(deeply([error, entries, beforeConnect.mock.calls])).not.toMatch(secret);
  });

  test.each([
    { brokers: 'ftp://me:hush@a/?hush' },
    { brokers: 'mqtt://me:hush@a:port' },
    { brokers: 'mqtt://me:hush/hush@' },
    { brokers: 'me:hush@a b?hush' },
    { brokers: [['mqtt://me:hush@a']] },
    { password: { token: 'hush' } },
    { password: 'hush'.repeat(20_000) },
    { pasword: 'hush' },
    { tls: 'hush' },
    { brokers: 'mqtts://a', tls: { key: 'hush', cert: 'hush' } },
    { headers: { authorization: 'hush\n' } },
    { headers: { 'authorization: hush': '' } },
    { authenticator: 'hush' },
    { userProperties: { token: 'hush\0' } },
  ])('in the complaint about bad option %#', async (options) => {
    const error = await connect(new ScriptedBroker().options(options)).catch((thrown) => thrown);
    expect(error.code).toBe('invalid-argument');
    expect(deeply(error)).not.toMatch(secret);
  });
});
