/** What a browser tells of its network and its tab. */
import { beforeEach, describe, expect, jest, test } from '@jest/globals';
import { platform } from '../../src/transport/platform.js';
import { advance, connected, ScriptedBroker, settle, track, useVirtualTime } from '../support/scripted-broker.js';
import { texts, types } from './script.js';

useVirtualTime();

let announce;
beforeEach(() => {
  let isOffline = false;
  jest.spyOn(platform, 'isOffline').mockImplementation(() => isOffline);
  jest.spyOn(platform, 'watchNetwork').mockImplementation((callback) => {
    announce = (change) => {
      if (change !== 'visible') isOffline = change === 'offline';
      callback(change);
      return settle();
    };
    return () => {};
  });
});

test.each(['online', 'offline', 'visible'])('after %s, a link that answers a ping stays', async (change) => {
  const { broker, link } = await connected();
  await announce(change);
  expect(types(link.take())).toEqual(['pingreq']);
  await advance(10_000);
  expect([broker.dials.length, broker.heard('disconnected')]).toEqual([1, []]);
});

test.each(['online', 'visible'])('after %s, a dead link is replaced within 2 s, and loses nothing', async (change) => {
  const { broker, client, link } = await connected();
  link.answersPings = false;
  void track(client.publish('t', 'under way'));
  await announce(change);
  await advance(2000);
  expect(broker.links).toHaveLength(2);
  await broker.link.accept({ sessionPresent: true });
  expect(texts(broker.link.take('publish'))).toEqual(['under way']);
});

test('once a tested link has answered, it has its usual time again', async () => {
  const { broker, client, link } = await connected();
  await announce('visible');
  link.answersPings = false;
  void track(client.publish('t', 'slow'));
  await advance(4000);
  expect(broker.dials).toHaveLength(1);
});

describe('offline, a silent link', () => {
  test('ends within 2 s, and says why', async () => {
    const { broker, client, link } = await connected();
    link.answersPings = false;
    broker.down.add('a');
    await announce('offline');
    await advance(2000);
    expect(client.state).not.toBe('connected');
    expect(broker.heard('disconnected')[0].message).toContain('the browser is offline');
  });

  test('is kept by a program that would not reconnect', async () => {
    const { broker, client, link } = await connected({ reconnect: { shouldRetry: () => false } });
    link.answersPings = false;
    broker.down.add('a');
    await announce('offline');
    await advance(10_000);
    expect(client.state).toBe('connected');
  });
});

test('online cuts a long wait short', async () => {
  const broker = new ScriptedBroker();
  broker.down.add('a');
  broker.client({ reconnect: { minDelayMs: 60_000, maxDelayMs: 60_000 } });
  await settle();
  await announce('offline');
  expect(broker.dials).toHaveLength(1);
  await announce('online');
  expect(broker.dials).toHaveLength(2);
});

test('online gives up an attempt that hangs, for a new one', async () => {
  const broker = new ScriptedBroker();
  const client = broker.client();
  await settle();
  await announce('online');
  await advance(0);
  expect(broker.links.map(({ closed }) => closed)).toEqual([true, false]);
  await broker.accept();
  expect(client.state).toBe('connected');
});
