import { describe, expect, test } from '@jest/globals';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../../support/scripted-broker.js';
import { acks, dropped, heldHandler, listening, loop, message, messages, naming, range } from './support.js';

useVirtualTime();

const STRAY = { topic: 'stray' };

describe('the one warning', () => {
  test.each([1, 2])('names a subscription that nobody reads, whose QoS %i messages are kept', async (qos) => {
    const { broker, client, link, subscription } = await listening();
    loop((await subscribed(client, link, 'b')).subscription);
    await link.send(message(1, { qos }), message(2, { topic: 'b' }));
    await advance(29_999);
    expect(broker.warnings).toEqual([]);
    await advance(1);
    expect(broker.warnings).toEqual([expect.stringMatching(/"a".*nobody reads it.*for await, or unsubscribe/)]);

    await link.send(message(3, { qos }));
    await advance(300_000);
    expect([broker.warnings.length, dropped(broker), acks(link)]).toEqual([1, [], []]);
    const reader = loop(subscription);
    await settle();
    expect([reader.numbers, acks(link)]).toEqual([[1, 3], range(1, 3)]);
  });

  test('tells of a forgotten ack(), and does not come again for the next message or link', async () => {
    const { broker, link, subscription } = await listening({ ack: 'manual', inbox: { holdUnclaimedMs: 1000 } });
    const reader = loop(subscription);
    await link.send(...messages(1, 3));
    await advance(1000);
    expect(broker.warnings).toEqual([expect.stringMatching(/"a".*message\.ack\(\)/)]);
    reader.messages[0].ack();
    await advance(5000);
    await (await broker.reconnect()).send(...messages(2, 3));
    await advance(5000);
    expect(broker.warnings.filter((text) => text.includes('ack()'))).toHaveLength(1);
  });

  test('tells of a loop that was left with a message in hand', async () => {
    const { broker, link, subscription } = await listening();
    loop(subscription, () => 'break');
    await link.send(...messages(1, 2));
    await advance(30_000);
    expect(broker.warnings).toEqual([expect.stringMatching(/"a".*loop was left.*message\.ack\(\)/)]);
  });

  test('tells of a stuck reader for which QoS 0 messages have paused the link', async () => {
    const { broker, link, subscription } = await listening({ inbox: { maxMessages: 2 } });
    loop(subscription, heldHandler().handle);
    await link.send(...messages(1, 9, { qos: 0 }));
    await advance(90_000);
    expect(broker.warnings).toEqual([expect.stringContaining('"a"')]);
  });

  test('blames only the subscription that has not finished the message', async () => {
    const forgetful = await listening({}, { ack: 'manual' });
    const { broker, client, link } = forgetful;
    const innocent = await subscribed(client, link, '#', { ack: 'on-arrival' });
    loop(forgetful.subscription);
    await link.send(message(1, { properties: naming(forgetful, innocent) }));
    await advance(30_000);
    expect(broker.warnings).toEqual([expect.stringContaining('"a"')]);
  });

  test('does not come for a reader that is slow and steady', async () => {
    const { broker, link, subscription } = await listening();
    const reader = loop(subscription, () => new Promise((resolve) => setTimeout(resolve, 20_000)));
    await link.send(...messages(1, 5));
    await advance(200_000);
    expect([reader.numbers, acks(link), broker.warnings]).toEqual([range(1, 5), range(1, 5), []]);
  });
});

describe('a message that matches no subscription', () => {
  test('is acknowledged once others have been read for holdUnclaimedMs, and reported when it goes', async () => {
    const { broker, client, link, subscription } = await listening();
    await link.send(message(1, STRAY), message(2), message(3, { ...STRAY, qos: 0 }));
    await advance(10_000);
    loop(subscription);
    await advance(29_999);
    expect([acks(link), dropped(broker)]).toEqual([[], []]);
    await advance(1);
    await link.send(message(4, { ...STRAY, qos: 2 }));
    expect([acks(link), dropped(broker)]).toEqual([[1, 2, 4], []]);
    await advance(600_000);
    expect([acks(link), dropped(broker)]).toEqual([[1, 2, 4], [1, 3, 4].map((number) => [number, 'unclaimed'])]);
    expect(client.stats()).toMatchObject({ inbox: 0, inboxBytes: 0, dropped: 3 });
    expect(broker.warnings).toEqual(Array(4).fill(expect.stringContaining('client.unsubscribe()')));
  });

  test('is held for as long as nothing at all is read', async () => {
    const { broker, client, link } = await listening();
    await link.send(message(1, STRAY));
    await advance(600_000);
    expect([acks(link), dropped(broker)]).toEqual([[], []]);
    expect(broker.warnings).toEqual([expect.stringContaining('matches no subscription')]);
    expect((await client.receive()).topic).toBe('stray');
  });

  test("is held if the client's stream has ever been read", async () => {
    const { broker, client, link, subscription } = await listening();
    loop(subscription);
    await link.send(message(1, STRAY), message(2, STRAY));
    await client.receive();
    await advance(600_000);
    expect([acks(link), dropped(broker)]).toEqual([[1], []]);
  });

  test("is no longer dropped once the client's stream is read", async () => {
    const { broker, client, link, subscription } = await listening();
    loop(subscription);
    await advance(30_000);
    const rest = loop(client);
    await link.send(message(1, STRAY));
    expect([rest.numbers, dropped(broker)]).toEqual([[1], []]);
  });

  test('is also dropped when a failed subscribe() gives it back after that time', async () => {
    const { broker, client, link, subscription } = await listening();
    loop(subscription);
    await advance(30_000);
    track(client.subscribe('stray'));
    await link.send(message(1, STRAY), message(2));
    await link.send({ type: 'suback', packetId: link.take('subscribe')[0].packetId, reasonCodes: [0x87] });
    await advance(630_000);
    expect([acks(link), dropped(broker)]).toEqual([[1, 2], [[1, 'unclaimed']]]);
  });

  test('is not dropped because a request has read its reply', async () => {
    const { broker, client, link } = await connected();
    link.acknowledgeAll();
    track(client.request('service', '', { timeoutMs: 1000 }));
    await link.send(message(1, STRAY));
    await advance(60_000);
    expect([acks(link), dropped(broker)]).toEqual([[], []]);
  });
});

describe('what is unread at close()', () => {
  const closed = (...numbers) => numbers.map((number) => [number, 'closed']);

  test('is left to the broker at QoS 1 and 2, and reported at QoS 0', async () => {
    const { broker, client, link } = await listening();
    await link.send(message(1), message(2, { qos: 2 }), message(3, { qos: 0 }));
    await client.close();
    expect([acks(link), dropped(broker)]).toEqual([[], closed(3)]);
    expect(client.stats()).toMatchObject({ inbox: 0, inboxBytes: 0 });
  });

  test.each([
    ['it was acknowledged on arrival', { ack: 'on-arrival' }, {}, {}],
    ['the session is ended', {}, {}, { endSession: true }],
    ['the client id was generated', { clientId: undefined }, {}, {}],
    ['no session was asked for', { sessionExpirySeconds: 0 }, {}, {}],
    ['the broker grants no session', {}, { sessionExpiryInterval: 0 }, {}],
  ])('is reported at QoS 1 when %s', async (_, options, connack, closeOptions) => {
    const { broker, client, link } = await listening(options, {}, connack);
    await link.send(message(1));
    await client.close(closeOptions);
    expect(dropped(broker)).toEqual(closed(1));
  });

  test('is reported at QoS 1 when it came in a session that has since been lost', async () => {
    const { broker, client, link } = await listening();
    await link.send(message(1));
    await (await broker.reconnect({ sessionPresent: false })).send(message(2));
    await client.close();
    expect(dropped(broker)).toEqual(closed(1));
  });

  test('is reported when its subscription was refused on a reconnect', async () => {
    const { broker, client, link, subscription } = await listening();
    await link.send(...messages(1, 2, { qos: 0 }));
    await subscription.receive();
    const next = await broker.reconnect({ sessionPresent: false });
    await next.send({ type: 'suback', packetId: next.take('subscribe')[0].packetId, reasonCodes: [0x87] });
    await client.close();
    expect([dropped(broker), client.stats().inbox]).toEqual([closed(2), 0]);
  });

  test.each([
    [false, [1]],
    [true, [1, 2]],
  ])('includes what comes while the queue drains, with endSession %s', async (endSession, numbers) => {
    const { broker, client, link } = await listening();
    void client.publish('out', '');
    const closing = client.close({ endSession });
    await settle();
    await link.send(message(1, { qos: 0 }), message(2));
    await link.acknowledge(...link.take('publish'));
    await closing;
    expect([acks(link), dropped(broker)]).toEqual([[], closed(...numbers)]);
  });
});
