/** How a bridge starts, stops and starts again, and what it does about retained messages. */
import { getEventListeners } from 'node:events';
import { expect, jest, test } from '@jest/globals';
import { bridge } from '../../../src/index.js';
import { describeEachQueue, judging, losses, named } from '../../session/outbound/support.js';
import { advance, useVirtualTime } from '../../support/scripted-broker.js';
import { logged, sides, source } from './support.js';

useVirtualTime();

test.each([
  [undefined, /filters must be a string/],
  ['a/#', /must be an object/],
  [{ filters: [] }, /filters is empty/],
  [{ filters: ['a', 7] }, /filters must be a string.*not 7/],
  [{ filters: 'a/#/b' }, /"a\/#\/b" has a #/],
  [{ filter: 'a' }, /"filter" is not one of the options/],
  [{ filters: 'a', topic: 'site/' }, /topic must be a function/],
  [{ filters: 'a', signal: {} }, /signal must be an AbortSignal/],
])('the options %j are refused', async (options, words) => {
  const { from, to } = await sides();
  await expect(bridge(from, to, options)).rejects.toMatchObject({
    code: 'invalid-argument',
    message: expect.stringMatching(words),
  });
});

test('a URL is no client', async () => {
  const { from } = await sides();
  await expect(bridge(from, 'mqtt://far', { filters: 'a' })).rejects.toThrow('to must be an MqttClient');
});

test('a filter that another covers is left out', async () => {
  const { near, start } = await sides();
  await start({ filters: ['a/b', 'a/+', 'a/#', 'a/+/#', 'b/+', 'b/+', 'b/c/#', '$SYS/x', '+/x'] });
  expect(near.subscribes.map(({ filter }) => filter)).toEqual(['a/#', 'b/+', 'b/c/#', '$SYS/x', '+/x']);
});

test('a refused filter rejects', async () => {
  const { near, start } = await sides();
  near.answer = ({ type, packetId }) =>
    type === 'subscribe' ? { type: 'suback', packetId, reasonCodes: [0x87] } : undefined;
  expect((await start()).error).toMatchObject({ code: 'rejected', reasonCode: 0x87 });
});

test('a backlog that came before the bridge is carried', async () => {
  const { near, far, start } = await sides({ near: Object.assign(source(), { hasSession: true }) });
  await near.deliver(named('a', 0, 5));
  await start();
  await near.deliver(['a5']);
  await advance(100);
  expect([far.taken, near.acknowledged]).toEqual([named('a', 0, 6), named('a', 0, 6)]);
});

describeEachQueue('a bridge that stops', (kept) => {
  test('waits for the answers under way, keeps its subscription, and the next carries the rest once', async () => {
    const { near, far, start } = await sides({ to: kept(), connack: { receiveMaximum: 5 } });
    const first = await start();
    await near.deliver(named('a', 0, 30));
    first.stop();
    await advance(1_000);
    await near.deliver(['a30']);
    await advance(1_000);
    expect([first.state, near.unsubscribes]).toEqual(['resolved', []]);
    expect(near.acknowledged).toEqual(far.taken);
    expect(far.taken).not.toContain('a30');

    await start();
    await advance(500);
    expect([far.taken, near.acknowledged, near.subscribes.length]).toEqual([named('a', 0, 31), named('a', 0, 31), 1]);
    expect([logged(near), logged(far)]).toEqual([[], []]);
  });

  test('takes back what waits for room, and can be started again without being awaited', async () => {
    const { near, far, start, cutFar, healFar } = await sides({ to: { ...kept(), queue: { maxMessages: 2 } } });
    const first = await start();
    await cutFar();
    await near.deliver(named('a', 0, 10));
    await advance(15_000);
    first.stop();
    await start();
    await advance(3_000);
    await healFar();
    await advance(500);
    expect([first.state, far.taken, near.acknowledged]).toEqual(['resolved', named('a', 0, 10), named('a', 0, 10)]);
  });

  test.each([
    ['throws', () => JSON.parse('{'), { name: 'SyntaxError' }],
    [
      'gives a wildcard',
      () => 'x/+',
      { code: 'invalid-argument', message: expect.stringMatching(/on "b".*"x\/\+" holds a wildcard/) },
    ],
    ['gives null', () => null, { code: 'invalid-argument', message: expect.stringMatching(/on "b".*not null/) }],
  ])('because its topic function %s rejects, and loses nothing', async (_how, fault, error) => {
    const { near, far, start } = await sides({ to: kept() });
    const first = await start({ topic: (name) => (name === 'b' ? fault() : name) });
    await near.deliver(['a0', 'b0', 'b1']);
    await advance(3_000);
    expect(first.error).toMatchObject(error);
    expect(near.acknowledged).toEqual(far.taken);

    await start();
    await advance(200);
    expect([far.taken, near.acknowledged]).toEqual([
      ['a0', 'b0', 'b1'],
      ['a0', 'b0', 'b1'],
    ]);
  });
});

test('closing `to` resolves, acknowledges nothing that was refused, and a bridge to another client carries that', async () => {
  const { near, to, start } = await sides({ judge: () => 0x87 });
  const first = await start();
  await near.deliver(named('a', 0, 3));
  await advance(1_000);
  const other = judging();
  void to.close();
  await start({}, other.client());
  // A try may be under way, whose answer it waits for.
  await advance(10);
  expect([first.state, near.acknowledged]).toEqual(['resolved', []]);
  await advance(200);
  expect([other.taken, near.acknowledged]).toEqual([named('a', 0, 3), named('a', 0, 3)]);
});

test('closing `from` resolves, acknowledges nothing, and reports the QoS 0 messages that were waiting', async () => {
  const { near, far, from, start, cutFar, healFar } = await sides();
  const running = await start();
  await cutFar();
  await near.deliver(['a0', { topic: 'a', payload: 'a1', qos: 0 }]);
  void from.close();
  await advance(100);
  await healFar();
  expect([running.state, near.acknowledged, near.unsubscribes, far.taken]).toEqual(['resolved', [], [], []]);
  expect(losses(near)).toEqual(['a1 handler-failed']);
  expect((await start()).state).toBe('resolved');
});

test('a far broker that does not answer delays a stop by two seconds', async () => {
  const { near, far, start } = await sides();
  const running = await start();
  far.link.stall();
  await near.deliver(['a0']);
  running.stop();
  await advance(1_900);
  expect(running.state).toBe('pending');
  await advance(200);
  expect([running.state, near.acknowledged]).toEqual(['resolved', []]);
});

test('an abort while offline resolves, and does not end the filter at the broker', async () => {
  const near = source();
  near.down.add('near');
  const { far, from, start } = await sides({ near });
  const first = await start();
  first.stop();
  await advance(5);
  expect(first.state).toBe('resolved');
  near.down.clear();
  from.reconnect();
  await advance(50);
  await near.deliver(['a0']);
  await start();
  await advance(100);
  expect([near.subscribes.length, near.unsubscribes, far.taken]).toEqual([1, [], ['a0']]);
});

test('it leaves no timer or listener behind', async () => {
  const { near, from, to, start } = await sides({ judge: () => 0x87 });
  const stop = new AbortController();
  const listeners = () =>
    [from, to].flatMap((client) => ['state', 'connected'].map((name) => client.listenerCount(name)));
  const before = listeners();
  await start({ signal: stop.signal });
  await near.deliver(['a0']);
  await advance(5_000);
  stop.abort();
  await advance(100);
  expect([listeners(), getEventListeners(stop.signal, 'abort')]).toEqual([before, []]);
  void Promise.all([from.close(), to.close()]);
  await advance(100);
  expect(jest.getTimerCount()).toBe(0);
});

test('bridges that share a signal share one listener, since Node warns of more than ten', async () => {
  const { start } = await sides();
  const stop = new AbortController();
  const bridges = [];
  for (const filters of named('a', 0, 12)) bridges.push(await start({ filters, signal: stop.signal }));
  expect(getEventListeners(stop.signal, 'abort')).toHaveLength(1);
  stop.abort();
  await advance(5);
  expect(bridges.map(({ state }) => state)).toEqual(Array(12).fill('resolved'));
});

test('other filters cannot take the place of a stopped bridge, until that is unsubscribed', async () => {
  const { near, far, from, start } = await sides();
  const first = await start({ filters: ['a', 'b'] });
  first.stop();
  const refused = await start({ filters: 'a' });
  expect(refused.error?.message).toMatch(/keeps the messages of "a", "b"/);

  await from.unsubscribe(['a', 'b']);
  await start({ filters: 'a' });
  await near.deliver(['a0']);
  await advance(100);
  expect([far.taken, near.acknowledged]).toEqual([['a0'], ['a0']]);
});

test('unsubscribing ends a bridge, and one that starts after that subscribes anew', async () => {
  const { near, from, start } = await sides();
  const first = await start();
  await from.unsubscribe('#');
  (await start()).stop();
  await from.unsubscribe('#');
  const third = await start();
  expect([first.state, third.state, near.subscribes.length]).toEqual(['resolved', 'pending', 3]);
});

test('two bridges from one filter each carry every message', async () => {
  const { near, far, start } = await sides();
  const other = judging();
  await start();
  await start({}, other.client());
  await near.deliver(['a0', 'a1']);
  await advance(100);
  for (const texts of [far.taken, other.taken, near.acknowledged]) expect(texts).toEqual(['a0', 'a1']);
});

const replays = (near) => near.subscribes.filter(({ retainHandling }) => retainHandling === 0).length;

test.each([
  [1, 0],
  [0, 1],
])('after values that are retained at QoS %i, a reconnect asks for %i replays', async (qos, count) => {
  const { near, start } = await sides();
  await start();
  await near.deliver([{ topic: 'a', payload: 'on', retain: true, qos }]);
  await advance(5_000);
  await near.link.cut();
  await advance(20_000);
  expect([near.links.length, replays(near), near.unsubscribes]).toEqual([2, count, []]);
});

test('a bridge that resumes a session asks for one replay, once it has caught up', async () => {
  const { near, start, cutFar, healFar } = await sides({ near: Object.assign(source(), { hasSession: true }) });
  await cutFar();
  await start();
  await near.deliver(['a0']);
  await advance(20_000);
  expect(replays(near)).toBe(0);
  await healFar();
  await advance(20_000);
  expect(replays(near)).toBe(1);
});
