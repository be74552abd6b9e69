import { getEventListeners } from 'node:events';
import { describe, expect, jest, test } from '@jest/globals';
import { ask } from '../../../src/index.js';
import { listening, loop, messages, range, sent } from '../../session/inbound/support.js';
import {
  advance,
  connected,
  ScriptedBroker,
  settle,
  subscribed,
  track,
  useVirtualTime,
} from '../../support/scripted-broker.js';

useVirtualTime();

const live = (payload, topic = 'stat', more = {}) => ({ type: 'publish', topic, payload, ...more });
const questions = (link) => sent(link, 'publish').map(({ text }) => text);
const filtersOf = (link, type) => sent(link, type).flatMap(({ filters }) => filters.map((one) => one.filter ?? one));
const results = (...calls) => calls.map(({ value, error, state }) => value?.text() ?? error?.code ?? state);
const asking = (client, payload, options) => track(ask(client, 'cmnd', payload, { replyOn: 'stat', ...options }));

async function willing(options, connack) {
  const setup = await connected(options, connack);
  setup.link.acknowledgeAll();
  return setup;
}

/** A client whose broker grants filters, and takes one message at a time when the test says so. */
async function congested(receiveMaximum = 1) {
  const setup = await connected({}, { receiveMaximum });
  const { link } = setup;
  link.onPacket = (packet) => packet.type !== 'publish' && void link.acknowledge(packet);
  return { ...setup, passOne: () => link.acknowledge(sent(link, 'publish').at(-1)) };
}

describe.each([5, 4])('with protocol version %d', (protocolVersion) => {
  test('the question waits for every filter, and none stays behind', async () => {
    const { client, link } = await connected({ protocolVersion });
    const payload = Buffer.from('on');
    const call = asking(client, payload, { replyOn: ['yes', 'no', 'yes'] });
    payload.fill(0);
    await advance(5_000);
    expect([filtersOf(link, 'subscribe'), questions(link)]).toEqual([['yes', 'no'], []]);
    link.acknowledgeAll();
    await link.acknowledge(...link.take('subscribe'));
    await link.send(live('refused', 'no'));
    expect([questions(link), results(call), filtersOf(link, 'unsubscribe')]).toEqual([
      ['on'],
      ['refused'],
      ['yes', 'no'],
    ]);
  });

  test('a retained message, one behind the SUBACK and the echo of any question are no reply', async () => {
    const { client, link, broker } = await connected({ protocolVersion });
    const calls = ['a', 'b'].map((payload) => asking(client, payload, { replyOn: '#' }));
    await settle();
    const [{ packetId }] = link.take('subscribe');
    link.acknowledgeAll();
    await link.send({ type: 'suback', packetId, reasonCodes: [0] }, live('early'));
    await link.send(live('old', 'stat', { retain: true }), live('a', 'cmnd'), live('b', 'cmnd'), live('a', 'cmnd'));
    expect(results(...calls)).toEqual(['pending', 'pending']);
    await link.send(live('done', 'cmnd'), live('b'));
    expect([results(...calls), broker.warnings]).toEqual([['done', 'b'], []]);
  });

  test('calls share a filter, and each reply settles the oldest one only', async () => {
    const { client, link } = await willing({ protocolVersion });
    const calls = ['1', '2', '3'].map((payload) => asking(client, payload));
    await settle();
    await link.send(live('same'), live('same'));
    expect([results(...calls), filtersOf(link, 'unsubscribe')]).toEqual([['same', 'same', 'pending'], []]);
    await link.send(live('last'));
    expect([questions(link), filtersOf(link, 'subscribe'), filtersOf(link, 'unsubscribe')]).toEqual([
      ['1', '2', '3'],
      ['stat'],
      ['stat'],
    ]);
  });

  test('a reply that overlapping filters bring settles one call', async () => {
    const { client, link } = await willing({ protocolVersion });
    const calls = ['stat/+', 'stat/a', '+/a', 'stat/#'].map((replyOn) => asking(client, '', { replyOn }));
    await settle();
    await link.send(live('same', 'stat/a'));
    expect(results(...calls)).toEqual(['same', 'pending', 'pending', 'pending']);
    await link.send(live('same', 'stat/a'), live('next', 'stat/a'));
    expect(results(...calls)).toEqual(['same', 'same', 'next', 'pending']);
  });

  test('a subscription to the filter keeps its QoS and its messages', async () => {
    const { client, link } = await connected({ protocolVersion });
    const reader = loop((await subscribed(client, link, 'stat', { qos: 2 })).subscription);
    link.acknowledgeAll();
    const call = asking(client, '');
    await settle();
    await link.send(live('7', 'stat', { qos: 1, packetId: 1 }));
    expect([results(call), reader.numbers, sent(link, 'unsubscribe')]).toEqual([['7'], [7], []]);
    expect(sent(link, 'subscribe').at(-1).filters[0].qos).toBe(2);
  });

  test('a call goes on through a cut that loses the session', async () => {
    const { client, broker } = await willing({ protocolVersion });
    const call = asking(client, '');
    await settle();
    const link = await broker.reconnect({ sessionPresent: false });
    await link.acknowledge(...link.packets);
    await link.send(live('late'));
    expect([filtersOf(link, 'subscribe'), results(call)]).toEqual([['stat'], ['late']]);
  });
});

test("a broker's copy for a second filter settles no second call, though it comes later", async () => {
  const { client, link } = await willing();
  const calls = ['stat/a', 'stat/+'].map((replyOn) => asking(client, '', { replyOn }));
  await settle();
  const [exact, wide] = sent(link, 'subscribe').map(({ properties }) => live('same', 'stat/a', { properties }));
  await link.send(wide);
  await link.send(exact);
  expect(results(...calls)).toEqual(['same', 'pending']);
  await link.send(wide);
  expect(results(...calls)).toEqual(['same', 'same']);
});

test('a reply is read while the inbox is full', async () => {
  const { client, link, subscription } = await listening({ inbox: { maxMessages: 10 } });
  link.acknowledgeAll();
  track(subscription.forEach(() => new Promise(() => {})));
  await link.send(...messages(1, 10));
  const call = asking(client, '');
  await advance(500);
  await link.send(live('yes'));
  expect(results(call)).toEqual(['yes']);
});

describe('match', () => {
  const byId = (id) => ({ match: (reply) => reply.json().id === id });

  test('keeps late, doubled, foreign and malformed replies from the wrong call', async () => {
    const { client, link } = await willing();
    const calls = [1, 2, 3].map((id) => asking(client, '', { ...byId(id), timeoutMs: id * 1_000 }));
    await advance(1_000);
    await link.send(...['{"id":1}', 'junk', '{"id":9}', '{"id":3}', '{"id":3}'].map((text) => live(text)));
    expect(results(...calls)).toEqual(['timeout', 'pending', '{"id":3}']);
  });

  test.each([
    [byId(1), /match threw: .*not JSON/],
    [{ match: async () => false }, /match threw: .*not a promise/],
  ])('that fails is named by the timeout', async (options, words) => {
    const { client, link } = await willing();
    const call = asking(client, '', options);
    await settle();
    await link.send(live('junk'));
    await advance(30_000);
    expect(call.error.message).toMatch(words);
    expect(call.error.cause.code).toBe('invalid-argument');
  });
});

describe('a question in a queue', () => {
  test('takes no reply until it has left, keeps its place, and then needs no PUBACK', async () => {
    const { client, link, passOne } = await congested();
    void client.publish('other', 'before');
    const match = jest.fn(() => true);
    const call = asking(client, 'question', { match });
    await settle();
    void client.publish('other', 'after');
    await link.send(live('early'));
    await passOne();
    expect([questions(link), match.mock.calls]).toEqual([['before', 'question'], []]);
    await link.send(live('reply'));
    expect(results(call)).toEqual(['reply']);
  });

  test('takes none either when an urgent message has taken its place', async () => {
    const { client, link, passOne } = await congested();
    void client.publish('other', 'before');
    const call = asking(client, 'question');
    await settle();
    void client.publish('other', 'alarm', { urgent: true });
    await passOne();
    await link.send(live('early'));
    await passOne();
    await link.send(live('reply'));
    expect([questions(link), results(call)]).toEqual([['before', 'alarm', 'question'], ['reply']]);
  });

  test('that is urgent itself takes a reply that overtakes its PUBACK', async () => {
    const { client, link, passOne } = await congested();
    for (const n of range(1, 5)) void client.publish('other', String(n));
    const call = asking(client, 'question', { urgent: true });
    await settle();
    await passOne();
    await link.send(live('reply'));
    expect([questions(link), results(call)]).toEqual([['1', 'question'], ['reply']]);
  });

  test.each(['timeout', 'aborted'])('never leaves after %s', async (code) => {
    const { client, link, passOne } = await congested();
    const stop = new AbortController();
    void client.publish('other', 'before');
    const call = asking(client, 'question', { timeoutMs: 1_500, signal: stop.signal });
    await settle();
    if (code === 'aborted') stop.abort();
    await advance(1_500);
    await passOne();
    expect([call.error, questions(link)]).toMatchObject([{ code, delivery: 'not-sent' }, ['before']]);
    expect([filtersOf(link, 'unsubscribe'), client.stats().queued]).toEqual([['stat'], 0]);
  });
});

describe('the timeout', () => {
  test.each([
    [{}, 30],
    [{ timeoutMs: 1_500 }, 2],
    [{ messageExpirySeconds: 600 }, 600],
    [{ retain: true }, undefined],
    [{ timeoutMs: Infinity }, undefined],
  ])('with %j gives the question the expiry %s', async (options, seconds) => {
    const { client, link } = await willing();
    asking(client, '', options);
    await settle();
    expect(sent(link, 'publish')[0].properties.messageExpiryInterval).toBe(seconds);
  });

  test('says why the client is offline, and nothing leaves later', async () => {
    const broker = new ScriptedBroker();
    broker.down.add('a');
    const call = asking(broker.client(), '');
    await advance(30_000);
    expect(call.error).toMatchObject({ code: 'timeout', delivery: 'not-sent' });
    expect(call.error.message).toMatch(/^no reply came on "stat" in 30000 ms: not connected \(.*ECONNREFUSED/);
    broker.down.clear();
    expect((await broker.accept()).take()).toEqual([]);
  });

  test('says that nobody heard the question', async () => {
    const { client, link } = await congested();
    const call = asking(client, '', { timeoutMs: 100 });
    await settle();
    await link.send({ type: 'puback', packetId: sent(link, 'publish')[0].packetId, reasonCode: 0x10 });
    await advance(100);
    expect([call.error.message, call.error.delivery]).toEqual([expect.stringMatching(/nobody is sub/), 'unknown']);
  });

  test('may be longer than a timer can be', async () => {
    const { client } = await willing({ keepAliveSeconds: 0 });
    const call = asking(client, '', { timeoutMs: 2 ** 31 + 1_000 });
    await advance(2 ** 30);
    await advance(2 ** 30);
    expect(results(call)).toEqual(['pending']);
    await advance(1_000);
    expect(results(call)).toEqual(['timeout']);
  });
});

describe('a failure', () => {
  test('to subscribe rejects every call unsent, and the next one tries again', async () => {
    const { client, link } = await connected();
    const calls = [asking(client, 'a'), asking(client, 'b')];
    await settle();
    await link.send({ type: 'suback', packetId: link.take('subscribe')[0].packetId, reasonCodes: [0x87] });
    for (const { error } of calls)
      expect(error).toMatchObject({ code: 'rejected', reasonCode: 0x87, delivery: 'not-sent' });
    link.acknowledgeAll();
    asking(client, 'c');
    await settle();
    expect(questions(link)).toEqual(['c']);
  });

  test('to publish rejects the call at once', async () => {
    const { client, link } = await congested();
    const call = asking(client, '');
    await settle();
    await link.send({ type: 'puback', packetId: sent(link, 'publish')[0].packetId, reasonCode: 0x87 });
    expect([call.error, filtersOf(link, 'unsubscribe')]).toMatchObject([{ reasonCode: 0x87 }, ['stat']]);
  });

  test('by close() leaves no timer, and later calls fail too', async () => {
    const { client } = await willing();
    const call = asking(client, '');
    await settle();
    await client.close();
    const later = asking(client, '');
    await settle();
    expect([results(call, later), jest.getTimerCount()]).toEqual([['closed', 'closed'], 0]);
  });

  test('by one signal ends any number of calls, with one listener', async () => {
    const { client, link } = await willing();
    const stop = new AbortController();
    const { signal } = stop;
    const calls = range(1, 20).map(() => asking(client, '', { signal }));
    await settle();
    expect(getEventListeners(signal, 'abort')).toHaveLength(1);
    stop.abort('enough');
    calls.push(asking(client, '', { signal }));
    await settle();
    for (const { error } of calls) expect(error).toMatchObject({ name: 'AbortError', cause: 'enough' });
    expect([getEventListeners(signal, 'abort'), questions(link).length]).toEqual([[], 20]);
  });

  test.each([
    [['cmnd', ''], 'replyOn must be the topic on which the device answers'],
    [['cmnd', '', { replyOn: [] }], 'replyOn is empty'],
    [['cmnd', '', { replyOn: ['a', 'b/#/c'] }], 'has a # that is not the whole last level'],
    [['cmnd', '', { replyOn: '$share/g/a' }], 'leave out $share'],
    [['cmnd', '', { replyOn: 'a', timeout: 5 }], '"timeout" is not one of the options of ask()'],
    [['cmnd', '', { replyOn: 'a', timeoutMs: '5' }], 'timeoutMs must be a number'],
    [['cmnd', '', { replyOn: 'a', qos: 3 }], 'qos must be 0, 1 or 2'],
    [['cmnd/+', '', { replyOn: 'a' }], 'holds a wildcard'],
    [['cmnd', { on: true }, { replyOn: 'a' }], 'JSON.stringify()'],
  ])('of the arguments %j is named, and leaves no filter', async (values, words) => {
    const { client, link } = await willing();
    const call = track(ask(client, ...values));
    await settle();
    expect(call.error).toMatchObject({ code: 'invalid-argument', message: expect.stringContaining(words) });
    expect([filtersOf(link, 'unsubscribe'), questions(link)]).toEqual([filtersOf(link, 'subscribe'), []]);
  });
});
