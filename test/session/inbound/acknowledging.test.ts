import { describe, expect, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../../src/store/index.js';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../../support/scripted-broker.js';
import { acks, dropped, heldHandler, listening, loop, message, messages, naming, range, sent } from './support.js';

useVirtualTime();

const MANUAL = { ack: 'manual' };

describe.each([1, 2])('at QoS %i', (qos) => {
  test('nothing is acknowledged while a handler runs, so a process that dies gets the message again', async () => {
    const { link, subscription } = await listening({}, { qos });
    const held = heldHandler();
    loop(subscription, held.handle);
    await link.send(message(1, { qos }));
    expect([held.started, link.take()]).toEqual([[1], []]);
    held.finish(1);
    await settle();
    expect(link.take()).toMatchObject([{ type: qos === 1 ? 'puback' : 'pubrec', packetId: 1, reasonCode: 0 }]);
  });

  test.each([true, false])('what is resent after a cut is handed over once, with DUP %s', async (dup) => {
    const { broker, client, link, subscription } = await listening({}, { qos });
    const held = heldHandler();
    loop(subscription, held.handle);
    await link.send(...messages(1, 2, { qos }));
    await (await broker.reconnect()).send(...messages(1, 2, { qos, dup }));
    const last = await broker.reconnect();
    await last.send(...messages(1, 3, { qos, dup }));
    expect(acks(last)).toEqual([]);
    held.open();
    await settle();
    expect([held.started, acks(last)]).toEqual([range(1, 3), range(1, 3)]);
    expect(client.stats()).toMatchObject({ received: 3, inbox: 0, inboxBytes: 0 });
  });

  test.each(['offline', 'on the next link'])('a message finished %s is acknowledged after its resend', async (when) => {
    const { broker, link, subscription } = await listening(MANUAL);
    const reader = loop(subscription);
    await link.send(message(1, { qos }));
    await link.cut();
    if (when === 'offline') reader.messages[0].ack();
    const next = await broker.accept({ sessionPresent: true });
    reader.messages[0].ack();
    await settle();
    expect(acks(next)).toEqual([]);
    await next.send(message(1, { qos, dup: true }));
    expect([reader.numbers, acks(next)]).toEqual([[1], [1]]);
  });

  test('acknowledgements follow the order of the new link, and one that is not resent blocks nothing', async () => {
    const { broker, link, subscription } = await listening(MANUAL);
    const reader = loop(subscription);
    await link.send(...messages(1, 3, { qos }));
    const next = await broker.reconnect();
    await next.send(message(3, { qos }), message(2, { qos }), message(4, { qos }));
    for (const received of reader.messages.slice(1)) received.ack();
    await settle();
    expect([reader.numbers, acks(next)]).toEqual([range(1, 4), [3, 2, 4]]);
    reader.messages[0].ack();
    await settle();
    expect(acks(next)).toEqual([3, 2, 4]);
  });

  test('a resend may have another expiry and other identifiers', async () => {
    const { broker, link, subscription, identifiers } = await listening(MANUAL);
    const reader = loop(subscription);
    await link.send(message(1, { qos, properties: { contentType: 'text', messageExpiryInterval: 9 } }));
    const properties = { contentType: 'text', messageExpiryInterval: 8, ...identifiers };
    await (await broker.reconnect()).send(message(1, { qos, dup: true, properties }));
    expect(reader.numbers).toEqual([1]);
  });

  test.each([
    { payload: '9' },
    { topic: 'b' },
    { properties: { responseTopic: 'back' } },
    { properties: { correlationData: Buffer.of(1) } },
    { properties: { userProperties: [['from', 'b']] } },
  ])('the same id with another %o is a new message', async (change) => {
    const { broker, client, link } = await listening(MANUAL);
    const reader = loop(client);
    await link.send(message(1, { qos }));
    const next = await broker.reconnect();
    await next.send(message(1, { qos, dup: true, ...change }));
    reader.messages[0].ack();
    await settle();
    expect([reader.messages.length, acks(next)]).toEqual([2, []]);
    reader.messages[1].ack();
    await settle();
    expect(acks(next)).toEqual([1]);
  });

  test('ack() for a message of a lost session sends nothing, even if its id and content come again', async () => {
    const { broker, client, link, subscription } = await listening(MANUAL);
    const reader = loop(subscription);
    await link.send(...messages(1, 2, { qos }));
    const next = await broker.reconnect({ sessionPresent: false });
    await next.send(message(1, { qos }));
    for (const old of reader.messages.slice(0, 2)) old.ack();
    await settle();
    expect([reader.numbers, acks(next)]).toEqual([[1, 2, 1], []]);
    reader.messages[2].ack();
    await settle();
    expect([acks(next), client.stats().inbox]).toEqual([[1], 0]);
  });
});

test('a QoS 1 message with an acknowledged id is new, though it is the same in every byte', async () => {
  const { link, subscription } = await listening();
  const reader = loop(subscription);
  await link.send(message(1));
  await link.send(message(1, { dup: true }));
  expect([reader.numbers, acks(link)]).toEqual([
    [1, 1],
    [1, 1],
  ]);
});

describe('a QoS 1 message that the broker does not resend', () => {
  test('is not taken for an equal one with its id, once a new message has come', async () => {
    const { broker, link, subscription } = await listening(MANUAL);
    const reader = loop(subscription);
    await link.send(message(1));
    const next = await broker.reconnect();
    reader.messages[0].ack();
    await next.send(message(2, { topic: 'b' }), message(1, { dup: true }));
    expect([reader.numbers, acks(next)]).toEqual([[1, 1], []]);
  });

  test('is no longer expected on later links either', async () => {
    const { broker, link, subscription } = await listening(MANUAL);
    const reader = loop(subscription);
    await link.send(message(1));
    const next = await broker.reconnect();
    await next.send(message(2, { topic: 'b', qos: 0 }));
    await (await broker.reconnect()).send(message(1));
    expect(reader.numbers).toEqual([1, 1]);
  });

  test('is reported if it is unread at close(), since it will not come again', async () => {
    const { broker, client, link } = await listening();
    await link.send(message(1));
    await (await broker.reconnect()).send(message(2));
    await client.close();
    expect(dropped(broker)).toEqual([[1, 'closed']]);
  });

  test('is still expected while a slow link has answered nothing', async () => {
    const { broker, link, subscription } = await listening(MANUAL);
    const reader = loop(subscription);
    await link.send(message(1));
    const next = await broker.reconnect();
    await advance(4000);
    await next.send(message(1, { dup: true }));
    expect(reader.numbers).toEqual([1]);
  });
});

test('messages of a lost session that still wait are read, and are not acknowledged', async () => {
  const { broker, link, subscription } = await listening();
  await link.send(...messages(1, 2));
  const next = await broker.reconnect({ sessionPresent: false });
  await next.send(message(3));
  const reader = loop(subscription);
  await settle();
  expect([reader.numbers, acks(next)]).toEqual([range(1, 3), [3]]);
});

describe('the second half of QoS 2', () => {
  const pubrel = (packetId) => ({ type: 'pubrel', packetId });

  test('a PUBLISH that comes again before PUBREL gets PUBREC again, on any link, and is not handed over', async () => {
    const { broker, link, subscription } = await listening({}, { qos: 2 });
    const reader = loop(subscription);
    await link.send(message(1, { qos: 2 }));
    await link.send(message(1, { qos: 2, dup: true }));
    const next = await broker.reconnect();
    await next.send(message(1, { qos: 2 }));
    await next.send(pubrel(1));
    expect([reader.numbers, acks(link), acks(next)]).toEqual([[1], [1, 1], [1]]);
    expect(sent(next, 'pubcomp')).toMatchObject([{ packetId: 1, reasonCode: 0 }]);
  });

  test('a resend is known though the program has overwritten the payload', async () => {
    const { link, subscription } = await listening({}, { qos: 2 });
    const reader = loop(subscription, ({ payload }) => void payload.fill(0));
    await link.send(message(1, { qos: 2 }));
    await link.send(message(1, { qos: 2, dup: true }));
    expect(reader.numbers).toEqual([1]);
  });

  test('after PUBREL the id is free for an equal message', async () => {
    const { link, subscription } = await listening({}, { qos: 2 });
    const reader = loop(subscription);
    await link.send(message(1, { qos: 2 }));
    await link.send(pubrel(1), message(1, { qos: 2 }));
    expect(reader.numbers).toEqual([1, 1]);
  });

  test('PUBREL for an unknown id, a released one or one of a lost session gets PUBCOMP 0x92', async () => {
    const { broker, link, subscription } = await listening({}, { qos: 2 });
    loop(subscription);
    await link.send(...messages(1, 2, { qos: 2 }));
    await link.send(pubrel(9), pubrel(1), pubrel(1));
    const next = await broker.reconnect({ sessionPresent: false });
    await next.send(pubrel(2));
    const answers = [...sent(link, 'pubcomp'), ...sent(next, 'pubcomp')];
    expect(answers.map(({ packetId }) => packetId)).toEqual([9, 1, 1, 2]);
    expect(answers.map(({ reasonCode }) => reasonCode)).toEqual([0x92, 0, 0x92, 0x92]);
  });

  test('PUBCOMP does not wait behind an unfinished message', async () => {
    const { link, subscription } = await listening(MANUAL, { qos: 2 });
    const reader = loop(subscription);
    await link.send(...messages(1, 2, { qos: 2 }));
    reader.messages[0].ack();
    await settle();
    await link.send(pubrel(1));
    expect(link.take().map(({ type }) => type)).toEqual(['pubrec', 'pubcomp']);
  });
});

describe('the order of acknowledgements', () => {
  test('is that of arrival, across QoS levels and subscriptions', async () => {
    const { client, link, subscription } = await listening(MANUAL);
    const other = await subscribed(client, link, 'b');
    const [ours, theirs] = [loop(subscription), loop(other.subscription)];
    await link.send(message(9), message(4, { topic: 'b', qos: 2 }), message(7, { qos: 2 }), message(2, { topic: 'b' }));
    for (const received of [theirs.messages[1], ours.messages[1], theirs.messages[0]]) received.ack();
    await settle();
    expect(acks(link)).toEqual([]);
    ours.messages[0].ack();
    await settle();
    expect(acks(link)).toEqual([9, 4, 7, 2]);
  });

  test('is not held up by a QoS 0 message', async () => {
    const { link, subscription } = await listening(MANUAL);
    const reader = loop(subscription);
    await link.send(message(1, { qos: 0 }), message(2));
    reader.messages[1].ack();
    await settle();
    expect(acks(link)).toEqual([2]);
  });

  test('waits for every subscription that got the message', async () => {
    const first = await listening(MANUAL);
    const { client, link } = first;
    const second = await subscribed(client, link, '#');
    const readers = [loop(first.subscription), loop(second.subscription)];
    await link.send(message(1, { properties: naming(first, second) }));
    readers[0].messages[0].ack();
    readers[0].messages[0].ack();
    await settle();
    expect([acks(link), client.stats().inbox]).toEqual([[], 1]);
    readers[1].messages[0].ack();
    await settle();
    expect([acks(link), client.stats().inbox]).toEqual([[1], 0]);
  });
});

describe('ack modes', () => {
  const readers = {
    'for await': (subscription, keep) => loop(subscription, keep),
    forEach: (subscription, keep) => void subscription.forEach(keep),
    receive: (subscription, keep) => [1, 2].forEach(() => void subscription.receive().then(keep)),
  };

  test.each(Object.keys(readers))("with 'manual', %s finishes nothing by itself", async (name) => {
    const { link, subscription } = await listening(MANUAL);
    const kept = [];
    readers[name](subscription, (received) => kept.push(received));
    await link.send(...messages(1, 2));
    expect([kept.length, acks(link)]).toEqual([2, []]);
    for (const received of kept) received.ack();
    await settle();
    expect(acks(link)).toEqual([1, 2]);
  });

  test.each(Object.keys(readers))("with 'on-arrival', a message is acknowledged before %s reads it", async (name) => {
    const { client, link, subscription } = await listening({ ack: 'on-arrival' });
    await link.send(...messages(1, 2));
    expect([acks(link), client.stats().inbox]).toEqual([[1, 2], 2]);
    const kept = [];
    readers[name](subscription, (received) => kept.push(received.text()));
    await settle();
    expect([kept, acks(link), client.stats().inbox]).toEqual([['1', '2'], [1, 2], 0]);
  });

  test("with 'on-arrival', a message past the inbox's bound is acknowledged only once it has room", async () => {
    const { client, link, subscription } = await listening({ ack: 'on-arrival', inbox: { maxMessages: 2 } });
    void client.publish('keeps the link reading', '');
    await settle();
    await link.send(...messages(1, 4));
    expect(acks(link)).toEqual([1, 2]);
    await subscription.receive();
    await settle();
    expect(acks(link)).toEqual([1, 2, 3]);
  });

  test("with 'auto', ack() finishes a message ahead of its reader", async () => {
    const { link, subscription } = await listening();
    const held = heldHandler();
    const reader = loop(subscription, held.handle);
    await link.send(message(1));
    reader.messages[0].ack();
    await settle();
    expect(acks(link)).toEqual([1]);
    held.open();
    await settle();
    expect(acks(link)).toEqual([1]);
  });

  test("a subscription's own mode goes before the client's, in the client's stream too", async () => {
    const { client, link } = await listening(MANUAL, { ack: 'auto' });
    loop(client);
    await link.send(message(1), message(2, { topic: 'stray' }));
    expect(acks(link)).toEqual([1]);
  });
});

test('in a long burst, the broker hears of acknowledgements before the reader is through', async () => {
  const { link, subscription } = await listening();
  const heard = [];
  loop(subscription, () => void heard.push(acks(link).length));
  await link.send(...messages(1, 300));
  expect([[...new Set(heard)], acks(link)]).toEqual([[0, 128, 256], range(1, 300)]);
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
