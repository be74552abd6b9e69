import { expect, test } from '@jest/globals';
import { connected, subscribed, useVirtualTime } from '../../support/scripted-broker.js';
import { acks, listening, message, range } from './support.js';

useVirtualTime();

const pairs = (count) => Array.from({ length: count }, (_, index) => [`k${index % 3}`, index % 9 ? '' : 'é']);

test.each([5, 1000, 100_000])('%i user properties arrive in order, and count for their memory', async (count) => {
  const { client, link, subscription, identifiers } = await listening();
  const userProperties = pairs(count);
  await link.send(message(1, { properties: { ...identifiers, userProperties, contentType: 'c' } }));
  expect(client.stats().inboxBytes).toBeGreaterThan(count * 100);
  const received = await subscription.receive();
  expect([received.text(), received.contentType]).toEqual(['1', 'c']);
  expect(JSON.stringify(received.userProperties)).toBe(JSON.stringify(userProperties));
});

test.each([
  ['number', () => pairs(100_001)],
  ['bytes', () => Array(257).fill(['', 'x'.repeat(65_535)])],
])('a message past their bound in %s is dropped and acknowledged, and the next one comes', async (_, make) => {
  const { broker, link, subscription, identifiers } = await listening();
  await link.send(message(1, { properties: { ...identifiers, userProperties: make() } }), message(2));
  expect(broker.heard('dropped')).toMatchObject([
    { topic: 'a', error: { code: 'too-large', message: expect.stringMatching(/100,000 user properties or 16 MiB/) } },
  ]);
  expect(acks(link)).toEqual([1]);
  expect((await subscription.receive()).text()).toBe('2');
});

test('a message with too many identifiers goes to every subscription that its topic matches', async () => {
  const { client, link, subscription, identifiers } = await listening();
  const other = await subscribed(client, link, '+');
  const subscriptionIdentifiers = [...identifiers.subscriptionIdentifiers, ...range(1, 200)];
  await link.send(message(1, { properties: { subscriptionIdentifiers } }));
  expect(client.stats().inboxBytes).toBe(2);
  for (const each of [subscription, other.subscription]) expect((await each.receive()).text()).toBe('1');
});

test('a CONNACK past the bound is read without its user properties, with a warning', async () => {
  const { broker } = await connected({}, { userProperties: pairs(100_001), receiveMaximum: 7 });
  expect(broker.heard('connected')).toMatchObject([{ userProperties: [], limits: { receiveMaximum: 7 } }]);
  expect(broker.warnings).toEqual([expect.stringContaining('CONNACK with too many user properties')]);
});
