/** A broker whose quota is spent: one that says so, and one that only hangs up. */
import { expect, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../../src/store/index.js';
import { runUntil, seedRandom } from '../../connection/script.js';
import { advance, ScriptedBroker, useVirtualTime, usualAnswer } from '../../support/scripted-broker.js';
import { describeEachQueue, enqueueAll, flushed, judging, losses, named } from './support.js';

useVirtualTime();

const MINUTE_MS = 60_000;

/** Hangs up without a word on a message whose text starts with `bad`, and on every message while `isSpent` is set. */
function hub(options, isSpent = false) {
  seedRandom(1);
  const broker = Object.assign(new ScriptedBroker(), { isSpent, taken: new Set() });
  broker.onLink = (link) => {
    let isDeaf = false;
    const later = (answer) => setTimeout(() => link.write(answer), 10);
    link.answersPings = false;
    link.onPacket = (packet) => {
      if (isDeaf) return;
      isDeaf = packet.type === 'publish' && (broker.isSpent || packet.text.startsWith('bad'));
      if (isDeaf) return void setTimeout(() => link.hangUp(), 10);
      if (packet.type === 'connect') later({ type: 'connack', sessionPresent: true });
      if (packet.type === 'pingreq') later({ type: 'pingresp' });
      if (packet.type === 'publish') broker.taken.add(packet.text);
      if (usualAnswer(packet)) later(usualAnswer(packet));
    };
  };
  return { broker, client: broker.client(options) };
}

describeEachQueue('a broker that hangs up on every message', (kept) => {
  test.each([
    ['one topic', ['t'], 4],
    ['several topics', ['t', 'u', 'v'], 5],
  ])('costs no message of %s, and gets them all when it takes them again', async (_, topics, protocolVersion) => {
    const { broker, client } = hub({ ...kept(), protocolVersion }, true);
    await enqueueAll(client, topics, 20);

    await advance(10 * MINUTE_MS);
    expect([losses(broker), client.stats().queued]).toEqual([[], 20 * topics.length]);
    broker.isSpent = false;
    await flushed(client);

    expect(broker.taken).toEqual(new Set(topics.flatMap((topic) => named(topic, 0, 20))));
    expect(losses(broker)).toEqual([]);
  });

  test('costs no message of a topic that once had real poison', async () => {
    const { broker, client } = hub(kept());
    await Promise.all([client.enqueue('t', 'bad'), client.enqueue('u', 'good'), advance(10)]);
    await flushed(client);

    broker.isSpent = true;
    await enqueueAll(client, ['t'], 5);
    await advance(10 * MINUTE_MS);

    expect([losses(broker), client.stats().queued]).toEqual([['bad poison'], 5]);
  });
});

describeEachQueue('an enqueued message for which the broker hangs up', (kept) => {
  test('is held while it is alone, and is deleted once the broker has taken another', async () => {
    const { broker, client } = hub(kept());
    await enqueueAll(client, ['before'], 1);
    await flushed(client);
    await enqueueAll(client, ['bad'], 1);

    await advance(2 * MINUTE_MS);
    expect([losses(broker), client.stats().held]).toEqual([[], 1]);
    await enqueueAll(client, ['after'], 1);
    await flushed(client);

    expect([losses(broker), [...broker.taken]]).toEqual([['bad0 poison'], ['before0', 'after0']]);
  });

  test('does not keep back the good messages of its own topic for ever', async () => {
    const { broker, client } = hub(kept());

    await Promise.all([...['bad', 'one', 'two'].map((text) => client.enqueue('t', text)), advance(10)]);
    await flushed(client);

    expect([losses(broker), [...broker.taken]]).toEqual([['bad poison'], ['one', 'two']]);
  });
});

test('what a broker hung up on is all there for the next process', async () => {
  const db = new MemoryLevel();
  const first = hub({ store: levelStore(db) }, true);
  await enqueueAll(first.client, ['t'], 20);
  await advance(2 * MINUTE_MS);
  await Promise.all([first.client.close({ timeoutMs: 0 }), advance(1000)]);

  const { broker, client } = hub({ store: levelStore(db) });
  await flushed(client);

  expect(broker.taken).toEqual(new Set(named('t', 0, 20)));
});

test.each([
  ['on one link', () => {}],
  ['with a reconnect between them', (broker) => broker.link.cut()],
])('each spell of "not now" draws one warning, %s', async (_, between) => {
  let isSpent;
  const broker = judging(() => (isSpent ? 0x97 : 0));
  const client = broker.client();
  const warnings = () => broker.logs.filter(({ level, fields }) => level === 'warn' && fields.reasonCode === 0x97);
  const counts = [];

  for (let spell = 0; spell < 3; spell++) {
    isSpent = true;
    await enqueueAll(client, ['t'], 20);
    await advance(5000);
    counts.push(warnings().length);
    isSpent = false;
    await enqueueAll(client, ['t'], 200);
    await flushed(client);
    await between(broker);
    await advance(2 * MINUTE_MS);
    await runUntil(() => client.state === 'connected');
  }

  expect([counts, losses(broker)]).toEqual([[1, 2, 3], []]);
});

test('a bare close after closes for a quota is no proof either', async () => {
  let closes = 0;
  const broker = judging((_, link) => {
    if (link.isOver) return 0x97;
    link.isOver = true;
    if (++closes > 12 && closes % 3 === 0) link.socket.destroy();
    else link.write({ type: 'disconnect', reasonCode: 0x97 });
    return 0x97;
  });
  const client = broker.client();
  await enqueueAll(client, ['a', 'b', 'c'], 1);

  await advance(20 * MINUTE_MS);

  expect([losses(broker), client.stats().queued]).toEqual([[], 3]);
});

test('a topic that stays refused lets others pass, though an urgent message of it comes in between', async () => {
  const broker = judging(({ topic }) => topic === 'full' && 0x97);
  const client = broker.client();
  await client.enqueue('full', 'ordinary');
  await advance(500);
  await client.enqueue('full', 'urgent', { urgent: true });
  await enqueueAll(client, ['b'], 5);

  await advance(10_000);

  expect([broker.taken, client.stats().held]).toEqual([named('b', 0, 5), 2]);
});

test('a topic that stays refused lets others pass, though no link lasts long', async () => {
  const broker = judging(({ topic }) => topic === 'full' && 0x97, { connack: () => ({ receiveMaximum: 20 }) });
  const client = broker.client();
  client.on('connected', () => setTimeout((link) => link.socket.destroy(), 1500, broker.link));
  await enqueueAll(client, ['full'], 100);
  await enqueueAll(client, ['b'], 5);

  await advance(MINUTE_MS);

  expect(broker.taken).toEqual(named('b', 0, 5));
});
