/** Each of these is a fault that the simulation found, as the shortest story that shows it. */
import { getEventListeners } from 'node:events';
import { expect, jest, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../src/store/index.js';
import {
  acks,
  dropped,
  leftBehind,
  listening,
  loop,
  message,
  messages,
  naming,
  NO_IDENTIFIERS,
} from '../session/inbound/support.js';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const LARGE = Buffer.alloc(200_000);

/** A database whose next writes fail for as long as `isFull` is set. */
function fillableDatabase() {
  const db = new MemoryLevel();
  const batch = db.batch.bind(db);
  db.batch = (...values) => (db.isFull ? Promise.reject(new Error('no space left on device')) : batch(...values));
  return db;
}

/** A client whose `publish()` was sent, and then replaced by one that is still queued, as the broker kept closing the link. */
async function sentAndReplaced(options) {
  const { broker, client } = await connected({ keepAliveSeconds: 0, ...options }, { receiveMaximum: 1 });
  const replaced = track(client.publish('t', 'old', { replace: true }));
  await advance(10);
  track(client.publish('other', 'witness'));
  track(client.publish('t', 'new', { replace: true }));
  for (let closes = 1; closes <= 3; closes++) {
    await advance(10);
    await broker.link.send({ type: 'disconnect', reasonCode: 0x97 });
    await broker.accept({ sessionPresent: true, receiveMaximum: 1 });
  }
  await advance(2000);
  return { client, replaced };
}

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

test('two subscriptions to one filter each get the retained message, when both replays come after both SUBACKs', async () => {
  const { client, link } = await connected();
  const calls = [client.subscribe('a'), client.subscribe('a')];
  await settle();
  const packets = link.take('subscribe');
  await link.acknowledge(...packets);
  const firsts = (await Promise.all(calls)).map((subscription) => track(subscription.receive()));

  const replay = { type: 'publish', topic: 'a', payload: 'kept', retain: true, properties: packets[0].properties };
  await link.send(replay, replay);

  expect(firsts.map(({ value }) => value?.text())).toEqual(['kept', 'kept']);
});

test('a flush() that is called while close() waits for the socket is rejected', async () => {
  const { client, link } = await connected({ store: levelStore(new MemoryLevel()) });
  link.closesInTurn = false;
  void client.publish('a', 'stays in the store');
  await advance(10);
  void client.close({ timeoutMs: 0 });
  await advance(10);

  const flushing = track(client.flush());
  await advance(1000);

  expect(client.state).toBe('closed');
  expect(flushing.error?.code).toBe('closed');
});

test('reconnect() does not count a QoS 0 message as delivered that the socket never took', async () => {
  const { broker, client, link } = await connected();
  link.stall();
  const publishing = track(client.publish('a', LARGE, { qos: 0 }));
  await settle();

  client.reconnect();
  await link.cut();
  const next = await broker.accept({ sessionPresent: true });

  const wasSent = next.take('publish').length === 1;
  expect(publishing.state).toBe(wasSent ? 'resolved' : 'rejected');
});

test('a subscribe() that was called before a publish() reaches the broker first, also when both are sent again', async () => {
  const { broker, client } = await connected();
  track(client.subscribe('a'));
  void client.publish('a', 'to myself');
  await settle();

  const next = await broker.reconnect();

  expect(next.take().map(({ type }) => type)).toEqual(['subscribe', 'publish']);
});

test('the packet id of a QoS 2 request that an earlier process left with the broker is released', async () => {
  const db = new MemoryLevel();
  const first = await connected({ store: levelStore(db) });
  track(first.client.request('service', 'question', { qos: 2 }));
  await advance(10);
  await first.link.acknowledge(...first.link.take('subscribe'));
  const [{ packetId }] = first.link.take('publish');
  void first.client.close({ timeoutMs: 0 });
  await advance(1000);

  const { link } = await connected({ store: levelStore(db) }, { sessionPresent: true });
  await advance(10);

  expect(link.take()).toMatchObject([{ type: 'pubrel', packetId }]);
});

test('a request that the store fails is not said to be stored, since no later process would send it', async () => {
  const db = fillableDatabase();
  const { client, link } = await connected({ store: levelStore(db) });
  const requesting = track(client.request('service', 'question', { qos: 2 }));
  await advance(10);
  await link.acknowledge(...link.take('subscribe'));

  db.isFull = true;
  await link.acknowledge(...link.take());
  await advance(10);
  db.isFull = false;

  expect(requesting.error?.delivery).not.toBe('stored');
  expect(link.take('pubrel')).toEqual([]);
});

test('after a restart, a QoS 0 message keeps its place between messages that had packet ids', async () => {
  const db = new MemoryLevel();
  const first = await connected({ store: levelStore(db) });
  first.link.stall();
  void first.client.enqueue('a', LARGE);
  void first.client.enqueue('a', 'second', { qos: 0 });
  void first.client.enqueue('a', 'third');
  await advance(10);
  const left = await db.iterator({ valueEncoding: 'view' }).all();
  const afterCrash = new MemoryLevel();
  await afterCrash.batch(left.map(([key, value]) => ({ type: 'put', key, value, valueEncoding: 'view' })));

  const { link } = await connected({ store: levelStore(afterCrash) }, { sessionPresent: true });
  await advance(10);

  expect(
    link
      .take('publish')
      .slice(1)
      .map(({ text }) => text),
  ).toEqual(['second', 'third']);
});

test('a poison message is found out while a flood has to be fetched again, with no tight loop of reconnects', async () => {
  const { broker, client, link } = await connected({ inbox: { maxMessages: 1 } });
  const { subscription, identifiers } = await subscribed(client, link, 'a');
  void subscription.forEach(() => undefined);
  const flood = [1, 2, 3, 4, 5, 6].map((packetId) => {
    return { type: 'publish', topic: 'a', payload: `${packetId}`, qos: 1, packetId, properties: identifiers };
  });
  broker.onLink = (next) => {
    next.onPacket = ({ type }) => {
      if (broker.links.length > 100) return;
      if (type === 'connect') next.write({ type: 'connack', sessionPresent: true }, ...flood);
      // The broker reads nothing behind the poison, so the acknowledgements that follow it are lost.
      if (type === 'publish') next.answersPings = false;
      if (type === 'publish') setTimeout(() => void next.hangUp(), 1);
      if (type === 'puback' && !next.packets.some(({ topic }) => topic === 'poison')) flood.shift();
    };
  };

  const publishing = track(client.publish('poison', 'x'));
  await link.cut();
  await advance(300_000);

  expect(broker.links.length).toBeLessThan(100);
  expect(publishing.error?.code).toBe('poison');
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

test('while closing, a finished QoS 2 message is not acknowledged ahead of an earlier one that is passed over', async () => {
  const db = new MemoryLevel();
  const [earlier, later] = [1, 2].map((packetId) => ({
    type: 'publish',
    topic: 'a',
    payload: `${packetId}`,
    qos: 2,
    packetId,
  }));
  const first = await connected({ store: levelStore(db), ack: 'manual' });
  await first.link.send(earlier, later);
  await first.client.receive();
  (await first.client.receive()).ack();
  void first.client.close();
  await advance(1000);

  const { client, link } = await connected({ store: levelStore(db) }, { sessionPresent: true });
  void client.publish('b', 'keeps the link open');
  void client.close();
  await link.send(earlier, later);
  await advance(10);

  expect(link.take('publish', 'pubrec').map(({ type }) => type)).toEqual(['publish']);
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

test('a failed subscribe() that took two copies for one leaves the message to each of its filters', async () => {
  const [wide, narrow] = [await leftBehind('+'), await leftBehind('a')];
  const { client, link } = await connected();
  const other = loop((await subscribed(client, link, '+')).subscription);
  const giveUp = new AbortController();
  track(client.subscribe(['+', 'a'], { signal: giveUp.signal }));
  await link.send(message(1, { properties: wide }), message(1, { packetId: 2, properties: narrow }));
  giveUp.abort();
  await settle();
  await link.acknowledge(...link.take('subscribe', 'unsubscribe'));

  const again = loop((await subscribed(client, link, 'a')).subscription);
  await settle();

  expect([other.numbers, again.numbers]).toEqual([[1], [1]]);
});

test("a share's copy that is never resent is not confused with the copy for another subscription", async () => {
  const { broker, client, link } = await connected();
  const share = await subscribed(client, link, '$share/g/a', { ack: 'manual' });
  const plain = await subscribed(client, link, 'a');
  const readers = [loop(share.subscription), loop(plain.subscription)];
  await link.send(message(1, { properties: share.identifiers }));

  const next = await broker.reconnect();
  await next.send(message(1, { properties: plain.identifiers }));

  expect(readers.map(({ numbers }) => numbers)).toEqual([[1], [1]]);
});

test('once a broker has marked a resend, an equal message without DUP is a new one', async () => {
  const { broker, link, subscription } = await listening({ ack: 'manual' });
  const reader = loop(subscription);
  await link.send(message(1), message(2));

  const next = await broker.reconnect();
  await next.send(message(2, { dup: true }), message(1));

  expect(reader.numbers).toEqual([1, 2, 1]);
});

test('unsubscribing from one filter does not discard a copy that is also for a subscription never made', async () => {
  const [wide, narrow] = [await leftBehind('#'), await leftBehind('a')];
  const { client, link } = await connected({}, { sessionPresent: true });
  track(client.unsubscribe('#'));
  await link.send(message(1, { properties: naming({ identifiers: wide }, { identifiers: narrow }) }));
  await link.acknowledge(...link.take('unsubscribe'));
  await advance(31_000);

  const reader = loop(client);
  await settle();

  expect(reader.numbers).toEqual([1]);
});

test('a retained replay is not taken for the resend of the live message that had its id', async () => {
  const { broker, client, link, subscription, identifiers } = await listening({ ack: 'manual' });
  loop(subscription);
  await link.send(message(1, { properties: identifiers }));

  const next = await broker.reconnect();
  await next.acknowledge(...next.take());
  const newcomer = loop((await subscribed(client, next, 'a')).subscription);
  await next.send(message(1, { retain: true, properties: identifiers }));

  expect(newcomer.numbers).toEqual([1]);
});

test("a message that close() takes from an 'on-arrival' subscription is not acknowledged by another", async () => {
  const { client, link, subscription, identifiers } = await listening({}, { ack: 'manual' });
  await subscribed(client, link, 'a', { ack: 'on-arrival' });
  const reader = loop(subscription);
  await link.send(message(1, { properties: identifiers }));
  track(client.publish('b', 'keeps the link open'));

  void client.close();
  await settle();
  reader.messages[0].ack();
  await settle();

  expect(acks(link)).toEqual([]);
});

test('a copy stays kept for a late subscription when the other that it is for unsubscribes', async () => {
  const wide = await leftBehind('#');
  const { client, link, subscription, identifiers } = await listening({}, {}, { sessionPresent: true });
  await link.send(message(1, { properties: naming({ identifiers: wide }, { identifiers }) }));
  track(subscription.unsubscribe());
  await settle();
  await link.acknowledge(...link.take('unsubscribe'));

  const calling = client.subscribe('#');
  await settle();
  await link.acknowledge(...link.take('subscribe'));
  const late = loop(await calling);
  await settle();

  expect(late.numbers).toEqual([1]);
});

test('a second QoS 2 copy is not stored as finished before the first is', async () => {
  const db = new MemoryLevel();
  const [wide, narrow] = [await leftBehind('#'), await leftBehind('a')];
  const second = message(1, { qos: 2, packetId: 2, properties: wide });
  const first = await connected({ store: levelStore(db) });
  track(first.client.subscribe(['a', '#']));
  await settle();
  await first.link.acknowledge(...first.link.take('subscribe'));
  await first.link.send(message(1, { qos: 2, properties: narrow }), second);
  void first.client.close();
  await advance(1000);

  const { client, link } = await connected({ store: levelStore(db) }, { sessionPresent: true });
  const reader = loop((await subscribed(client, link, '#')).subscription);
  await link.send({ ...second, dup: true });

  expect(reader.numbers).toEqual([1]);
});

test('a backlog is given to the filters of one subscribe() in its order, so the next copy is known', async () => {
  const [wide, narrow] = [await leftBehind('+'), await leftBehind('a')];
  const { client, link } = await connected({}, { sessionPresent: true });
  await link.send(message(1, { topic: 'b', properties: wide }), message(2, { properties: narrow }));
  const calling = client.subscribe(['a', '+']);
  await settle();
  await link.send(message(2, { packetId: 3, properties: wide }));
  await link.acknowledge(...link.take('subscribe'));

  const reader = loop(await calling);
  await settle();

  expect(reader.numbers).toEqual([1, 2]);
});

test('a message that is queued behind urgent ones stays behind them in the next process', async () => {
  const db = new MemoryLevel();
  const first = await connected({ store: levelStore(db) }, { receiveMaximum: 1 });
  for (let made = 0; made < 5000; made++) void first.client.enqueue('urgent', '', { urgent: true });
  await Promise.all([first.client.enqueue('ordinary', ''), advance(100)]);
  await Promise.all([first.client.close({ timeoutMs: 0 }), advance(1000)]);

  const { link } = await connected({ store: levelStore(db) }, { sessionPresent: true });
  const topics = [];
  for (let round = 0; round < 100 && topics.length < 5001; round++) {
    await advance(100);
    const packets = link.take('publish');
    topics.push(...packets.map(({ topic }) => topic));
    await link.acknowledge(...packets);
  }

  expect(topics.indexOf('ordinary')).toBe(5000);
});

test('a message that gave way to an urgent one keeps no packet id past its link, so it is no resend', async () => {
  const db = new MemoryLevel();
  const first = await connected({ store: levelStore(db), queue: { maxPerSecond: 1, maxInflight: 2 } });
  await Promise.all([first.client.enqueue('sent', ''), first.client.enqueue('unsent', ''), advance(100)]);
  await Promise.all([first.client.enqueue('urgent', '', { urgent: true }), advance(100)]);
  await Promise.all([first.client.close({ timeoutMs: 0 }), advance(1000)]);

  const { link } = await connected({ store: levelStore(db) }, { sessionPresent: true });
  await advance(100);

  const sent = link.take('publish').map(({ topic, dup }) => (dup ? `${topic} again` : topic));
  expect(sent).toEqual(['sent again', 'urgent', 'unsent']);
});

test('a message on a held topic gets no packet id, or a crash would let it pass those that are held', async () => {
  const db = new MemoryLevel();
  const options = { store: levelStore(db), queue: { maxRefusedPerHour: 0 } };
  const { client } = await connected(options, { maximumQoS: 1 });
  await Promise.all([client.enqueue('t', 'held', { qos: 2 }), advance(100)]);
  await Promise.all([client.enqueue('t', 'behind'), advance(100)]);
  const afterCrash = new MemoryLevel();
  const raw = { keyEncoding: 'view', valueEncoding: 'view' };
  for (const [key, value] of await db.iterator(raw).all()) await afterCrash.put(key, value, raw);

  const next = await connected({ ...options, store: levelStore(afterCrash) }, { sessionPresent: true, maximumQoS: 1 });
  await advance(100);

  expect([next.link.take('publish'), next.client.stats().held]).toEqual([[], 2]);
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

test('after a restart, QoS 0 messages beyond the first page stay ahead of one that had a packet id', async () => {
  const db = new MemoryLevel();
  const first = await connected({ store: levelStore(db) });
  first.link.stall();
  for (let made = 0; made < 60; made++) void first.client.enqueue('early', LARGE, { qos: 0 });
  void first.client.enqueue('late', '');
  await advance(100);
  const afterCrash = new MemoryLevel();
  const raw = { keyEncoding: 'view', valueEncoding: 'view' };
  for (const [key, value] of await db.iterator(raw).all()) await afterCrash.put(key, value, raw);

  const { link } = await connected({ store: levelStore(afterCrash) }, { sessionPresent: true });
  await advance(1000);

  expect(link.take('publish').findIndex(({ topic }) => topic === 'late')).toBe(60);
});

test('a suspect that has been replaced is not sent after the message that replaces it', async () => {
  const { broker, client, link: firstLink } = await connected();
  const replaced = track(client.publish('state', 'old', { replace: true }));
  await settle();
  let link = firstLink;
  for (let closes = 0; closes < 3; closes++) {
    await link.send({ type: 'disconnect', reasonCode: 0x97, properties: {} });
    link = await broker.reconnect();
  }
  link.take();
  void client.publish('state', 'new', { replace: true });

  const sent = [];
  for (let round = 0; round < 50; round++) {
    await advance(100);
    const packets = link.take();
    sent.push(...packets.filter(({ type }) => type === 'publish').map(({ payload }) => String(payload)));
    await link.acknowledge(...packets);
  }

  expect([sent, replaced.state]).toEqual([['new'], 'resolved']);
});

test('flush() waits for the oldest message while a full disk is asked to take a new one in its place', async () => {
  const db = new MemoryLevel();
  const { client, link } = await connected({ store: levelStore(db), queue: { whenFull: 'drop-oldest' } });
  await link.cut();
  await Promise.all([client.enqueue('t', 'old'), advance(10)]);
  const flushing = track(client.flush());
  const batch = db.batch.bind(db);
  const full = Object.assign(new Error('no space left on device'), { code: 'ENOSPC' });
  const answers = [() => Promise.reject(full), () => new Promise((resolve, reject) => setTimeout(reject, 20, full))];
  db.batch = (...values) => (answers.shift() ?? batch)(...values);

  void client.enqueue('t', 'new');
  await advance(5);
  const later = track(client.flush());
  await advance(50);

  expect([answers.length, flushing.state, later.state]).toEqual([0, 'pending', 'pending']);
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

test("without identifiers, a later subscribe() does not give one subscription another's replay", async () => {
  const { client, link } = await connected({}, { subscriptionIdentifiersAvailable: false });
  const subscribing = [];
  for (const packetId of [1, 2, 3]) {
    subscribing.push(client.subscribe('a'));
    await settle();
    await link.send(message(packetId, { payload: '7', retain: true }));
  }
  await link.acknowledge(...link.take('subscribe'));

  const readers = (await Promise.all(subscribing)).map((subscription) => loop(subscription));
  await settle();

  expect(readers.map(({ numbers }) => numbers)).toEqual([[7], [7], [7]]);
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

test('a listen() that has rejected lets go of its signal when the client closes', async () => {
  const { broker, client, link } = await connected();
  const { signal } = new AbortController();
  const listened = track(client.listen('a/#', () => {}, { signal }));
  await settle();
  await link.acknowledge(...link.take('subscribe'));
  await broker.reconnect({ sessionPresent: false, wildcardSubscriptionAvailable: false });
  await advance(100);
  expect(listened.error.code).toBe('unsupported');

  await Promise.all([client.close({ timeoutMs: 0 }), advance(1000)]);

  expect(getEventListeners(signal, 'abort')).toEqual([]);
});

test('a message is not blamed for "not now" when the one before it is refused too', async () => {
  const { broker, client, link } = await connected();
  await Promise.all(Array.from({ length: 100 }, (_, index) => client.enqueue('t', String(index))));
  let refusals = 0;
  // One in twelve gets through, but never either of the first two.
  for (let round = 0; round < 600; round++) {
    await advance(10);
    for (const { packetId, text } of link.take('publish')) {
      const passes = ++refusals >= 12 && Number(text) > 1;
      if (passes) refusals = 0;
      await link.send({ type: 'puback', packetId, reasonCode: passes ? 0 : 0x97, properties: {} });
    }
  }

  expect(broker.heard('dropped').filter(({ payload }) => Number(payload) > 1)).toEqual([]);
});

test('a subscribe() that fails does not pass its replay on to a subscription that has had it', async () => {
  const { client, link, subscription, identifiers } = await listening();
  const reader = loop(subscription);
  const replay = { payload: '1', retain: true, properties: identifiers };
  await link.send(message(1, replay));
  const aborting = new AbortController();
  track(client.subscribe('a', { signal: aborting.signal }));
  await settle();
  await link.send(message(2, replay), message(3, { properties: identifiers }));

  aborting.abort();
  await settle();

  expect(reader.numbers).toEqual([1, 3]);
});

test('a suspect is sent when the only message that could go before it fails unsent', async () => {
  const options = { keepAliveSeconds: 0, birth: { topic: 'status', payload: '', qos: 2 } };
  const connack = { maximumQoS: 1 };
  const { broker, client } = await connected(options, connack);
  await Promise.all([client.enqueue('t', 'suspect'), settle()]);
  for (let closes = 0; closes < 3; closes++) {
    await broker.link.send({ type: 'disconnect', reasonCode: 0x97, properties: {} });
    await broker.reconnect(connack);
  }

  await advance(5000);

  expect(broker.link.take('publish').map(({ text }) => text)).toEqual(['suspect']);
});

test("an inherited packet id is not the next to be used, whatever the new process's random start", async () => {
  const random = jest.spyOn(Math, 'random').mockReturnValue(0.5);
  const db = new MemoryLevel();
  const first = await connected({ store: levelStore(db) });
  await Promise.all([first.client.enqueue('t', 'old'), advance(100)]);
  await Promise.all([first.client.close({ timeoutMs: 0 }), advance(1000)]);
  const { client, link } = await connected({ store: levelStore(db) }, { sessionPresent: true });
  random.mockRestore();
  await advance(100);
  const [old] = link.take('publish');
  await link.acknowledge(old);

  await Promise.all([client.enqueue('t', 'new'), advance(100)]);

  expect(link.take('publish').map(({ packetId }) => packetId - old.packetId)).toEqual([1]);
});

test('the queue moves on when a suspect fails unsent', async () => {
  const { broker, client } = await connected({ keepAliveSeconds: 0 });
  const suspect = track(client.publish('t', 'suspect', { qos: 2 }));
  for (let closes = 1; closes <= 3; closes++) {
    await settle();
    await broker.link.hangUp();
    await broker.accept({ sessionPresent: true, maximumQoS: closes === 3 ? 1 : undefined });
  }
  track(client.publish('t', 'next'));

  await advance(5000);

  expect([suspect.error.code, broker.link.take('publish').map(({ text }) => text)]).toEqual(['unsupported', ['next']]);
});

test('a message that gives way to a full disk and to a full queue at once is reported once', async () => {
  const db = new MemoryLevel();
  const queue = { whenFull: 'drop-oldest', maxMessages: 5 };
  // Only two of these stay in memory, so later calls wait for the third to be read.
  const large = (text) => Buffer.alloc(5_000_000, text);
  const { broker, client, link } = await connected({ store: levelStore(db), queue });
  await link.cut();
  await Promise.all([...['a', 'b', 'x'].map((text) => client.enqueue('t', large(text))), advance(10)]);
  const batch = db.batch.bind(db);
  const full = Object.assign(new Error('no space left on device'), { code: 'ENOSPC' });
  const slowly = (...values) => new Promise((resolve) => setTimeout(resolve, 20)).then(() => batch(...values));
  const answers = [() => Promise.reject(full), slowly];
  db.batch = (...values) => (answers.shift() ?? batch)(...values);

  for (const text of ['c', 'd']) track(client.enqueue('t', large(text)));
  await advance(5);
  for (const text of ['e', 'f', 'g', 'h']) track(client.enqueue('t', text));
  await advance(50);

  const dropped = broker.heard('dropped').map(({ payload }) => String.fromCharCode(payload[0]));
  expect(dropped.filter((text) => text <= 'b')).toEqual(['a', 'b']);
});

test('a message without DUP is new once a QoS 2 resend has shown that the broker sets it', async () => {
  const { broker, link, subscription } = await listening({ ack: 'manual' });
  const reader = loop(subscription);
  await link.send(message(2, { qos: 2 }), message(1));

  await (await broker.reconnect()).send(message(2, { qos: 2, dup: true }), message(1));

  expect(reader.numbers).toEqual([2, 1, 1]);
});

test('a QoS 0 message that the link left unwritten does not follow the urgent one that replaces it', async () => {
  const { broker, client, link } = await connected();
  link.stall();
  const old = track(client.publish('t', LARGE, { qos: 0, replace: true }));
  await settle();
  track(client.publish('t', 'new', { urgent: true, replace: true }));

  const next = await broker.reconnect();
  const published = next.take('publish');
  await next.acknowledge(published[0]);

  expect([published.map(({ payload }) => payload.length), old.state]).toEqual([[3], 'resolved']);
});

test('a poison filter is found, though the answer to the filter before it beats the close only now and then', async () => {
  const { broker, client, link } = await connected({ keepAliveSeconds: 0 });
  await subscribed(client, link, 'a');
  const subscribing = track(client.subscribe('poison'));
  await link.hangUp();

  for (let links = 1; links <= 20 && subscribing.state === 'pending'; links++) {
    const next = await broker.accept({ sessionPresent: false });
    const sent = [];
    for (let waits = 0; waits < 1000 && sent.at(-1)?.filters[0].filter !== 'poison'; waits++) {
      await next.acknowledge(...sent.splice(0));
      await advance(50);
      sent.push(...next.take('subscribe'));
    }
    if (links % 2 === 0) await next.acknowledge(...sent.slice(0, -1));
    await next.hangUp();
  }

  expect(subscribing.error?.code).toBe('poison');
});

test('a retained message that was held does not go to a subscription that wants no replay', async () => {
  const { broker, client, link } = await connected({}, NO_IDENTIFIERS);
  await subscribed(client, link, '#');
  const wanting = loop((await subscribed(client, link, 'a')).subscription);
  const declining = loop((await subscribed(client, link, 'a', { retainHandling: 'never' })).subscription);
  const next = await broker.reconnect({ sessionPresent: false, ...NO_IDENTIFIERS });
  const [{ packetId }] = next.take('subscribe');

  await next.send({ type: 'suback', packetId, reasonCodes: [0x87, 1] }, message(1, { retain: true }), message(2));
  await advance(60_000);

  expect([wanting.numbers, declining.numbers]).toEqual([[1, 2], [2]]);
});

test('a QoS 2 message goes to another broker only once the store knows which broker may hold its id', async () => {
  const db = fillableDatabase();
  const { broker, client, link } = await connected({ store: levelStore(db), brokers: ['mqtt://a', 'mqtt://b'] });
  await Promise.all([client.enqueue('t', 'once', { qos: 2 }), advance(10)]);
  expect(link.take('publish')).toHaveLength(1);

  db.isFull = true;
  const next = await broker.reconnect();
  await advance(100);
  const early = next.take('publish');
  db.isFull = false;
  await advance(2000);

  expect([client.connection.broker, early, next.take('publish').length]).toEqual(['mqtt://b:1883', [], 1]);
});

test('a message in flight is tried again after "not now", if the one that was to replace it has failed', async () => {
  const db = fillableDatabase();
  const { client, link } = await connected({ store: levelStore(db) });
  await Promise.all([client.enqueue('t', 'old', { replace: true }), advance(10)]);
  const [{ packetId }] = link.take('publish');
  db.isFull = true;
  const replacing = track(client.enqueue('t', 'new', { replace: true }));
  await advance(10);
  db.isFull = false;

  await link.send({ type: 'puback', packetId, reasonCode: 0x97 });
  await advance(2000);

  expect([replacing.error.code, link.take('publish').map(({ text }) => text)]).toEqual(['store-failed', ['old']]);
});

test('close() settles a publish() whose successor is held on disk', async () => {
  const { broker, client, link } = await connected({
    store: levelStore(new MemoryLevel()),
    queue: { maxRefusedPerHour: 0 },
  });
  await Promise.all([client.enqueue('t', 'refused'), advance(10)]);
  await link.send({ type: 'puback', packetId: link.take('publish')[0].packetId, reasonCode: 0x87 });
  const publishing = track(client.publish('t', 'old', { replace: true }));
  await advance(10);
  await Promise.all([client.enqueue('t', 'new', { replace: true }), advance(10)]);
  for (let closes = 0; closes < 3; closes++) {
    await broker.link.send({ type: 'disconnect', reasonCode: 0x97 });
    await broker.accept({ sessionPresent: true });
    await advance(10);
  }
  await advance(2000);

  await Promise.all([client.close({ timeoutMs: 0 }), advance(1000)]);

  expect(publishing.state).toBe('rejected');
});

test('a message of a guilty topic is not poison for a link that ended before it was written', async () => {
  const { broker, client } = await connected({ keepAliveSeconds: 0, queue: { poisonAfter: 1 } });
  const guilty = track(client.publish('t', 'guilty'));
  for (let links = 0; links < 10 && guilty.state === 'pending'; links++) {
    await advance(2000);
    await broker.link.hangUp();
    await broker.accept({ sessionPresent: true });
  }
  await broker.link.cut();
  const unwritten = track(client.publish('t', 'unwritten'));
  await advance(2000);

  await broker.link.send({ type: 'connack', sessionPresent: true }, { type: 'disconnect', reasonCode: 0x80 });

  expect([guilty.error.code, broker.link.take('publish'), unwritten.state]).toEqual(['poison', [], 'pending']);
});

test('a message in flight stays replaced if its successor fails after it may have arrived', async () => {
  const { client, link } = await connected();
  for (const text of ['old', 'new']) await Promise.all([client.enqueue('t', text, { replace: true }), settle()]);
  const [old, successor] = link.take('publish');

  await link.send({ type: 'puback', packetId: successor.packetId, reasonCode: 0x99 });
  await link.send({ type: 'puback', packetId: old.packetId, reasonCode: 0x97 });
  await advance(2000);

  expect([link.take('publish'), client.stats().queued]).toEqual([[], 0]);
});

test('a copy that a refused subscribe() passes on is not acknowledged while only a later copy waits to be read', async () => {
  const [first, second] = [await leftBehind('a'), await leftBehind('a/#')];
  const { client, link } = await connected({}, { sessionPresent: true });
  await link.send(message(1, { properties: first }), message(1, { packetId: 2, properties: second }));
  const [refused, both] = [track(client.subscribe('a')), track(client.subscribe(['a', 'a/#']))];
  await settle();
  const [{ packetId }, ...others] = link.take('subscribe');

  await link.send({ type: 'suback', packetId, reasonCodes: [0x97] });
  await link.acknowledge(...others);
  const early = acks(link);
  const reader = loop(both.value);
  await settle();

  expect([refused.state, early]).toEqual(['rejected', []]);
  expect([reader.numbers, acks(link)]).toEqual([
    [1, 1],
    [1, 2],
  ]);
});

test('no inherited packet id is used again at once, in whatever order the ids were given out', async () => {
  const db = new MemoryLevel();
  const first = await connected({ store: levelStore(db) });
  await first.link.cut();
  const calls = [first.client.enqueue('t', 'ordinary'), first.client.enqueue('t', 'urgent', { urgent: true })];
  await Promise.all([...calls, advance(100)]);
  await first.broker.accept({ sessionPresent: true });
  await advance(100);
  const sent = first.broker.link.take('publish');
  await Promise.all([first.client.close({ timeoutMs: 0 }), advance(1000)]);
  const { client, link } = await connected({ store: levelStore(db) }, { sessionPresent: true });
  await advance(100);
  await link.acknowledge(...link.take('publish'));

  await Promise.all([client.enqueue('t', 'new'), advance(100)]);

  expect(sent.map(({ text }) => text)).toEqual(['urgent', 'ordinary']);
  expect(link.take('publish').map(({ packetId }) => packetId)).toEqual([(sent[1].packetId % 65_535) + 1]);
});

test('a message that is sent again under another id gets the whole of ackTimeoutMs', async () => {
  const { client, link } = await connected({ ackTimeoutMs: 2000 });
  const call = track(client.publish('t', ''));
  await advance(1500);
  await link.send({ type: 'puback', packetId: link.take('publish')[0].packetId, reasonCode: 0x91 });

  await advance(1500);
  const { state } = client;
  await link.acknowledge(...link.take('publish'));

  expect([state, client.stats().reconnects, call.state]).toEqual(['connected', 0, 'resolved']);
});

test("a publish() that was sent and then replaced does not fail as 'not-sent'", async () => {
  const { client, replaced } = await sentAndReplaced();
  const { queued } = client.stats();

  await Promise.all([client.close({ timeoutMs: 0 }), advance(1000)]);

  expect([queued, replaced.error.delivery]).toEqual([2, 'unknown']);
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

test('a copy that was acknowledged on arrival does not stand for one that a manual subscription is sent', async () => {
  const [first, second] = [await leftBehind('a'), await leftBehind('a/#')];
  const { client, link } = await connected({}, { sessionPresent: true });
  track(client.subscribe('a', { ack: 'on-arrival' }));
  await settle();
  await link.send(message(1, { properties: first }));
  await link.send({ type: 'suback', packetId: link.take('subscribe')[0].packetId, reasonCodes: [0x80] });

  await subscribed(client, link, ['a', 'a/#'], { ack: 'manual' });
  await link.send(message(1, { packetId: 2, properties: second }));

  expect(acks(link)).toEqual([1]);
});

test('a request that has not left has its reply topic subscribed again, if the broker has ended that', async () => {
  const { broker, client, link } = await connected({}, { receiveMaximum: 1 });
  track(client.publish('t', 'fills the window'));
  track(client.request('q', ''));
  await settle();
  await link.acknowledge(...link.take('subscribe'));
  const refusing = await broker.reconnect({ sessionPresent: true, receiveMaximum: 1 });
  await refusing.send({ type: 'suback', packetId: refusing.take('subscribe')[0].packetId, reasonCodes: [0x87] });

  const next = await broker.reconnect({ sessionPresent: true });

  expect(next.take('subscribe').map(({ filters }) => filters[0].filter)).toEqual([`replies/${client.clientId}`]);
});

test("a backlog is acknowledged as its subscription says, though the client's mode is 'on-arrival'", async () => {
  const [first, second] = [await leftBehind('a'), await leftBehind('a/#')];
  const { client, link } = await connected({ ack: 'on-arrival' }, { sessionPresent: true });
  await link.send(message(1, { properties: first }), message(1, { packetId: 2, properties: second }));
  await advance(100);

  const { subscription } = await subscribed(client, link, ['a', 'a/#'], { ack: 'manual' });
  const reader = loop(subscription);
  await advance(100);
  const early = acks(link);
  reader.messages[0].ack();
  await advance(100);

  expect([reader.numbers, early, acks(link)]).toEqual([[1], [], [1, 2]]);
});

test('a reply topic that the caller chose keeps what is no reply for a later subscription', async () => {
  const identifiers = await leftBehind('a');
  const { client, link } = await connected({}, { sessionPresent: true });
  await link.send(message(1, { qos: 0, properties: identifiers }));
  track(client.request('q', '', { responseTopic: 'a' }));
  await settle();
  await link.acknowledge(...link.take('subscribe'));
  const late = { ...identifiers, correlationData: Buffer.from('late') };
  await link.send(message(2, { qos: 0, properties: identifiers }), message(3, { qos: 0, properties: late }));

  const reader = loop((await subscribed(client, link, 'a')).subscription);
  await settle();

  expect(reader.numbers).toEqual([1, 2]);
});

test("a publish() that was sent does not fail as 'not-sent' when a later replacement cannot be written", async () => {
  const db = fillableDatabase();
  const { client, replaced } = await sentAndReplaced({ store: levelStore(db) });

  db.isFull = true;
  track(client.publish('t', 'newest', { replace: true }));
  await advance(10);

  expect(replaced.error).toMatchObject({ code: 'store-failed', delivery: 'unknown' });
});
