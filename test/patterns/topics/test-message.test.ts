import { expect, test } from '@jest/globals';
import { z } from 'zod';
import { startBroker, testMessage } from '../../../src/testing/index.js';
import { join } from '../../interop/clients.js';
import { afterTest } from '../../interop/harness.js';
import { refusal } from './support.js';

test.each([
  {},
  {
    qos: 0,
    contentType: 'text/plain',
    utf8: true,
    responseTopic: 'r',
    correlationData: 'c',
    userProperties: { a: ['1', '2'] },
  },
])('a test message reads like one that was published with the options %j', async (options) => {
  const broker = await startBroker({ logger: false });
  afterTest(() => broker.close());
  const client = await join(broker.url);
  const subscription = await client.subscribe('a/b');
  await client.publish('a/b', '{"n":1}', options);
  const real = await subscription.receive();

  const made = testMessage('a/b', '{"n":1}', options);
  expect({ ...made }).toEqual({ ...real, isAcknowledged: false, replies: [] });
  expect([made.filters, made.userProperty('a'), made.text()]).toEqual([
    real.filters,
    real.userProperty('a'),
    real.text(),
  ]);
  expect(made.json(z.object({ n: z.number() }))).toEqual({ n: 1 });
});

test('it can have come in other ways', () => {
  const made = testMessage('a', '', { retain: true, duplicate: true, filters: ['a', '#'], messageExpirySeconds: 5 });
  expect([made.retain, made.duplicate, made.filters, made.messageExpirySeconds]).toEqual([true, true, ['#', 'a'], 5]);
});

test('it records ack() and each reply()', async () => {
  const question = testMessage('a', '', { responseTopic: 'answers', correlationData: '7' });
  question.ack();
  await question.reply('1');
  await question.reply('2', { userProperties: { last: 'yes' }, urgent: true });

  expect(question.isAcknowledged).toBe(true);
  expect(
    question.replies.map((one) => [one.topic, one.text(), String(one.correlationData), one.userProperty('last')]),
  ).toEqual([
    ['answers', '1', '7', undefined],
    ['answers', '2', '7', 'yes'],
  ]);
});

test('it refuses what the client would', async () => {
  expect(() => testMessage('a/+', '')).toThrow(refusal('wildcard'));
  expect(() => testMessage('a', { n: 1 })).toThrow(refusal('JSON.stringify()'));
  expect(() => testMessage('a', '', { retained: true })).toThrow(refusal('"retained"'));
  await expect(testMessage('a', '').reply('')).rejects.toEqual(refusal('no response topic'));
  await expect(testMessage('a', '', { responseTopic: 'b' }).reply(1)).rejects.toEqual(refusal('the payload'));
});
