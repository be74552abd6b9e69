import { afterEach, beforeEach, describe, expect, jest, test } from '@jest/globals';
import { z } from 'zod';
import { respond, router, topic } from '../../../src/index.js';
import { testMessage } from '../../../src/testing/index.js';
import { acks, listening, message, range, sent } from '../../session/inbound/support.js';
import { advance, settle, track, useVirtualTime } from '../../support/scripted-broker.js';

useVirtualTime();
let printed;
beforeEach(() => void (printed = jest.spyOn(console, 'error').mockImplementation(() => {})));
afterEach(() => void jest.restoreAllMocks());

const errorOf = (reply) => reply.userProperty('holdfast-error');
const errorsOf = ({ logs }) => logs.filter(({ level }) => level === 'error');
const throwing = (thrown) => () => Promise.reject(thrown);

/** The one reply that a request draws. */
async function replyOf(handle, payload = '', { topic = 'service', ...options } = {}) {
  const request = testMessage(topic, payload, { responseTopic: 'back', correlationData: '1', ...options });
  await handle(request);
  expect(request.replies).toHaveLength(1);
  return request.replies[0];
}

/** A responder that answers with the number of its runs. */
function counting(padding = 0) {
  let runs = 0;
  const handle = respond(() => String(++runs).padEnd(padding));
  return async (...request) => Number((await replyOf(handle, ...request)).payload.subarray(0, 9).toString());
}

describe('the reply', () => {
  test.each([
    ['text', 'grüß', 'grüß'],
    ['a view of bytes', new Uint8Array([0, 97, 98]).subarray(1), 'ab'],
    ['an ArrayBuffer', new Uint8Array([97]).buffer, 'a'],
    ['nothing', undefined, ''],
  ])('carries %s to the response topic', async (_, result, text) => {
    const reply = await replyOf(respond(async () => result));
    expect([reply.topic, reply.text(), String(reply.correlationData)]).toEqual(['back', text, '1']);
    expect(errorOf(reply)).toBeUndefined();
  });

  test.each([
    [0, 0],
    [1, 1],
    [2, 1],
  ])('to a request at QoS %d has QoS %d', async (qos, expected) => {
    expect((await replyOf(respond(jest.fn()), '', { qos })).qos).toBe(expected);
  });

  test.each([
    ['an error', new Error('the valve is stuck'), 'the valve is stuck'],
    ['a string', 'no', 'no'],
    ['undefined', undefined, ''],
    ['an object', Object.create(null), ''],
    ['several lines', new Error('one\r\n\ttwo\n'), 'one two'],
    ['forbidden characters', new Error('a\0b\x1bc\x85d\ud800e\uffff😀'), 'a\ufffdb\ufffdc\ufffdd\ufffde\ufffd😀'],
    ['a quoted stack', new Error(`it failed: ${new Error('deep').stack}`), 'it failed: Error: deep'],
    ['200,000 bytes', new Error('😀'.repeat(50_000)), `${'😀'.repeat(1_999)}\ufffd…`],
  ])('to a throw of %s is an error with no stack', async (_, thrown, words) => {
    const reply = await replyOf(respond(throwing(thrown)));
    expect([errorOf(reply), reply.text(), reply.userProperties.length]).toEqual([words, '', 2]);
  });

  test.each([[{ sum: 3 }], [3], [null]])('says what to do if the handler returns %j', async (result) => {
    expect(errorOf(await replyOf(respond(() => result)))).toMatch(/answer must be a string, such as JSON.stringify/);
  });
});

test("a throw is also written to the client's logger, and nowhere else", async () => {
  const { broker, link, subscription } = await listening();
  track(subscription.forEach(respond(throwing(new Error('stuck')))));
  await link.send(message(1, { properties: { responseTopic: 'back' } }));
  const fields = { clientId: 'tester', code: 'handler-failed', topic: 'a' };
  expect(errorsOf(broker)).toMatchObject([{ message: 'a request failed: stuck', fields }]);
  expect(printed).not.toHaveBeenCalled();
});

describe('a repeat', () => {
  test('gets the first answer, though the handler has used its buffer again', async () => {
    const buffer = Buffer.alloc(1);
    const handle = respond((request) => buffer.fill(request.text()));
    await replyOf(handle, 'a');
    await replyOf(handle, 'b', { correlationData: '2' });
    expect((await replyOf(handle, 'a')).text()).toBe('a');
  });

  test('gets the first error', async () => {
    const handler = jest.fn(throwing(new Error('stuck')));
    const handle = respond(handler);
    expect([await replyOf(handle), await replyOf(handle)].map(errorOf)).toEqual(['stuck', 'stuck']);
    expect(handler).toHaveBeenCalledTimes(1);
  });

  test('waits for a first run, however long that takes and however many pass it', async () => {
    let finish;
    const slow = jest.fn(() => new Promise((resolve) => (finish = resolve)));
    const handle = respond((request) => (request.text() === 'slow' ? slow() : ''));
    const first = replyOf(handle, 'slow');
    await advance(3_600_000);
    for (const n of range(2, 10_010)) await replyOf(handle, '', { correlationData: String(n) });
    const second = replyOf(handle, 'slow');
    finish('done');
    expect([(await first).text(), (await second).text(), slow.mock.calls.length]).toEqual(['done', 'done', 1]);
  });

  test('may be in another trace', async () => {
    const call = counting();
    const traced = (traceparent) => call('', { userProperties: { traceparent } });
    expect([await traced('a'), await traced('b')]).toEqual([1, 1]);
  });

  test.each([
    ['payload', Buffer.from([0xfe]), {}],
    ['topic', undefined, { topic: 'other' }],
    ['user property', undefined, { userProperties: { user: 'b' } }],
    ['content type', undefined, { contentType: 'text/plain' }],
    ['response topic', undefined, { responseTopic: 'elsewhere' }],
    ['correlation data', undefined, { correlationData: '2' }],
  ])('is not one with another %s', async (_, payload, options) => {
    const call = counting();
    const first = Buffer.from([0xff]);
    expect([await call(first), await call(payload ?? first, options)]).toEqual([1, 2]);
  });

  test('is not on, off and on again with the same correlation data', async () => {
    const call = counting();
    expect([await call('on'), await call('off'), await call('on'), await call('on')]).toEqual([1, 2, 3, 3]);
  });

  test.each([undefined, ''])('cannot be told with the correlation data %j', async (correlationData) => {
    const call = counting();
    expect([await call('', { correlationData }), await call('', { correlationData })]).toEqual([1, 2]);
  });
});

describe('the memory', () => {
  const numbered = (call) => (n) => call('', { correlationData: String(n) });

  test('holds an answer for 5 minutes', async () => {
    const call = counting();
    await call();
    await advance(299_000);
    expect(await call()).toBe(1);
    await advance(1_000);
    expect([await call(), await call()]).toEqual([2, 2]);
  });

  test('holds 10,000 answers', async () => {
    const call = numbered(counting());
    for (const n of range(1, 10_001)) await call(n);
    expect([await call(2), await call(1)]).toEqual([2, 10_002]);
  });

  test('holds 64 MiB', async () => {
    const call = numbered(counting(2 ** 24 - 100));
    for (const n of range(1, 5)) await call(n);
    expect([await call(2), await call(1)]).toEqual([2, 6]);
  });

  test('keeps the others when one answer is too large for it', async () => {
    const handler = jest.fn((request) => new Uint8Array(Number(request.text())));
    const handle = respond(handler);
    for (const size of ['1', `${2 ** 26}`, '1', `${2 ** 26}`]) await replyOf(handle, size, { correlationData: size });
    expect(handler.mock.calls.map(([request]) => Number(request.text()))).toEqual([1, 2 ** 26, 2 ** 26]);
  });
});

describe('in a router', () => {
  const sums = topic('sum/{unit}', z.array(z.number()));
  const add = ({ params, value }) => `${value[0] + value[1]} ${params.unit}`;

  test('it can be the handler of one route', async () => {
    const app = router().on(sums, respond(add));
    expect((await replyOf(app.handle, '[1, 2]', { topic: 'sum/kg' })).text()).toBe('3 kg');
  });

  test('as that, it answers a payload that does not fit, and with no response topic prints it', async () => {
    const app = router().on(sums, respond(add));
    expect(errorOf(await replyOf(app.handle, '["a"]', { topic: 'sum/kg' }))).toMatch(/expected number/);
    await app.handle(testMessage('sum/kg', '{'));
    expect(printed.mock.calls.at(-1)).toEqual([expect.stringMatching(/no response topic failed: .*not JSON/)]);
  });

  test('around it, the caller also hears of a bad payload and of a missing route', async () => {
    const handle = respond(router().on(sums, add).handle);
    expect((await replyOf(handle, '[1, 2]', { topic: 'sum/kg' })).text()).toBe('3 kg');
    expect(errorOf(await replyOf(handle, '["a"]', { topic: 'sum/kg' }))).toMatch(/expected number/);
    expect(errorOf(await replyOf(handle, '[]', { topic: 'other' }))).toMatch(/no route matches/);
  });
});

describe('on a client', () => {
  const request = (n) => message(n, { properties: { responseTopic: 'back', correlationData: Buffer.from([n]) } });
  const outcomes = (link) =>
    sent(link, 'publish').map(({ text, properties }) => properties.userProperties[1]?.[1] ?? text);

  async function serving(handler, connack) {
    const setup = await listening({}, {}, connack);
    return { ...setup, run: track(setup.subscription.forEach(respond(handler))) };
  }

  test('a request is acknowledged only once the broker has its reply', async () => {
    const { link } = await serving(() => 'yes');
    await link.send(request(1));
    expect(acks(link)).toEqual([]);
    await link.acknowledge(...sent(link, 'publish'));
    expect(acks(link)).toEqual([1]);
  });

  test('a message with no response topic is run, and its failure is logged and stops nothing', async () => {
    const handler = jest.fn().mockRejectedValueOnce(new Error('stuck')).mockReturnValue('unheard');
    const { broker, link, run } = await serving(handler);
    await link.send(message(1), message(2));
    expect([handler.mock.calls.length, acks(link), outcomes(link), run.state]).toEqual([2, [1, 2], [], 'pending']);
    expect(errorsOf(broker)).toMatchObject([{ message: expect.stringMatching(/no response topic failed: stuck/) }]);
  });

  test.each([
    [300, expect.stringMatching(/^the reply could not be sent: .*the broker's limit is 300/)],
    [100, ''],
  ])('an answer over the limit of %d bytes becomes an error', async (maximumPacketSize, words) => {
    const { link, broker } = await serving((one) => 'x'.repeat(one.text() === '1' ? 999 : 1), { maximumPacketSize });
    link.acknowledgeAll();
    await link.send(request(1), request(2));
    expect([outcomes(link), acks(link)]).toEqual([
      [words, 'x'],
      [1, 2],
    ]);
    expect(broker.warnings[0]).toMatch(/limit is/);
  });

  test('a refused answer becomes an error, and if that is refused too the next request is served', async () => {
    const { link, run } = await serving((one) => one.text());
    link.onPacket = ({ type, packetId, text }) =>
      type === 'publish' && link.write({ type: 'puback', packetId, reasonCode: text === '2' ? 0 : 0x97 });
    await link.send(request(1), request(2));
    await advance(1_000);
    expect(outcomes(link)).toEqual(['1', expect.stringMatching(/could not be sent: the broker refused/), '2']);
    expect([acks(link), run.state]).toEqual([[1, 2], 'pending']);
  });

  test('a request that close() has kept from its reply stays with the broker', async () => {
    let finish;
    const { client, link, run } = await serving(() => new Promise((resolve) => (finish = resolve)));
    await link.send(request(1));
    void client.publish('keeps the link open', '');
    void client.close();
    finish('late');
    await settle();
    expect([acks(link), run.error?.code]).toEqual([[], 'closed']);
  });
});

test('a wrong use is named', async () => {
  expect(() => respond('text')).toThrow('the handler must be a function, not a string');
  await expect(respond(jest.fn())([testMessage('a', '')])).rejects.toThrow('one received message, not an array');
});
