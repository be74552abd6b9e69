import { getEventListeners } from 'node:events';
import { describe, expect, jest, test } from '@jest/globals';
import { acks, heldHandler, listening, loop, message, messages, range } from '../session/inbound/support.js';
import { settle, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const leavings = {
  break: () => 'break',
  throw: () => Promise.reject(new Error('the body failed')),
};

describe.each(['subscription', 'client'])('reading the %s', (source) => {
  test('for await finishes a message when it asks for the next', async () => {
    const { link, [source]: stream } = await listening();
    const iterator = stream[Symbol.asyncIterator]();
    await link.send(...messages(1, 2));
    await iterator.next();
    await settle();
    expect(acks(link)).toEqual([]);
    await iterator.next();
    await settle();
    expect(acks(link)).toEqual([1]);
    void iterator.next();
    await settle();
    expect(acks(link)).toEqual([1, 2]);
  });

  test.each(['break', 'throw'])('after %s and close(), the message is left to the broker', async (how) => {
    const { client, link, [source]: stream } = await listening();
    const reader = loop(stream, (received) => received.text() === '2' && leavings[how]());
    await link.send(...messages(1, 3));
    await client.close();
    expect([reader.numbers, acks(link)]).toEqual([[1, 2], [1]]);
  });

  test.each([
    ['for await', (stream) => loop(stream)],
    ['receive()', (stream) => track(stream.receive())],
  ])('a later %s finishes the message with which a loop was left', async (_, read) => {
    const { client, link, [source]: stream } = await listening();
    loop(stream, leavings.break);
    await link.send(message(1));
    expect(acks(link)).toEqual([]);
    read(stream);
    await settle();
    expect([acks(link), client.stats().inbox]).toEqual([[1], 0]);
  });

  test('ack() before break finishes the message, and close() sends that', async () => {
    const { client, link, [source]: stream } = await listening();
    await link.send(message(1));
    for await (const received of stream) {
      received.ack();
      break;
    }
    await client.close();
    expect(link.take().map(({ type }) => type)).toEqual(['puback', 'disconnect']);
  });

  test('receive() finishes a message as it hands it over, and calls are served in order', async () => {
    const { link, [source]: stream } = await listening();
    const calls = [stream.receive(), stream.receive()];
    await link.send(...messages(1, 3));
    expect((await Promise.all(calls)).map((received) => received.text())).toEqual(['1', '2']);
    expect(acks(link)).toEqual([1, 2]);
  });

  test('an aborted receive() takes no message, before or after it began to wait', async () => {
    const { link, [source]: stream } = await listening();
    const stop = new AbortController();
    const waiting = track(stream.receive({ signal: stop.signal }));
    stop.abort('enough');
    await link.send(message(1));
    expect(waiting.error).toMatchObject({ code: 'aborted', name: 'AbortError', cause: 'enough' });
    await expect(stream.receive({ signal: stop.signal })).rejects.toMatchObject({ code: 'aborted' });
    expect(acks(link)).toEqual([]);
    expect((await stream.receive()).text()).toBe('1');
  });

  test('several readers share the messages, each message going to one', async () => {
    const { link, [source]: stream } = await listening();
    const held = heldHandler();
    const readers = [loop(stream, held.handle), loop(stream)];
    await link.send(...messages(1, 4));
    expect([readers[0].numbers, readers[1].numbers, acks(link)]).toEqual([[1], [2, 3, 4], []]);
    held.open();
    await settle();
    expect(acks(link)).toEqual(range(1, 4));
  });

  test("close() ends a loop normally and rejects receive() with 'closed', also when they start later", async () => {
    const { client, [source]: stream } = await listening();
    const read = () => [loop(stream).outcome, track(stream.receive())];
    const early = read();
    await client.close();
    const late = read();
    await settle();
    expect([...early, ...late].map(({ state, error }) => error?.code ?? state)).toEqual([
      'resolved',
      'closed',
      'resolved',
      'closed',
    ]);
    expect(jest.getTimerCount()).toBe(0);
  });

  test('close() does not wait for a running body, nor acknowledge its message', async () => {
    const { client, link, [source]: stream } = await listening();
    const held = heldHandler();
    const reader = loop(stream, held.handle);
    await link.send(...messages(1, 2));
    await client.close();
    held.open();
    await settle();
    expect([reader.numbers, reader.outcome.state, acks(link)]).toEqual([[1], 'resolved', []]);
    expect(client.stats().inbox).toBe(0);
  });

  test('a loop ends when an error ends the client, which says why', async () => {
    const context = await listening({ reconnect: { shouldRetry: () => false } });
    const reader = loop(context[source]);
    await context.link.cut();
    expect(reader.outcome.state).toBe('resolved');
    expect(await context.client.closed).toMatchObject({ code: 'connection-lost' });
    expect(context.broker.logs.filter(({ level }) => level === 'error')).toHaveLength(1);
  });
});

test('return() ends a next() that is waiting, which then takes no message', async () => {
  const { link, subscription } = await listening();
  const iterator = subscription[Symbol.asyncIterator]();
  const waiting = iterator.next();
  await iterator.return();
  await link.send(message(1));
  expect([(await waiting).done, (await iterator.next()).done, acks(link)]).toEqual([true, true, []]);
  expect((await subscription.receive()).text()).toBe('1');
});

test('a loop that is left takes nothing more, and the next goes on in order', async () => {
  const { link, subscription } = await listening();
  const first = loop(subscription, leavings.break);
  await link.send(...messages(1, 3));
  const second = loop(subscription);
  await settle();
  expect([first.numbers, second.numbers, acks(link)]).toEqual([[1], [1, 2, 3], range(1, 3)]);
});

test('one signal serves many calls of receive(), and keeps no listener', async () => {
  const { link, subscription } = await listening();
  const { signal } = new AbortController();
  const calls = range(1, 50).map(() => subscription.receive({ signal }));
  expect(getEventListeners(signal, 'abort')).toHaveLength(1);
  await link.send(...messages(1, 50));
  await Promise.all(calls);
  expect(getEventListeners(signal, 'abort')).toEqual([]);
});

test('a receive() that is aborted offline says why the client is offline', async () => {
  const { client, link } = await listening();
  await link.cut();
  await expect(client.receive({ signal: AbortSignal.abort() })).rejects.toThrow(/not connected.*mqtt:\/\/a/);
});

test('receive() rejects an option that it does not have', async () => {
  const { subscription } = await listening();
  await expect(subscription.receive({ timeoutMs: 5 })).rejects.toMatchObject({ code: 'invalid-argument' });
});
