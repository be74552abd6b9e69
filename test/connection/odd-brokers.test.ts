import { describe, expect, test } from '@jest/globals';
import { advance, connected, ScriptedBroker, settle, track, useVirtualTime } from '../support/scripted-broker.js';
import { hex } from '../wire/reading.js';
import { answerConnects, publishAll, range, runUntil, states, types } from './script.js';

useVirtualTime();

const queued = (packetId, payload = 'job') => ({ type: 'publish', topic: 'jobs', qos: 1, packetId, payload });
const KEPT = { type: 'connack', sessionPresent: true };

/** A client whose every CONNECT gets this answer. */
async function answered(answer, options = {}) {
  const broker = new ScriptedBroker();
  answerConnects(broker, () => answer);
  const client = broker.client(options);
  await settle();
  return { broker, client, link: broker.link };
}

describe('an answer that breaks the standard but is plain', () => {
  test.each([
    ['a Maximum QoS of 2', [hex('20 05 00 00 02 2402')], 'CONNACK with an odd property'],
    ['a Receive Maximum of 0', [hex('20 06 00 00 03 21 0000')], 'CONNACK with an odd property'],
    ['a stray flag', [hex('22 03 00 00 00')], 'CONNACK with reserved flags'],
    ['a repeat', [{ type: 'connack' }, { type: 'connack' }], 'CONNACK twice'],
  ])('connects, as with %s', async (_, answer, words) => {
    const { broker, client } = await answered(answer);
    expect(client.connection.limits).toMatchObject({ maximumQos: 2, receiveMaximum: 65_535 });
    expect(broker.warnings).toEqual([expect.stringContaining(`mqtt://a:1883 sent ${words}`)]);
  });

  test('settles its call, and each kind is warned of once, over all links', async () => {
    const { broker, client } = await connected({ protocolVersion: 4 });
    for (let links = 0; links < 2; links++) {
      const calls = await publishAll(client, ['a', 'b']);
      const [first, second] = broker.link.take('publish').map(({ packetId }) => packetId.toString(16).padStart(4, '0'));
      await broker.link.send(hex(`40 02 0000  48 02 ${first}  40 03 ${second} 09`));
      expect([states(calls), broker.link.take()]).toEqual([['resolved', 'resolved'], []]);
      await broker.reconnect();
    }
    expect(broker.warnings.filter((words) => words.includes('PUBACK'))).toEqual(
      ['packet id 0', 'reserved flags', 'spare bytes'].map((kind) => expect.stringContaining(kind)),
    );
  });
});

describe('what a kept session sends before CONNACK', () => {
  test.each([4, 5])('is read after it, in order, at level %i', async (protocolVersion) => {
    const broker = new ScriptedBroker();
    const client = broker.client({ protocolVersion });
    await settle();
    const { link } = broker;
    await link.send(queued(1, 'one'), { type: 'pubrel', packetId: 9 }, queued(2, 'two'));
    expect(types(link.take())).toEqual(['connect']);
    await link.send(KEPT, queued(3, 'three'));
    for (const text of ['one', 'two', 'three']) expect((await client.receive()).text()).toBe(text);
    await settle();
    expect(
      link
        .take()
        .map(({ packetId }) => packetId)
        .sort(),
    ).toEqual([1, 2, 3, 9]);
    expect(broker.warnings).toEqual([expect.stringContaining('before CONNACK')]);
  });

  test('is neither handed over nor acknowledged if the broker then refuses', async () => {
    const { client, link } = await answered([queued(1), { type: 'connack', reasonCode: 0x87 }]);
    const call = track(client.receive());
    await settle();
    expect([call.state, types(link.packets)]).toEqual(['pending', ['connect']]);
  });

  test.each([
    ['1,000 messages', range(1000).map((index) => queued(index + 1))],
    ['one message of any size', [queued(1, 'x'.repeat(17 << 20))]],
  ])('may be %s, and past that the error names cleanStart', async (_, backlog) => {
    expect((await answered([...backlog, KEPT])).client.state).toBe('connected');
    const { broker } = await answered([...backlog, queued(2000), KEPT]);
    expect(broker.heard('connectFailed')).toMatchObject([{ message: expect.stringContaining('cleanStart') }]);
  });

  test("is told from a mail server's greeting", async () => {
    const { broker } = await answered(Buffer.from('220 ready\r\n'));
    expect(broker.heard('connectFailed')[0].message).toContain('the answer is no CONNACK');
  });
});

describe('cleanStart', () => {
  test.each([
    [{ cleanStart: true, sessionExpirySeconds: 0 }, [true, true, true]],
    [{ cleanStart: true }, [true, false, false]],
    [{ sessionExpirySeconds: 0 }, [false, false, false]],
  ])('with %j gives the flags %j', async (options, flags) => {
    const { broker } = await connected(options);
    await broker.reconnect({ sessionPresent: false });
    await broker.reconnect({ sessionPresent: false });
    expect(broker.links.map(({ connect }) => connect.cleanStart)).toEqual(flags);
  });

  test('on every connection does not keep a second broker from being dialled after an outage', async () => {
    const brokers = ['mqtt://a', 'mqtt://b'];
    const { broker, link } = await connected({ brokers, cleanStart: true, sessionExpirySeconds: 0 });
    await advance(10_000);
    await link.cut();
    await advance(4_000);
    expect(broker.links.map(({ host }) => host)).toEqual(['a', 'a', 'b']);
  });
});

describe('a service of MQTT 3.1.1 that takes one CONNECT a second', () => {
  test.each([
    [{ cleanStart: true, protocolVersion: 4 }, ['4 clean', '4 kept']],
    [{}, ['5 kept', '4 kept']],
    [{ cleanStart: true }, ['5 clean', '4 clean', '4 kept']],
  ])('is reached with %j, since no attempt repeats a step', async (options, steps) => {
    const broker = new ScriptedBroker();
    const taken = [];
    let lastAt = -Infinity;
    answerConnects(broker, ({ version }, { cleanStart }) => {
      if (performance.now() - lastAt < 1000) return Uint8Array.of(0x20, 2, 0, 3);
      lastAt = performance.now();
      taken.push(`${version} ${cleanStart ? 'clean' : 'kept'}`);
      return version === 5 ? Uint8Array.of(0x20, 2, 0, 1) : { type: 'connack' };
    });
    const client = broker.client(options);
    await runUntil(() => client.state === 'connected', 50);
    expect(taken).toEqual(steps);
  });

  test('has no session to resume after a clean start, though a failed attempt has begun one', async () => {
    const broker = new ScriptedBroker();
    const client = broker.client({ cleanStart: true, protocolVersion: 4 });
    await broker.accept();
    await broker.link.cut();
    const link = await broker.accept({ sessionPresent: true });
    expect([link.connect.cleanStart, client.connection.sessionPresent]).toEqual([false, false]);
  });
});

test('a broker that refuses MQTT 5 is still asked for it first, if the options need it', async () => {
  const { broker } = await answered(Uint8Array.of(0x20, 2, 0, 1), { userProperties: { a: '1' } });
  await runUntil(() => broker.links.length === 3, 50);
  expect(broker.links.map(({ version }) => version)).toEqual([5, 5, 5]);
});
