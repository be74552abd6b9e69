import { Writable } from 'node:stream';
import { inspect } from 'node:util';
import { describe, expect, test } from '@jest/globals';
import winston from 'winston';
import { connect } from '../../src/index.js';
import { Log as BrokerLog } from '../../src/testing/log.js';
import { startBroker } from '../../src/testing/index.js';
import { connected, settle, subscribed, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const NASTY = 'a\x1b[2J\nb\x7f\x9b\u2028\u202e';
const ESCAPED = 'a\\u001b[2J\\nb\\u007f\\u009b\\u2028\\u202e';

function winstonLines(format = winston.format.json()) {
  const lines = [];
  const stream = new Writable({ write: (line, _, done) => (lines.push(JSON.parse(line)), done()) });
  return { lines, settings: { format, transports: [new winston.transports.Stream({ stream })] } };
}

describe('winston', () => {
  test.each([
    ['a logger', (settings) => winston.createLogger(settings)],
    ['a child logger', (settings) => winston.createLogger(settings).child({ part: 'mqtt' })],
    ['the default logger', (settings) => (winston.configure(settings), winston)],
  ])('as %s gets the sentence, the fields and a stack', async (_, make) => {
    const { lines, settings } = winstonLines(winston.format.combine(winston.format.splat(), winston.format.json()));
    const { client, link } = await connected({ logger: make(settings) });
    client.on('disconnected', () => {
      throw new Error('100%s wrong');
    });
    await link.cut();
    expect(lines[0]).toMatchObject({ level: 'info', message: 'connected to mqtt://a:1883', broker: 'mqtt://a:1883' });
    expect(lines.find(({ level }) => level === 'error')).toMatchObject({
      message: "a 'disconnected' listener threw: 100%s wrong",
      clientId: 'tester',
      event: 'disconnected',
      stack: expect.stringContaining('loggers.test.ts'),
    });
  });

  test('gets both from the embedded broker, made safe', async () => {
    const { lines, settings } = winstonLines();
    const log = new BrokerLog(winston.createLogger(settings));
    log.write('warn', { clientId: NASTY }, `${NASTY} left`);
    log.dropped('warn', 'c', NASTY, 'no room');
    await settle();
    expect(lines).toMatchObject([
      { clientId: ESCAPED, message: `${ESCAPED} left` },
      { topic: ESCAPED, message: `client "c": dropped a message on "${ESCAPED}": no room` },
    ]);
  });
});

test('any other logger gets the fields first, with no message among them', async () => {
  const { broker } = await connected();
  expect(broker.logs.find(({ level }) => level === 'info')).toEqual({
    level: 'info',
    fields: { clientId: 'tester', broker: 'mqtt://a:1883', sessionPresent: false },
    message: 'connected to mqtt://a:1883',
  });
});

describe('text from outside', () => {
  test("is escaped in an error and the log, and stays in the broker's reasonString", async () => {
    const { broker, client, link } = await connected();
    const call = track(client.publish('t\u202e', 'x'));
    await settle();
    const [{ packetId }] = link.take('publish');
    await link.send({ type: 'puback', packetId, reasonCode: 0x90, properties: { reasonString: NASTY } });
    expect(call.error).toMatchObject({ reasonString: NASTY, message: expect.stringContaining(ESCAPED) });
    expect(broker.logs.at(-1)).toMatchObject({ fields: { topic: 't\\u202e' }, message: call.error.message });
  });

  test('is escaped in a logged error and its cause, and a safe error is logged itself', async () => {
    const { broker, client, link } = await connected();
    const thrown = [new Error('plain'), Object.assign(new TypeError(NASTY, { cause: new Error(NASTY) }), { code: 7 })];
    for (const error of thrown) client.on('disconnected', () => Promise.reject(error));
    await link.cut();
    const [plain, copy] = broker.logs.filter(({ level }) => level === 'error').map(({ fields }) => fields.err);
    expect(plain).toBe(thrown[0]);
    expect(copy).toMatchObject({ name: 'TypeError', code: 7, message: ESCAPED, cause: { message: ESCAPED } });
    expect(inspect(copy)).not.toMatch(/[\x9b\u202e]/);
    expect(thrown[1].message).toBe(NASTY);
  });

  test('stays in a message, and is escaped in the error of json()', async () => {
    const { client, link } = await connected();
    const { subscription, identifiers } = await subscribed(client, link, '#');
    await link.send({ type: 'publish', topic: NASTY, payload: NASTY, properties: identifiers });
    const message = await subscription.receive();
    expect([message.topic, message.text()]).toEqual([NASTY, NASTY]);
    expect(() => message.json()).toThrow(/^[ -~]+$/);
  });

  const HUGE = 'k'.repeat(3_000_000);
  const LONG = 'k'.repeat(60_000);
  test.each([
    ['a topic', (client) => client.publish(HUGE, '')],
    ['a filter', (client) => client.subscribe(`${HUGE}#`)],
    ['a filter that is there', (client) => (track(client.subscribe(LONG)), client.subscribe(LONG, { noLocal: true }))],
    ["an option's name", (client) => client.publish('t', '', { [HUGE]: 1 })],
    ["an option's value", (client) => client.publish('t', '', { qos: HUGE })],
    ['an event', async (client) => client.on(HUGE, () => {})],
    ['a scheme', () => connect(`${HUGE}://a`)],
    ['a host', () => connect(`mqtt://${HUGE}!`)],
    ["a broker's option", () => startBroker({ [HUGE]: 1 })],
    ['a key of its auth', () => startBroker({ auth: { [HUGE]: 1 } })],
  ])('is quoted only in part, as %s', async (_, call) => {
    const { broker, client } = await connected();
    const error = await call(client).catch((error) => error);
    await settle();
    expect(error.code).toBe('invalid-argument');
    expect(error.message.length).toBeLessThan(500);
    expect(JSON.stringify(broker.logs).length).toBeLessThan(6000);
  });

  test('is not repeated if it is an auth file in place of its path', async () => {
    const auth = JSON.stringify({ authentication: [{ name: 'a', method: 'plain_password', password: 'hush' }] });
    const { message } = await startBroker({ auth }).catch((error) => error);
    expect(message).toMatch(/give the file's path/);
    expect(message).not.toMatch(/hush/);
  });
});
