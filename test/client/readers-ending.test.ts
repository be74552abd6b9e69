/** What becomes of the messages that a reader has in hand when it, its subscription or the client ends. */
import { getEventListeners } from 'node:events';
import { describe, expect, jest, test } from '@jest/globals';
import { acks, dropped, heldHandler, listening, message, messages } from '../session/inbound/support.js';
import { advance, connected, ScriptedBroker, settle, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const boom = new Error('boom');
const numberOf = (received) => Number(received.text());
const failing = () => jest.fn(() => Promise.reject(boom));

async function revoke(broker) {
  const link = await broker.reconnect();
  await link.send({ type: 'suback', packetId: link.take('subscribe')[0].packetId, reasonCodes: [0x87] });
  return link;
}

describe.each([{}, { concurrency: 2 }, { concurrency: 2, key: () => 'x' }])('a retry with %j', (options) => {
  test('goes on when the broker revokes the subscription, so that its message holds up no others', async () => {
    const { broker, client, link, subscription } = await listening();
    const handler = jest.fn().mockRejectedValueOnce(boom);
    const run = track(subscription.forEach(handler, { ...options, retry: { attempts: 2, minDelayMs: 5_000 } }));
    await link.send(message(1));
    await revoke(broker);
    await advance(5_000);
    expect([handler.mock.calls.length, client.stats().inbox, run.error?.code]).toEqual([2, 0, 'rejected']);
  });

  test('is ended by close() after that too', async () => {
    const { broker, client, link, subscription } = await listening();
    const run = track(subscription.forEach(failing(), { ...options, retry: { attempts: Infinity } }));
    await link.send(message(1));
    await revoke(broker);
    await client.close();
    await settle();
    expect(run.state).toBe('resolved');
  });
});

describe('a failed message that cannot be next in line', () => {
  test("is reported with ack: 'on-arrival'", async () => {
    const { broker, link, subscription } = await listening({}, { ack: 'on-arrival' });
    const run = track(subscription.forEachBatch(failing(), { maxMessages: 2 }));
    await link.send(...messages(1, 2));
    await settle();
    expect([run.error, ...dropped(broker)]).toEqual([boom, [1, 'handler-failed'], [2, 'handler-failed']]);
  });

  test('is reported at QoS 0 after close()', async () => {
    const { broker, client, link, subscription } = await listening();
    const held = heldHandler();
    track(subscription.forEach(held.handle));
    await link.send(message(1, { qos: 0 }));
    await client.close();
    held.fail(1, boom);
    await settle();
    expect(dropped(broker)).toEqual([[1, 'handler-failed']]);
  });

  test('is not reported if the program has acknowledged it', async () => {
    const { broker, client, link, subscription } = await listening();
    const handler = (received) => Promise.reject(received.ack());
    track(subscription.forEach(handler, { retry: { attempts: 2 } }));
    await link.send(message(1));
    await client.close();
    await settle();
    expect([acks(link), dropped(broker)]).toEqual([[1], []]);
  });
});

describe('a failed batch', () => {
  test('reaches a reader that is waiting in its order', async () => {
    const { link, subscription } = await listening();
    const seen = [];
    const handler = () => {
      track(subscription.forEach((received) => seen.push(numberOf(received))));
      throw boom;
    };
    track(subscription.forEachBatch(handler, { maxMessages: 3 }));
    await link.send(...messages(1, 3));
    expect(seen).toEqual([1, 2, 3]);
  });

  test('of QoS 0 messages that is tried again at once neither grows nor loses any', async () => {
    const { broker, client, link, subscription } = await listening({ inbox: { maxMessages: 5 } });
    const handler = () => settle().then(() => Promise.reject(boom));
    const read = () => subscription.forEachBatch(handler, { maxMessages: Infinity }).catch(() => undefined);
    setImmediate(() => link.write(...messages(1, 100, { qos: 0 })));
    for (let tries = 0; tries < 5; tries++) await read();
    expect([client.stats().inbox, dropped(broker)]).toEqual([10, []]);
  });
});

describe('listen()', () => {
  async function failed(options) {
    const setup = await connected();
    setup.link.acknowledgeAll();
    const call = track(setup.client.listen('a', failing(), { onFailure: failing(), ...options }));
    await settle();
    await setup.link.send(message(1));
    await settle();
    expect(call.error).toBe(boom);
    const seen = [];
    const again = async () => {
      track(setup.client.listen('a', (received) => seen.push(numberOf(received))));
      await settle();
    };
    return { ...setup, seen, again };
  }

  test('that is called again after it has failed goes on with the message that failed', async () => {
    const stop = new AbortController();
    const { client, link, seen, again } = await failed({ signal: stop.signal });
    await again();
    await link.send(message(2));
    expect([seen, acks(link), client.stats().inbox]).toEqual([[1, 2], [1, 2], 0]);
    stop.abort();
    await link.send(message(3));
    expect(seen).toEqual([1, 2, 3]);
  });

  test.each(['abort', 'unsubscribe'])('subscribes anew if %s has ended what failed', async (how) => {
    const stop = new AbortController();
    const { client, link, seen, again } = await failed({ signal: stop.signal });
    if (how === 'abort') stop.abort();
    else await client.unsubscribe('a');
    await again();
    await link.send(message(2));
    expect([seen, acks(link)]).toEqual([[2], [1, 2]]);
  });

  test('that is called again after the broker has revoked what failed gets the message that failed', async () => {
    const { broker, client, seen, again } = await failed();
    const link = await broker.reconnect();
    const [{ packetId }] = link.take('subscribe');
    await link.send({ ...message(1), dup: true }, { type: 'suback', packetId, reasonCodes: [0x87] });
    link.acknowledgeAll();
    await again();
    await link.send(message(2));
    expect([seen, acks(link), client.stats().inbox]).toEqual([[1, 2], [1, 2], 0]);
  });

  test('that is called again after one of its filters was unsubscribed gets the message that failed', async () => {
    const { client, link } = await connected();
    link.acknowledgeAll();
    track(client.listen(['a', 'b'], failing(), { onFailure: failing() }));
    await settle();
    await link.send(message(1));
    await client.unsubscribe('b');
    const seen = [];
    track(client.listen(['a', 'b'], (received) => seen.push(numberOf(received))));
    await settle();
    await link.send(message(2), message(3, { topic: 'b' }));
    expect([seen, acks(link), client.stats().inbox]).toEqual([[1, 2, 3], [1, 2, 3], 0]);
  });

  test('that is aborted before its SUBSCRIBE has left discards nothing of a backlog that it matches', async () => {
    const broker = new ScriptedBroker();
    const client = broker.client();
    const stop = new AbortController();
    track(client.listen('a', failing(), { signal: stop.signal }));
    stop.abort();
    await settle();
    const link = await broker.accept({ sessionPresent: true });
    await link.send(message(1));
    link.acknowledgeAll();
    const seen = [];
    track(client.listen('#', (received) => seen.push(numberOf(received))));
    await settle();
    expect([seen, acks(link)]).toEqual([[1], [1]]);
  });

  test('that is aborted before its SUBACK leaves no message to hold up the acknowledgements', async () => {
    const { broker, client, link } = await connected();
    const stop = new AbortController();
    track(client.listen('a', failing(), { signal: stop.signal }));
    await settle();
    const [{ properties }] = link.take('subscribe');
    stop.abort();
    await settle();
    await link.send(message(1, { retain: true, properties }));
    expect([acks(link), client.stats().inbox, dropped(broker)]).toEqual([[1], 0, []]);
  });

  test('that is aborted and called again at once still gets the backlog', async () => {
    const { client, link } = await connected({}, { sessionPresent: true });
    const [stop, seen] = [new AbortController(), []];
    link.acknowledgeAll();
    await link.send(message(1));
    track(client.listen('a', failing(), { signal: stop.signal }));
    stop.abort();
    track(client.listen('a', (received) => seen.push(numberOf(received))));
    await settle();
    await link.send(message(2));
    expect(seen).toEqual([1, 2]);
  });

  test.each([
    ['without onFailure', () => undefined],
    ['with a dead letter', (client) => () => client.publish('dead', '')],
  ])('%s resolves, and leaves a message with the broker, when close() makes its handler fail', async (_, make) => {
    const { broker, client, link } = await connected();
    const call = track(client.listen('a', () => client.request('b', ''), { onFailure: make(client) }));
    await settle();
    await link.acknowledge(...link.take('subscribe'));
    await link.send(message(1));
    await client.close({ timeoutMs: 0 });
    await settle();
    expect([call.state, acks(link), dropped(broker)]).toEqual(['resolved', [], []]);
  });
});

test('a listen() that has rejected lets go of its signal when the client closes', async () => {
  const { broker, client, link } = await connected();
  const { signal } = new AbortController();
  const listened = track(client.listen('a/#', () => {}, { signal }));
  await settle();
  await link.acknowledge(...link.take('subscribe'));
  await broker.reconnect({ sessionPresent: false, wildcardSubscriptionAvailable: false });
  await advance(100);
  expect(listened.error.code).toBe('unsupported');

  await Promise.all([client.close({ timeoutMs: 0 }), advance(1000)]);

  expect(getEventListeners(signal, 'abort')).toEqual([]);
});
