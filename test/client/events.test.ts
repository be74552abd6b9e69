import { once } from 'node:events';
import { describe, expect, jest, test } from '@jest/globals';
import { acknowledgeRest, publishAll, states, texts } from '../connection/script.js';
import { connected, ScriptedBroker, settle, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const EVENTS = ['connectFailed', 'reconnecting', 'connected', 'disconnected', 'sessionLost', 'dropped'];
const misbehaviours = [
  [
    'throws',
    () => {
      throw new Error('oops');
    },
  ],
  ['rejects', () => Promise.reject(new Error('oops'))],
];

/** Has the client raise every event, and then deliver a message. */
async function eventfulLife(broker, client) {
  await settle();
  await broker.link.cut();
  await broker.accept();
  const link = await broker.reconnect({ sessionPresent: false, maximumQoS: 1 });
  await client.enqueue('t', '', { qos: 2 });
  const calls = await publishAll(client, ['a']);
  await acknowledgeRest(link);
  await client.close();
  expect(states(calls)).toEqual(['resolved']);
  expect(new Set(broker.events.map(({ name }) => name))).toEqual(new Set(EVENTS));
}

describe('a listener', () => {
  test.each(misbehaviours)(
    'that %s is logged, and disturbs neither the client nor the next one',
    async (_, listener) => {
      const broker = new ScriptedBroker();
      const client = broker.client();
      const next = jest.fn();
      for (const name of EVENTS) client.on(name, listener).on(name, next);
      await eventfulLife(broker, client);
      expect(next).toHaveBeenCalledTimes(broker.events.length);
      expect(
        broker.logs
          .filter(({ level }) => level === 'error')
          .map(({ message }) => message)
          .sort(),
      ).toEqual(broker.events.map(({ name }) => `a '${name}' listener threw: oops`).sort());
    },
  );

  test('can be for one event only, be removed, and have a context', async () => {
    const broker = new ScriptedBroker();
    const [single, removed, always, context] = [jest.fn(), jest.fn(), jest.fn(), {}];
    const client = broker.client().once('connected', single).on('connected', removed);
    client.addListener('connected', always, context).off('connected', removed);
    await broker.accept();
    await broker.reconnect();
    expect([single, removed, always].map(({ mock }) => mock.calls.length)).toEqual([1, 0, 2]);
    expect(always.mock.contexts[0]).toBe(context);
  });

  test('is listed as it was given, and is removed for one event and one context at a time', async () => {
    const broker = new ScriptedBroker();
    const [shared, single, kept, gone] = [jest.fn(), jest.fn(), { name: 'kept' }, { name: 'gone' }];
    const client = broker.client().removeAllListeners().on('connected', shared, kept).on('connected', shared, gone);
    client.on('disconnected', shared).once('connected', single);
    expect(client.listeners('connected')).toEqual([shared, shared, single]);
    client.off('connected', shared, gone).removeListener('connected', single).off('connected', jest.fn());
    await broker.accept();
    expect([shared.mock.contexts, single.mock.calls]).toEqual([[kept], []]);
    expect([client.off('connected').listeners('connected'), client.listeners('disconnected')]).toEqual([[], [shared]]);
  });

  test("gets the values of the program's own emit(), and throws to its caller", () => {
    const client = new ScriptedBroker().client().on('connectFailed', (error) => {
      throw error;
    });
    expect(() => client.emit('connectFailed', new Error('made up'))).toThrow('made up');
  });

  test("can be that of Node's events.once()", async () => {
    const broker = new ScriptedBroker();
    const client = broker.client();
    const waiting = track(once(client, 'connected'));
    await broker.accept();
    expect(waiting).toMatchObject({ state: 'resolved', value: [client.connection] });
  });

  test("for 'connected' may publish, behind what was queued", async () => {
    const broker = new ScriptedBroker();
    const client = broker.client();
    client.on('connected', () => client.publish('t', 'online'));
    await publishAll(client, ['queued']);
    expect(texts(await acknowledgeRest(await broker.accept()))).toEqual(['queued', 'online']);
  });

  test("for 'dropped' may publish the message again", async () => {
    const { client, link } = await connected({}, { maximumQoS: 1 });
    client.on('dropped', ({ topic, payload }) => client.enqueue(topic, payload));
    await client.enqueue('t', 'second try', { qos: 2 });
    expect(texts(await acknowledgeRest(link))).toEqual(['second try']);
  });

  test.each(['connected', 'disconnected', 'connectFailed', 'reconnecting'])(
    "for '%s' may call reconnect(), and there is never a second link",
    async (event) => {
      const broker = new ScriptedBroker();
      const client = broker.client().once(event, () => client.reconnect());
      await settle();
      await broker.link.cut();
      await broker.accept();
      await broker.reconnect();
      expect([client.state, broker.links.filter(({ closed }) => !closed).length]).toEqual(['connected', 1]);
      expect(broker.logs.filter(({ level }) => level === 'error')).toEqual([]);
    },
  );

  test.each([
    ['message', 'for await'],
    ['error', 'connectFailed'],
    ['connect', "'connected'"],
    ['close', 'client.closed'],
    ['packetsend', 'the events are connected'],
    [Symbol('other'), 'the events are connected'],
  ])('for %p is refused, with what to use', (event, advice) => {
    const client = new ScriptedBroker().client();
    const error = expect.objectContaining({ code: 'invalid-argument', message: expect.stringContaining(advice) });
    for (const method of event === 'error' ? ['on', 'addListener'] : ['on', 'once', 'addListener']) {
      expect(() => client[method](event, () => {})).toThrow(error);
    }
  });

  test.each([
    ['on', function errorHandler() {}],
    ['once', () => {}],
  ])("for 'error' that %s() must take, since Node adds such, draws a warning", (method, listener) => {
    const broker = new ScriptedBroker();
    broker.client()[method]('error', listener);
    expect(broker.warnings).toEqual([expect.stringMatching(/'error' listener is never called.*connectFailed/)]);
  });

  test('must be a function', () => {
    expect(() => new ScriptedBroker().client().on('connected')).toThrow('must be a function');
  });
});

test.each(misbehaviours)('a logger that %s at every level does not disturb the client', async (_, misbehave) => {
  const write = jest.fn(misbehave);
  const broker = new ScriptedBroker();
  const client = broker.client({ logger: { trace: write, debug: write, info: write, warn: write, error: write } });
  client.on('connected', misbehave);
  await eventfulLife(broker, client);
  expect(write).toHaveBeenCalled();
});
