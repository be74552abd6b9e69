import { expect, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../../src/store/index.js';
import { runUntil } from '../../connection/script.js';
import { describeEachQueue, fillableDatabase, losses, named, on } from '../../session/outbound/support.js';
import { advance, useVirtualTime } from '../../support/scripted-broker.js';
import { logged, sides } from './support.js';

useVirtualTime();

const mixed = (count) => named('a', 0, count).flatMap((text) => [text, text.replace('a', 'b')]);

describeEachQueue('a bridge', (kept) => {
  test('keeps the order, the QoS, the retain flag and the properties, and renames or leaves out', async () => {
    const { near, far, start } = await sides({ to: kept() });
    await start({ topic: (name) => (name === 'skip' ? undefined : `site/${name}`) });
    const properties = {
      contentType: 'text/plain',
      payloadFormatIndicator: true,
      responseTopic: 'replies',
      correlationData: Buffer.from('7'),
      userProperties: [
        ['k', '1'],
        ['j', '2'],
        ['k', '3'],
      ],
    };
    await near.deliver([
      { topic: 'a', payload: 'one', qos: 2, retain: true, properties },
      { topic: 'skip', payload: 'two' },
      { topic: 'b', payload: 'three', qos: 0 },
      { topic: 'a', payload: '', retain: true },
    ]);
    await advance(200);
    expect(near.subscribes).toMatchObject([{ filter: '#', qos: 2, noLocal: true, retainAsPublished: true }]);
    expect(far.seen).toMatchObject([
      { topic: 'site/a', text: 'one', qos: 2, retain: true, properties },
      { topic: 'site/b', text: 'three', qos: 0, retain: false },
      { topic: 'site/a', text: '', qos: 1, retain: true },
    ]);
    expect([near.acknowledged, logged(near), logged(far)]).toEqual([['one', 'two', ''], [], []]);
  });

  test('goes without what the far broker lacks, and without a false claim of UTF-8', async () => {
    const { near, far, start } = await sides({ to: kept(), connack: { maximumQoS: 1, retainAvailable: false } });
    await start();
    const properties = { payloadFormatIndicator: true };
    await near.deliver([{ topic: 'a', payload: Buffer.of(0xff), qos: 2, retain: true, properties }]);
    await advance(200);
    expect(far.seen).toMatchObject([{ qos: 1, retain: false, payload: Buffer.of(0xff) }]);
    expect(far.seen[0].properties.payloadFormatIndicator).toBeFalsy();
  });

  test('passes on the time that is left, and reports once a message that has none', async () => {
    const { near, far, start, cutFar, healFar } = await sides({ to: kept() });
    await start();
    await cutFar();
    const expiring = (payload, messageExpiryInterval) => ({
      topic: 'a',
      payload,
      properties: { messageExpiryInterval },
    });
    await near.deliver([expiring('brief', 5), expiring('lasting', 100)]);
    await advance(40_000);
    await healFar();
    await advance(200);
    expect(far.seen).toMatchObject([{ text: 'lasting', properties: { messageExpiryInterval: 60 } }]);
    expect([losses(far), losses(near), near.acknowledged]).toEqual([['brief expired'], [], ['brief', 'lasting']]);
  });

  test('reports a message that is too large, and goes on', async () => {
    const { near, far, start } = await sides({ to: kept(), connack: { maximumPacketSize: 100 } });
    await start();
    const large = 'a'.repeat(200);
    await near.deliver(['a0', large, 'a1']);
    await advance(200);
    expect([far.taken, losses(far)]).toEqual([['a0', 'a1'], [`${large} too-large`]]);
    expect(near.acknowledged).toEqual(['a0', large, 'a1']);
  });

  test('holds a refused topic while another flows, and then carries it in order', async () => {
    const judge = ({ topic }) => topic === 'a' && 0x87;
    const { near, far, start } = await sides({ to: kept(), judge, connack: { receiveMaximum: 20 } });
    await start();
    await near.deliver(mixed(300));
    await advance(120_000);
    expect(far.taken).toEqual(named('b', 0, 300));
    expect(far.seen.length).toBeLessThan(400);

    far.judge = () => 0;
    await advance(31_000);
    expect([on('a', far.taken), near.acknowledged, losses(far)]).toEqual([named('a', 0, 300), mixed(300), []]);
  });

  test.each(['wait', 'reject'])(
    'loses nothing to a full queue with whenFull %s, where a small message would fit',
    async (whenFull) => {
      const { near, far, start, cutFar, healFar } = await sides({
        to: { ...kept(), queue: { maxBytes: 300, whenFull } },
      });
      await start();
      await cutFar();
      const texts = mixed(60).map((text, index) => text.padEnd(index % 3 === 0 ? 120 : 0));
      await near.deliver(texts);
      await advance(20_000);
      expect(near.acknowledged.length).toBeLessThan(10);
      await healFar();
      await runUntil(() => far.taken.length >= texts.length && near.acknowledged.length === texts.length);
      for (const topic of ['a', 'b']) expect(on(topic, far.taken)).toEqual(on(topic, texts));
      expect(losses(far)).toEqual([]);
    },
  );
});

test('without a store, a message is acknowledged only once the far broker has it, and many are under way at once', async () => {
  const { near, far, start } = await sides({ connack: { receiveMaximum: 20 } });
  await start();
  await near.deliver(named('a', 0, 100));
  expect([far.taken, near.acknowledged]).toEqual([named('a', 0, 20), []]);
  await advance(55);
  expect(near.acknowledged).toEqual(named('a', 0, 100));
});

test('a topic starts with 20 messages under way and gathers pace, and no other topic overtakes it', async () => {
  const { near, far, start } = await sides();
  await start();
  const texts = [...named('a', 0, 600), ...mixed(10)];
  await near.deliver(texts);
  expect(far.taken).toEqual(named('a', 0, 20));
  await advance(65);
  expect(far.taken).toEqual(texts);
});

test('QoS 2 goes as QoS 1 once an MQTT 3.1.1 broker has hung up over it', async () => {
  const judge = ({ qos }, link) => qos === 2 && (void link.hangUp(), 0x80);
  const { near, far, start } = await sides({ to: { protocolVersion: 4 }, judge });
  await start();
  await near.deliver(named('a', 0, 2).map((payload) => ({ topic: 'a', payload, qos: 2 })));
  await runUntil(() => near.acknowledged.length === 2);
  expect([far.taken, losses(far)]).toEqual([['a0', 'a1'], []]);
});

test('with a store, a message is acknowledged once it is on disk, and waits while the disk is full', async () => {
  const database = fillableDatabase();
  const { near, far, start, cutFar, healFar } = await sides({ to: { store: levelStore(database) } });
  await start();
  await cutFar();
  await near.deliver(['a0']);
  await advance(100);
  database.isFull = true;
  await near.deliver(['a1', 'a2']);
  await advance(5_000);
  expect(near.acknowledged).toEqual(['a0']);
  expect(logged(near)[0]).toMatch(/cannot pass it on.*Messages wait at the source broker/);

  database.isFull = false;
  await advance(30_000);
  expect(near.acknowledged).toEqual(named('a', 0, 3));
  await healFar();
  await advance(200);
  expect(far.taken).toEqual(named('a', 0, 3));
});

test("without a store, 'drop-oldest' drops nothing of a bridge's", async () => {
  const { near, far, start } = await sides({ to: { queue: { maxMessages: 5, whenFull: 'drop-oldest' } } });
  await start();
  await near.deliver(mixed(100));
  await runUntil(() => near.acknowledged.length === 200);
  for (const topic of ['a', 'b']) expect(on(topic, far.taken)).toEqual(named(topic, 0, 100));
});

test('the log says what a refusal does to the other topics, and never advises ack()', async () => {
  const { near, start } = await sides({ judge: ({ topic }) => topic === 'a' && 0x87 });
  await start();
  await near.deliver(['b0', 'a0', 'b1']);
  await advance(50_000);
  expect(near.acknowledged).toEqual(['b0']);
  expect(logged(near)).toEqual([expect.stringMatching(/on "a".*not authorized.*stop on every topic\. A store/i)]);
});

test.each([
  ['the other broker is not connected', () => ({})],
  ['the store has no room', () => ({ store: levelStore(new MemoryLevel()), queue: { maxMessages: 1 } })],
])('in an outage the log says that %s, and never advises ack()', async (words, options) => {
  const { near, start, cutFar } = await sides({ to: options() });
  await start();
  await cutFar();
  await near.deliver(['a0', 'a1']);
  await advance(50_000);
  expect(logged(near)).toEqual([expect.stringContaining(`the bridge waits, since ${words}`)]);
});

test('messages that get past a refused one follow it again, so that the topic ends on its newest', async () => {
  let refusals = 1;
  const judge = ({ text }) => text === 'a1' && refusals-- > 0 && 0x97;
  const { near, far, start } = await sides({ judge, connack: { receiveMaximum: 4 } });
  await start();
  await near.deliver(named('a', 0, 8));
  await advance(1_000);
  expect(far.taken).toEqual(['a0', 'a2', 'a3', ...named('a', 1, 8)]);
  expect(near.acknowledged).toEqual(named('a', 0, 8));
});

test('a QoS 0 message behind a refused one is not sent twice', async () => {
  let refusals = 1;
  const { near, far, start } = await sides({ judge: ({ text }) => text === 'a0' && refusals-- > 0 && 0x97 });
  await start();
  await near.deliver(['a0', { topic: 'a', payload: 'a1', qos: 0 }]);
  await advance(1_000);
  expect(far.taken).toEqual(['a1', 'a0']);
});

test('a message that expires while it is refused frees its topic', async () => {
  const { near, far, start } = await sides({ judge: ({ text }) => text === 'a0' && 0x99 });
  await start();
  await near.deliver([{ topic: 'a', payload: 'a0', properties: { messageExpiryInterval: 3 } }]);
  await advance(500);
  await near.deliver(['a1']);
  await advance(15_000);
  expect([far.taken, losses(far), losses(near), near.acknowledged]).toEqual([['a1'], ['a0 expired'], [], ['a0', 'a1']]);
});

test.each([
  ['messages', 50_000, ''],
  ['bytes', 32, 'x'.repeat(1024 * 1024)],
])('a QoS 0 flood in an outage is bounded in %s, and crowds out no QoS 1 message', async (_bound, most, payload) => {
  const { near, far, from, start, cutFar, healFar } = await sides();
  await start();
  await cutFar();
  await near.deliver([...Array(most + 10).fill({ topic: 'f', payload, qos: 0 }), 'a0']);
  await runUntil(() => from.stats().received === most + 11 && far.heard('dropped').length === 10);
  expect(logged(near)).toEqual([expect.stringMatching(/dropped a message: too many QoS 0/)]);
  await healFar();
  await runUntil(() => near.acknowledged.length === 1);
  expect([far.taken.length, far.taken.at(-1), far.heard('dropped').length]).toEqual([most + 1, 'a0', 10]);
});
