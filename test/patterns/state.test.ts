/** retained(), snapshot() and watch() against a scripted broker, on virtual time. */
import { describe, expect, jest, test } from '@jest/globals';
import { retained, snapshot, watch } from '../../src/index.js';
import { loop, messages, range, sent } from '../session/inbound/support.js';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const live = (topic, payload, properties = {}) => ({ type: 'publish', topic, payload, properties });
const kept = (...fields) => ({ ...live(...fields), retain: true });
const texts = (map) => Object.fromEntries([...map].map(([topic, message]) => [topic, message.text()]));
const asked = (link) => sent(link, 'subscribe', 'unsubscribe').map(({ type }) => type);

/** Answers each SUBSCRIBE with `reasonCode` or a grant, and then with `replay`. */
function serve(link, replay = [], reasonCode = undefined) {
  link.onPacket = ({ type, packetId, filters }) => {
    if (type === 'unsubscribe') link.write({ type: 'unsuback', packetId, reasonCodes: [0] });
    if (type === 'subscribe')
      link.write({ type: 'suback', packetId, reasonCodes: [reasonCode ?? filters[0].qos] }, ...replay);
  };
}

async function comeBack(broker, ...answers) {
  broker.onLink = (link) => serve(link, ...answers);
  return broker.reconnect();
}

/** A view that has had time to catch up. `told` has what a listener saw at each call. */
async function watching(replay, options, clientOptions) {
  const setup = await connected(clientOptions);
  serve(setup.link, replay);
  const view = watch(setup.client, '#', options);
  const told = [];
  view.subscribe(() => told.push([view.isLive, texts(view.current())]));
  await advance(300);
  return { ...setup, view, told };
}

describe('retained() and snapshot()', () => {
  test('give what is retained and nothing live, and leave no filter', async () => {
    const { client, link } = await connected();
    serve(link, [kept('a', '1'), live('c', '3'), kept('b', '2'), kept('empty', '')]);
    const call = track(snapshot(client, '#'));
    await advance(300);
    expect([texts(call.value), asked(link)]).toEqual([{ a: '1', b: '2' }, ['subscribe', 'unsubscribe']]);
  });

  test('start again after a cut, and forget what came before it', async () => {
    const { broker, client, link } = await connected();
    serve(link, [kept('a', 'old')]);
    const call = track(retained(client, 'a', { quietMs: 1_000 }));
    await advance(900);
    await comeBack(broker, []);
    await advance(900);
    expect(call.state).toBe('pending');
    await advance(200);
    expect(call).toMatchObject({ state: 'resolved', value: undefined });
  });

  test('reject past maxTopics, on a refusal, on abort and on close()', async () => {
    const { client, link } = await connected();
    serve(link, [kept('a', '1'), kept('b', '2')]);
    const calls = [1, 2].map((maxTopics) => track(snapshot(client, '#', { maxTopics })));
    await advance(300);
    serve(link, [], 0x87);
    calls.push(track(retained(client, 'secret')));
    await settle();
    serve(link);
    const stop = new AbortController();
    calls.push(track(retained(client, 'a', { signal: stop.signal })), track(snapshot(client, '#')));
    stop.abort();
    await client.close();
    expect(calls.map(({ error }) => error?.code)).toEqual(['too-large', undefined, 'rejected', 'aborted', 'closed']);
  });
});

describe('a view', () => {
  test('is empty until the replay is whole, and then follows live messages', async () => {
    const { link, view, told } = await watching([kept('a', '1')], { quietMs: 1_000 });
    const ready = track(view.ready());
    expect([view.isLive, view.current().size, told]).toEqual([false, 0, []]);
    await advance(800);
    await link.send(live('b', '2'), live('a', '3'));
    await link.send(live('a', ''));
    await link.send(live('unknown', ''));
    expect(ready.state).toBe('resolved');
    expect(told).toEqual([
      [true, { a: '1' }],
      [true, { a: '3', b: '2' }],
      [true, { b: '2' }],
    ]);
  });

  test('hands out the same map until something changes, and never changes one', async () => {
    const { broker, link, view } = await watching([kept('a', '1'), kept('b', '2')]);
    const { current } = view;
    const first = current();
    await link.send(kept('a', '1'));
    const next = await comeBack(broker, [kept('b', '2'), kept('a', '1')]);
    await advance(300);
    expect([view.isLive, current() === first]).toEqual([true, true]);
    await next.send(kept('a', '1', { contentType: 'text/plain' }), live('c', '3'));
    expect([texts(first), first.get('a').contentType]).toEqual([{ a: '1', b: '2' }, undefined]);
    expect([current().get('a').contentType, current().get('b') === first.get('b')]).toEqual(['text/plain', true]);
  });

  test('keeps its values through an outage and a cut replay, and swaps them in one step', async () => {
    const { broker, client, link, view, told } = await watching([kept('changed', '1'), kept('cleared', '1')]);
    await link.send(live('passing', '1'));
    const before = texts(view.current());
    const atCut = [];
    client.on('disconnected', () => atCut.push(view.isLive));
    await comeBack(broker, [kept('briefly', '2')]);
    const ready = track(view.ready());
    await advance(100);
    expect([client.state, view.isLive, view.error, ready.state]).toEqual(['connected', false, undefined, 'pending']);
    await comeBack(broker, [kept('changed', '3')]);
    await advance(300);
    expect([atCut, ready.state]).toEqual([[false, false], 'resolved']);
    expect(told.slice(2)).toEqual([
      [false, before],
      [true, { changed: '3' }],
    ]);
  });

  test('prefers a live message to a replayed one that it has overtaken', async () => {
    const replay = [live('a', 'new'), live('b', ''), kept('a', 'old'), kept('b', 'old')];
    const { view } = await watching(replay);
    expect(texts(view.current())).toEqual({ a: 'new' });
  });

  test('does so too where the broker replays at the QoS of the stored message', async () => {
    const stored = (topic, packetId) => ({ ...kept(topic, 'old'), qos: 1, packetId });
    const { view } = await watching([live('a', 'new'), live('b', ''), stored('a', 1), stored('b', 2)]);
    expect(texts(view.current())).toEqual({ a: 'new' });
  });

  test('prefers a replay to a backlog that stood ahead of it in the queue', async () => {
    const { client, link } = await connected();
    await subscribed(client, link, '#');
    serve(link, [
      { ...live('a', 'old'), qos: 1, packetId: 1 },
      { ...live('b', ''), qos: 1, packetId: 2 },
      { ...kept('a', 'now'), qos: 1, packetId: 3 },
      { ...kept('b', 'set again'), qos: 1, packetId: 4 },
    ]);
    const view = watch(client, '#');
    await advance(300);
    expect(texts(view.current())).toEqual({ a: 'now', b: 'set again' });
  });

  test("on MQTT 3.1.1 a live message outranks another's replay too, and what comes late is still taken", async () => {
    const { link, view } = await watching([kept('a', 'old')], {}, { protocolVersion: 4 });
    await link.send(live('a', 'new'), live('b', ''), kept('a', 'old'), kept('b', 'old'), kept('late', '1'));
    expect(texts(view.current())).toEqual({ a: 'new', late: '1' });
  });

  test('follows live messages that a subscription with retainAsPublished makes look replayed', async () => {
    const { client, link } = await connected();
    await subscribed(client, link, '#', { qos: 0, retainAsPublished: true });
    serve(link, [kept('a', '1'), live('a', '2'), kept('a', '3')]);
    const view = watch(client, '#');
    await advance(300);
    expect(texts(view.current())).toEqual({ a: '3' });
    await link.send(live('a', '4'), kept('a', '5'));
    expect(texts(view.current())).toEqual({ a: '5' });
  });

  test('forgets a message when it expires, offline too, unless a later one has replaced it', async () => {
    const within = (messageExpiryInterval) => ({ messageExpiryInterval });
    const replay = [kept('a', '1', within(10)), kept('b', '1', within(10)), kept('c', '1', within(2 ** 32 - 1))];
    const { broker, link, view, told } = await watching(replay);
    await link.send(live('b', '2', within(20)), live('d', '1', within(2)));
    await advance(3_000);
    expect(told.at(-1)[1]).toEqual({ a: '1', b: '2', c: '1' });
    await advance(8_000);
    expect(told.at(-1)[1]).toEqual({ b: '2', c: '1' });
    broker.down.add('a');
    await link.cut();
    await advance(11_000);
    expect(texts(view.current())).toEqual({ c: '1' });
  });

  test('counts no cleared topic against maxTopics', async () => {
    const { link, view } = await watching([kept('a', '1')], { maxTopics: 2 });
    await link.send(...range(1, 2_500).flatMap((n) => [live(`b/${n}`, '1'), live(`b/${n}`, '')]), live('c', '1'));
    expect([view.isLive, texts(view.current())]).toEqual([true, { a: '1', c: '1' }]);
  });

  test('waits out a backlog that nobody reads, and says why meanwhile', async () => {
    const { client, link } = await connected({ receiveMaximum: 5 });
    const { subscription, identifiers } = await subscribed(client, link, '#');
    await link.send(...messages(1, 5, { properties: identifiers }));
    serve(link, [kept('a', 'now')]);
    const view = watch(client, '#');
    const ready = track(view.ready());
    await advance(20_000);
    expect([view.isLive, view.error.code, ready.state]).toEqual([false, 'timeout', 'pending']);
    loop(subscription);
    await advance(10_000);
    expect([view.error, ready.state, texts(view.current())]).toEqual([undefined, 'resolved', { a: 'now' }]);
  });

  test('tries again if a broker that once granted the filter refuses it for now', async () => {
    const { broker, view } = await watching([kept('a', '1')]);
    const link = await comeBack(broker, [], 0x97);
    await advance(5_000);
    expect([view.isLive, view.error.reasonCode, sent(link, 'subscribe').length]).toEqual([false, 0x97, 3]);
    serve(link, [kept('a', '2')]);
    await advance(5_000);
    expect([view.isLive, texts(view.current())]).toEqual([true, { a: '2' }]);
  });
});

describe('a view ends, keeps its last values and says why,', () => {
  const refusedForNow = ({ broker }) => comeBack(broker, [], 0x97);
  test.each([
    ['when a live message is past maxTopics', 'too-large', ({ link }) => link.send(live('b', '2'), live('a', '2'))],
    ['when a replay is', 'too-large', ({ broker }) => comeBack(broker, [kept('a', '2'), kept('b', '2')])],
    ['when the filter is refused', 'rejected', ({ broker }) => comeBack(broker, [], 0x87)],
    ['on abort', 'aborted', ({ stop }) => stop.abort()],
    ['on abort between two attempts', 'aborted', (all) => refusedForNow(all).then(() => all.stop.abort())],
    ['on close()', 'closed', ({ client }) => client.close()],
    ['on close() between two attempts', 'closed', (all) => refusedForNow(all).then(() => all.client.close())],
  ])('%s', async (_, code, end) => {
    const stop = new AbortController();
    const setup = await watching([kept('a', '1', { messageExpiryInterval: 60 })], {
      maxTopics: 1,
      signal: stop.signal,
    });
    const { broker, client, view, told } = setup;
    await end({ ...setup, stop });
    await advance(300);
    expect([view.error.code, told.at(-1)]).toEqual([code, [false, { a: '1' }]]);
    await expect(view.ready()).rejects.toBe(view.error);
    if (code === 'too-large') expect(asked(broker.link).at(-1)).toBe('unsubscribe');
    await client.close();
    await settle();
    expect([jest.getTimerCount(), client.listenerCount('state')]).toEqual([0, 0]);
  });

  test.each([
    ['when its first SUBSCRIBE is refused', '#', {}, 'rejected'],
    ['when the filter is malformed', 'a/#/b', {}, 'invalid-argument'],
    ['when it is shared', '$share/g/a', {}, 'invalid-argument'],
    ['when the signal had aborted', '#', { signal: AbortSignal.abort() }, 'aborted'],
  ])('%s', async (_, filter, options, code) => {
    const { client, link } = await connected();
    serve(link, [], 0x80);
    const view = watch(client, filter, options);
    const ready = track(view.ready());
    await settle();
    expect([ready.error.code, view.error, view.isLive]).toEqual([code, ready.error, false]);
  });
});

test('listeners may throw, leave and join while they are told', async () => {
  const { broker, link, view } = await watching([]);
  const calls = [];
  const twice = () => calls.push('twice');
  view.subscribe(() => JSON.parse('{'));
  view.subscribe(() => Promise.reject(new Error('later')));
  const leave = view.subscribe(() => {
    leave();
    removed();
    view.subscribe(() => calls.push('joined'));
  });
  const removed = view.subscribe(twice);
  view.subscribe(twice);
  await link.send(live('a', '1'));
  await link.send(live('a', '2'));
  const lines = new Set(broker.logs.filter(({ level }) => level === 'error').map(({ message }) => message));
  expect(calls).toEqual(['twice', 'twice', 'joined']);
  expect([...lines]).toEqual([
    expect.stringMatching(/listener of a view failed: .*JSON/),
    expect.stringContaining('later'),
  ]);
});

test.each([
  [(client) => retained(client, 'a/+'), /wildcard.*snapshot\(\)/],
  [(client) => retained(client, ''), /topic is empty/],
  [(client) => retained(client, 7), /topic must be a string/],
  [(client) => retained(client, 'a', { maxTopics: 1 }), /options of retained\(\)/],
  [(client) => snapshot(client, ['a']), /filter must be a string/],
  [(client) => snapshot(client, 'a/#/b'), /whole last level/],
  [(client) => snapshot(client, 'a', new AbortController().signal), /write \{ signal \}/],
  [() => watch({}, 'a'), /must be an MqttClient/],
  [(client) => watch(client, 'a', { maxTopics: 0 }), /maxTopics must be/],
  [(client) => watch(client, 'a', { quietMs: '5' }), /quietMs must be/],
  [(client) => watch(client, 'a', { signal: new AbortController() }), /signal must be/],
  [(client) => watch(client, 'a', { qos: 1 }), /"qos" is not one of/],
  [(client) => watch(client, 'a').subscribe(), /listener must be a function/],
])('a wrong argument is named: %#', async (call, words) => {
  const { client } = await connected();
  const error = { code: 'invalid-argument', message: expect.stringMatching(words) };
  await expect((async () => call(client))()).rejects.toMatchObject(error);
});
