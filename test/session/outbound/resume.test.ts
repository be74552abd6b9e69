import { describe, expect, jest, test } from '@jest/globals';
import { levelStore } from '../../../src/store/index.js';
import { acknowledgeRest, publishAll, range, states, texts, types } from '../../connection/script.js';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../../support/scripted-broker.js';
import { fillableDatabase, LARGE } from './support.js';

useVirtualTime();

const outline = (packets) => packets.map(({ type, packetId, dup }) => [type, packetId, dup]);

/** Four messages in flight, of which the first and third have had their PUBREC. */
async function midway(options) {
  const { broker, client, link } = await connected(options);
  const calls = [2, 1, 2, 2].map((qos, index) => track(client.publish('t', `${index}`, { qos })));
  await settle();
  const sent = link.take();
  await link.acknowledge(sent[0], sent[2]);
  const ids = sent.map(({ packetId }) => packetId);
  const replay = ids.map((id, index) => (index % 2 === 0 ? ['pubrel', id, undefined] : ['publish', id, true]));
  return { broker, client, link, calls, ids, replay };
}

describe('a resumed session', () => {
  test('gets the unfinished PUBLISH and PUBREL packets first, with their ids and in their order', async () => {
    const { broker, client, link, calls, replay } = await midway();
    await link.cut();
    track(client.subscribe('in'));
    await publishAll(client, ['new']);
    const next = await broker.accept({ sessionPresent: true });

    const sent = next.packets.slice(1);
    expect(outline(sent.slice(0, 4))).toEqual(replay);
    expect(sent.slice(4)).toMatchObject([{ type: 'subscribe' }, { text: 'new', dup: false }]);
    await acknowledgeRest(next);
    expect(states(calls)).toEqual(Array(4).fill('resolved'));
    expect(broker.heard('sessionLost')).toEqual([]);
  });

  test('gets them inside its new, smaller window', async () => {
    const { broker, client, replay } = await midway();
    await publishAll(client, ['new']);
    const next = await broker.reconnect({ receiveMaximum: 2 });
    const sent = next.take();
    expect(outline(sent)).toEqual(replay.slice(0, 2));
    await next.acknowledge(sent[1]);
    expect(outline(next.take())).toEqual([replay[2]]);
    await next.acknowledge(sent[0]);
    expect(outline(next.take())).toEqual([replay[3]]);
  });

  test('gets the same again after a cut in the middle of the replay', async () => {
    const { broker, replay } = await midway();
    const second = await broker.reconnect({ receiveMaximum: 2 });
    await second.acknowledge(second.take()[0]);
    expect(outline((await broker.reconnect()).take())).toEqual(replay.slice(1));
  });

  test('gets PUBREL packets in the order in which the PUBREC packets came, on a live link', async () => {
    const { client, link } = await connected();
    await publishAll(client, range(3), { qos: 2 });
    const sent = link.take().reverse();
    await link.acknowledge(...sent);
    expect(link.take()).toMatchObject(sent.map(({ packetId }) => ({ type: 'pubrel', packetId })));
  });

  test('may answer a message that has not been resent yet, which then is not', async () => {
    const { broker, client, link } = await connected();
    const calls = await publishAll(client, range(3));
    const sent = link.take();
    const next = await broker.reconnect({ receiveMaximum: 1 });
    await next.acknowledge(sent[1]);
    expect(states(calls)).toEqual(['pending', 'resolved', 'pending']);
    expect(texts(await acknowledgeRest(next))).toEqual(['0', '2']);
  });

  test('gets the QoS 0 messages that the old socket never took, in their place, and no others again', async () => {
    const { broker, client, link } = await connected();
    link.stall();
    await publishAll(client, ['taken'], { qos: 0 });
    const large = track(client.publish('large', new Uint8Array(300_000), { qos: 0 }));
    await publishAll(client, ['after']);
    expect(large.state).toBe('pending');
    const sent = await acknowledgeRest(await broker.reconnect());
    expect(sent).toMatchObject([{ topic: 'large' }, { text: 'after', dup: false }]);
    expect(large.state).toBe('resolved');
  });
});

describe('a lost session', () => {
  test('is announced, and gets every unfinished message as new, in order', async () => {
    const { broker, client, link, calls } = await midway();
    await link.cut();
    await publishAll(client, ['new']);
    const next = await broker.accept({ sessionPresent: false });

    expect(broker.events.slice(-2).map(({ name }) => name)).toEqual(['connected', 'sessionLost']);
    expect(states(calls)).toEqual(Array(4).fill('pending'));
    expect(next.packets.slice(1)).toMatchObject(['0', '1', '2', '3', 'new'].map((text) => ({ text, dup: false })));
    await acknowledgeRest(next);
    expect(client.stats()).toMatchObject({ queued: 0, published: 5 });
  });

  test('is warned of only if the client has subscriptions, since a publisher has missed nothing', async () => {
    const { broker, client } = await connected();
    const warnings = () => broker.warnings.filter((text) => text.includes('no session'));
    await subscribed(client, await broker.reconnect({ sessionPresent: false }), 'in');
    expect([broker.heard('sessionLost').length, warnings().length]).toEqual([1, 0]);
    await broker.reconnect({ sessionPresent: false });
    expect([broker.heard('sessionLost').length, warnings().length]).toEqual([2, 1]);
  });

  test('is not announced on the first connection', async () => {
    const { broker } = await connected({}, { sessionPresent: false });
    expect(broker.heard('sessionLost')).toEqual([]);
    expect(broker.warnings).toEqual([]);
  });

  test('gets its subscriptions back before any message', async () => {
    const { broker, client, link } = await connected();
    await subscribed(client, link, 'in');
    await publishAll(client, ['a']);
    expect(types((await broker.reconnect({ sessionPresent: false })).take())).toEqual(['subscribe', 'publish']);
  });

  test('has its QoS 2 ids released when their broker is met again', async () => {
    const { broker, client, ids } = await midway({ brokers: ['mqtt://a', 'mqtt://b'] });
    const other = await broker.reconnect({ sessionPresent: false });
    await acknowledgeRest(other);
    expect(other.host).toBe('b');
    expect(other.packets.filter(({ packetId }) => ids.includes(packetId))).toEqual([]);

    broker.down.add('b');
    await other.cut();
    await publishAll(client, ['new'], { qos: 2 });
    const back = await broker.accept({ sessionPresent: true });
    const releases = [ids[0], ids[2], ids[3]].map((packetId) => ({ type: 'pubrel', packetId }));
    expect(back.host).toBe('a');
    expect(back.packets.slice(1)).toMatchObject([...releases, { text: 'new' }]);

    await acknowledgeRest(back);
    client.reconnect();
    expect((await broker.accept({ sessionPresent: true })).take()).toEqual([]);
  });

  test('keeps those ids out of use until then, however many messages follow', async () => {
    const { broker, client, ids } = await midway({ brokers: ['mqtt://a', 'mqtt://b'] });
    const other = await broker.reconnect({ sessionPresent: false, receiveMaximum: 5000 });
    for (let index = 0; index < 66_000; index++) void client.publish('t', '');
    const used = new Set((await acknowledgeRest(other)).map(({ packetId }) => packetId));
    expect(ids.map((id) => used.has(id))).toEqual([false, true, false, false]);
  });
});

describe("a predecessor's session", () => {
  test('is accepted by a client that has no state of its own', async () => {
    const { broker, client } = await connected({}, { sessionPresent: true });
    expect(client.connection.sessionPresent).toBe(true);
    expect(broker.warnings).toEqual([]);
  });

  test.each([1, 2])('that holds the id of a first send at QoS %i has it sent under another', async (qos) => {
    jest.spyOn(Math, 'random').mockReturnValueOnce(0.1).mockReturnValue(0.6);
    const { client, link } = await connected({}, { sessionPresent: true });
    const [call] = await publishAll(client, ['a'], { qos });
    const [{ packetId }] = link.take();
    await link.send({ type: qos === 1 ? 'puback' : 'pubrec', packetId, reasonCode: 0x91 });

    const again = await acknowledgeRest(link);
    expect(again).toMatchObject([{ text: 'a', dup: false }]);
    expect(again[0].packetId).not.toBe(packetId);
    expect(call.value).toEqual({ reasonCode: 0 });
  });

  test('that holds the id of a resent QoS 2 message has that message already', async () => {
    const { broker, client } = await connected();
    const [call] = await publishAll(client, ['a'], { qos: 2 });
    const next = await broker.reconnect();
    const [{ packetId }] = next.take();
    await next.send({ type: 'pubrec', packetId, reasonCode: 0x91 });
    const releases = next.take();
    expect(releases).toMatchObject([{ type: 'pubrel', packetId }]);
    await next.acknowledge(...releases);
    expect(call.value).toEqual({ reasonCode: 0 });
  });

  test('that holds the id of a message sent as new after a lost session does not have it', async () => {
    const { broker, client } = await connected();
    await publishAll(client, ['a'], { qos: 2 });
    await broker.reconnect();
    const next = await broker.reconnect({ sessionPresent: false });
    await next.send({ type: 'pubrec', packetId: next.take()[0].packetId, reasonCode: 0x91 });
    expect(next.take()).toMatchObject([{ text: 'a', dup: false }]);
  });

  test('that claims to hold every id makes the message fail, not loop', async () => {
    const { client, link } = await connected();
    link.onPacket = ({ type, packetId }) => {
      if (type === 'publish') link.write({ type: 'puback', packetId, reasonCode: 0x91 });
    };
    await expect(client.publish('t', '')).rejects.toMatchObject({ code: 'rejected', reasonCode: 0x91 });
    expect(link.take('publish')).toHaveLength(10);
  });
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
