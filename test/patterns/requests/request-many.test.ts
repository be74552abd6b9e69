import { getEventListeners } from 'node:events';
import { describe, expect, test } from '@jest/globals';
import { requestMany } from '../../../src/index.js';
import { loop, range, sent } from '../../session/inbound/support.js';
import { advance, connected, ScriptedBroker, settle, track, useVirtualTime } from '../../support/scripted-broker.js';

useVirtualTime();

/** A call whose request the broker has acknowledged. Nobody reads it yet. */
async function asked(options) {
  const setup = await connected();
  setup.link.acknowledgeAll();
  const replies = requestMany(setup.client, 'all', 'who', options);
  await settle();
  const { responseTopic, correlationData } = sent(setup.link, 'publish')[0].properties;
  const reply = (payload, userProperties = {}) => ({
    type: 'publish',
    topic: responseTopic,
    payload: String(payload),
    properties: { correlationData, userProperties: Object.entries(userProperties) },
  });
  return { ...setup, replies, reply };
}

describe('the loop', () => {
  test('gets each reply as it comes, and ends at the timeout', async () => {
    const { link, replies, reply } = await asked({ timeoutMs: 2_000 });
    const reader = loop(replies);
    await link.send(reply(1), reply(2));
    await advance(1_999);
    expect([reader.numbers, reader.outcome.state]).toEqual([[1, 2], 'pending']);
    await advance(1);
    await link.send(reply(3));
    expect([reader.numbers, reader.outcome.state]).toEqual([[1, 2], 'resolved']);
  });

  test('may start after the timeout, and misses nothing', async () => {
    const { link, replies, reply } = await asked();
    await link.send(reply(1), reply(2));
    await advance(60_000);
    const reader = loop(replies);
    await settle();
    expect([reader.numbers, reader.outcome.state]).toEqual([[1, 2], 'resolved']);
  });

  test('ends at maxReplies, which counts only what match takes', async () => {
    const { link, replies, reply } = await asked({ maxReplies: 2, match: (one) => one.text() !== '2' });
    const reader = loop(replies);
    await link.send(...range(1, 4).map((n) => reply(n)));
    expect([reader.numbers, reader.outcome.state]).toEqual([[1, 3], 'resolved']);
  });

  test('gets errors among the other replies, also as the last', async () => {
    const { link, replies, reply } = await asked({ maxReplies: 3 });
    const reader = loop(replies);
    await link.send(reply('', { 'holdfast-error': 'dry' }), reply(1), reply('', { 'holdfast-error': 'hot' }));
    expect(reader.messages.map((one) => one.userProperty('holdfast-error'))).toEqual(['dry', undefined, 'hot']);
    expect(reader.outcome.state).toBe('resolved');
  });

  test('gets one reply of each named responder, and all equal replies of others', async () => {
    const { link, replies, reply } = await asked();
    const reader = loop(replies);
    const from = (name) => reply(1, { 'holdfast-responder': name });
    await link.send(from('a'), from('a'), from('b'), reply(2), reply(2), from('a'));
    expect(reader.numbers).toEqual([1, 1, 2, 2]);
  });

  test("gets no reply to somebody else's request", async () => {
    const { link, replies, reply } = await asked();
    const reader = loop(replies);
    await link.send({ ...reply(1), properties: { correlationData: Buffer.from('other') } }, reply(2));
    expect(reader.numbers).toEqual([2]);
  });

  test('shares the replies with a second loop', async () => {
    const { link, replies, reply } = await asked({ maxReplies: 4 });
    const readers = [loop(replies), loop(replies)];
    await link.send(...range(1, 4).map((n) => reply(n)));
    expect(readers.flatMap(({ numbers }) => numbers).sort()).toEqual([1, 2, 3, 4]);
    expect(readers.map(({ outcome }) => outcome.state)).toEqual(['resolved', 'resolved']);
  });
});

describe('leaving', () => {
  test('by break ends the request, and lets go of the signal', async () => {
    const { signal } = new AbortController();
    const { client, link, replies, reply } = await asked({ signal, correlationData: 'mine' });
    const reader = loop(replies, () => 'break');
    await link.send(reply(1), reply(2));
    expect([reader.numbers, reader.outcome.state, getEventListeners(signal, 'abort')]).toEqual([[1], 'resolved', []]);
    const next = track(client.request('all', '', { correlationData: 'mine' }));
    await settle();
    expect(next.state).toBe('pending');
  });

  test('while offline withdraws the request, and ends a read that waits', async () => {
    const broker = new ScriptedBroker();
    const iterator = requestMany(broker.client(), 'all', '')[Symbol.asyncIterator]();
    const waiting = iterator.next();
    await iterator.return();
    const link = await broker.accept();
    await link.acknowledge(...link.packets);
    expect([(await waiting).done, sent(link, 'publish')]).toEqual([true, []]);
  });

  test.each([1, 2])('by an abort throws at once, with %d replies so far', async (count) => {
    const stop = new AbortController();
    const { link, replies, reply } = await asked({ signal: stop.signal });
    const reader = loop(replies, () => stop.abort('enough'));
    await link.send(...range(1, count).map((n) => reply(n)));
    expect([reader.numbers, reader.outcome.error]).toMatchObject([[1], { code: 'aborted', cause: 'enough' }]);
  });

  test('by a signal that has aborted sends nothing', async () => {
    const { client, link } = await connected();
    const { outcome } = loop(requestMany(client, 'all', '', { signal: AbortSignal.abort() }));
    await settle();
    expect([outcome.error, link.take()]).toMatchObject([{ code: 'aborted', delivery: 'not-sent' }, []]);
  });
});

describe('a failure', () => {
  test('by close() is thrown after the replies that had come', async () => {
    const { client, link, replies, reply } = await asked();
    await link.send(reply(1));
    await client.close();
    const reader = loop(replies);
    await settle();
    expect([reader.numbers, reader.outcome.error.code]).toEqual([[1], 'closed']);
  });

  test.each([
    [(reply) => reply.json().ok, /not JSON/],
    [async () => false, /not a promise/],
  ])('of match is thrown', async (match, words) => {
    const { link, replies, reply } = await asked({ match });
    const { outcome } = loop(replies);
    await link.send(reply('junk'));
    expect(outcome.error.message).toMatch(words);
  });

  test('to send the request in time is no empty answer', async () => {
    const broker = new ScriptedBroker();
    broker.down.add('a');
    const { outcome } = loop(requestMany(broker.client(), 'all', '', { timeoutMs: 1_000 }));
    await advance(1_000);
    expect(outcome.error).toMatchObject({ code: 'timeout', delivery: 'not-sent' });
    expect(outcome.error.message).toMatch(/not connected/);
  });

  test('waits for the loop, and is no unhandled rejection meanwhile', async () => {
    const { client } = await connected({ protocolVersion: 4 });
    const replies = requestMany(client, 'all', '');
    await advance(1_000);
    await expect(replies[Symbol.asyncIterator]().next()).rejects.toMatchObject({ code: 'unsupported' });
  });

  test.each(
    [
      [100_000, ''],
      [64, 'x'.repeat(2 ** 20)],
    ].map(([count, payload]) => ({ count, payload })),
  )('follows $count replies that wait unread, if one more comes', async ({ count, payload }) => {
    const { link, replies, reply } = await asked();
    for (let n = 0; n <= count; n++) link.write(reply(payload));
    await advance(1_000);
    let read = 0;
    const reading = (async () => {
      for await (const one of replies) read += Number(one.payload.length === payload.length);
    })();
    await expect(reading).rejects.toMatchObject({ code: 'inbox-full' });
    expect(read).toBe(count);
  });

  test('does not come of more than the bound, if the loop keeps up', async () => {
    const { link, replies, reply } = await asked({ maxReplies: 70 });
    const reader = loop(replies);
    for (let n = 0; n < 70; n++) await link.send(reply('x'.repeat(2 ** 20)));
    expect([reader.messages.length, reader.outcome.state]).toEqual([70, 'resolved']);
  });

  test.each([
    [{ maxReplies: 0 }, 'maxReplies must be a whole number'],
    [{ max: 2 }, '"max" is not one of the options of requestMany(): they are maxReplies'],
    [{ match: 'id' }, 'match must be a function'],
    [{ signal: {} }, 'signal must be an AbortSignal'],
  ])('of the options %j is thrown by the call', async (options, words) => {
    const { client } = await connected();
    expect(() => requestMany(client, 'all', '', options)).toThrow(words);
  });
});
