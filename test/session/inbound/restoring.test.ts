import { describe, expect, test } from '@jest/globals';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../../support/scripted-broker.js';
import { listening, loop, message, messages, NO_IDENTIFIERS, range, sent } from './support.js';

useVirtualTime();

const TWO_BROKERS = { brokers: ['mqtt://a', 'mqtt://b'] };
const filtersIn = (packets) => packets.map(({ filters }) => filters.map(({ filter }) => filter));
const refuse = (link, { packetId }) => link.send({ type: 'suback', packetId, reasonCodes: [0x87] });

test.each([
  ['the session is gone', {}, false],
  ['another broker has no session', TWO_BROKERS, false],
  ['another broker has one', TWO_BROKERS, true],
])('when %s, subscriptions are restored with their options before queued messages', async (_, options, present) => {
  const { broker, client, link, subscription, packets } = await listening(options, {
    qos: 2,
    noLocal: true,
    retainAsPublished: true,
    retainHandling: 'never',
    userProperties: { tenant: 'x' },
  });
  const reader = loop(subscription);
  await link.cut();
  void client.publish('out', 'queued');
  const next = await broker.accept({ sessionPresent: present });

  expect(next.take()).toMatchObject([
    { type: 'subscribe', filters: packets[0].filters, properties: packets[0].properties },
    { type: 'publish', text: 'queued' },
  ]);
  expect(packets[0]).toMatchObject({
    filters: [{ qos: 2, noLocal: true, retainAsPublished: true, retainHandling: 2 }],
    properties: { userProperties: [['tenant', 'x']] },
  });
  await next.send(message(1));
  expect(reader.numbers).toEqual([1]);
});

describe('when the same broker says that it has the session', () => {
  test.each([
    ['always', 0],
    ['if-new', 1],
    ['never', 2],
  ])(
    "a filter with retainHandling '%s' is subscribed again behind the queue, with retain handling %i",
    async (asked, sent) => {
      const { broker, client, link } = await listening({}, { retainHandling: asked });
      await link.cut();
      void client.publish('out', 'queued');
      expect((await broker.accept({ sessionPresent: true })).take()).toMatchObject([
        { type: 'publish' },
        { type: 'subscribe', filters: [{ filter: 'a', retainHandling: sent }] },
      ]);
    },
  );

  test('and had lost the filter after all, its replay reaches every subscription', async () => {
    const { broker, client, link, subscription } = await listening();
    const readers = [loop(subscription), loop((await subscribed(client, link, 'a')).subscription)];
    await link.send(message(1, { retain: true }), message(1, { retain: true, packetId: 2 }));
    const next = await broker.reconnect();
    await next.acknowledge(...next.take());
    await next.send(message(2, { retain: true }));
    expect(readers.map(({ numbers }) => numbers.join())).toEqual(['1,2', '1,2']);
  });

  test('a SUBACK that is behind a backlog neither keeps a full inbox from pausing the link nor times it out', async () => {
    const { broker, subscription } = await listening({ inbox: { maxMessages: 4 } });
    loop(subscription, () => new Promise((resolve) => setTimeout(resolve, 10_000)));
    const next = await broker.reconnect();
    await next.send(...messages(1, 20));
    await advance(60_000);
    expect([next.socket.isPaused(), next.closed, broker.heard('dropped')]).toEqual([true, false, []]);
  });

  test('no more than 64 of those SUBSCRIBE packets await an answer at once', async () => {
    const { broker, client, link } = await connected();
    await subscribed(client, link, range(1, 100).map(String));
    const next = await broker.reconnect();
    const first = next.take();
    await next.acknowledge(...first);
    expect([first.length, next.take().length]).toEqual([64, 36]);
  });
});

test.each([true, false])(
  'on another broker, with the session present: %s, a replay is asked for',
  async (sessionPresent) => {
    const { broker } = await listening(TWO_BROKERS);
    expect((await broker.reconnect({ sessionPresent })).take()).toMatchObject([{ filters: [{ retainHandling: 0 }] }]);
  },
);

describe('a restore that the broker refuses for now', () => {
  function refuseAll(link, reasonCode, isAllowed = () => false) {
    const answer = ({ type, packetId }) => {
      if (type === 'subscribe') link.write({ type: 'suback', packetId, reasonCodes: [isAllowed() ? 1 : reasonCode] });
    };
    link.onPacket = answer;
    link.take().forEach(answer);
  }

  test.each([0x80, 0x83, 0x91, 0x97])('with %i is tried less and less often, with one warning', async (reasonCode) => {
    const { broker, subscription } = await listening();
    const reader = loop(subscription);
    const next = await broker.reconnect({ sessionPresent: false });
    let isAllowed = false;
    refuseAll(next, reasonCode, () => isAllowed);
    await advance(20_000);
    expect(sent(next, 'subscribe')).toHaveLength(5);
    isAllowed = true;
    await advance(100_000);
    await next.send(message(1));
    expect([sent(next, 'subscribe').length, reader.numbers, reader.outcome.state]).toEqual([6, [1], 'pending']);
    expect(broker.warnings.filter((text) => text.includes('will try again'))).toHaveLength(1);
  });

  test('goes on at the pace of a broker that takes 5 a second', async () => {
    const { broker, client, link } = await connected();
    await subscribed(client, link, range(1, 100).map(String));
    const next = await broker.reconnect({ sessionPresent: false });
    const granted = [];
    refuseAll(next, 0x97, () => !(granted.at(-5) > performance.now() - 1000) && granted.push(performance.now()));
    await advance(25_000);
    expect(granted).toHaveLength(100);
    expect(sent(next, 'subscribe').length).toBeLessThan(450);
  });
});

test('at most 8 filters go in a packet, in the order that they were made', async () => {
  const { broker, client, link } = await connected({}, NO_IDENTIFIERS);
  const filters = range(1, 20).map((number) => `f/${number}`);
  for (const filter of filters) await subscribed(client, link, filter);
  const next = await broker.reconnect({ sessionPresent: false, ...NO_IDENTIFIERS });
  expect(filtersIn(next.take())).toEqual([filters.slice(0, 8), filters.slice(8, 16), filters.slice(16)]);
});

test('filters with different user properties do not share a packet', async () => {
  const { broker, client, link } = await listening({}, { userProperties: { tenant: 'x' } }, NO_IDENTIFIERS);
  await subscribed(client, link, 'b');
  const next = await broker.reconnect({ sessionPresent: false, ...NO_IDENTIFIERS });
  expect(next.take().map(({ properties }) => properties.userProperties)).toEqual([[['tenant', 'x']], undefined]);
});

test('a filter that two subscriptions share is restored once, at the higher QoS, and both get the replay', async () => {
  const { broker, client, link, subscription } = await listening({}, { qos: 0 });
  const readers = [loop(subscription), loop((await subscribed(client, link, 'a', { qos: 2 })).subscription)];
  const next = await broker.reconnect({ sessionPresent: false });
  await next.acknowledge(...next.take());
  await next.send(message(1, { retain: true }));
  expect(sent(next, 'subscribe')).toMatchObject([{ filters: [{ filter: 'a', qos: 2 }] }]);
  expect(readers.map(({ numbers }) => numbers)).toEqual([[1], [1]]);
});

test('a subscription of overlapping filters gets a changed retained message once', async () => {
  const { broker, client, link } = await connected();
  const reader = loop((await subscribed(client, link, ['#', 'a'])).subscription);
  const replay = (on, number) =>
    on.send(...sent(on, 'subscribe').map(({ properties }) => message(number, { qos: 0, retain: true, properties })));
  await replay(link, 1);
  const next = await broker.reconnect({ sessionPresent: false });
  await next.acknowledge(...next.take());
  await replay(next, 2);
  expect(reader.numbers).toEqual([1, 2]);
});

test('a restore that is cut short is finished on the next link, though that has the session', async () => {
  const { broker, client, link } = await listening();
  await subscribed(client, link, 'b');
  const second = await broker.reconnect({ sessionPresent: false });
  await second.acknowledge(second.take()[0]);
  expect((await broker.reconnect()).take().map(({ filters }) => filters)).toMatchObject([
    [{ filter: 'b', retainHandling: 0 }],
    [{ filter: 'a', retainHandling: 0 }],
  ]);
});

test('a session that is lost twice in a row has each filter restored once', async () => {
  const { broker } = await listening();
  await broker.reconnect({ sessionPresent: false });
  expect(filtersIn((await broker.reconnect({ sessionPresent: false })).take())).toEqual([['a']]);
});

test('a subscription that ended offline is not restored', async () => {
  const { broker, link, subscription } = await listening();
  await link.cut();
  await subscription.unsubscribe();
  expect(sent(await broker.accept(), 'subscribe')).toEqual([]);
});

test('one that ended at the second broker is also ended at the first, when the client is back there', async () => {
  const { broker, subscription } = await listening(TWO_BROKERS);
  const second = await broker.reconnect({ sessionPresent: false });
  second.acknowledgeAll();
  await subscription.unsubscribe();
  const first = await broker.reconnect();
  expect([second.host, first.host]).toEqual(['b', 'a']);
  expect(first.take()).toMatchObject([{ type: 'unsubscribe', filters: ['a'] }]);
});

test('filters shows the QoS that the new broker grants', async () => {
  const { broker, subscription } = await listening({}, { qos: 2 });
  const next = await broker.reconnect({ sessionPresent: false, maximumQoS: 1 });
  await next.acknowledge(...next.take());
  expect(subscription.filters).toEqual([{ filter: 'a', qos: 1 }]);
});

test("if one is refused now, each of its readers throws 'rejected', and the others go on", async () => {
  const { broker, client, link, subscription } = await listening();
  const other = loop((await subscribed(client, link, 'b')).subscription);
  const readers = [loop(subscription).outcome, track(subscription.forEach(() => {})), track(subscription.receive())];
  const next = await broker.reconnect({ sessionPresent: false });
  const [refused, granted] = next.take();
  await refuse(next, refused);
  await next.acknowledge(granted);
  await next.send(message(1, { topic: 'b' }));

  for (const { error } of readers) expect(error).toMatchObject({ code: 'rejected', reasonCode: 0x87 });
  await expect(subscription.receive()).rejects.toMatchObject({ code: 'rejected' });
  expect(broker.warnings.at(-1)).toContain('"a"');
  expect(other.numbers).toEqual([1]);
  expect(filtersIn((await broker.reconnect({ sessionPresent: false })).take())).toEqual([['b']]);
});

test('a refused subscription gives its readers what it holds first, and takes back its other filters', async () => {
  const { broker, client, link } = await connected();
  const { subscription } = await subscribed(client, link, ['a', 'b']);
  await link.send(message(1), message(2));
  const next = await broker.reconnect({ sessionPresent: false });
  await refuse(next, next.take()[0]);
  const reader = loop(subscription);
  await settle();
  expect([reader.numbers, reader.outcome.error.code]).toEqual([[1, 2], 'rejected']);
  expect([sent(next, 'unsubscribe')[0].filters, client.stats().inbox]).toEqual([['b'], 0]);
});

test('an UNSUBSCRIBE that was left unanswered is not sent again over a later SUBSCRIBE that was answered', async () => {
  const { broker, client, link } = await connected();
  void client.unsubscribe('a');
  const subscribing = track(client.subscribe('a'));
  await settle();
  await link.acknowledge(...link.take('subscribe'));

  const next = await broker.reconnect();
  next.acknowledgeAll();
  await next.acknowledge(...next.take());

  const changes = [...link.packets, ...next.packets].filter(({ type }) => type.endsWith('subscribe'));
  expect(subscribing.state).toBe('resolved');
  expect(changes.at(-1).type).toBe('subscribe');
});

test('a check of a subscription is timed once a ping has passed it, since the broker may have dropped it', async () => {
  const { broker, client, link } = await connected();
  await subscribed(client, link, 'a');
  const next = await broker.reconnect();
  expect(next.take('subscribe')).toHaveLength(1);

  await advance(45_000);
  expect(next.closed).toBe(false);
  await advance(10_000);
  expect(next.closed).toBe(true);
});

test('a check of a subscription is not timed while a full inbox keeps its answer unread', async () => {
  const { broker, client, link } = await connected({ inbox: { maxMessages: 2 } });
  const { identifiers } = await subscribed(client, link, 'a', { ack: 'manual' });
  const next = await broker.reconnect();
  const [check] = next.take('subscribe');
  await advance(31_000);

  await next.send(...messages(1, 2, { properties: identifiers }));
  await next.acknowledge(check);
  await advance(60_000);

  expect(next.closed).toBe(false);
});

test('a subscription that was made without an identifier still gets its messages once others have one', async () => {
  const { broker, client, link } = await connected({}, { subscriptionIdentifiersAvailable: false });
  const { subscription } = await subscribed(client, link, 'a');
  const receiving = track(subscription.receive());
  const next = await broker.reconnect();
  await next.acknowledge(...next.take());
  await subscribed(client, next, '#');

  const made = next.packets.filter(({ type }) => type === 'subscribe');
  const subscriptionIdentifiers = made.flatMap(({ properties }) => properties.subscriptionIdentifiers);
  await next.send({ type: 'publish', topic: 'a', payload: 'for both', properties: { subscriptionIdentifiers } });

  expect(receiving.value?.text()).toBe('for both');
});

test('what the broker queued while a filter had no identifier reaches its readers, though it has one by now', async () => {
  const { broker, client, link } = await connected({}, { subscriptionIdentifiersAvailable: false });
  const { subscription } = await subscribed(client, link, 'a');
  const receiving = track(subscription.receive());
  const next = await broker.reconnect();
  await next.acknowledge(...next.take());
  const { identifiers } = await subscribed(client, next, '#');
  await subscribed(client, next, 'a');

  await next.send({ type: 'publish', topic: 'a', payload: 'queued', qos: 1, packetId: 1, properties: identifiers });

  expect(receiving.value?.text()).toBe('queued');
});

describe('on 3.1.1, a replay that a reconnect has interrupted', () => {
  const OLD = { protocolVersion: 4 };
  const value = (number, fields) => message(number, { topic: `a/${number}`, retain: true, ...fields });

  test('is not asked for again while a message of it is unacknowledged', async () => {
    const { broker, client, link } = await connected(OLD);
    const reader = loop((await subscribed(client, link, 'a/#', { ack: 'manual' })).subscription);
    await link.send(value(1));
    broker.onLink = (next) => (next.answersPings = false);
    const next = await broker.reconnect();
    next.answersPings = true;
    await next.send(value(1, { dup: true }), { type: 'pingresp' });
    await advance(5000);
    expect(sent(next, 'subscribe')).toEqual([]);

    reader.messages[0].ack();
    await advance(200);
    expect(sent(next, 'subscribe')).toHaveLength(1);
  });

  test("reaches an 'if-new' subscription from behind a backlog", async () => {
    const { broker, client, link } = await connected(OLD);
    const reader = loop((await subscribed(client, link, 'a/#', { retainHandling: 'if-new' })).subscription);
    const next = await broker.reconnect();
    await next.send(value(1, { retain: false }));
    await next.acknowledge(...next.take('subscribe'));
    await next.send(value(2));
    expect(reader.numbers).toEqual([1, 2]);
  });

  test("reaches an 'if-new' subscription whole", async () => {
    const { broker, client, link } = await connected(OLD);
    const reader = loop((await subscribed(client, link, 'a/#', { retainHandling: 'if-new' })).subscription);
    const next = await broker.reconnect();
    await next.send(value(1));
    await next.acknowledge(...next.take('subscribe'));
    await next.send(value(2));
    expect(reader.numbers).toEqual([1, 2]);
  });
});
