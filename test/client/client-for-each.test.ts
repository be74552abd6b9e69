import { describe, expect, test } from '@jest/globals';
import { acks, heldHandler, message, naming, NO_IDENTIFIERS } from '../session/inbound/support.js';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

async function withFilters(filters, connack) {
  const setup = await connected({}, connack);
  const made = [];
  for (const one of filters) made.push(await subscribed(setup.client, setup.link, ...[one].flat()));
  return { ...setup, made };
}

const on = (...topics) => topics.map((topic, index) => message(index + 1, { topic }));

describe.each([
  ['one at a time', {}],
  ['concurrently', { concurrency: 8 }],
  ['by key', { concurrency: 8, key: ({ topic }) => topic }],
])('client.forEach() %s', (_, options) => {
  test('gets the messages of unread subscriptions in order of arrival, and ends with the client', async () => {
    const { client, link, made } = await withFilters(['a', 'b', 'c', 'own', '+']);
    void made[3].subscription.forEach(() => {});
    await link.send(...on('b', 'a'));
    const seen = [];
    const reading = track(client.forEach(({ topic }) => void seen.push(topic), options));
    await link.send(message(3, { topic: 'c' }), message(4, { topic: 'own', properties: naming(made[3]) }));
    await client.close();
    await settle();
    expect([seen, acks(link), reading.state]).toEqual([['b', 'a', 'c'], [1, 2, 3, 4], 'resolved']);
  });

  test("follows each subscription's ack mode", async () => {
    const { client, link } = await withFilters(['a', ['b', { ack: 'manual' }], '+']);
    const seen = [];
    void client.forEach((one) => void seen.push(one), options);
    await link.send(...on('a', 'b'));
    expect([seen.length, acks(link)]).toEqual([2, [1]]);
    seen[1].ack();
    await settle();
    expect(acks(link)).toEqual([1, 2]);
  });

  test('leaves a message that failed to the next reader', async () => {
    const { client, link } = await withFilters(['a']);
    await link.send(message(1));
    const failing = track(client.forEach(() => Promise.reject(new Error('down')), options));
    await advance(0);
    expect([failing.error.message, acks(link), (await client.receive()).text()]).toEqual(['down', [], '1']);
  });

  test('goes on when a subscription that was refused late is then unsubscribed', async () => {
    const { client, link } = await connected({}, { sessionPresent: true });
    const call = track(client.subscribe('a'));
    await settle();
    const [{ packetId, properties }] = link.take('subscribe');
    await link.send(message(1, { properties }));
    await advance(1500);
    await link.send({ type: 'suback', packetId, reasonCodes: [0x87] });
    track(call.value.unsubscribe());
    const reading = track(client.forEach(() => {}, options));
    await link.send(message(2, { topic: 'b' }));
    await settle();
    await link.send(message(3, { topic: 'b' }));
    expect([reading.state, acks(link)]).toEqual(['pending', [1, 2, 3]]);
  });

  test('rejects when a subscription that it stands for is refused late', async () => {
    const { client, link } = await connected();
    const subscribing = client.subscribe('a');
    await link.send(message(1));
    await advance(1200);
    await subscribing;
    const reading = track(client.forEach(() => {}, options));
    await settle();
    await link.send({ type: 'suback', packetId: link.take('subscribe')[0].packetId, reasonCodes: [0x87] });
    await advance(0);
    expect(reading.error).toMatchObject({ code: 'rejected' });
  });
});

test('a busy key holds up its own messages from any subscription, and no others', async () => {
  const { client, link } = await withFilters(['x/+', 'y/+']);
  const held = heldHandler();
  void client.forEach(held.handle, { concurrency: 8, key: ({ topic }) => topic.split('/')[1] });
  await link.send(...on('x/1', 'y/1', 'x/1', 'y/2', 'x/3'));
  expect(held.started).toEqual([1, 4, 5]);
  held.open();
  await settle();
  expect([held.started, acks(link)]).toEqual([
    [1, 4, 5, 2, 3],
    [1, 2, 3, 4, 5],
  ]);
});

describe('message.filters', () => {
  test.each([undefined, NO_IDENTIFIERS])("has those of the reader's subscriptions that match (%j)", async (connack) => {
    const { client, link, made } = await withFilters(['a/+', '#', 'b', 'a/#'], connack);
    const own = made[3].subscription.receive();
    await link.send(message(1, { topic: 'a/1', properties: connack ? {} : naming(made[0], made[1], made[3]) }));
    expect([(await client.receive()).filters, (await own).filters]).toEqual([['#', 'a/+'], ['a/#']]);
  });

  test('has all of them though the broker sends a copy for each, but for a share and a replay', async () => {
    const { client, link, made } = await withFilters(['a', '+', '$share/g/a']);
    const filtersOf = async (number, fields) => {
      await link.send(message(number, fields));
      return (await client.receive()).filters;
    };
    expect(await filtersOf(1, { properties: naming(made[0]) })).toEqual(['+', 'a']);
    expect(await filtersOf(2, { properties: naming(made[2]) })).toEqual(['$share/g/a']);
    expect(await filtersOf(3, { properties: naming(made[1]), retain: true })).toEqual(['+']);
  });

  test('is empty for a message that matches no subscription', async () => {
    const { client, link } = await connected();
    await link.send(message(1));
    expect((await client.receive()).filters).toEqual([]);
  });
});
