import { expect, test } from '@jest/globals';
import { acks, dropped, listening, loop, message, naming, range, sent } from '../session/inbound/support.js';
import {
  advance,
  connected,
  ScriptedBroker,
  settle,
  subscribed,
  track,
  useVirtualTime,
  usualAnswer,
} from '../support/scripted-broker.js';
import { serve, until } from './serve.js';

useVirtualTime();

/** Each acknowledgement releases a whole new window, and a resumed session gets all that is in flight at once. */
function floodWith(broker, backlog) {
  const flood = { inflight: new Set(), mostInflight: 0 };
  let released = 0;
  let window;
  const release = (link) => {
    const numbers = range(released + 1, Math.min(released + window, backlog));
    released += numbers.length;
    for (const number of numbers) flood.inflight.add(number);
    flood.mostInflight = Math.max(flood.mostInflight, flood.inflight.size);
    if (numbers.length > 0) link.write(...numbers.map((number) => message(number)));
  };
  serve(broker, {}, (packet, link) => {
    if (packet.type === 'connect') {
      window = packet.properties.receiveMaximum;
      link.write(
        { type: 'connack', sessionPresent: true },
        ...[...flood.inflight].map((n) => message(n, { dup: true })),
      );
      release(link);
    } else if (packet.type === 'puback') {
      flood.inflight.delete(packet.packetId);
      release(link);
    } else if (usualAnswer(packet)) {
      link.write(usualAnswer(packet));
    }
    return true;
  });
  return flood;
}

test('a worker that awaits a publish for each message works off a flooding backlog in order, inside its bound', async () => {
  const broker = new ScriptedBroker();
  const flood = floodWith(broker, 600);
  const client = broker.client({ inbox: { maxMessages: 100 }, receiveMaximum: 16 });
  let mostHeld = 0;
  const worker = loop(await client.subscribe('a'), async (received) => {
    await client.publish('done', received.payload);
    mostHeld = Math.max(mostHeld, client.stats().inbox);
  });
  await until(() => worker.numbers.length >= 600 && flood.inflight.size === 0);

  expect(worker.numbers).toEqual(range(1, 600));
  expect(flood.mostInflight).toBeGreaterThan(500);
  expect(mostHeld).toBe(116);
  expect([dropped(broker), broker.warnings]).toEqual([[], [expect.stringContaining('a second client')]]);
  expect(broker.heard('reconnecting').filter(({ delayMs }) => delayMs > 0)).toEqual([]);
});

test('a flood that comes again all at once after a cut is handled once each', async () => {
  const broker = new ScriptedBroker();
  const flood = floodWith(broker, 2000);
  const client = broker.client();
  const worker = loop(await client.subscribe('a'), async (received) => {
    if (received.text() !== '200') return;
    await settle();
    await broker.link.cut();
  });
  await until(() => worker.numbers.length >= 2000 && flood.inflight.size === 0);
  expect([worker.numbers, broker.links.length]).toEqual([range(1, 2000), 2]);
});

test('takeovers, which come with no DISCONNECT, are met with backoff and a hint at the client id', async () => {
  const { broker } = await connected();
  for (let takeovers = 0; takeovers < 4; takeovers++) {
    await broker.link.hangUp();
    await broker.accept({ sessionPresent: true });
  }
  expect(broker.heard('disconnected')).toMatchObject(Array(4).fill({ code: 'connection-lost' }));
  expect(broker.heard('reconnecting').at(-1).delayMs).toBeGreaterThanOrEqual(2000);
  expect(broker.warnings.at(-1)).toContain('same clientId');
});

test('overlapping filters get one copy each, and no subscription sees two', async () => {
  const narrow = await listening();
  const { client, link } = narrow;
  const wide = await subscribed(client, link, '#');
  const readers = [loop(narrow.subscription), loop(wide.subscription)];
  await link.send(message(1, { properties: naming(wide) }), message(1, { packetId: 2, properties: naming(narrow) }));
  expect([readers[0].numbers, readers[1].numbers, acks(link)]).toEqual([[1], [1], [1, 2]]);
});

test('ten topic aliases serve thirty topics, and each message stands for the right one', async () => {
  const { client, link } = await connected({}, { topicAliasMaximum: 10 });
  link.acknowledgeAll();
  const topics = range(0, 1499).map((number) => `sensors/${number % 30}`);
  await Promise.all(topics.map((topic) => client.publish(topic, '')));

  const aliases = new Map();
  const understood = sent(link, 'publish').map(({ topic, properties: { topicAlias } }) => {
    if (topic !== '' && topicAlias !== undefined) aliases.set(topicAlias, topic);
    return topic || aliases.get(topicAlias);
  });
  expect([understood, [...aliases.keys()]]).toEqual([topics, range(1, 10)]);
});

test('PUBREC 0x97 over quota fails that message alone, with no PUBREL and no resend', async () => {
  const { broker, client, link } = await connected({}, { receiveMaximum: 1 });
  const calls = ['over', 'fine'].map((payload) => track(client.publish('a', payload, { qos: 2 })));
  await settle();
  link.acknowledgeAll();
  await link.send({ type: 'pubrec', packetId: link.take()[0].packetId, reasonCode: 0x97 });
  expect(calls).toMatchObject([{ error: { code: 'rejected', reasonCode: 0x97 } }, { state: 'resolved' }]);
  expect(link.take()).toMatchObject([{ type: 'publish', text: 'fine' }, { type: 'pubrel' }]);
  expect((await broker.reconnect()).take()).toEqual([]);
});

test.each(['a/#/b', 'a+', '', '$share/g', '$share/+/a'])(
  'the invalid filter %j never gets to close the link',
  async (filter) => {
    const { client, link } = await connected();
    await expect(client.subscribe(filter)).rejects.toMatchObject({ code: 'invalid-argument' });
    await expect(client.unsubscribe(filter)).rejects.toMatchObject({ code: 'invalid-argument' });
    await advance(0);
    expect(link.take()).toEqual([]);
  },
);

test('a filter that only the broker finds invalid, and closes the link for, is given up alone', async () => {
  const broker = new ScriptedBroker();
  const tooDeep = 'a/'.repeat(300);
  serve(
    broker,
    {},
    ({ type, filters }, link) => type === 'subscribe' && filters[0].filter === tooDeep && link.hangUp(),
  );
  const client = broker.client();
  const calls = [client.subscribe('before'), client.subscribe(tooDeep), client.subscribe('after')].map(track);
  await until(() => calls.every(({ state }) => state !== 'pending'));
  expect(calls.map(({ state, error }) => error?.code ?? state)).toEqual(['resolved', 'poison', 'resolved']);
});
