import { describe, expect, jest, test } from '@jest/globals';
import { connect, MqttClient } from '../../src/index.js';
import {
  advance,
  connected,
  ScriptedBroker,
  settle,
  subscribed,
  track,
  useVirtualTime,
} from '../support/scripted-broker.js';
import { acknowledgeRest, answerConnects, publishAll, range, texts, types } from './script.js';

useVirtualTime();

const OLD = { protocolVersion: 4 };
const OLD_REFUSAL = Uint8Array.of(0x20, 2, 0, 1);
const versions = (broker) => broker.links.map(({ version }) => version);
const connectOf = ({ packets }) => packets[0];

/** A broker that has only 3.1.1, and a client with default options. */
async function fallenBack(options = {}, refusal = OLD_REFUSAL) {
  const broker = new ScriptedBroker();
  answerConnects(broker, ({ version }) => (version === 5 ? refusal : { type: 'connack' }));
  const client = broker.client(options);
  await settle();
  return { broker, client, link: broker.link };
}

describe("with 'auto'", () => {
  test.each([
    ['return code 1', OLD_REFUSAL],
    ['reason code 0x84', { type: 'connack', reasonCode: 0x84 }],
  ])('%s leads to 3.1.1 within the same attempt, which is logged and remembered', async (_, refusal) => {
    let calls = 0;
    const { broker, client, link } = await fallenBack({ beforeConnect: () => void calls++ }, refusal);
    expect([client.connection.protocolVersion, calls, broker.links[0].closed]).toEqual([4, 1, true]);
    expect(broker.events.map(({ name }) => name)).toEqual(['connected']);
    expect(broker.logs).toContainEqual(
      expect.objectContaining({ level: 'info', message: expect.stringContaining('3.1.1') }),
    );
    await link.cut();
    await advance(1_000);
    expect(versions(broker)).toEqual([5, 4, 4]);
  });

  test('a refusal of MQTT 5 is remembered though 3.1.1 failed too, but not for another broker', async () => {
    const broker = new ScriptedBroker();
    answerConnects(broker, ({ version }) => (version === 5 ? OLD_REFUSAL : { type: 'connack', reasonCode: 0x88 }));
    broker.client({ brokers: ['mqtt://a', 'mqtt://b'] });
    await advance(500);
    expect(versions(broker).slice(0, 6)).toEqual([5, 4, 5, 4, 4, 4]);
  });

  test('a broker that has since dropped 3.1.1 gets MQTT 5 again', async () => {
    const { broker, client, link } = await fallenBack();
    answerConnects(broker, ({ version }) => (version === 4 ? OLD_REFUSAL : { type: 'connack' }));
    await link.cut();
    await advance(1_000);
    expect(client.connection.protocolVersion).toBe(5);
  });

  test('a bare close never downgrades, and its error names the option', async () => {
    const broker = new ScriptedBroker();
    broker.client();
    await settle();
    await broker.link.hangUp();
    await advance(500);
    expect(versions(broker)).toEqual([5, 5]);
    expect(broker.heard('connectFailed')[0].message).toContain('protocolVersion: 4');
  });

  test('a client with an authenticator never downgrades', async () => {
    const { broker } = await fallenBack({ authenticator: { method: 'm' } });
    expect([versions(broker), broker.heard('connectFailed')[0].reasonCode]).toEqual([[5], 0x84]);
  });

  test('a subscribe() that needs MQTT 5 fails alone, though a live subscription has its filter', async () => {
    const { broker, client, link } = await fallenBack();
    const { subscription } = await subscribed(client, link, 'a');
    const reading = track(subscription.receive());
    await link.cut();
    const second = track(client.subscribe('a', { userProperties: { a: 'b' } }));
    await broker.accept({ sessionPresent: true });
    expect([second.error?.code, reading.state]).toEqual(['unsupported', 'pending']);
  });

  test('a wrong password in the form of 3.1.1 is a refusal, not a broken protocol', async () => {
    const { broker } = await fallenBack({}, Uint8Array.of(0x20, 2, 0, 4));
    expect(broker.heard('connectFailed')).toMatchObject([
      { reasonCode: 0x86, message: expect.not.stringContaining('broke the protocol') },
    ]);
  });
});

describe('the session', () => {
  test.each([
    [{}, false, Infinity],
    [{ sessionExpirySeconds: 0 }, true, 0],
    [{ clientId: undefined }, true, 0],
    [{ clientId: '' }, true, 0],
  ])('with %j has the clean flag %s, and lasts %d s', async (options, cleanStart, sessionExpirySeconds) => {
    const { client, link } = await connected({ ...OLD, ...options });
    expect([link.version, link.connect.cleanStart]).toEqual([4, cleanStart]);
    expect(client.connection).toMatchObject({
      sessionExpirySeconds,
      limits: { receiveMaximum: 20, topicAliasMaximum: 0, subscriptionIdentifiersAvailable: false },
    });
  });

  test('is discarded for cleanStart by a short connection without the will, once', async () => {
    const { broker, link } = await fallenBack({ ...OLD, cleanStart: true, will: { topic: 'state', payload: 'gone' } });
    await link.cut();
    await advance(1_000);
    expect(broker.links.map(connectOf).map(({ cleanStart, will }) => [cleanStart, !!will])).toEqual([
      [true, false],
      [false, true],
      [false, true],
    ]);
    expect(types(broker.links[0].packets)).toEqual(['connect', 'disconnect']);
    expect(broker.heard('connected')).toHaveLength(2);
  });

  test('is ended for endSession by a short connection after the last', async () => {
    const { broker, client } = await fallenBack(OLD);
    await client.close({ endSession: true });
    expect(broker.links.map((link) => [connectOf(link).cleanStart, types(link.packets), link.closed])).toEqual([
      [false, ['connect', 'disconnect'], true],
      [true, ['connect', 'disconnect'], true],
    ]);
  });

  test('that cannot be ended in time gets a warning, and close() keeps to its timeout', async () => {
    const { broker, client } = await connected(OLD);
    const closing = track(client.close({ endSession: true, timeoutMs: 1_000 }));
    await advance(2_000);
    expect([closing.state, broker.link.closed]).toEqual(['resolved', true]);
    expect(broker.warnings).toEqual([expect.stringContaining('may still have the session')]);
  });

  test('is left without DISCONNECT for sendWill, since that would discard the will', async () => {
    const { client, link } = await connected({ ...OLD, will: { topic: 'state', payload: 'gone' } });
    await client.close({ sendWill: true });
    expect([link.take(), link.clientEnded]).toEqual([[], true]);
  });
});

describe("what needs MQTT 5 is 'unsupported', by name:", () => {
  const unsupported = (name) => ({ code: 'unsupported', message: expect.stringContaining(name) });

  describe.each([
    ['after a fallback', () => fallenBack()],
    ['while offline, with protocolVersion: 4', async () => ({ client: new ScriptedBroker().client(OLD) })],
  ])('%s', (_, start) => {
    test.each(
      Object.entries({ contentType: 'a/b', responseTopic: 'r', correlationData: 'c', userProperties: { a: 'b' } }),
    )('a message with %s', async (name, value) => {
      const { client } = await start();
      const error = { ...unsupported(name), delivery: 'not-sent' };
      await expect(client.publish('t', 'x', { [name]: value })).rejects.toMatchObject(error);
    });

    test.each(Object.entries({ noLocal: true, retainAsPublished: true, userProperties: { a: 'b' } }))(
      'a subscription with %s',
      async (name, value) => {
        const { client } = await start();
        await expect(client.subscribe('t', { [name]: value })).rejects.toMatchObject(unsupported(name));
      },
    );

    test('a request', async () => {
      const { client, link } = await start();
      await expect(client.request('t', 'x')).rejects.toMatchObject(unsupported('request()'));
      expect(link?.take('subscribe', 'publish') ?? []).toEqual([]);
    });
  });

  test.each([
    ['will.delaySeconds', { will: { topic: 't', payload: '', delaySeconds: 5 } }],
    ['will.messageExpirySeconds', { will: { topic: 't', payload: '', messageExpirySeconds: 5 } }],
    ['userProperties', { userProperties: { a: 'b' } }],
  ])('%s', async (name, options) => {
    const broker = new ScriptedBroker();
    answerConnects(broker, () => OLD_REFUSAL);
    expect(() => new MqttClient(broker.options({ ...OLD, ...options }))).toThrow(name);
    await expect(connect(broker.options(options))).rejects.toMatchObject(unsupported(name));
  });

  test('close() warns of the words that it cannot send', async () => {
    const { broker, client } = await connected(OLD);
    await client.close({ reasonString: 'update' });
    expect(broker.warnings).toEqual([expect.stringContaining('reasonString')]);
  });

  test('but utf8 only checks, and an expiry holds in the queue', async () => {
    const broker = new ScriptedBroker();
    const client = broker.client(OLD);
    const [stale] = await publishAll(client, ['stale'], { messageExpirySeconds: 1 });
    await publishAll(client, ['fresh'], { messageExpirySeconds: 60, utf8: true });
    await advance(2_000);
    expect(await acknowledgeRest(await broker.accept())).toMatchObject([{ text: 'fresh', properties: {} }]);
    expect(stale.error.code).toBe('expired');
  });
});

describe('on 3.1.1', () => {
  test.each([
    [undefined, 20],
    [50, 50],
  ])('with maxInflight %s, %i messages are in flight', async (maxInflight, count) => {
    const { client, link } = await connected({ ...OLD, queue: { maxInflight } });
    await publishAll(client, range(100));
    expect(link.take()).toHaveLength(count);
  });

  test.each([
    [1, 50],
    [2, 5],
  ])('maxInflightQos2 narrows only the window that has QoS 2 in it: QoS %i gets %i', async (qos, count) => {
    const { client, link } = await connected({ ...OLD, queue: { maxInflight: 50, maxInflightQos2: 5 } });
    await publishAll(client, range(100), { qos });
    expect(link.take()).toHaveLength(count);
  });

  test('a QoS 2 message goes alone, since a broker whose window is full may acknowledge it and drop it', async () => {
    const { client, link } = await connected(OLD);
    for (const qos of [1, 1, 2, 2, 1]) track(client.publish('t', '', { qos }));
    const rounds = [];
    for (await settle(); rounds.length < 6;) {
      const packets = link.take();
      rounds.push(packets.map(({ type, qos }) => qos ?? type));
      await link.acknowledge(...packets);
    }
    expect(rounds).toEqual([[1, 1], [2], ['pubrel'], [2], ['pubrel'], [1]]);
  });

  test('maxInflight holds for QoS 2 too', async () => {
    const { client, link } = await connected({ ...OLD, queue: { maxInflight: 10 } });
    await publishAll(client, range(100), { qos: 2 });
    expect(link.take()).toHaveLength(10);
  });

  test('a QoS 2 message that had its PUBREC is sent anew if the session is gone, since it may have gone with that', async () => {
    const { broker, client, link } = await connected({ ...OLD, clientId: undefined });
    const [call] = await publishAll(client, ['a'], { qos: 2 });
    await link.acknowledge(...link.take());
    const next = await broker.reconnect({ sessionPresent: false });
    expect(call.state).toBe('pending');
    expect([await acknowledgeRest(next), call.state]).toMatchObject([[{ text: 'a', dup: false }], 'resolved']);
  });

  test('a subscription that needs MQTT 5 ends after a move from there, and another of its filter goes on', async () => {
    const { broker, client, link } = await connected();
    const plain = track((await subscribed(client, link, 'in')).subscription.receive());
    const picky = track((await subscribed(client, link, 'in', { userProperties: { a: 'b' } })).subscription.receive());
    answerConnects(broker, ({ version }) => (version === 5 ? OLD_REFUSAL : { type: 'connack' }));
    await link.cut();
    const pending = track(client.subscribe('in', { userProperties: { a: 'b' } }));
    await advance(1_000);
    await acknowledgeRest(broker.link);
    await broker.link.send({ type: 'publish', topic: 'in', payload: 'x' });
    expect([picky.error.code, pending.error.code, plain.state]).toEqual(['unsupported', 'unsupported', 'resolved']);
  });

  test('messages go by topic, and unsubscribe() takes an UNSUBACK without results', async () => {
    const { client, link } = await connected(OLD);
    const { subscription } = await subscribed(client, link, 'in/+');
    await link.send({ type: 'publish', topic: 'in/1', payload: 'x', qos: 1, packetId: 7 });
    expect((await subscription.receive()).text()).toBe('x');
    const leaving = track(subscription.unsubscribe());
    await acknowledgeRest(link);
    expect([leaving.state, link.closed]).toEqual(['resolved', false]);
  });

  test('filters are subscribed again on the same session, a new one and another broker', async () => {
    const { broker, client, link } = await connected({ ...OLD, brokers: ['mqtt://a', 'mqtt://b'] });
    await subscribed(client, link, 'in');
    const restored = async (sessionPresent) => {
      await advance(11_000);
      const next = await broker.reconnect({ sessionPresent });
      const packets = next.take();
      await next.acknowledge(...packets);
      return types(packets);
    };
    expect(await restored(true)).toEqual(['subscribe']);
    expect(await restored(false)).toEqual(['subscribe']);
    broker.down.add('a');
    expect(await restored(true)).toEqual(['subscribe']);
  });

  test.each([2_000, 200_000])('a message of %i bytes, over maxPacketBytes, is dropped alone', async (size) => {
    const { broker, client, link } = await connected({ ...OLD, maxPacketBytes: 1_000 });
    const { subscription } = await subscribed(client, link, 'in');
    const write = link.socket.push.bind(link.socket);
    link.socket.push = (bytes) => {
      for (let at = 0; at < bytes.length; at += 1_400) write(bytes.subarray(at, at + 1_400));
      link.socket.push = write;
    };
    await link.send(
      { type: 'publish', topic: 'in', payload: 'x'.repeat(size), qos: 1, packetId: 1 },
      { type: 'publish', topic: 'in', payload: 'small', qos: 1, packetId: 2 },
    );
    expect((await subscription.receive()).text()).toBe('small');
    await settle();
    expect(link.take('puback').map(({ packetId }) => packetId)).toEqual([1, 2]);
    expect(broker.heard('dropped')).toMatchObject([{ topic: 'in', error: { code: 'too-large' } }]);
  });

  test('a message that makes the broker hang up is given up, and the next one goes', async () => {
    const broker = new ScriptedBroker();
    broker.onLink = (link) => {
      link.onPacket = ({ type, text, packetId }) => {
        if (type === 'connect') link.write({ type: 'connack', sessionPresent: true });
        else if (text === 'bad') link.socket.destroy();
        else if (type === 'publish') link.write({ type: 'puback', packetId });
      };
    };
    const calls = await publishAll(broker.client(OLD), ['bad', 'good']);
    await advance(120_000);
    expect(calls).toMatchObject([{ error: { code: 'poison' } }, { state: 'resolved' }]);
    expect(texts(broker.link.take('publish'))).toEqual(['good']);
  });
});

test('close() leaves no timer while the short connection of a clean start is closing', async () => {
  const broker = new ScriptedBroker();
  const client = broker.client({ ...OLD, clientId: 'named', cleanStart: true });
  await settle();
  broker.link.stall();
  await broker.link.accept();
  const closing = track(client.close());
  await settle();
  expect([closing.state, broker.link.closed, jest.getTimerCount()]).toEqual(['resolved', true, 0]);
});
