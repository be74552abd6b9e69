import { describe, expect, jest, test } from '@jest/globals';
import { connect } from '../../src/index.js';
import {
  advance,
  connected,
  ScriptedBroker,
  settle,
  subscribed,
  track,
  usualAnswer,
  useVirtualTime,
} from '../support/scripted-broker.js';
import {
  acknowledgeRest,
  answerConnects,
  hosts,
  publishAll,
  runUntil,
  standStill,
  states,
  texts,
  types,
} from './script.js';

useVirtualTime();

const brokers = ['mqtt://a', 'mqtt://b'];
const connects = (broker) => broker.links.filter(({ packets }) => packets.length > 0).length;
const open = (broker) => broker.links.filter(({ closed }) => !closed).length;

/** A client whose link has gone silent with one message unanswered. `gate.hold()` makes later dials hang. */
async function silenced(options = {}, qos = 1) {
  const broker = new ScriptedBroker();
  const gate = { opened: undefined, hold: () => (gate.opened = new Promise((resolve) => (gate.open = resolve))) };
  const dial = async (target) => {
    await gate.opened;
    if (target.signal.aborted) throw new Error('aborted');
    return broker.dial(target);
  };
  const client = broker.client({ dial, ...options });
  const link = await broker.accept();
  link.answersPings = false;
  const [call] = await publishAll(client, ['a'], { qos });
  return { broker, client, link, call, gate, start: performance.now() };
}

/** Every packet of these links gets its answer `delayMs()` later, in order. */
function answerSlowly(broker, delayMs, isMute = () => false) {
  broker.onLink = (link) => {
    link.answersPings = false;
    link.onPacket = (packet) => {
      const answer =
        { connect: { type: 'connack' }, pingreq: { type: 'pingresp' } }[packet.type] ?? usualAnswer(packet);
      if (answer && !isMute(link)) setTimeout(() => link.write(answer), delayMs());
    };
  };
}

describe('a link that goes silent', () => {
  test('is replaced within 6 s, and is kept until the new transport is up', async () => {
    const { broker, link, call, start } = await silenced();
    await advance(5_100);
    expect([broker.links.length, connects(broker), link.closed]).toEqual([2, 1, false]);
    await runUntil(() => connects(broker) === 2);
    expect(performance.now() - start).toBeLessThan(6_000);
    expect([link.closed, types(link.packets).includes('disconnect')]).toEqual([true, false]);

    const next = await broker.accept({ sessionPresent: true });
    expect(await acknowledgeRest(next)).toMatchObject([{ text: 'a', dup: true }]);
    expect(call.state).toBe('resolved');
    expect(broker.events.map(({ name }) => name)).toEqual(['connected', 'disconnected', 'reconnecting', 'connected']);
    expect(broker.warnings).toEqual([expect.stringMatching(/nothing came for 55\d\d ms with a PUBLISH unanswered/)]);
  });

  test('is kept while each new transport is closed at once, as by a balancer with no broker behind it', async () => {
    const { broker, link, call } = await silenced();
    broker.onLink = (next) => setTimeout(() => next.cut(), 10);
    await advance(12_000);
    expect([link.closed, open(broker), connects(broker)]).toEqual([false, 1, 1]);
    expect(broker.links.length).toBeGreaterThan(2);
    await acknowledgeRest(link);
    expect(call.state).toBe('resolved');
  });

  test('gets its full time when a later message has been answered before an earlier one', async () => {
    const { broker, client, link } = await silenced();
    await publishAll(client, ['x'.repeat(10_000)]);
    await link.acknowledge(link.take('publish')[1]);
    await advance(4_900);
    expect(broker.links).toHaveLength(1);
  });

  test('and then complains of an alias gets none on the transport that was already up', async () => {
    const { broker, link } = await silenced({ topicAliases: true });
    await advance(5_100);
    await link.send({ type: 'disconnect', reasonCode: 0x94 });
    expect(broker.links).toHaveLength(2);
    expect(broker.links.map(({ packets }) => packets[0].properties.topicAliasMaximum)).toEqual([256, undefined]);
  });

  test('is replaced within a second with suspectAfterMs: 300', async () => {
    const { broker } = await silenced({ reconnect: { suspectAfterMs: 300 } });
    await advance(400);
    expect(connects(broker)).toBe(2);
  });

  test('while idle is replaced 6 s after the keep-alive ping', async () => {
    const { broker, link } = await connected();
    link.answersPings = false;
    await advance(34_900);
    expect(broker.links).toHaveLength(1);
    await advance(1_100);
    expect(connects(broker)).toBe(2);
  });

  test('is replaced as soon while messages go on being published', async () => {
    const { broker, client } = await silenced();
    for (let sent = 0; sent < 120; sent++) {
      await publishAll(client, ['x'.repeat(200)]);
      await advance(50);
    }
    expect(connects(broker)).toBe(2);
  });

  test('gives way to the next broker when its own does not answer the new CONNECT', async () => {
    const { broker, call } = await silenced({ brokers });
    await advance(8_600);
    expect(hosts(broker)).toBe('aab');
    await acknowledgeRest(await broker.accept());
    expect([call.state, open(broker), broker.heard('connectFailed')]).toEqual(['resolved', 1, []]);
  });

  test('gives way to the next broker when its own cannot be reached', async () => {
    const { broker } = await silenced({ brokers });
    broker.down.add('a');
    await advance(5_600);
    expect([broker.link.host, connects(broker), broker.heard('connectFailed')]).toEqual(['b', 2, []]);
  });

  test('keeps a QoS 2 message under its packet id', async () => {
    const { broker, link, call } = await silenced({}, 2);
    const [{ packetId }] = link.take('publish');
    await advance(5_600);
    const next = await broker.accept({ sessionPresent: true });
    expect(await acknowledgeRest(next)).toMatchObject([{ packetId, dup: true }]);
    expect(call.state).toBe('resolved');
  });

  test('gets twice as long after each move that did not help, and the usual time after one that did', async () => {
    const { broker, client } = await silenced({
      ackTimeoutMs: 100_000,
      keepAliveSeconds: 0,
      reconnect: { suspectAfterMs: 1000 },
    });
    answerConnects(broker, (link) => {
      link.answersPings = false;
      return { type: 'connack', sessionPresent: true };
    });
    await runUntil(() => connects(broker) === 4);
    const waits = broker.dials.slice(1).map(({ at }, index) => Math.floor((at - broker.dials[index].at) / 1000));
    expect(waits).toEqual([1, 2, 4]);

    await acknowledgeRest(broker.link);
    await publishAll(client, ['b']);
    await advance(1_200);
    expect(connects(broker)).toBe(5);
  });

  test('ends no sooner than ackTimeoutMs while no new transport comes up', async () => {
    const { broker, client, link } = await silenced();
    broker.down.add('a');
    await advance(19_900);
    expect([client.state, broker.events.length, broker.warnings]).toEqual(['connected', 1, []]);
    expect(broker.dials.length).toBeLessThan(9);
    await advance(200);
    expect(link.closed).toBe(true);
  });

  test('is dialled beside ever more slowly while the broker refuses', async () => {
    const { broker, client } = await silenced({ reconnect: { suspectAfterMs: 100 } });
    broker.down.add('a');
    await advance(15_000);
    expect(client.state).toBe('connected');
    expect(broker.dials.length).toBeLessThan(50);
  });

  test('hands over to the attempt beside it when it ends by itself', async () => {
    const { broker, link, gate, call } = await silenced();
    void gate.hold();
    await advance(6_000);
    await link.cut();
    gate.open();
    await acknowledgeRest(await broker.accept({ sessionPresent: true }));
    expect([call.state, broker.links.length]).toEqual(['resolved', 2]);
  });

  test('is kept by a program whose shouldRetry would refuse another', async () => {
    const { broker, client, link, call } = await silenced({ reconnect: { shouldRetry: () => false } });
    await advance(15_000);
    await acknowledgeRest(link);
    expect([client.state, call.state, connects(broker), open(broker)]).toEqual(['connected', 'resolved', 1, 1]);
  });

  test.each([5_100, 5_600, 8_700])('leaves no socket or timer after a close() at %i ms', async (ms) => {
    const { broker, client } = await silenced({ brokers });
    await advance(ms);
    const closing = track(client.close({ timeoutMs: 0 }));
    await advance(1_000);
    expect([closing.state, open(broker), jest.getTimerCount()]).toEqual(['resolved', 0, 0]);
  });
});

describe('no second CONNECT is sent', () => {
  test('when the whole network stalls for 13 s', async () => {
    const { broker, link, gate, call } = await silenced();
    void gate.hold();
    await advance(13_000);
    gate.open();
    await advance(200);
    await acknowledgeRest(link);
    await advance(10_000);
    expect([call.state, connects(broker), open(broker), broker.events.length]).toEqual(['resolved', 1, 1, 1]);
  });

  test.each([0, 1])('when 50 KB go up at 4 KB/s at QoS %i, with a small message behind them', async (qos) => {
    const { broker, client, link } = await connected();
    link.answersPings = false;
    await publishAll(client, ['x'.repeat(50_000)], { qos });
    const calls = await publishAll(client, ['small']);
    await advance(12_500);
    await acknowledgeRest(link);
    expect([states(calls), broker.dials.length]).toEqual([['resolved'], 1]);
  });

  test('when the broker pauses for 3 s', async () => {
    const { broker, link, call } = await silenced();
    await advance(3_000);
    await acknowledgeRest(link);
    await advance(10_000);
    expect([call.state, broker.dials.length]).toEqual(['resolved', 1]);
  });

  test('when the broker answers pings, and takes 15 s over a message', async () => {
    const { broker, link, call } = await silenced();
    link.answersPings = true;
    await advance(15_000);
    await acknowledgeRest(link);
    expect([call.state, broker.dials.length]).toEqual(['resolved', 1]);
  });

  test('when reading is paused by a full inbox', async () => {
    const { broker, client, link } = await connected({ inbox: { maxMessages: 2 }, keepAliveSeconds: 5 });
    const { subscription } = await subscribed(client, link, 'in');
    void subscription.forEach(() => new Promise(() => undefined));
    await link.send(...[1, 2, 3, 4].map((packetId) => ({ type: 'publish', topic: 'in', qos: 1, packetId })));
    await advance(60_000);
    expect([client.stats().inbox, broker.dials.length]).toEqual([2, 1]);
  });

  test.each([0, 3_000])('when the event loop is blocked for 10 s, %i ms after a message has left', async (ms) => {
    const { broker, link, call } = await silenced();
    await advance(ms);
    standStill(10_000);
    jest.advanceTimersToNextTimer();
    await advance(1_000);
    await acknowledgeRest(link);
    expect([call.state, broker.dials.length]).toEqual(['resolved', 1]);
  });

  test('when the round trip grows from 2 s to 8 s', async () => {
    const broker = new ScriptedBroker();
    let delayMs = 2_000;
    answerSlowly(broker, () => delayMs);
    const client = broker.client();
    for (; delayMs <= 8_000; delayMs += 1_000) {
      const [call] = await publishAll(client, ['a']);
      await runUntil(() => call.state === 'resolved');
    }
    expect(broker.dials).toHaveLength(1);
  });

  test('but once, when it jumps to 8 s', async () => {
    const broker = new ScriptedBroker();
    let delayMs = 10;
    answerSlowly(broker, () => delayMs);
    const client = broker.client();
    await advance(100);
    delayMs = 8_000;
    for (let sent = 0; sent < 10; sent++) {
      const [call] = await publishAll(client, ['a']);
      await runUntil(() => call.state === 'resolved');
      await advance(sent * 4_000);
    }
    expect(broker.dials).toHaveLength(2);
  });
});

describe('a broker that is slow to accept', () => {
  test('has the next dialled beside it after 3 s, and is left with a DISCONNECT if that wins', async () => {
    const broker = new ScriptedBroker();
    const client = broker.client({ brokers, will: { topic: 'state', payload: 'gone' } });
    await publishAll(client, ['a']);
    await advance(2_999);
    expect(hosts(broker)).toBe('a');
    await advance(1);
    const winner = await broker.accept();
    const [loser] = broker.links;
    expect([winner.host, texts(winner.take('publish'))]).toEqual(['b', ['a']]);
    expect([types(loser.packets), loser.closed]).toEqual([['connect', 'disconnect'], true]);
    expect(broker.events.map(({ name }) => name)).toEqual(['connected']);
  });

  test.each([
    ['as slow', () => false, 'a'],
    ['silent, and first', ({ host }) => host === 'a', 'b'],
    ['silent, and second', ({ host }) => host === 'b', 'a'],
  ])('is reached by connect() when it takes 6 s and the other is %s', async (_, isMute, host) => {
    const broker = new ScriptedBroker();
    answerSlowly(broker, () => 6_000, isMute);
    const call = track(connect(broker.options({ brokers })));
    await advance(9_100);
    expect([call.value.connection.broker, open(broker)]).toEqual([`mqtt://${host}:1883`, 1]);
    await call.value.close({ timeoutMs: 0 });
  });

  test('is not raced again, since the loser might take over its session', async () => {
    const broker = new ScriptedBroker();
    answerSlowly(broker, () => 6_000);
    const client = broker.client({ brokers });
    await advance(20_000);
    await broker.links[0].cut();
    await advance(7_000);
    expect([hosts(broker), client.state]).toEqual(['aba', 'connected']);
  });

  test('makes connect() fail only once it has timed out, though the other has refused', async () => {
    const broker = new ScriptedBroker();
    broker.down.add('b');
    const call = track(connect(broker.options({ brokers })));
    await advance(9_900);
    expect(call.state).toBe('pending');
    await advance(200);
    expect(call.error.message).toMatch(/mqtt:\/\/b.*refused.*mqtt:\/\/a.*no CONNACK/i);
  });

  test('is not raced for a clean start, since the loser might discard the session in silence', async () => {
    const broker = new ScriptedBroker();
    broker.client({ brokers, cleanStart: true });
    await advance(9_900);
    expect(hosts(broker)).toBe('a');
    await advance(200);
    await (await broker.accept()).cut();
    await advance(3_600);
    expect(hosts(broker)).toBe('abab');
  });

  test('is not raced against itself when it is listed twice', async () => {
    const broker = new ScriptedBroker();
    broker.client({ brokers: ['mqtt://a', 'mqtt://a'] });
    await advance(9_000);
    expect(hosts(broker)).toBe('a');
  });
});

describe('short links that deliver messages', () => {
  async function delaysAfter(linkMs, end) {
    const { broker, client } = await connected({ brokers });
    for (let round = 0; round < 8; round++) {
      await publishAll(client, ['a']);
      await acknowledgeRest(broker.link);
      await advance(linkMs);
      await end(broker.link);
      await broker.accept({ sessionPresent: true });
    }
    await settle();
    return { broker, delays: broker.heard('reconnecting').map(({ delayMs }) => delayMs) };
  }

  test('keep their broker, and the shortest delay', async () => {
    const { broker, delays } = await delaysAfter(2_000, (link) => link.cut());
    expect(hosts(broker)).toBe('a'.repeat(9));
    expect(Math.max(...delays)).toBeLessThanOrEqual(500);
  });

  test('come at most once a second, as with two clients of one id, and the warning says so', async () => {
    const { broker, delays } = await delaysAfter(100, (link) => link.hangUp());
    expect(delays).toEqual(Array(8).fill(900));
    expect(broker.warnings.at(-1)).toContain('same clientId');
  });

  test('still back off when the broker says that the session was taken over', async () => {
    const { delays } = await delaysAfter(2_000, (link) => link.send({ type: 'disconnect', reasonCode: 0x8e }));
    expect(delays.at(-1)).toBeGreaterThanOrEqual(2_000);
  });

  test('do not include one that only swallowed QoS 0 and closed', async () => {
    const { broker, client, link } = await connected({ brokers });
    await publishAll(client, ['a'], { qos: 0 });
    await link.hangUp();
    expect((await broker.accept()).host).toBe('b');
  });
});
