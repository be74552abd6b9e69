import { afterEach, describe, expect, jest, test } from '@jest/globals';
import { platform } from '../../../src/transport/platform.js';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../../support/scripted-broker.js';
import { acks, dropped, heldHandler, listening, loop, message, messages, range, sent } from './support.js';

useVirtualTime();
afterEach(() => void jest.restoreAllMocks());

const SMALL = { inbox: { maxMessages: 4 } };
const QOS_0 = { qos: 0 };
const lost = (first, last) => range(first, last).map((number) => [number, 'inbox-full']);

/** A client with a small inbox, whose reader is stuck in its first message. */
async function stuck(options, connack) {
  const setup = await listening({ ...SMALL, ...options }, {}, connack);
  const held = heldHandler();
  loop(setup.subscription, held.handle);
  return { ...setup, held };
}

describe('a flood that meets a slow reader', () => {
  test.each([0, 1, 2])('pauses the link at QoS %i, and is then read whole and in order', async (qos) => {
    const { broker, client, link, held } = await stuck();
    await link.send(...messages(1, 50, { qos }));
    expect([client.stats().inbox, link.socket.isPaused()]).toEqual([4, true]);
    await link.send(...messages(51, 100, { qos }));
    expect(link.socket.readableLength).toBeGreaterThan(0);

    held.open();
    await settle();
    expect([held.started, acks(link)]).toEqual([range(1, 100), qos > 0 ? range(1, 100) : []]);
    expect(client.stats()).toMatchObject({ inbox: 0, inboxBytes: 0, dropped: 0, reconnects: 0 });
    expect([link.socket.isPaused(), broker.warnings]).toEqual([false, []]);
  });

  test('is bounded in bytes too, with properties counted', async () => {
    const { client, link } = await stuck({ inbox: { maxBytes: 1000 } });
    await link.send(...messages(1, 50, { properties: { correlationData: Buffer.alloc(498) } }));
    expect(client.stats()).toMatchObject({ inbox: 2, inboxBytes: 1000 });
  });

  test('lets a message through that is larger than the whole inbox', async () => {
    const { link, subscription } = await listening({ inbox: { maxBytes: 10 } });
    const reader = loop(subscription);
    await link.send(...[0, 1, 2].map((qos) => message(qos + 1, { qos, payload: 'x'.repeat(100) })));
    expect(reader.messages.map(({ payload }) => payload.length)).toEqual([100, 100, 100]);
  });

  test('goes on pinging, and does not take the silence for death', async () => {
    const { broker, link, held } = await stuck({ keepAliveSeconds: 10 });
    await link.send(...messages(1, 20, QOS_0));
    await advance(100_500);
    expect(sent(link, 'pingreq')).toHaveLength(10);
    held.open();
    await advance(30_000);
    expect([held.started, broker.heard('disconnected')]).toEqual([range(1, 20), []]);
  });

  test('finds a dead link again once reading has resumed', async () => {
    const { broker, link, held } = await stuck({ keepAliveSeconds: 10 });
    link.answersPings = false;
    await link.send(...messages(1, 20, QOS_0));
    await advance(60_000);
    held.open();
    await advance(15_100);
    expect(broker.heard('disconnected')).toMatchObject([{ code: 'connection-lost' }]);
  });

  test('loses and doubles nothing when the link is cut while it is paused', async () => {
    const { broker, link, held } = await stuck();
    await link.send(...messages(1, 20));
    const next = await broker.reconnect();
    await next.send(...messages(1, 20, { dup: true }));
    held.open();
    await settle();
    expect([held.started, acks(next)]).toEqual([range(1, 20), range(1, 20)]);
  });

  test('drops the QoS 0 messages that nobody reads first, oldest first, and pauses only then', async () => {
    const { broker, client, link, held } = await stuck();
    await subscribed(client, link, 'unread');
    await link.send(message(1, QOS_0), message(2, QOS_0), ...messages(11, 15, { qos: 0, topic: 'unread' }));
    expect([dropped(broker), link.socket.isPaused()]).toEqual([lost(11, 12), false]);
    await link.send(message(3), message(4, QOS_0), message(5), message(6, QOS_0));
    expect([dropped(broker), link.socket.isPaused()]).toEqual([lost(11, 15), true]);
    expect(broker.heard('dropped')[0]).toMatchObject({ direction: 'in', topic: 'unread' });
    held.open();
    await settle();
    expect(held.started).toEqual(range(1, 6));
  });

  test('counts a subscription whose loop was left as unread, once it has kept another reader waiting', async () => {
    const { broker, client, link, subscription } = await listening(SMALL);
    loop(subscription, (received) => received.ack() ?? 'break');
    const other = loop((await subscribed(client, link, 'b')).subscription);
    await link.send(...messages(1, 10, QOS_0), message(11, { topic: 'b' }));
    await advance(29_999);
    expect([other.numbers, dropped(broker)]).toEqual([[], []]);
    await advance(1);
    await link.send(...messages(12, 40, QOS_0), message(41, { topic: 'b' }));
    expect(other.numbers).toEqual([11, 41]);
  });

  test('pauses for a slow reader though an unread subscription gets the same messages', async () => {
    const { client, link, held } = await stuck();
    await subscribed(client, link, 'a');
    await link.send(...messages(1, 20, QOS_0));
    held.open();
    await settle();
    expect(held.started).toEqual(range(1, 20));
  });

  test('announces a Receive Maximum that fits the inbox', async () => {
    const announced = async (options) => (await connected(options)).link.connect.properties.receiveMaximum;
    expect([await announced(), await announced(SMALL), await announced({ receiveMaximum: 9 })]).toEqual([10_000, 4, 9]);
    expect(await announced({ inbox: { maxMessages: Infinity } })).toBe(65_535);
  });
});

test('a link that dies in the midst of a resend does not lower the Receive Maximum', async () => {
  const { broker, link } = await listening({ receiveMaximum: 50 });
  await link.send(message(1, { dup: true }), Buffer.of(0x32, 20, 0, 1));
  expect((await broker.reconnect()).connect.properties.receiveMaximum).toBe(50);
});

test('with the default Receive Maximum, only 256 messages are let in past a full inbox', async () => {
  const { client, link } = await stuck({ inbox: { maxMessages: 1000 } });
  void client.publish('keeps the link reading', '');
  await settle();
  await link.send(...messages(1, 2000));
  expect(client.stats().inbox).toBe(1256);
});

describe('the retained replay of a subscribe() that is pending', () => {
  async function replayed(count, options, live = []) {
    const { broker, client, link } = await connected(options);
    const subscribing = client.subscribe(['a', 'b']);
    await settle();
    const [first, second] = link.take('subscribe');
    await link.acknowledge(first);
    await link.send(...messages(1, count, { qos: 0, retain: true }), ...live);
    await link.acknowledge(second);
    const reader = loop(await subscribing);
    await settle();
    return { broker, client, reader };
  }

  test('is kept whole past the bound of the inbox, and live messages do not push it out', async () => {
    const { broker, client, reader } = await replayed(500, SMALL, messages(501, 510, QOS_0));
    expect(reader.numbers).toEqual([...range(1, 500), ...range(507, 510)]);
    expect([dropped(broker), client.stats().inbox]).toEqual([lost(501, 506), 0]);
  });

  test('is bounded by four times inbox.maxBytes, with 512 bytes counted for each message besides its own', async () => {
    const { broker, reader } = await replayed(20, { inbox: { maxMessages: 4, maxBytes: 1000 } });
    expect([reader.numbers, dropped(broker)]).toEqual([[...range(1, 7), ...range(17, 20)], lost(8, 16)]);
  });
});

describe('a reader that waits on an empty stream while the inbox is full', () => {
  async function awaitingStatus(flood) {
    const setup = await stuck();
    const { subscription } = await subscribed(setup.client, setup.link, 'status');
    const status = track(subscription.receive());
    await setup.link.send(...flood, message(99, { qos: 0, topic: 'status' }));
    return { ...setup, status };
  }

  test.each([0, 1])(
    'gets its message after a second, if the QoS %i messages before it fit the true bound',
    async (qos) => {
      const { broker, held, status } = await awaitingStatus(messages(1, 7, { qos }));
      await advance(999);
      expect(status.state).toBe('pending');
      await advance(1);
      expect(status.value.text()).toBe('99');
      held.open();
      await settle();
      expect([held.started, dropped(broker)]).toEqual([range(1, 7), []]);
    },
  );

  test('gets it after holdUnclaimedMs at the cost of QoS 0 messages, which are reported', async () => {
    const { broker, client, status } = await awaitingStatus(messages(1, 50, QOS_0));
    await advance(29_999);
    expect([status.state, dropped(broker), client.stats().inbox]).toEqual(['pending', [], 8]);
    await advance(1);
    expect([status.value.text(), dropped(broker), client.stats().inbox]).toEqual(['99', lost(2, 42), 8]);
  });

  test('lets a manual batch that is larger than the inbox fill', async () => {
    const { link, subscription } = await listening({ ...SMALL, ack: 'manual' });
    const reader = loop(subscription);
    await link.send(...messages(1, 6));
    await advance(1000);
    expect(reader.numbers).toEqual(range(1, 6));
  });

  test.each([100, 20_000])('does not cost a message of a reader that takes %i ms for each', async (ms) => {
    const { broker, client, link, subscription } = await listening(SMALL);
    loop((await subscribed(client, link, 'idle')).subscription);
    const reader = loop(subscription, () => new Promise((resolve) => setTimeout(resolve, ms)));
    await link.send(...messages(1, 30, QOS_0));
    await advance(5 * ms);
    expect(link.socket.isPaused()).toBe(true);
    await advance(30 * ms);
    expect([reader.numbers, dropped(broker)]).toEqual([range(1, 30), []]);
  });
});

describe('a handler that waits for the broker while the inbox is full', () => {
  const calls = {
    'a publish at QoS 0': (client) => client.publish('out', '', { qos: 0 }),
    'a publish at QoS 1': (client) => client.publish('out', ''),
    'a publish at QoS 2': (client) => client.publish('out', '', { qos: 2 }),
    'a flush': (client) => client.enqueue('out', '').then(() => client.flush()),
    'a subscribe': (client) => client.subscribe('b'),
    'an unsubscribe': (client) => client.unsubscribe('b'),
  };

  test.each(Object.keys(calls))('gets through %s, at the cost of the oldest QoS 0 messages', async (name) => {
    const { broker, client, link, subscription } = await listening(SMALL);
    const held = heldHandler();
    let call;
    const reader = loop(subscription, async (received) => {
      if (call) return;
      await held.handle(received);
      await (call = calls[name](client));
    });
    await link.send(...messages(1, 20, QOS_0));
    expect(link.socket.isPaused()).toBe(true);
    link.acknowledgeAll();
    held.open();
    await settle();

    const needsAnswer = name !== 'a publish at QoS 0';
    expect(reader.numbers).toEqual(needsAnswer ? [1, ...range(17, 20)] : range(1, 20));
    expect(dropped(broker)).toEqual(needsAnswer ? lost(2, 16) : []);
  });

  test('gets the reply to a request, which takes no room', async () => {
    const { broker, client, link } = await stuck();
    await link.send(...messages(1, 8));
    const request = track(client.request('service', ''));
    await settle();
    await link.acknowledge(...link.take());
    const { responseTopic, correlationData } = sent(link, 'publish')[0].properties;
    await link.send(message(99, { qos: 0, topic: responseTopic, properties: { correlationData } }));
    expect([request.value?.text(), client.stats().inbox, dropped(broker)]).toEqual(['99', 8, []]);
  });

  test('lets in receiveMaximum more at QoS 1 and drops none, and pauses again once it is answered', async () => {
    const { broker, client, link, held } = await stuck({ receiveMaximum: 3 });
    const call = track(client.publish('out', ''));
    await settle();
    await link.send(...messages(1, 7));
    await link.acknowledge(...link.take('publish'));
    expect([call.state, client.stats().inbox, link.socket.isPaused()]).toEqual(['resolved', 7, true]);
    held.open();
    await settle();
    expect([held.started, dropped(broker), broker.links.length]).toEqual([range(1, 7), [], 1]);
  });

  test('drops a new QoS 0 message when all that the inbox holds is QoS 1', async () => {
    const { broker, client, link } = await stuck();
    void client.publish('out', '');
    await settle();
    await link.send(...messages(1, 4), message(5, QOS_0));
    expect([dropped(broker), client.stats().inbox]).toEqual([lost(5, 5), 4]);
  });

  test('where the transport cannot pause, reading goes on and the oldest QoS 0 messages are dropped', async () => {
    const { open } = platform;
    jest.spyOn(platform, 'open').mockImplementation(async (to) => Object.assign(await open(to), { canPause: false }));
    const { broker, link, held } = await stuck();
    await link.send(...messages(1, 20, QOS_0));
    expect([dropped(broker), link.socket.isPaused()]).toEqual([lost(2, 16), false]);
    held.open();
    await settle();
    expect(held.started).toEqual([1, ...range(17, 20)]);
  });
});

describe('a broker that sends far more than the Receive Maximum', () => {
  async function overrun(qos, options, connack) {
    const setup = await stuck(options, connack);
    void setup.client.publish('keeps the link reading', '');
    await settle();
    await setup.link.send(...messages(1, 20, { qos }));
    return setup;
  }

  test('is tolerated while the inbox has room', async () => {
    const { broker, link, subscription } = await listening({ receiveMaximum: 2 });
    await link.send(...messages(1, 500));
    const reader = loop(subscription);
    await settle();
    expect([reader.numbers, acks(link)]).toEqual([range(1, 500), range(1, 500)]);
    expect([sent(link, 'disconnect'), broker.warnings]).toEqual([[], []]);
  });

  test.each([1, 2])('has the excess at QoS %i skipped, and fetched again from the same broker at once', async (qos) => {
    const { broker, client, link, held } = await overrun(qos, { brokers: ['mqtt://a', 'mqtt://b'] });
    await advance(5000);
    expect([client.stats().inbox, broker.links.length]).toEqual([8, 1]);

    const drainedAt = performance.now();
    held.open();
    await settle();
    await settle();
    expect([acks(link), link.packets.at(-1)]).toMatchObject([range(1, 8), { type: 'disconnect', reasonCode: 0 }]);
    expect(broker.dials.slice(1)).toMatchObject([{ host: 'a', at: drainedAt }]);

    const next = await broker.accept({ sessionPresent: true });
    await next.acknowledge(...next.take('publish'));
    await next.send(...messages(9, 20, { qos, dup: true }));
    expect([held.started, acks(next)]).toEqual([range(1, 20), range(9, 20)]);
    expect([dropped(broker), client.stats().inbox]).toEqual([[], 0]);
    expect(broker.warnings).toEqual([expect.stringContaining('publish with a second client')]);
  });

  test('is not left for a new link while a slow one still carries QoS 0 messages', async () => {
    const { broker, client, link, held } = await overrun(1);
    await link.acknowledge(...link.take('publish'));
    link.stall();
    await Promise.all([client.publish('slow', '', { qos: 0 }), settle()]);

    held.open();
    await advance(4000);
    expect([link.closed, broker.links.length]).toEqual([false, 1]);
    await link.unstall();
    await advance(1);

    expect([sent(link, 'publish').at(-1).topic, broker.links.length]).toEqual(['slow', 2]);
  });

  test('does not hold up close() while such a link is being left', async () => {
    const { client, link, held } = await overrun(1);
    await link.acknowledge(...link.take('publish'));
    link.stall();
    await Promise.all([client.publish('slow', '', { qos: 0 }), settle()]);
    held.open();
    await advance(100);

    const closing = track(client.close({ timeoutMs: 0 }));
    await advance(800);
    const seen = [closing.state, link.closed];
    await link.cut();

    expect(seen).toEqual(['resolved', true]);
  });

  test('is paused, though the SUBACK of a subscribe() that has resolved is behind its backlog', async () => {
    const { broker, client } = await connected(SMALL, { sessionPresent: true });
    const [link] = broker.links;
    const call = track(client.subscribe('a'));
    await settle();
    const { properties } = sent(link, 'subscribe')[0];
    await link.send(message(1, { properties }));
    await advance(1500);
    const held = heldHandler();
    track(call.value.forEach(held.handle));
    await link.send(...messages(2, 40, { properties }));
    held.open();
    await advance(1000);
    expect([held.started, broker.links.length]).toEqual([range(1, 40), 1]);
  });

  test('is not blamed for messages that are left to the broker as the client closes', async () => {
    const { broker, client, link } = await listening();
    track(client.publish('b', ''));
    track(client.close());
    await settle();
    await link.send(message(1));
    expect(broker.warnings).toEqual([]);
  });

  test('has later messages of that link skipped too though there is room again, but not those at QoS 0', async () => {
    const { link, held } = await overrun(1);
    for (const number of range(1, 7)) {
      held.finish(number);
      await settle();
    }
    await link.send(message(21), message(22, QOS_0));
    held.open();
    await settle();
    expect([held.started, acks(link)]).toEqual([[...range(1, 8), 22], range(1, 8)]);
  });

  test('has each skipped message reported, if it keeps no session to send it from again', async () => {
    const { broker } = await overrun(1, {}, { sessionExpiryInterval: 0 });
    expect(dropped(broker)).toEqual(lost(9, 20));
  });

  test('loses nothing of a backlog that overruns the inbox before subscribe()', async () => {
    const { broker, client, link } = await connected(SMALL, { sessionPresent: true });
    await link.send(...messages(1, 20));
    const reader = loop((await subscribed(client, link, 'a')).subscription);
    await settle();
    await settle();
    const next = await broker.accept({ sessionPresent: true });
    await next.send(...messages(acks(link).length + 1, 20));
    expect([reader.numbers, dropped(broker)]).toEqual([range(1, 20), []]);
  });
});

test('a message that one subscription finishes at once, and another keeps, stays within the bound', async () => {
  const { client, link } = await connected({ inbox: { maxMessages: 2 } });
  const { subscription, identifiers } = await subscribed(client, link, 'a');
  await subscribed(client, link, 'a');
  const waitsForBroker = track(client.publish('b', 'keeps the link from pausing'));

  for (const one of messages(1, 20, { properties: identifiers })) {
    track(subscription.receive());
    await link.send(one);
  }

  expect(waitsForBroker.state).toBe('pending');
  expect(client.stats().inbox).toBe(4);
});

test('without a session, what does not fit is dropped with no reconnect, which would only replay it', async () => {
  const options = { sessionExpirySeconds: 0, receiveMaximum: 1, inbox: { maxMessages: 1 } };
  const { broker, client, link, subscription, identifiers } = await listening(options);
  track(client.publish('t', 'keeps the client reading'));
  await link.send(...messages(1, 3, { properties: identifiers }));

  const reader = loop(subscription);
  await advance(5000);

  expect([reader.numbers, dropped(broker), acks(link)]).toEqual([[1, 2], [[3, 'inbox-full']], [1, 2, 3]]);
  expect([client.state, client.stats().reconnects]).toEqual(['connected', 0]);
});
