import { describe, expect, jest, test } from '@jest/globals';
import { encodePacket } from '../../src/wire/packet-buffer.js';
import { advance, connected, subscribed, track, useVirtualTime } from '../support/scripted-broker.js';
import { acknowledgeRest, publishAll, range, runUntil, standStill, types } from './script.js';

useVirtualTime();

const keepAliveSeconds = 10;
/** Leaves only the timeouts: the client never dials beside a link. */
const reconnect = { suspectAfterMs: Infinity };
const message = (payload) =>
  encodePacket({
    type: 'publish',
    topic: 'in',
    payload,
    qos: 0,
    packetId: 0,
    retain: false,
    dup: false,
    properties: {},
  });

async function eachSecond(seconds, action) {
  for (let second = 0; second < seconds; second++) {
    await action();
    await advance(1000);
  }
}

async function msUntilClosed(link) {
  const start = performance.now();
  await runUntil(() => link.closed);
  return performance.now() - start;
}

describe('a silent link', () => {
  test.each([0, 1])('is dead after one and a half keep-alives, however much goes out at QoS %i', async (qos) => {
    const { broker, client, link } = await connected({ keepAliveSeconds, reconnect });
    link.answersPings = false;
    await eachSecond(14, () => publishAll(client, ['a'], { qos }));
    expect(await msUntilClosed(link)).toBe(1000);
    expect(broker.heard('disconnected')).toMatchObject([
      { code: 'connection-lost', message: expect.stringMatching(/15 s.*keep-alive/) },
    ]);
  });

  test('is dead as soon when it has also stopped taking bytes', async () => {
    const { client, link } = await connected({ keepAliveSeconds });
    link.stall();
    track(client.publish('t', new Uint8Array(1_000_000), { qos: 0 }));
    expect(await msUntilClosed(link)).toBe(15_000);
  });

  test('is dead as soon on a later link that has been busy, and never idle', async () => {
    const { broker, client, link } = await connected(
      { keepAliveSeconds, ackTimeoutMs: Infinity },
      { receiveMaximum: 99 },
    );
    link.answersPings = false;
    await publishAll(client, Array(2000).fill('x'.repeat(1000)));
    expect(await msUntilClosed(link)).toBe(15_000);

    const next = await broker.accept({ sessionPresent: true, receiveMaximum: 99 });
    for (let round = 1; round < 10; round++)
      await next.acknowledge(...next.packets.slice(round * 50 - 49, round * 50 + 1));
    next.answersPings = false;
    expect(await msUntilClosed(next)).toBe(15_000);
  });

  test('counts from its last byte, which need not be a whole packet', async () => {
    const { link } = await connected({ keepAliveSeconds });
    link.answersPings = false;
    await advance(14_000);
    await link.send(Uint8Array.of(0x30));
    expect(await msUntilClosed(link)).toBe(15_000);
  });

  test('is left alone, with no pings, when keep-alive is off', async () => {
    const { client, link } = await connected({ keepAliveSeconds: 0 });
    await advance(86_400_000);
    expect([link.connect.keepAlive, link.take(), client.state]).toEqual([0, [], 'connected']);
  });
});

describe('a ping', () => {
  test.each([
    ['does nothing', () => {}],
    ['only receives', (_, link) => link.send(message(Buffer.of(1)))],
    ['only sends at QoS 0', (client) => client.publish('t', '', { qos: 0 })],
  ])('goes out once a keep-alive when the program %s', async (_, action) => {
    const { broker, client, link } = await connected({ keepAliveSeconds });
    const pingedAt = [];
    link.onPacket = ({ type }) => type === 'pingreq' && pingedAt.push(performance.now() - link.openedAt);
    await eachSecond(45, () => action(client, link));
    expect(pingedAt).toEqual([10_000, 20_000, 30_000, 40_000]);
    expect(broker.heard('disconnected')).toEqual([]);
  });

  test('is not needed while both directions are busy', async () => {
    const { client, link } = await connected({ keepAliveSeconds });
    link.acknowledgeAll();
    await eachSecond(45, () => client.publish('t', ''));
    expect(link.take('pingreq')).toEqual([]);
  });

  test('may take nearly half a keep-alive to be answered', async () => {
    const { broker, link } = await connected({ keepAliveSeconds });
    link.answersPings = false;
    link.onPacket = () => setTimeout(() => link.write({ type: 'pingresp' }), 4999);
    await advance(120_000);
    expect(broker.heard('disconnected')).toEqual([]);
  });
});

describe('a large packet', () => {
  test('may trickle in for many keep-alives, with the answers to pings and messages behind it', async () => {
    const { broker, client, link } = await connected({ keepAliveSeconds, reconnect });
    link.answersPings = false;
    const [call] = await publishAll(client, ['a']);
    const receiving = track(client.receive());
    const bytes = message(Buffer.alloc(100_000));
    for (let offset = 0; offset < bytes.length; offset += 5000) {
      await advance(8000);
      await link.send(bytes.subarray(offset, offset + 5000));
    }
    await acknowledgeRest(link);
    expect([receiving.value.payload.length, call.state, broker.links.length]).toEqual([100_000, 'resolved', 1]);
  });

  test.each([0, 1])('may trickle out at QoS %i for many keep-alives and ack timeouts', async (qos) => {
    const { broker, client, link } = await connected({ keepAliveSeconds });
    link.stall();
    link.acknowledgeAll();
    const call = track(client.publish('t', new Uint8Array(1_000_000), { qos }));
    for (let slice = 0; slice < 20; slice++) {
      await advance(7000);
      await link.trickle();
    }
    expect([call.state, link.take('publish').length, broker.heard('disconnected')]).toEqual(['resolved', 1, []]);
  });

  test("that vanishes into the system's buffers, and takes two minutes from there, gets through in the end", async () => {
    const { broker, client, link } = await connected({ keepAliveSeconds });
    const slowDown = (each) => {
      each.answersPings = false;
      each.onPacket = ({ type, packetId }) => {
        if (type === 'connect') each.write({ type: 'connack', sessionPresent: true });
        if (type === 'publish') setTimeout(() => each.write({ type: 'puback', packetId }), 120_000);
      };
    };
    slowDown(link);
    broker.onLink = slowDown;
    const call = track(client.publish('t', new Uint8Array(500_000)));
    await runUntil(() => call.state !== 'pending', 500);
    expect(call.state).toBe('resolved');
  });
});

describe('after the process has stood still', () => {
  test('an overdue ping gets half a keep-alive to be answered', async () => {
    const { link } = await connected({ keepAliveSeconds });
    link.answersPings = false;
    standStill(300_000);
    await advance(10_000);
    expect(types(link.take())).toEqual(['pingreq']);
    expect(await msUntilClosed(link)).toBe(5000);
  });

  test('a ping that was under way is followed by one more before the link is called dead', async () => {
    const { link } = await connected({ keepAliveSeconds });
    link.answersPings = false;
    await advance(10_000);
    standStill(300_000);
    expect(await msUntilClosed(link)).toBe(10_000);
    expect(types(link.take())).toEqual(['pingreq', 'pingreq']);
  });

  test.each([0, 500, 300_000])('for %i ms, an answer that is waiting is read before the verdict', async (ms) => {
    const { broker, link } = await connected({ keepAliveSeconds });
    link.answersPings = false;
    await advance(10_000);
    standStill(ms);
    jest.advanceTimersToNextTimer();
    await link.send({ type: 'pingresp' });
    link.answersPings = true;
    await advance(60_000);
    expect(broker.heard('disconnected')).toEqual([]);
  });

  test.each([0, 500, 300_000])('for %i ms, an acknowledgement that is waiting is read too', async (ms) => {
    const { broker, client, link } = await connected({ keepAliveSeconds: 0 });
    await publishAll(client, ['a']);
    standStill(ms);
    jest.advanceTimersToNextTimer();
    await link.acknowledge(...link.take());
    await advance(60_000);
    expect([client.stats().published, broker.heard('disconnected')]).toEqual([1, []]);
  });
});

test.each([-1, 1])('a wall clock that jumps by %i day changes no timer', async (days) => {
  const { link } = await connected({ keepAliveSeconds });
  link.answersPings = false;
  await advance(5000);
  jest.setSystemTime(Date.now() + days * 86_400_000);
  expect(await msUntilClosed(link)).toBe(10_000);
});

describe('a broker that answers pings and leaves a packet unanswered', () => {
  test.each([
    ['PUBLISH', (client) => publishAll(client, ['a'])],
    ['PUBREL', (client, link) => publishAll(client, ['a'], { qos: 2 }).then(() => link.acknowledge(...link.take()))],
    ['SUBSCRIBE', (client) => track(client.subscribe('in'))],
    ['UNSUBSCRIBE', async (client, link) => track((await subscribed(client, link, 'in')).subscription.unsubscribe())],
  ])('is left after ackTimeoutMs, doubling each time, and gets one %s on each link', async (name, start) => {
    const { broker, client, link: first } = await connected({ keepAliveSeconds });
    await start(client, first);
    const waits = [];
    for (let link = first; waits.length < 3; link = await broker.accept({ sessionPresent: true })) {
      waits.push(await msUntilClosed(link));
      expect(link.take(name.toLowerCase())).toHaveLength(1);
    }
    expect(waits).toEqual([20_000, 40_000, 80_000]);
    expect(broker.heard('disconnected')[0].message).toMatch(new RegExp(`a ${name} .*ackTimeoutMs`));
  });

  test('is left although it acknowledges every later message', async () => {
    const { client, link } = await connected({ ackTimeoutMs: 5000 });
    await publishAll(client, ['forgotten']);
    link.acknowledgeAll();
    await eachSecond(4, () => client.publish('t', ''));
    expect(await msUntilClosed(link)).toBe(1000);
  });

  test('is left after 15 times as long if it goes on sending messages, even such as take several reads each', async () => {
    const { broker, client, link } = await connected({ ackTimeoutMs: 5000 });
    await publishAll(client, ['forgotten']);
    const bytes = message(Buffer.alloc(3000));
    const sendOne = async () => {
      for (let offset = 0; offset < bytes.length; offset += 1400)
        await link.send(bytes.subarray(offset, offset + 1400));
    };
    await eachSecond(73, sendOne);
    expect(link.closed).toBe(false);
    await eachSecond(3, sendOne);
    expect(broker.heard('disconnected')).toMatchObject([{ message: expect.stringContaining('ackTimeoutMs') }]);
  });

  test('gets the plain timeout again for the next message', async () => {
    const { broker, client, link } = await connected({ ackTimeoutMs: 5000 });
    await publishAll(client, ['a']);
    await msUntilClosed(link);
    const next = await broker.accept({ sessionPresent: true });
    await acknowledgeRest(next);
    await publishAll(client, ['b']);
    expect(await msUntilClosed(next)).toBe(5000);
  });

  test('is not one that is slow: the time counts from when a packet became the oldest', async () => {
    const { broker, client, link } = await connected({ ackTimeoutMs: 5000 });
    await publishAll(client, range(5));
    for (const packet of link.take()) {
      await advance(4999);
      await link.acknowledge(packet);
    }
    await advance(60_000);
    expect([client.stats().published, broker.heard('disconnected')]).toEqual([5, []]);
  });
});
