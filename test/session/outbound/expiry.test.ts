import { describe, expect, jest, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../../src/store/index.js';
import { acknowledgeRest, publishAll, runUntil, standStill, states, texts } from '../../connection/script.js';
import { advance, connected, ScriptedBroker, track, useVirtualTime } from '../../support/scripted-broker.js';

useVirtualTime();

const expiries = (packets) => packets.map(({ properties }) => properties.messageExpiryInterval);

function offline(options) {
  const broker = new ScriptedBroker();
  return { broker, client: broker.client({ connectTimeoutMs: Infinity, ...options }) };
}

describe('a message with an expiry', () => {
  test('fails at that moment, wherever in the queue it is, and is never sent', async () => {
    const { broker, client } = offline();
    const calls = [undefined, 9, 2, 60].map((messageExpirySeconds) =>
      track(client.publish('t', `${messageExpirySeconds}`, { messageExpirySeconds })),
    );
    await advance(1999);
    expect(states(calls)).toEqual(['pending', 'pending', 'pending', 'pending']);
    await advance(1);
    expect(states(calls)).toEqual(['pending', 'pending', 'rejected', 'pending']);
    expect(calls[2].error).toMatchObject({ code: 'expired', delivery: 'not-sent' });
    await advance(7000);
    expect(client.stats().queued).toBe(2);
    expect(texts((await broker.accept()).take())).toEqual(['undefined', '60']);
  });

  test('goes out with the time that is left', async () => {
    const { broker, client } = offline();
    for (const messageExpirySeconds of [60, 11, undefined]) track(client.publish('t', '', { messageExpirySeconds }));
    await advance(10_500);
    expect(expiries((await broker.accept()).take())).toEqual([50, 1, undefined]);
  });

  test('expires behind a full window, and while it waits for room in the queue', async () => {
    const { broker, client, link } = await connected({ queue: { maxMessages: 2 } }, { receiveMaximum: 1 });
    await publishAll(client, ['in flight']);
    const [queued, waiting] = [2, 1].map((messageExpirySeconds) =>
      track(client.enqueue('t', '', { messageExpirySeconds })),
    );
    await advance(2000);
    expect([queued.state, waiting.error.code]).toEqual(['resolved', 'expired']);
    expect(broker.heard('dropped')).toMatchObject([{ direction: 'out', error: { code: 'expired' } }]);
    expect(texts(await acknowledgeRest(link))).toEqual(['in flight']);
  });

  test.each([true, false])('never expires once it is sent, with the session present: %s', async (sessionPresent) => {
    const { broker, client, link } = await connected({ connectTimeoutMs: Infinity });
    const [call] = await publishAll(client, ['a'], { messageExpirySeconds: 2 });
    await link.cut();
    await advance(60_000);
    expect(expiries(await acknowledgeRest(await broker.accept({ sessionPresent })))).toEqual([1]);
    expect(call.state).toBe('resolved');
  });

  test('is not sent when its timer is merely late', async () => {
    const { broker, client } = offline();
    const [call] = await publishAll(client, ['a'], { messageExpirySeconds: 2 });
    standStill(3000);
    expect((await broker.accept()).take()).toEqual([]);
    expect(call.error.code).toBe('expired');
  });

  test.each([-1, 1])('in memory takes no notice of the wall clock jumping by %i day', async (days) => {
    const { broker, client } = offline();
    await publishAll(client, ['a'], { messageExpirySeconds: 60 });
    jest.setSystemTime(Date.now() + days * 86_400_000);
    await advance(1000);
    expect(expiries((await broker.accept()).take())).toEqual([59]);
  });

  test('of 0 goes now or never', async () => {
    const { client, link } = await connected();
    await publishAll(client, ['now'], { messageExpirySeconds: 0 });
    expect(expiries(await acknowledgeRest(link))).toEqual([0]);
    await link.cut();
    const [never] = await publishAll(client, ['never'], { messageExpirySeconds: 0 });
    await advance(100);
    expect(never.error.code).toBe('expired');
  });

  test('longer than any timer can wait does not expire early', async () => {
    const { broker, client } = offline();
    await publishAll(client, ['a'], { messageExpirySeconds: 0xffff_ffff });
    await advance(1_500_000_000);
    await advance(1_500_000_000);
    expect(expiries((await broker.accept()).take())).toEqual([0xffff_ffff - 3_000_000]);
  });

  test('in a store goes by the wall clock, and the next process reports it', async () => {
    const db = new MemoryLevel();
    const { client: earlier } = offline({ store: levelStore(db) });
    for (const seconds of [600, 7200]) await earlier.enqueue('t', `${seconds}`, { messageExpirySeconds: seconds });
    await earlier.close({ timeoutMs: 0 });
    jest.setSystemTime(Date.now() + 3_600_000);

    const { broker } = offline({ store: levelStore(db) });
    await runUntil(() => broker.link);
    const link = await broker.accept();
    await runUntil(() => link.packets.length > 1);
    expect(link.take()).toMatchObject([{ text: '7200', properties: { messageExpiryInterval: 3600 } }]);
    expect(broker.heard('dropped').map(({ payload, error }) => `${Buffer.from(payload)} ${error.code}`)).toEqual([
      '600 expired',
    ]);
  });
});
