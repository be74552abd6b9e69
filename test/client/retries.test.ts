import { setFlagsFromString } from 'node:v8';
import { runInNewContext } from 'node:vm';
import { describe, expect, jest, test } from '@jest/globals';
import { acks, dropped, heldHandler, listening, message, messages, range } from '../session/inbound/support.js';
import { advance, connected, ScriptedBroker, settle, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const boom = new Error('boom');
const numberOf = (received) => Number(received.text());
const failing = () => jest.fn(() => Promise.reject(boom));

/** The two readers that retry, each giving its handler one message at a time. */
const READERS = {
  forEach: (subscription, handler, options) => subscription.forEach(handler, options),
  forEachBatch: (subscription, handler, { onFailure, ...options }) =>
    subscription.forEachBatch(([one]) => handler(one), {
      ...options,
      maxMessages: 1,
      onFailure: onFailure && ((error, [one]) => onFailure(error, one)),
    }),
};

describe.each(Object.keys(READERS))('%s', (name) => {
  const read = (...values) => track(READERS[name](...values));

  test('tries again after waits that double, with jitter, and then acknowledges', async () => {
    const { link, subscription } = await listening();
    const times = [];
    const handler = () => {
      if (times.push(performance.now()) < 5) throw boom;
    };
    read(subscription, handler, { retry: { attempts: 5, maxDelayMs: 500 } });
    await link.send(message(1));
    expect(acks(link)).toEqual([]);
    await advance(2_000);
    for (const [index, most] of [100, 200, 400, 500].entries()) {
      expect(times[index + 1] - times[index]).toBeGreaterThanOrEqual(most / 2);
      expect(times[index + 1] - times[index]).toBeLessThanOrEqual(most);
    }
    expect(acks(link)).toEqual([1]);
  });

  test.each(['auto', 'manual'])(
    "gives the last error to onFailure, and goes on once that resolves, with ack: '%s'",
    async (ack) => {
      const { link, subscription } = await listening({}, { ack });
      const [handler, deadLetters] = [failing(), heldHandler()];
      const onFailure = jest.fn((_, failed) => deadLetters.handle(failed));
      const run = read(subscription, handler, { retry: { attempts: 3 }, onFailure });
      await link.send(...messages(1, 2));
      await advance(1_000);
      expect([handler.mock.calls.length, onFailure.mock.calls[0][0], acks(link)]).toEqual([3, boom, []]);
      deadLetters.open();
      await advance(1_000);
      expect([deadLetters.started, acks(link), run.state]).toEqual([[1, 2], [1, 2], 'pending']);
    },
  );

  test.each([
    ['without onFailure', undefined, boom],
    ['when onFailure throws', () => Promise.reject('worse'), 'worse'],
  ])('rejects %s, and the message is next in line', async (_, onFailure, error) => {
    const { link, subscription } = await listening();
    const run = read(subscription, failing(), { retry: { attempts: 2 }, onFailure });
    await link.send(...messages(1, 2));
    await advance(1_000);
    expect([run.error, acks(link), numberOf(await subscription.receive())]).toEqual([error, [], 1]);
  });

  test.each(['abort', 'close'])('ends a wait on %s, and leaves the message unacknowledged', async (how) => {
    const { broker, client, link, subscription } = await listening();
    const [stop, onFailure] = [new AbortController(), jest.fn()];
    const run = read(subscription, failing(), {
      retry: { attempts: 9, minDelayMs: 60_000 },
      onFailure,
      signal: stop.signal,
    });
    await link.send(message(1));
    if (how === 'abort') stop.abort();
    else await client.close();
    await settle();
    expect([run.state, acks(link), onFailure.mock.calls, dropped(broker)]).toEqual(['resolved', [], [], []]);
    if (how === 'abort') expect(numberOf(await subscription.receive())).toBe(1);
  });

  test.each(['its handler', 'onFailure'])(
    'resolves when its signal cuts %s short, and leaves the message for the next reader',
    async (which) => {
      const { client, link, subscription } = await listening();
      const stop = new AbortController();
      const { signal } = stop;
      const publish = jest.fn(() => client.publish('never/answered', '', { signal }));
      const onFailure = which === 'onFailure' ? publish : jest.fn();
      const run = read(subscription, which === 'onFailure' ? failing() : publish, { onFailure, signal });
      await link.send(message(1));
      expect(publish).toHaveBeenCalledTimes(1);
      stop.abort();
      await advance(10);
      expect([run.state, acks(link)]).toEqual(['resolved', []]);
      expect(onFailure).toHaveBeenCalledTimes(which === 'onFailure' ? 1 : 0);
      expect(numberOf(await subscription.receive())).toBe(1);
    },
  );

  test.each([
    ['an AbortError, while its signal has not aborted', AbortSignal.abort().reason, false],
    ['any other error, after its signal has aborted', boom, true],
  ])('rejects with %s', async (_, error, aborts) => {
    const { link, subscription } = await listening();
    const stop = new AbortController();
    const handler = () => {
      if (aborts) stop.abort(error);
      throw error;
    };
    const run = read(subscription, handler, { signal: stop.signal });
    await link.send(message(1));
    await advance(10);
    expect(run.error).toBe(error);
  });

  test('reports a QoS 0 message whose wait close() ends, since no broker sends that again', async () => {
    const { broker, client, link, subscription } = await listening();
    read(subscription, failing(), { retry: { attempts: 9 } });
    await link.send(message(1, { qos: 0 }));
    await client.close();
    await settle();
    expect(dropped(broker)).toEqual([[1, 'handler-failed']]);
  });

  test('lets input and timers run, though it is started again each time that its handler fails at once', async () => {
    const { link, subscription } = await listening();
    await link.send(message(1));
    let [rounds, hasHadTurn] = [0, false];
    setImmediate(() => (hasHadTurn = true));
    while (!hasHadTurn && rounds++ < 100) await READERS[name](subscription, failing(), {}).catch(() => undefined);
    expect(rounds).toBeLessThan(3);
  });

  test.each([
    [{ retry: 3 }, 'the options of retry'],
    [{ retry: {} }, 'retry.attempts is missing'],
    [{ retry: { attempts: 0 } }, 'retry.attempts'],
    [{ retry: { attempts: 2, minDelayMs: 9, maxDelayMs: 1 } }, 'retry.minDelayMs (9)'],
  ])('refuses %j', async (options, words) => {
    const { subscription } = await listening();
    await expect(READERS[name](subscription, failing(), options)).rejects.toThrow(words);
  });
});

describe('with a key', () => {
  const keyed = (number, key) => message(number, { properties: { contentType: key } });
  async function working(options = {}, clientOptions = {}) {
    const setup = await listening(clientOptions);
    const [held, stop] = [heldHandler(), new AbortController()];
    const key = ({ contentType }) => contentType;
    const run = track(
      setup.subscription.forEach(held.handle, { concurrency: 3, key, signal: stop.signal, ...options }),
    );
    await settle();
    return { ...setup, held, stop, run };
  }

  test('a busy key takes one slot, its messages keep their order, and acknowledgements keep that of arrival', async () => {
    const { link, held } = await working();
    await link.send(keyed(1, 'x'), keyed(2, 'x'), keyed(3, 'x'), keyed(4, 'y'), keyed(5), keyed(6), keyed(7, 'y'));
    expect(held.started).toEqual([1, 4, 5]);
    held.finish(5, 1);
    await settle();
    expect([held.started.toSorted(), acks(link)]).toEqual([[1, 2, 4, 5, 6], [1]]);
    held.open();
    await settle();
    expect([held.started.filter((number) => number < 4), acks(link)]).toEqual([[1, 2, 3], range(1, 7)]);
  });

  test('the next message waits through retries and onFailure, while other keys go on', async () => {
    const onFailure = jest.fn();
    const { link, held } = await working({ retry: { attempts: 2 }, onFailure });
    await link.send(keyed(1, 'x'), keyed(2, 'x'));
    held.fail(1, boom);
    await link.send(keyed(3, 'y'));
    await advance(100);
    expect(held.started).toEqual([1, 3, 1]);
    held.fail(1, boom);
    await settle();
    expect([held.started, onFailure.mock.calls.length, acks(link)]).toEqual([[1, 3, 1, 2], 1, [1]]);
  });

  test('a failure leaves the rest of its key to the next reader, in order', async () => {
    const { link, held, run, subscription } = await working();
    await link.send(keyed(1, 'x'), keyed(2, 'x'), keyed(3, 'x'));
    held.fail(1, boom);
    await settle();
    const rest = await Promise.all(range(1, 3).map(() => subscription.receive()));
    expect([run.error, held.started, rest.map(numberOf)]).toEqual([boom, [1], [1, 2, 3]]);
  });

  test('messages that wait for it count against the inbox, at QoS 0 too', async () => {
    const { broker, client, link, held } = await working({}, { inbox: { maxMessages: 5 } });
    await link.send(...range(1, 50).map((number) => ({ ...keyed(number, 'x'), qos: 0 })));
    await advance(60_000);
    expect([client.stats().inbox, held.started]).toEqual([5, [1]]);
    held.open();
    await advance(100);
    expect([held.started, dropped(broker)]).toEqual([range(1, 50), []]);
  });

  test('lets go of the messages that a full inbox drops while they wait for it', async () => {
    const seen = [];
    const key = (received) => (seen.push(new WeakRef(received)), 'x');
    const { client, link } = await working({ key }, { inbox: { maxMessages: 5 } });
    track(client.publish('unanswered', ''));
    await link.send(...messages(1, 2));
    for (const number of range(3, 100)) await link.send(message(number, { qos: 0 }));
    setFlagsFromString('--expose-gc');
    runInNewContext('gc')();
    expect(seen).toHaveLength(100);
    expect(seen.filter((one) => one.deref()).length).toBeLessThan(15);
  });

  test.each([
    ['throws', (received) => received.json().device, 'not JSON'],
    ['returns an object', (received) => (received.text() === 'bad' ? {} : 1), 'what key() returns'],
  ])('that %s makes its message fail, and no other', async (_, key, words) => {
    const onFailure = jest.fn();
    const { link, held } = await working({ key, onFailure });
    held.open();
    await link.send(message(1, { payload: 'bad' }), message(2));
    expect([onFailure.mock.calls[0][0].message, held.started, acks(link)]).toEqual([
      expect.stringContaining(words),
      [2],
      [1, 2],
    ]);
  });

  test('a revoked subscription is worked off before the call rejects', async () => {
    const { broker, link, held, run } = await working();
    await link.send(keyed(1, 'x'), keyed(2, 'x'));
    const next = await broker.reconnect();
    await next.send({ type: 'suback', packetId: next.take('subscribe')[0].packetId, reasonCodes: [0x87] });
    held.open();
    await settle();
    expect([held.started, run.error.code]).toEqual([[1, 2], 'rejected']);
  });
});

describe('a batch', () => {
  async function batching(options, clientOptions) {
    const setup = await listening(clientOptions);
    const batches = [];
    const run = track(setup.subscription.forEachBatch((batch) => void batches.push(batch.map(numberOf)), options));
    await settle();
    return { ...setup, batches, run };
  }

  /** Sends `count` messages, of which at most `limit` are unacknowledged. */
  function sendWithin(link, limit, count) {
    let sent = limit;
    link.onPacket = ({ type }) => type === 'puback' && sent < count && link.write(message(++sent));
    return link.send(...messages(1, limit));
  }

  test('ends at maxMessages, or maxWaitMs after its first message, and is acknowledged then', async () => {
    const { link, batches } = await batching({ maxMessages: 3 });
    await advance(5_000);
    await link.send(...messages(1, 4));
    await advance(600);
    await link.send(message(5));
    await advance(399);
    expect([batches, acks(link)]).toEqual([[[1, 2, 3]], [1, 2, 3]]);
    await advance(1);
    expect([batches, acks(link)]).toEqual([
      [
        [1, 2, 3],
        [4, 5],
      ],
      range(1, 5),
    ]);
  });

  test('counts the time that its first message has waited behind a slow handler', async () => {
    const { link, subscription } = await listening();
    const batches = [];
    const handler = (batch) => new Promise((resolve) => setTimeout(resolve, 600, batches.push(batch.map(numberOf))));
    track(subscription.forEachBatch(handler, { maxMessages: 2 }));
    await link.send(...messages(1, 2));
    await link.send(message(3));
    await advance(999);
    expect(batches).toHaveLength(1);
    await advance(1);
    expect(batches).toEqual([[1, 2], [3]]);
  });

  test.each([0, 1])('at QoS %i ends when the inbox is full', async (qos) => {
    const { broker, link, batches } = await batching({ maxWaitMs: Infinity }, { inbox: { maxMessages: 10 } });
    await link.send(...messages(1, 30, { qos }));
    await settle();
    expect([batches, dropped(broker)]).toEqual([[range(1, 10), range(11, 20), range(21, 30)], []]);
  });

  test('waits only once at a broker that stops at 10', async () => {
    // Like a real clock, and unlike a fake one, this never tells the same time twice.
    const fakeNow = performance.now.bind(performance);
    let readings = 0;
    jest.spyOn(performance, 'now').mockImplementation(() => fakeNow() + ++readings / 1e6);
    const { link, batches } = await batching({ maxMessages: 500 });
    await sendWithin(link, 10, 100);
    await advance(1_000);
    for (let turn = 0; turn < 10; turn++) await settle();
    expect(batches).toEqual(range(0, 9).map((tens) => range(10 * tens + 1, 10 * tens + 10)));
  });

  test('fills again when what looked like a limit was chance', async () => {
    const { link, batches } = await batching({ maxMessages: 20 });
    await link.send(message(1));
    await advance(1_000);
    for (const number of range(2, 200)) {
      await link.send(message(number));
      await advance(50);
    }
    expect(batches[1]).toEqual([2]);
    expect(batches.at(-1)).toHaveLength(20);
  });

  test('that fails is next in line, whole and in order, whatever its handler did to the array', async () => {
    const { link, subscription } = await listening();
    const sizes = [];
    const handler = (batch) => Promise.reject(sizes.push(batch.splice(0).length));
    const run = track(subscription.forEachBatch(handler, { maxMessages: 3, retry: { attempts: 2 } }));
    await link.send(...messages(1, 4));
    await advance(100);
    const rest = await Promise.all(range(1, 4).map(() => subscription.receive()));
    expect([run.state, sizes, rest.map(numberOf)]).toEqual(['rejected', [3, 3], range(1, 4)]);
  });

  test('that is still gathering at an abort stays in the inbox', async () => {
    const stop = new AbortController();
    const { client, link, batches, run } = await batching({ signal: stop.signal });
    await link.send(...messages(1, 2));
    stop.abort();
    await settle();
    expect([run.state, batches, acks(link), client.stats().inbox]).toEqual(['resolved', [], [], 2]);
  });
});

describe('listen()', () => {
  async function listen(handler, options = {}) {
    const setup = await connected();
    const stop = new AbortController();
    setup.link.acknowledgeAll();
    const call = track(setup.client.listen('a', handler, { signal: stop.signal, ...options }));
    await settle();
    return { ...setup, stop, call };
  }

  test('handles messages, and on abort lets its handler end before it unsubscribes', async () => {
    const held = heldHandler();
    const { link, stop, call } = await listen(held.handle, { qos: 2 });
    expect(link.take()).toMatchObject([{ filters: [{ filter: 'a', qos: 2 }] }]);
    await link.send(message(1));
    stop.abort();
    await settle();
    expect([call.state, link.take()]).toEqual(['pending', []]);
    held.open();
    await settle();
    expect([call.state, link.take().map(({ type }) => type)]).toEqual(['resolved', ['puback', 'unsubscribe']]);
  });

  test('logs and reports a message whose handler fails, and goes on', async () => {
    const { broker, link, call } = await listen((received) => received.json());
    await link.send(message(1, { payload: '1}' }), message(2));
    expect(broker.heard('dropped')).toMatchObject([
      { topic: 'a', error: { code: 'handler-failed', cause: { code: 'invalid-argument' } } },
    ]);
    expect([broker.logs.filter(({ level }) => level === 'error').length, acks(link), call.state]).toEqual([
      1,
      [1, 2],
      'pending',
    ]);
  });

  test('rejects when onFailure throws, and leaves the message with the broker', async () => {
    const { link, call } = await listen(failing(), { onFailure: failing() });
    link.take();
    await link.send(message(1));
    await settle();
    expect([call.error, link.take()]).toEqual([boom, []]);
  });

  test('rejects when the subscription is refused', async () => {
    const { client, link } = await connected();
    const call = track(client.listen('a', () => undefined));
    await settle();
    await link.send({ type: 'suback', packetId: link.take()[0].packetId, reasonCodes: [0x87] });
    expect(call.error.code).toBe('rejected');
  });

  test.each([
    ['aborted before the call', (_, stop) => stop.abort(), () => undefined],
    ['aborted while offline', () => undefined, (_, stop) => stop.abort()],
    ['closed before the call', (client) => client.close(), () => undefined],
    ['closed while offline', () => undefined, (client) => client.close()],
  ])('resolves when it is %s', async (_, before, after) => {
    const [client, stop] = [new ScriptedBroker().client(), new AbortController()];
    await before(client, stop);
    const call = track(client.listen('a', () => undefined, { signal: stop.signal }));
    await after(client, stop);
    await settle();
    expect(call.state).toBe('resolved');
  });

  test('subscribes to nothing if an option is wrong', async () => {
    const { link, call } = await listen(() => undefined, { concurrency: 0 });
    expect([call.error.code, link.take()]).toEqual(['invalid-argument', []]);
  });
});
