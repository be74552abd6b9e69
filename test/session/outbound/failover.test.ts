/** What becomes of outbound messages when the client comes to another broker, or to one without its session. */
import { describe, expect, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../../src/store/index.js';
import { acknowledgeRest, texts, types } from '../../connection/script.js';
import { advance, connected, ScriptedBroker, settle, track, useVirtualTime } from '../../support/scripted-broker.js';
import { describeEachQueue, enqueueAll, losses, named } from './support.js';

useVirtualTime();

const brokers = ['mqtt://a', 'mqtt://b'];

/** A client on broker `a` that has sent the PUBREL of `first`, and has no answer to `second`. */
async function pastPubrec(options, connack) {
  const setup = await connected({ brokers, ...options }, connack);
  const calls = ['first', 'second'].map((text) => track(setup.client.publish('t', text, { qos: 2 })));
  await advance(10);
  await setup.link.acknowledge(setup.link.take('publish')[0]);
  await advance(10);
  expect(types(setup.link.packets)).toContain('pubrel');
  return { ...setup, calls };
}

/** Answers all that the client sends, and returns the texts of its messages. */
async function delivered(link) {
  const messages = [];
  for (let round = 0; round < 5; round++) {
    await advance(10);
    messages.push(...(await acknowledgeRest(link)));
  }
  return texts(messages);
}

async function failOver(broker, connack) {
  broker.down = new Set([broker.link.host]);
  return broker.reconnect(connack);
}

describeEachQueue('a QoS 2 message that is past PUBREC', (kept) => {
  test.each([
    ['another broker', {}, (broker) => failOver(broker, { sessionPresent: false })],
    ['another broker that has an older session', {}, (broker) => failOver(broker, { sessionPresent: true })],
    ['another broker of MQTT 3.1.1', { protocolVersion: 4, queue: { maxInflight: 2 } }, failOver],
    [
      'a broker that lost the session',
      { brokers: 'mqtt://a' },
      (broker) => broker.reconnect({ sessionPresent: false }),
    ],
  ])('is sent as new, in its place, to %s', async (_, options, move) => {
    const { broker, calls } = await pastPubrec({ ...kept(), ...options });

    const next = await move(broker);
    await advance(10);
    const early = calls[0].state;

    expect([early, await delivered(next)]).toEqual(['pending', ['first', 'second']]);
    expect([calls[0].state, calls[1].state, losses(broker)]).toEqual(['resolved', 'resolved', []]);
  });

  test('is only released on the broker that has its session', async () => {
    const { broker, calls } = await pastPubrec({ ...kept(), brokers: 'mqtt://a' });

    const next = await broker.reconnect();

    expect([await delivered(next), calls[0].state]).toEqual([['second'], 'resolved']);
  });

  test('is not taken for delivered by a fallback that answers its PUBREL after a second cut', async () => {
    const { broker, calls } = await pastPubrec(kept());
    await failOver(broker);
    await advance(10);

    const again = await broker.reconnect();

    expect([again.host, await delivered(again), calls[0].state]).toEqual(['b', ['first', 'second'], 'resolved']);
  });
});

describe('after a restart, a stored QoS 2 message that was past PUBREC', () => {
  test.each([
    ['is sent as new to another broker', ['a'], true, ['first', 'second']],
    ['is sent as new if the session is lost', [], false, ['first', 'second']],
    ['is only released if its broker has the session', [], true, ['second']],
  ])('%s', async (_, down, sessionPresent, expected) => {
    const db = new MemoryLevel();
    const first = await pastPubrec({ store: levelStore(db) });
    await Promise.all([first.client.close({ timeoutMs: 0 }), advance(1000)]);
    const broker = Object.assign(new ScriptedBroker(), { down: new Set(down) });
    const client = broker.client({ brokers, store: levelStore(db) });

    const link = await broker.accept({ sessionPresent });

    expect([await delivered(link), client.stats().queued]).toEqual([expected, 0]);
  });
});

describe('reconnect()', () => {
  test('first finishes the QoS 2 exchanges that are under way, and starts no others', async () => {
    const { broker, client, link, calls } = await pastPubrec();
    const unanswered = link.packets.filter(({ type, text }) => type === 'pubrel' || text === 'second');
    link.take();

    client.reconnect();
    track(client.publish('t', 'later', { qos: 2 }));
    await advance(50);
    await link.acknowledge(...unanswered);
    const onOldLink = await delivered(link);
    await advance(100);

    expect([calls[0].state, calls[1].state, onOldLink, link.closed]).toEqual(['resolved', 'resolved', [], true]);
    expect(await delivered(await broker.accept())).toEqual(['later']);
  });

  test('first lets a slow link carry the QoS 0 messages that its socket has taken', async () => {
    const { broker, client, link } = await connected();
    link.stall();
    await Promise.all([client.publish('t', 'first', { qos: 0 }), settle()]);

    client.reconnect();
    await advance(1500);
    expect([link.closed, broker.links.length]).toEqual([false, 1]);
    await link.unstall();
    await advance(100);

    expect(link.take().map(({ type }) => type)).toEqual(['publish', 'pingreq', 'disconnect']);
    expect(broker.links).toHaveLength(2);
  });

  test.each([{ chooseDelayMs: () => Infinity }, { shouldRetry: () => false }])(
    'still connects if the link is lost meanwhile, whatever the program says of other losses: %o',
    async (reconnect) => {
      const { broker, client, link } = await pastPubrec({ reconnect });

      client.reconnect();
      await link.cut();

      expect([client.state, broker.dials.length]).toEqual(['connecting', 2]);
      expect(broker.heard('disconnected')).toMatchObject([{ code: 'connection-lost' }]);
    },
  );

  test('waits only 2 s for a broker that never finishes them', async () => {
    const { broker, client, link } = await pastPubrec({ ackTimeoutMs: 600_000 });

    client.reconnect();
    await advance(2500);

    expect(link.closed).toBe(true);
    expect(await delivered(await broker.accept())).toEqual(['first', 'second']);
  });
});

describeEachQueue('a message that only a fallback broker cannot take', (kept) => {
  test.each([
    ['its QoS', { qos: 2 }, { maximumQoS: 1 }],
    ['its retain flag', { retain: true }, { retainAvailable: false }],
    ['its size', { contentType: 'x'.repeat(200) }, { maximumPacketSize: 100 }],
  ])('for %s is held until the first broker is back, while others flow', async (_, options, limits) => {
    const { broker, client } = await connected({ brokers, ...kept() });
    const fallback = await failOver(broker, limits);
    await enqueueAll(client, ['t'], 20, options);
    await enqueueAll(client, ['plain'], 1);

    expect([await delivered(fallback), client.stats().held, losses(broker)]).toEqual([['plain0'], 20, []]);
    expect(await delivered(await failOver(broker))).toEqual(named('t', 0, 20));
  });
});

test('without a store, a message that the first broker cannot take is still dropped', async () => {
  const { broker, client } = await connected({ brokers }, { maximumQoS: 1 });

  await enqueueAll(client, ['t'], 1, { qos: 2 });
  await advance(10);

  expect([losses(broker), client.stats().queued]).toEqual([['t0 unsupported'], 0]);
});
