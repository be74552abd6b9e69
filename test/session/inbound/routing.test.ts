import { describe, expect, test } from '@jest/globals';
import {
  advance,
  connected,
  ScriptedBroker,
  settle,
  subscribed,
  useVirtualTime,
} from '../../support/scripted-broker.js';
import {
  acks,
  leftBehind,
  listening,
  loop,
  message,
  messages,
  naming,
  NO_IDENTIFIERS,
  range,
  sent,
} from './support.js';

useVirtualTime();

describe('a backlog that comes before subscribe()', () => {
  test.each([
    ['with identifiers', true],
    ['without identifiers', false],
  ])('is held unacknowledged and read in order, %s', async (_, named) => {
    const properties = named ? await leftBehind('a') : {};
    const broker = new ScriptedBroker();
    const client = broker.client();
    await settle();
    const { link } = broker;
    await link.send({ type: 'connack', sessionPresent: true }, ...messages(1, 3, { properties }));
    expect(acks(link)).toEqual([]);
    expect(client.stats().inbox).toBe(3);

    const { subscription } = await subscribed(client, link, 'a');
    await link.send(message(4, { properties }));
    const reader = loop(subscription);
    await settle();
    expect(reader.numbers).toEqual([1, 2, 3, 4]);
    expect(acks(link)).toEqual([1, 2, 3, 4]);
    expect(client.stats()).toMatchObject({ inbox: 0, inboxBytes: 0, received: 4, dropped: 0 });
  });

  test('is split among subscriptions that are made and read one after the other', async () => {
    const { client, link } = await connected({}, { sessionPresent: true });
    await link.send(...range(1, 4).map((n) => message(n, { topic: n % 2 ? 'odd' : 'even' })));
    const even = loop((await subscribed(client, link, 'even')).subscription);
    await settle();
    expect([even.numbers, acks(link)]).toEqual([[2, 4], []]);
    const odd = loop((await subscribed(client, link, 'odd')).subscription);
    await settle();
    expect([odd.numbers, acks(link)]).toEqual([
      [1, 3],
      [1, 2, 3, 4],
    ]);
  });

  test('takes the ack mode of the subscription that adopts it', async () => {
    const { client, link } = await connected({}, { sessionPresent: true });
    await link.send(message(1), message(2, { topic: 'b' }));
    const { subscription } = await subscribed(client, link, 'a', { ack: 'manual' });
    await subscribed(client, link, 'b', { ack: 'on-arrival' });
    const first = await subscription.receive();
    await settle();
    expect(acks(link)).toEqual([]);
    first.ack();
    await settle();
    expect(acks(link)).toEqual([1, 2]);
  });

  test('reaches each of two overlapping subscriptions once, when it has a copy for each', async () => {
    const [wideId, narrowId] = [await leftBehind('#'), await leftBehind('a')];
    const { client, link } = await connected({}, { sessionPresent: true });
    await link.send(message(1, { properties: wideId }), message(1, { packetId: 2, properties: narrowId }));
    const [wide, narrow] = [await subscribed(client, link, '#'), await subscribed(client, link, 'a')];
    const readers = [loop(wide.subscription), loop(narrow.subscription)];
    await settle();
    expect(readers.map(({ numbers }) => numbers)).toEqual([[1], [1]]);
    expect(acks(link)).toEqual([1, 2]);
  });

  test('reaches a subscription of two overlapping filters once, when it has a copy for each', async () => {
    const [wideId, narrowId] = [await leftBehind('#'), await leftBehind('a')];
    const { client, link } = await connected({}, { sessionPresent: true });
    await link.send(message(1, { properties: wideId }), message(1, { packetId: 2, properties: narrowId }));
    const reader = loop((await subscribed(client, link, ['#', 'a'])).subscription);
    await settle();
    expect(reader.numbers).toEqual([1]);
    expect(acks(link)).toEqual([1, 2]);
  });
});

describe('overlapping filters, with subscription identifiers', () => {
  async function overlapping() {
    const { client, link } = await connected();
    const [wide, narrow] = [await subscribed(client, link, '#'), await subscribed(client, link, 'a')];
    return { client, link, wide, narrow, readers: [loop(wide.subscription), loop(narrow.subscription)] };
  }

  test('one copy for each filter reaches each subscription once', async () => {
    const { link, wide, narrow, readers } = await overlapping();
    await link.send(message(1, { properties: naming(wide) }), message(1, { packetId: 2, properties: naming(narrow) }));
    expect(readers.map(({ numbers }) => numbers)).toEqual([[1], [1]]);
    expect(acks(link)).toEqual([1, 2]);
  });

  test('one copy for all reaches each subscription once, and is acknowledged once', async () => {
    const { link, wide, narrow, readers } = await overlapping();
    await link.send(message(1, { properties: naming(wide, narrow) }));
    expect(readers.map(({ numbers }) => numbers)).toEqual([[1], [1]]);
    expect(acks(link)).toEqual([1]);
  });

  test('an identifier that is given twice does not double the message', async () => {
    const { link, wide, readers } = await overlapping();
    await link.send(message(1, { properties: naming(wide, wide) }));
    expect(readers.map(({ numbers }) => numbers)).toEqual([[1], []]);
  });

  test('an unknown identifier is matched by topic after holdUnclaimedMs, and from then on at once', async () => {
    const { link, readers } = await overlapping();
    const properties = { subscriptionIdentifiers: [7] };
    await link.send(message(1, { properties }));
    await advance(29_999);
    expect([readers.map(({ numbers }) => numbers), acks(link)]).toEqual([[[], []], []]);
    await advance(1);
    await link.send(message(2, { properties }));
    expect([readers.map(({ numbers }) => numbers.join()), acks(link)]).toEqual([['1,2', '1,2'], range(1, 2)]);
  });

  test('a filter that was only unsubscribed at a broker without identifiers gets no copies that name another', async () => {
    const { broker, client, link } = await connected({}, NO_IDENTIFIERS);
    link.acknowledgeAll();
    await client.unsubscribe('a');
    const next = await broker.reconnect();
    const [wide, narrow] = [await subscribed(client, next, '#'), await subscribed(client, next, 'a')];
    const reader = loop(narrow.subscription);
    await next.send(message(1, { properties: naming(wide) }), message(1, { packetId: 2, properties: naming(narrow) }));
    expect(reader.numbers).toEqual([1]);
  });

  test('a known identifier counts only if the topic matches too', async () => {
    const { link, narrow, readers } = await overlapping();
    await link.send(message(1, { topic: 'b', properties: naming(narrow) }));
    expect(readers.map(({ numbers }) => numbers)).toEqual([[1], []]);
  });

  test('one subscription of both filters gets each message once, equal ones too', async () => {
    const { client, link } = await connected();
    const { subscription, packets } = await subscribed(client, link, ['#', 'a']);
    const [wide, narrow] = packets.map(({ properties }) => properties);
    const both = { subscriptionIdentifiers: [...wide.subscriptionIdentifiers, ...narrow.subscriptionIdentifiers] };
    const reader = loop(subscription);
    const copies = [wide, narrow, narrow, wide, both, both];
    await link.send(...copies.map((properties, index) => message(7, { packetId: index + 1, properties })));
    expect(reader.numbers).toEqual([7, 7, 7, 7]);
    expect(acks(link)).toEqual(range(1, 6));
  });

  test('one subscription of both filters gets each retained message once, though each filter has its replay', async () => {
    const { client, link } = await connected();
    const { subscription, packets } = await subscribed(client, link, ['#', '+']);
    const reader = loop(subscription);
    for (const { properties } of packets) {
      await link.send(...[1, 2].map((n) => message(n, { topic: `t${n}`, qos: 0, retain: true, properties })));
    }
    expect(reader.numbers).toEqual([1, 2]);
  });

  test('each filter has a SUBSCRIBE and an identifier of its own, which the next process derives again', async () => {
    const identifiersOf = async (filters) => {
      const { client, link } = await connected();
      const { packets } = await subscribed(client, link, filters);
      expect(packets.map((packet) => packet.filters.map(({ filter }) => filter))).toEqual(filters.map((one) => [one]));
      return packets.map(({ properties }) => properties.subscriptionIdentifiers[0]);
    };
    const first = await identifiersOf(['a', 'a/#', '$share/g/a']);
    expect(new Set(first).size).toBe(3);
    expect(await identifiersOf(['$share/g/a', 'a/#', 'a'])).toEqual(first.toReversed());
  });

  test('two groups and a plain subscription on one topic each get their own copies', async () => {
    const { client, link } = await connected();
    const all = [];
    for (const filter of ['$share/g/a', '$share/h/a', 'a']) all.push(await subscribed(client, link, filter));
    const readers = all.map(({ subscription }) => loop(subscription));
    await link.send(...all.map((one, index) => message(index + 1, { properties: naming(one) })));
    expect(readers.map(({ numbers }) => numbers)).toEqual([[1], [2], [3]]);
  });
});

describe('matching by topic', () => {
  test('no identifier is sent to a broker that has none, and overlaps see each copy', async () => {
    const { client, link } = await connected({}, NO_IDENTIFIERS);
    const readers = [];
    for (const filter of ['#', 'a']) readers.push(loop((await subscribed(client, link, filter)).subscription));
    await link.send(message(1), message(1, { packetId: 2 }));
    expect(sent(link, 'subscribe').map(({ properties }) => properties)).toEqual([{}, {}]);
    expect(readers.map(({ numbers }) => numbers)).toEqual([
      [1, 1],
      [1, 1],
    ]);
  });

  test.each([
    ['$share/g/a/+', 'a/b', true],
    ['$share/g/a/+', 'g/a/b', false],
    ['$share/g/#', '$SYS/load', false],
    ['#', '$SYS/load', false],
    ['+/load', '$SYS/load', false],
    ['$SYS/#', '$SYS/load', true],
    ['a/#', 'a', true],
    ['a/+', 'a', false],
    ['a/+', 'a/', true],
    ['a', 'A', false],
    ['+/__proto__', 'constructor/__proto__', true],
  ])('%s against %s is %s, and the client gets what is left', async (filter, topic, matches) => {
    const { client, link } = await connected({}, NO_IDENTIFIERS);
    const own = loop((await subscribed(client, link, filter)).subscription);
    const rest = loop(client);
    await link.send(message(1, { topic }));
    expect([own.numbers, rest.numbers]).toEqual(matches ? [[1], []] : [[], [1]]);
  });
});

describe('a broker that rewrites filters or topics', () => {
  test.each([
    ['$queue/jobs/#', 'jobs/1'],
    ['$exclusive/jobs/1', 'jobs/1'],
    ['$queue/jobs/#', '$queue/jobs/1'],
    ['hosts/10.0.0.7/+', 'hosts/10/0/0/7/temp'],
  ])('has a subscription to %s get %s, with no identifier, from a backlog too', async (filter, topic) => {
    const { client, link } = await connected({}, { sessionPresent: true });
    await link.send(message(1, { topic }));
    const reader = loop((await subscribed(client, link, filter)).subscription);
    await link.send(message(2, { topic }));
    expect(reader.numbers).toEqual([1, 2]);
  });

  test('is believed when it names a subscription and the topic matches nothing, in a backlog too', async () => {
    const properties = await leftBehind('old/#');
    const { client, link } = await connected({}, { sessionPresent: true });
    await link.send(message(1, { topic: 'new/1', properties }));
    const reader = loop((await subscribed(client, link, 'old/#')).subscription);
    await link.send(message(2, { topic: 'new/2', properties }));
    expect(reader.numbers).toEqual([1, 2]);
  });

  test('has dots read as slashes only if nothing else matches', async () => {
    const { client, link } = await connected({}, NO_IDENTIFIERS);
    const readers = [];
    for (const filter of ['a.b', 'a/b']) readers.push(loop((await subscribed(client, link, filter)).subscription));
    await link.send(message(1, { topic: 'a/b' }));
    expect(readers.map(({ numbers }) => numbers)).toEqual([[], [1]]);
  });
});

describe("the client's own stream", () => {
  test('gets the messages of unread subscriptions and those that match none, in order', async () => {
    const { client, link } = await listening();
    await link.send(message(1), message(2, { topic: 'stray' }), message(3));
    const rest = loop(client);
    await settle();
    expect([rest.numbers, acks(link)]).toEqual([range(1, 3), range(1, 3)]);
  });

  test('loses a subscription for good once that has been read', async () => {
    const { client, link, subscription } = await listening();
    const rest = loop(client);
    await link.send(message(1));
    const reading = subscription.receive();
    await link.send(message(2), message(3));
    expect((await reading).text()).toBe('2');
    expect(rest.numbers).toEqual([1]);
    expect((await subscription.receive()).text()).toBe('3');
  });

  test('gets a message once, however many unread subscriptions it matches', async () => {
    const { client, link } = await listening();
    await subscribed(client, link, '#');
    await link.send(message(1));
    const rest = loop(client);
    await link.send(message(2));
    expect([rest.numbers, acks(link)]).toEqual([range(1, 2), range(1, 2)]);
    expect(client.stats().inbox).toBe(0);
  });

  test('takes nothing from a reader that starts right after subscribe(), retained messages included', async () => {
    const { client, link } = await connected();
    const rest = loop(client);
    const reading = (async () => loop(await client.subscribe('a')))();
    await settle();
    const [{ packetId }] = link.take('subscribe');
    await link.send(message(1, { retain: true }));
    await link.send({ type: 'suback', packetId, reasonCodes: [1] }, message(2, { retain: true }), message(3));
    expect([(await reading).numbers, rest.numbers]).toEqual([[1, 2, 3], []]);
  });

  test('takes nothing from subscriptions that are awaited together', async () => {
    const { client, link } = await connected();
    const rest = loop(client);
    const reading = Promise.all([client.subscribe('a'), client.subscribe('b')]).then(([first]) => loop(first));
    await settle();
    const [first, second] = link.take('subscribe');
    await link.acknowledge(first);
    await link.send(message(1, { retain: true }));
    await link.acknowledge(second);
    expect([(await reading).numbers, rest.numbers]).toEqual([[1], []]);
  });

  test('gets what came before SUBACK, if no reader follows', async () => {
    const { client, link } = await connected();
    const rest = loop(client);
    void client.subscribe('a');
    await link.send(message(1, { retain: true }));
    expect(rest.numbers).toEqual([]);
    await link.acknowledge(...link.take('subscribe'));
    expect(rest.numbers).toEqual([1]);
  });

  test.each([
    ['first', ['manual', 'on-arrival']],
    ['last', ['on-arrival', 'manual']],
  ])('waits for ack() if one of the unread subscriptions that match is manual, made %s', async (_, modes) => {
    const { client, link } = await connected();
    const both = [
      await subscribed(client, link, '#', { ack: modes[0] }),
      await subscribed(client, link, 'a', { ack: modes[1] }),
    ];
    const rest = loop(client);
    await link.send(message(1, { properties: naming(...both) }));
    expect([rest.numbers, acks(link)]).toEqual([[1], []]);
    rest.messages[0].ack();
    await settle();
    expect(acks(link)).toEqual([1]);
  });
});

test("a copy for EMQX's shared prefix does not stand for another filter's, since it may go to another client", async () => {
  const { client, link } = await connected();
  const subscribing = client.subscribe(['$queue/a', 'a'], { ack: 'manual' });
  await settle();
  const requests = link.take('subscribe');
  await link.acknowledge(...requests);
  const reader = loop(await subscribing);

  await link.send(...requests.map(({ properties }, index) => message(index + 1, { payload: '7', properties })));

  expect(reader.numbers).toEqual([7, 7]);
});
