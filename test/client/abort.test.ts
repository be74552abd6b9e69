import { getEventListeners } from 'node:events';
import { describe, expect, test } from '@jest/globals';
import { connect } from '../../src/index.js';
import { acknowledgeRest, publishAll, range, states, texts } from '../connection/script.js';
import { advance, connected, ScriptedBroker, settle, subscribed, track } from '../support/scripted-broker.js';
import { useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const listeners = (signal) => getEventListeners(signal, 'abort').length;

describe('an aborted publish', () => {
  test('that has not left is never sent, and is neither a warning nor a dropped event', async () => {
    const { broker, client, link } = await connected({}, { receiveMaximum: 1 });
    const controller = new AbortController();
    await publishAll(client, ['first']);
    const [call] = await publishAll(client, ['aborted'], { signal: controller.signal });
    await publishAll(client, ['last']);
    controller.abort('enough');

    expect(texts(await acknowledgeRest(link))).toEqual(['first', 'last']);
    expect(call.error).toMatchObject({ name: 'AbortError', code: 'aborted', delivery: 'not-sent', cause: 'enough' });
    expect([broker.warnings, broker.heard('dropped')]).toEqual([[], []]);
  });

  test('is not sent when the abort comes in the same tick as the call, or before it', async () => {
    const { client, link } = await connected();
    const controller = new AbortController();
    const calls = [track(client.publish('t', '', { signal: controller.signal, qos: 0 }))];
    controller.abort();
    calls.push(track(client.publish('t', '', { signal: controller.signal })));
    await settle();
    expect(calls.map(({ error }) => error.delivery)).toEqual(['not-sent', 'not-sent']);
    expect(link.take()).toEqual([]);
  });

  test.each([1, 2])('that has left at QoS %i keeps its slot, and is finished quietly on any link', async (qos) => {
    const { broker, client, link } = await connected({}, { receiveMaximum: 1 });
    const controller = new AbortController();
    const [call] = await publishAll(client, ['aborted'], { signal: controller.signal, qos });
    controller.abort();
    await publishAll(client, ['next']);
    expect(call.error).toMatchObject({ code: 'aborted', delivery: 'unknown' });
    expect(texts(link.take())).toEqual(['aborted']);

    expect(texts(await acknowledgeRest(await broker.reconnect()))).toEqual(['aborted', 'next']);
    expect(client.stats()).toMatchObject({ queued: 0, dropped: 0 });
  });

  test('that the broker then refuses is not reported a second time', async () => {
    const { broker, client, link } = await connected();
    const controller = new AbortController();
    await publishAll(client, ['a'], { signal: controller.signal });
    controller.abort();
    await link.send({ type: 'puback', packetId: link.take()[0].packetId, reasonCode: 0x87 });
    expect([broker.warnings, broker.heard('dropped'), client.stats().queued]).toEqual([[], [], 0]);
  });

  test('makes room for the call behind it', async () => {
    const client = new ScriptedBroker().client({ queue: { maxMessages: 1 } });
    const controller = new AbortController();
    await publishAll(client, ['a'], { signal: controller.signal });
    const waiting = track(client.enqueue('t', 'b'));
    controller.abort();
    await settle();
    expect(waiting.state).toBe('resolved');
  });

  test('makes no room for a call that the same signal aborts', async () => {
    const broker = new ScriptedBroker();
    const client = broker.client({ queue: { maxMessages: 1 } });
    const controller = new AbortController();
    const { signal } = controller;
    const calls = [client.publish('t', 'a', { signal }), client.enqueue('t', 'b', { signal })].map(track);
    controller.abort();
    expect((await broker.accept()).take()).toEqual([]);
    expect(states(calls)).toEqual(['rejected', 'rejected']);
  });

  test('says why the client is offline', async () => {
    const broker = new ScriptedBroker();
    const controller = new AbortController();
    const [call] = await publishAll(broker.client(), ['a'], { signal: controller.signal });
    await broker.link.send({ type: 'connack', reasonCode: 0x86 });
    controller.abort();
    await settle();
    expect(call.error.message).toBe(
      'publish aborted: not connected (mqtt://a:1883: bad user name or password. If the broker wants a login, set username and password)',
    );
  });
});

test('the signal of an enqueue() that has resolved has no more effect', async () => {
  const broker = new ScriptedBroker();
  const controller = new AbortController();
  await broker.client().enqueue('t', 'kept', { signal: controller.signal });
  expect(listeners(controller.signal)).toBe(0);
  controller.abort();
  expect(texts((await broker.accept()).take())).toEqual(['kept']);
});

test('one signal serves any number of calls with one listener, and is left with none however they end', async () => {
  const { client, link } = await connected({ logger: false });
  const { signal } = new AbortController();
  for (const index of range(20_000)) void client.publish('t', '', { signal, qos: index % 3 });
  const others = [client.flush({ signal }), client.ready({ signal }), client.subscribe('in', { signal })].map(track);
  expect(listeners(signal)).toBe(1);
  await acknowledgeRest(link);
  expect([listeners(signal), ...states(others)]).toEqual([0, 'resolved', 'resolved', 'resolved']);

  await link.cut();
  const failing = [{ messageExpirySeconds: 1 }, {}].map((more) => track(client.publish('t', '', { signal, ...more })));
  failing.push(track(client.ready({ signal })), track(client.flush({ signal })));
  await advance(1000);
  await client.close({ timeoutMs: 0 });
  expect(failing.map(({ error }) => error.code)).toEqual(['expired', 'closed', 'closed', 'closed']);
  expect(listeners(signal)).toBe(0);
});

describe.each([
  ['publish', (client, how) => client.publish('t', '', how)],
  ['enqueue', (client, how) => client.enqueue('t', '', how)],
  ['flush', (client, how) => client.flush(how)],
  ['subscribe', (client, how) => client.subscribe('other', how)],
  ['unsubscribe', (client, how) => client.unsubscribe('in', how)],
  ['subscription.unsubscribe', (_, how, subscription) => subscription.unsubscribe(how)],
  ['receive', (client, how) => client.receive(how)],
  ['subscription.receive', (_, how, subscription) => subscription.receive(how)],
  ['request', (client, how) => client.request('t', '', how)],
  ['reauthenticate', (client, how) => client.reauthenticate(how)],
  ['ready', (client, how) => (client.reconnect(), client.ready(how))],
])('%s()', (_, call) => {
  async function stuck() {
    const { client, link } = await connected({ queue: { maxMessages: 1 }, authenticator: { method: 'm' } });
    const { subscription } = await subscribed(client, link, 'in');
    await publishAll(client, ['fills the queue']);
    return { client, subscription };
  }

  test('rejects with the reason of a signal that aborts while it waits', async () => {
    const { client, subscription } = await stuck();
    const controller = new AbortController();
    const outcome = track(call(client, { signal: controller.signal }, subscription));
    await settle();
    expect(outcome.state).toBe('pending');
    controller.abort('enough');
    await settle();
    expect(outcome.error).toMatchObject({ name: 'AbortError', code: 'aborted', cause: 'enough' });
    expect(listeners(controller.signal)).toBe(0);
  });

  test('rejects when the signal has aborted already', async () => {
    const { client, subscription } = await stuck();
    await expect(call(client, { signal: AbortSignal.abort() }, subscription)).rejects.toMatchObject({
      code: 'aborted',
    });
  });

  test.each([
    ['a controller as its signal', () => ({ signal: new AbortController() })],
    ['a signal as its options', () => new AbortController().signal],
  ])('refuses %s', async (_, how) => {
    const { client, subscription } = await stuck();
    const error = { code: 'invalid-argument', message: expect.stringContaining('signal') };
    await expect(call(client, how(), subscription)).rejects.toMatchObject(error);
  });
});

describe('an aborted connect()', () => {
  test('closes its client and its socket', async () => {
    const broker = new ScriptedBroker();
    const controller = new AbortController();
    const connecting = track(connect(broker.options(), { signal: controller.signal }));
    await settle();
    controller.abort();
    await advance(60_000);
    expect(connecting.error).toMatchObject({ code: 'aborted', message: expect.stringContaining('mqtt://a:1883') });
    expect(broker.links.map(({ closed }) => closed)).toEqual([true]);
  });

  test('sends nothing when the signal had aborted already', async () => {
    const broker = new ScriptedBroker();
    await expect(connect(broker.options(), { signal: AbortSignal.abort() })).rejects.toMatchObject({ code: 'aborted' });
    await settle();
    expect(broker.links.flatMap(({ packets }) => packets)).toEqual([]);
  });

  test('is not what an abort after the connection makes', async () => {
    const broker = new ScriptedBroker();
    const controller = new AbortController();
    const connecting = connect(broker.options(), { signal: controller.signal });
    await broker.accept();
    const client = await connecting;
    controller.abort();
    await settle();
    expect(client.state).toBe('connected');
    await client.close();
  });
});
