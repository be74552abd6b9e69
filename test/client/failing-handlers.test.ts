/** Which errors are retried, and what the log says of them. */
import { describe, expect, jest, test } from '@jest/globals';
import { acks, listening, message, messages } from '../session/inbound/support.js';
import { advance, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const outage = Object.assign(new Error('the database is down'), { code: 'ECONNREFUSED' });
const isOutage = (error) => error.code === 'ECONNREFUSED';
const failures = (broker) => broker.logs.filter(({ fields }) => fields.code === 'handler-failed');

describe('retry.if', () => {
  test('may answer with a promise', async () => {
    const { link, subscription } = await listening();
    const handler = jest.fn(() => Promise.reject(outage));
    void subscription.forEach(handler, { retry: { if: async () => handler.mock.calls.length < 2 }, onFailure() {} });
    await link.send(message(1));
    await advance(60_000);
    expect([handler.mock.calls.length, acks(link)]).toEqual([2, [1]]);
  });

  test('retries an outage for as long as it takes, and sends any other error straight to onFailure', async () => {
    const { link, subscription } = await listening();
    const [handler, onFailure] = [jest.fn(() => Promise.reject(outage)), jest.fn()];
    void subscription.forEach(handler, { retry: { if: isOutage }, onFailure });
    await link.send(...messages(1, 2));
    await advance(600_000);
    expect([onFailure.mock.calls, acks(link)]).toEqual([[], []]);
    const bad = new Error('no such column');
    handler.mockReset().mockRejectedValueOnce(bad);
    await advance(5000);
    expect([handler.mock.calls.length, onFailure.mock.calls.map(([error]) => error), acks(link)]).toEqual([
      2,
      [bad],
      [1, 2],
    ]);
  });

  test.each([
    ['says true', () => true],
    ['throws', (error) => error.cause.code],
  ])('that %s still has no more than its attempts', async (_, mayRetry) => {
    const { link, subscription } = await listening();
    const handler = jest.fn(() => Promise.reject(outage));
    void subscription.forEachBatch(handler, { maxMessages: 1, retry: { attempts: 3, if: mayRetry }, onFailure() {} });
    await link.send(message(1));
    await advance(60_000);
    expect([handler.mock.calls.length, acks(link)]).toEqual([3, [1]]);
  });

  test('must be a function', async () => {
    const { subscription } = await listening();
    await expect(subscription.forEach(() => {}, { retry: { if: true } })).rejects.toThrow(
      /retry\.if must be a function/,
    );
  });
});

test('a long outage is in the log with its error, once a minute, and no warning advises ack()', async () => {
  const { broker, link, subscription } = await listening({}, { ack: 'manual' });
  void subscription.forEach(() => Promise.reject(outage), { concurrency: 10, retry: { attempts: Infinity } });
  await link.send(...messages(1, 20));
  await advance(600_000);
  const [first, second] = failures(broker);
  expect(first).toEqual({
    level: 'warn',
    fields: expect.objectContaining({ err: outage, topic: 'a', attempt: 1 }),
    message: 'a handler failed on "a", and will try again: the database is down',
  });
  expect(second.message).toMatch(/is down \(and \d+ more times\)$/);
  expect([failures(broker).length, broker.warnings.length]).toEqual([10, 10]);
});

test('nor does the error of json() while it is retried', async () => {
  const { broker, link, subscription } = await listening();
  void subscription.forEach((one) => one.json(), { retry: { attempts: Infinity } });
  await link.send(message(1, { payload: '{' }));
  expect(broker.warnings).toEqual([expect.stringMatching(/is not JSON(?!.*ack\(\))/)]);
});

test('the last attempt is an error in the log, though onFailure takes it', async () => {
  const { broker, link, subscription } = await listening();
  void subscription.forEach(() => Promise.reject(outage), { retry: { attempts: 2 }, onFailure() {} });
  await link.send(message(1));
  await advance(1000);
  expect(failures(broker).map(({ level, fields }) => [level, fields.attempt])).toEqual([
    ['warn', 1],
    ['error', 2],
  ]);
});
