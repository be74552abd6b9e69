import { describe, expect, test } from '@jest/globals';
import { sendSubscribe } from '../../src/index.js';
import { acks, dropped, loop, message, naming } from '../session/inbound/support.js';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const named = (...subscriptionIdentifiers) => ({ properties: { subscriptionIdentifiers } });

async function verbatim(connack) {
  const setup = await connected({ verbatim: true }, connack);
  return { ...setup, reader: loop(setup.client) };
}

async function sent(client, link, filter, options) {
  const call = sendSubscribe(client, filter, options);
  await settle();
  const [packet] = link.take('subscribe');
  await link.acknowledge(packet);
  return { packet, qos: await call };
}

describe('the own stream of a verbatim client', () => {
  test('gets each copy for overlapping filters, with its identifiers', async () => {
    const { client, link, reader } = await verbatim();
    await sent(client, link, 'a', { identifier: 1 });
    await sent(client, link, '+', { identifier: 2 });
    await link.send(message(1, named(1)), message(1, { ...named(2), packetId: 2 }), message(3));
    expect(reader.messages.map((one) => one.subscriptionIdentifiers)).toEqual([[1], [2], []]);
    expect(acks(link)).toEqual([1, 2, 3]);
  });

  test('gets each replay, and what follows an unsubscribe()', async () => {
    const { broker, client, link, reader } = await verbatim();
    const { identifiers: properties } = await subscribed(client, link, 'a');
    const replay = message(1, { retain: true, qos: 0, properties });
    await link.send(replay, replay);
    void client.unsubscribe('a');
    await link.send(message(2, { properties }));
    expect([reader.numbers, dropped(broker)]).toEqual([[1, 1, 2], []]);
  });

  test('keeps the order of arrival while a SUBACK is due, whatever a message names', async () => {
    const { client, link, reader } = await verbatim({ sessionPresent: true });
    track(sendSubscribe(client, 'a'));
    await link.send(message(1, named(77)), message(2), message(3, { topic: 'b' }));
    expect([reader.numbers, acks(link)]).toEqual(Array(2).fill([1, 2, 3]));
  });

  test('shares a message with a subscription that is read, and both must acknowledge it', async () => {
    const { client, link, reader } = await verbatim();
    const made = await subscribed(client, link, 'a', { ack: 'manual' });
    const own = loop(made.subscription);
    await link.send(message(1, { properties: naming(made) }));
    expect([reader.numbers, own.numbers, acks(link)]).toEqual([[1], [1], []]);
    own.messages[0].ack();
    await settle();
    expect(acks(link)).toEqual([1]);
  });
});

describe('sendSubscribe()', () => {
  test('sends no identifier but the given one, and a second call replaces the options', async () => {
    const { client, link } = await verbatim();
    const first = await sent(client, link, 'a', { qos: 2, identifier: 9 });
    const second = await sent(client, link, 'a', { qos: 0, noLocal: true });
    expect([first, second].map(({ packet }) => packet.properties.subscriptionIdentifiers)).toEqual([[9], undefined]);
    expect([first.qos, second.qos, second.packet.filters[0].noLocal]).toEqual([2, 0, true]);
    expect(link.packets.map(({ type }) => type)).toEqual(['connect', 'subscribe', 'subscribe']);
  });

  test('is sent again until it is answered, and not after that', async () => {
    const { broker, client, link } = await verbatim();
    await sent(client, link, 'answered');
    const call = track(sendSubscribe(client, 'unanswered'));
    const next = await broker.reconnect({ sessionPresent: false });
    const packets = next.take();
    await next.send({ type: 'suback', packetId: packets[0].packetId, reasonCodes: [0] });
    expect([packets.map(({ filters }) => filters[0].filter), call.value]).toEqual([['unanswered'], 0]);
  });

  test('keeps its place among the calls of one tick', async () => {
    const { client, link } = await verbatim();
    for (const call of [client.publish('a', ''), sendSubscribe(client, 'a'), client.unsubscribe('a')]) track(call);
    await settle();
    expect(link.take().map(({ type }) => type)).toEqual(['publish', 'subscribe', 'unsubscribe']);
  });

  test('leaves a subscription to the same filter its identifier and its QoS', async () => {
    const { client, link } = await verbatim();
    const { identifiers } = await subscribed(client, link, 'a');
    const { packet } = await sent(client, link, 'a', { qos: 0, identifier: 9 });
    expect(packet).toMatchObject({ properties: identifiers, filters: [{ qos: 1 }] });
  });

  test('rejects when it is refused, misused or closed', async () => {
    const { client, link } = await verbatim();
    const refused = track(sendSubscribe(client, 'a'));
    await settle();
    await link.send({ type: 'suback', packetId: link.take()[0].packetId, reasonCodes: [0x87] });
    expect(refused.error).toMatchObject({ code: 'rejected', reasonCode: 0x87 });
    await expect(sendSubscribe(client, 'a', { identifier: 0 })).rejects.toThrow('identifier must be');
    await expect(sendSubscribe((await connected()).client, 'a')).rejects.toThrow('verbatim: true');
    const pending = track(sendSubscribe(client, 'a'));
    await client.close();
    await expect(sendSubscribe(client, 'a')).rejects.toMatchObject({ code: 'closed' });
    expect(pending.error.code).toBe('closed');
  });
});

test('sendSubscribe() waits for the answer behind a backlog that nobody reads, and rejects with a refusal', async () => {
  const { client, link } = await connected({ verbatim: true }, { sessionPresent: true });
  const call = track(sendSubscribe(client, 'a'));
  await link.send(message(1));
  await advance(3000);
  await link.send({ type: 'suback', packetId: link.take('subscribe')[0].packetId, reasonCodes: [0x87] });
  const reader = loop(client);
  await link.send(message(2));
  expect([call.error?.code, reader.numbers]).toEqual(['rejected', [1, 2]]);
});
