import { getEventListeners } from 'node:events';
import { describe, expect, test } from '@jest/globals';
import { acks, heldHandler, listening, loop, message, messages, range } from '../session/inbound/support.js';
import { settle, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

async function working(concurrency, subscribeOptions) {
  const setup = await listening({}, subscribeOptions);
  const held = heldHandler();
  const stop = new AbortController();
  const run = track(setup.subscription.forEach(held.handle, { concurrency, signal: stop.signal }));
  await settle();
  return { ...setup, held, stop, run };
}

test('runs one handler at a time by default, and finishes a message when its handler resolves', async () => {
  const { link, held } = await working();
  await link.send(...messages(1, 3));
  expect([held.started, acks(link)]).toEqual([[1], []]);
  held.finish(1);
  await settle();
  expect([held.started, acks(link)]).toEqual([[1, 2], [1]]);
});

test('runs as many as asked and no more, and acknowledges in order of arrival', async () => {
  const { link, held } = await working(3);
  await link.send(...messages(1, 6));
  expect(held.started).toEqual([1, 2, 3]);
  held.finish(3, 2);
  await settle();
  expect([held.started, acks(link)]).toEqual([range(1, 5), []]);
  held.finish(5, 1);
  await settle();
  expect([held.started, acks(link)]).toEqual([range(1, 6), [1, 2, 3]]);
});

test.each([1, 4, Infinity])('works off a long backlog once each, with concurrency %d', async (concurrency) => {
  const { client, link, subscription } = await listening({ inbox: { maxMessages: 16 } });
  const started = [];
  void subscription.forEach(
    async (received) => {
      started.push(Number(received.text()));
      for (let turns = started.length % 7; turns > 0; turns--) await undefined;
    },
    { concurrency },
  );
  await link.send(...messages(1, 500));
  await settle();
  expect([started, acks(link), client.stats().inbox]).toEqual([range(1, 500), range(1, 500), 0]);
});

describe.each([1, 3])('with concurrency %i', (concurrency) => {
  const running = range(1, concurrency);

  test('a graceful stop starts no more, waits for those that run, and has them acknowledged', async () => {
    const { client, link, held, stop, run } = await working(concurrency);
    await link.send(...messages(1, 6));
    stop.abort();
    await settle();
    expect(run.state).toBe('pending');
    held.open();
    await settle();
    await client.close();
    expect([run.state, held.started, acks(link)]).toEqual(['resolved', running, running]);
  });

  test('close() right behind the stop still sends the last acknowledgement', async () => {
    const { client, link, subscription } = await listening();
    const stop = new AbortController();
    await link.send(message(1));
    await subscription.forEach(() => stop.abort(), { concurrency, signal: stop.signal });
    await client.close();
    expect(link.take().map(({ type }) => type)).toEqual(['puback', 'disconnect']);
  });

  test('a stop while it is idle leaves later messages to the next reader', async () => {
    const { link, subscription, held, stop, run } = await working(concurrency);
    stop.abort();
    await link.send(message(1));
    expect([run.state, held.started]).toEqual(['resolved', []]);
    expect((await subscription.receive()).text()).toBe('1');
  });

  test.each(['client', 'subscription'])('it resolves when the %s has ended and its handlers have', async (which) => {
    const { link, held, run, stop, [which]: ending } = await working(concurrency);
    link.acknowledgeAll();
    await link.send(...messages(1, 6));
    await ending[Symbol.asyncDispose]();
    await settle();
    expect(run.state).toBe('pending');
    held.open();
    await settle();
    expect([run.state, held.started]).toEqual(['resolved', running]);
    expect(acks(link)).toEqual(which === 'client' ? [] : range(1, 6));
    expect(getEventListeners(stop.signal, 'abort')).toEqual([]);
  });

  test.each([0, 1, 2])('a handler that throws at QoS %i rejects it, and its message goes to the front', async (qos) => {
    const { client, link, subscription, held, run } = await working(concurrency);
    const error = new Error('the database is down');
    await link.send(...messages(1, 5, { qos }));
    held.fail(1, error);
    await settle();
    expect(run.state).toBe(concurrency === 1 ? 'rejected' : 'pending');
    held.open();
    await settle();
    expect([run.error, held.started, acks(link)]).toEqual([error, running, []]);

    const next = loop(subscription);
    await settle();
    expect(next.numbers).toEqual([1, ...range(concurrency + 1, 5)]);
    expect([acks(link), client.stats().inbox]).toEqual([qos > 0 ? range(1, 5) : [], 0]);
  });

  test('a handler that throws at once, and no error at that, rejects it too', async () => {
    const { link, subscription } = await listening();
    await link.send(...messages(1, 3));
    const started = [];
    const handler = (received) => {
      started.push(received.text());
      throw undefined;
    };
    await expect(subscription.forEach(handler, { concurrency })).rejects.toBeUndefined();
    expect([started, (await subscription.receive()).text()]).toEqual([['1'], '1']);
  });
});

test('when several handlers throw, the first error counts and the messages go back in their order', async () => {
  const { link, subscription, held, run } = await working(3);
  await link.send(...messages(1, 4));
  for (const number of [3, 1, 2]) held.fail(number, new Error(`failed ${number}`));
  await settle();
  const next = loop(subscription);
  await settle();
  expect([run.error.message, next.numbers]).toEqual(['failed 3', range(1, 4)]);
});

test('a failed message goes to another reader that is waiting', async () => {
  const { link, subscription, held } = await working();
  const other = loop(subscription);
  await link.send(message(1));
  held.fail(1, new Error('no'));
  await settle();
  expect([other.numbers, acks(link)]).toEqual([[1], [1]]);
});

test('a failed message that the broker resends is still there only once', async () => {
  const { broker, link, subscription, held } = await working();
  await link.send(message(1));
  held.fail(1, new Error('no'));
  const next = await broker.reconnect();
  await next.send(message(1, { dup: true }));
  const reader = loop(subscription);
  await settle();
  expect([reader.numbers, acks(next)]).toEqual([[1], [1]]);
});

test('a message that was acknowledged before its handler threw does not come back', async () => {
  const { link, subscription } = await listening();
  await link.send(...messages(1, 2));
  const handler = (received) => {
    received.ack();
    throw new Error('no');
  };
  await expect(subscription.forEach(handler)).rejects.toThrow('no');
  expect((await subscription.receive()).text()).toBe('2');
});

test("with 'manual', a message whose handler throws comes back too", async () => {
  const { link, subscription, held } = await working(1, { ack: 'manual' });
  await link.send(...messages(1, 2));
  held.fail(1, new Error('no'));
  await settle();
  expect([(await subscription.receive()).text(), acks(link)]).toEqual(['1', []]);
});

test('it finishes the message with which an earlier loop was left', async () => {
  const { link, subscription } = await listening();
  loop(subscription, () => 'break');
  await link.send(message(1));
  void subscription.forEach(() => {});
  await settle();
  expect(acks(link)).toEqual([1]);
});

test('with a signal that has aborted, it resolves and handles nothing', async () => {
  const { link, subscription } = await listening();
  const held = heldHandler();
  await link.send(message(1));
  await subscription.forEach(held.handle, { signal: AbortSignal.abort() });
  expect(held.started).toEqual([]);
});

test.each([
  ['handler', undefined, undefined],
  ['concurrency', () => {}, { concurrency: 0 }],
  ['concurrency', () => {}, { concurrency: 1.5 }],
  ['concurrency', () => {}, { concurrency: '2' }],
  ['parallel', () => {}, { parallel: 2 }],
  ['signal', () => {}, { signal: new AbortController() }],
])('it rejects a bad %s by name', async (name, handler, options) => {
  const { subscription } = await listening();
  await expect(subscription.forEach(handler, options)).rejects.toMatchObject({
    code: 'invalid-argument',
    message: expect.stringContaining(name),
  });
});
