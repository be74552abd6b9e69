/** The SUBACK is behind a backlog that an earlier process has left. */
import { describe, expect, test } from '@jest/globals';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../../support/scripted-broker.js';
import { acks, dropped, leftBehind, loop, message, messages, NO_IDENTIFIERS, range } from './support.js';

useVirtualTime();

describe.each([
  ['names its subscriptions', {}],
  ['does not', NO_IDENTIFIERS],
])('with a broker that %s', (_, connack) => {
  /** Three messages on `a` have come, and no answer to the subscription to `filter`. */
  async function restarted(filter = 'a', options = {}) {
    const properties = connack === NO_IDENTIFIERS ? {} : await leftBehind('a');
    const setup = await connected(options, { sessionPresent: true, ...connack });
    const call = track(setup.client.subscribe(filter));
    await setup.link.send(...messages(1, 3, { properties }));
    return { ...setup, call, properties, packet: setup.link.take('subscribe')[0] };
  }

  test('subscribe() resolves after a second, and the backlog is handled and acknowledged', async () => {
    const { link, call, packet } = await restarted();
    await advance(999);
    expect(call.state).toBe('pending');
    await advance(1);
    expect(call.value.filters).toEqual([{ filter: 'a', qos: 1 }]);
    const reader = loop(call.value);
    await settle();
    expect([reader.numbers, acks(link)]).toEqual([range(1, 3), range(1, 3)]);
    await link.send({ type: 'suback', packetId: packet.packetId, reasonCodes: [0] });
    expect(call.value.filters).toEqual([{ filter: 'a', qos: 0 }]);
  });

  test('it resolves when the link ends first, and is sent on the next', async () => {
    const { broker, link, call } = await restarted();
    await link.cut();
    const reader = loop(call.value);
    const next = await broker.accept({ sessionPresent: true, ...connack });
    expect([reader.numbers, next.take('subscribe').length]).toEqual([range(1, 3), 1]);
  });

  test('calls that the program makes in a row wait for that second together', async () => {
    const { client, call } = await restarted('b');
    await advance(1000);
    const later = ['c', 'a'].map((filter) => track(client.subscribe(filter)));
    await advance(1);
    const reader = loop(later[1].value);
    await settle();
    expect([call.state, later[0].state, reader.numbers]).toEqual(['resolved', 'resolved', range(1, 3)]);
  });

  test('a refusal after that ends its readers, once they have had what it holds', async () => {
    const { broker, client, link, call, packet, properties } = await restarted();
    await advance(1000);
    await link.send({ type: 'suback', packetId: packet.packetId, reasonCodes: [0x87] }, message(4, { properties }));
    const reader = loop(call.value);
    await settle();
    expect([reader.numbers, reader.outcome.error]).toMatchObject([range(1, 3), { code: 'rejected', reasonCode: 0x87 }]);
    const rest = loop(client);
    await settle();
    // Without identifiers, what was unread at the refusal may have been meant for another filter too.
    expect([rest.numbers, dropped(broker)]).toEqual([connack === NO_IDENTIFIERS ? range(1, 4) : [4], []]);
  });

  test.each(['before', 'after'])("a refusal reaches the client's own loop, which starts %s it", async (when) => {
    const { client, link, packet } = await restarted();
    await advance(1000);
    const early = when === 'before' ? loop(client) : undefined;
    await link.send({ type: 'suback', packetId: packet.packetId, reasonCodes: [0x87] });
    const reader = early ?? loop(client);
    await settle();
    expect([reader.numbers, reader.outcome.error]).toMatchObject([range(1, 3), { code: 'rejected' }]);
  });

  test('close() warns that the broker has not answered', async () => {
    const { broker, client } = await restarted();
    await advance(1000);
    void client.close();
    await settle();
    expect(broker.warnings).toContainEqual(expect.stringContaining('no answer to its subscription to "a"'));
  });

  test('messages that keep coming ahead of the SUBACK keep the link', async () => {
    const { broker, link, call, properties } = await restarted('a', { ackTimeoutMs: 2000 });
    for (const number of range(4, 28)) {
      await advance(1000);
      await link.send(message(number, { properties }));
    }
    expect([call.state, broker.links.length, link.closed]).toEqual(['resolved', 1, false]);
  });
});

test('with no backlog waiting for a reader, subscribe() waits for its answer across links', async () => {
  const { broker, client, link: first } = await connected();
  const { identifiers } = await subscribed(client, first, 'config');
  await first.send(message(1, { topic: 'config', retain: true, properties: identifiers }));
  const call = track(client.subscribe('a'));
  await advance(3000);
  const link = await broker.reconnect();
  await advance(3000);
  const asked = link.take('subscribe').find(({ filters }) => filters[0].filter === 'a');
  await link.send({ type: 'suback', packetId: asked.packetId, reasonCodes: [0x87] });
  expect(call.error).toMatchObject({ code: 'rejected' });
});

test("a subscription that resolves and is refused as a link ends tells its own reader, and not the client's", async () => {
  const properties = await leftBehind('a');
  const { broker, client, link } = await connected({ queue: { poisonAfter: 1 } }, { sessionPresent: true });
  const rest = [loop(client), loop(client)];
  const reader = track(client.subscribe('a').then((subscription) => subscription.forEach(() => {})));
  let closes = 0;
  const hangUpOnSubscribe = (packet, from) => {
    if (packet.type !== 'subscribe') return;
    if (++closes === 3) from.write(message(1, { properties }));
    void from.hangUp();
  };
  broker.onLink = (next) => (next.onPacket = hangUpOnSubscribe);
  await settle();
  await link.hangUp();
  for (let links = 0; links < 3; links++) await broker.accept({ sessionPresent: true });
  await advance(900);
  expect([reader.error?.code, ...rest.map(({ outcome }) => outcome.state)]).toEqual(['poison', 'pending', 'pending']);
});
