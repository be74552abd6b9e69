import { describe, expect, jest, test } from '@jest/globals';
import { acknowledgeRest, publishAll, range, states, texts, types } from '../../connection/script.js';
import { advance, connected, ScriptedBroker, settle, subscribed, track } from '../../support/scripted-broker.js';
import { useVirtualTime } from '../../support/scripted-broker.js';

useVirtualTime();

describe("the broker's Receive Maximum", () => {
  test.each([1, 2])('is filled and never passed at QoS %i', async (qos) => {
    const { client, link } = await connected({}, { receiveMaximum: 3 });
    const calls = await publishAll(client, range(10), { qos });
    const open = link.take();
    for (let done = 0; done < 10; done++) {
      expect(texts(open)).toEqual(
        range(10)
          .slice(done, done + 3)
          .map(String),
      );
      expect(client.stats().inflight).toBe(open.length);
      await link.acknowledge(open.shift());
      if (qos === 2) {
        const releases = link.take();
        expect(types(releases)).toEqual(['pubrel']);
        await link.acknowledge(...releases);
      }
      open.push(...link.take());
    }
    expect(states(calls)).toEqual(Array(10).fill('resolved'));
  });

  test('holds back no ping, acknowledgement, SUBSCRIBE or UNSUBSCRIBE', async () => {
    const { client, link } = await connected({ keepAliveSeconds: 5 }, { receiveMaximum: 1 });
    await publishAll(client, range(5));
    expect(texts(link.take())).toEqual(['0']);

    const { subscription, identifiers: properties } = await subscribed(client, link, 'in', { qos: 2 });
    for (const qos of [1, 2]) {
      await link.send({ type: 'publish', topic: 'in', qos, packetId: qos, properties });
      await subscription.receive();
    }
    await settle();
    await link.send({ type: 'pubrel', packetId: 2 });
    track(subscription.unsubscribe());
    await advance(5000);
    expect(types(link.take())).toEqual(['puback', 'pubrec', 'pubcomp', 'unsubscribe', 'pingreq']);
  });

  test('does not count QoS 0, which still keeps its place in the line', async () => {
    const { client, link } = await connected({}, { receiveMaximum: 1 });
    for (const [index, qos] of [1, 0, 1, 0].entries()) track(client.publish('t', `${index}`, { qos }));
    await settle();
    const sent = link.take();
    expect(texts(sent)).toEqual(['0', '1']);
    await link.acknowledge(...sent);
    expect(texts(link.take())).toEqual(['2', '3']);
  });
});

describe('packet ids', () => {
  test('are taken at send time, so more than 65,535 messages can wait, and one is left for SUBSCRIBE', async () => {
    const broker = new ScriptedBroker();
    const client = broker.client();
    for (let index = 0; index < 70_000; index++) void client.publish('t', `${index}`);
    const link = await broker.accept();
    track(client.subscribe('in'));
    await settle();

    const first = link.take();
    const ids = new Set(first.map(({ packetId }) => packetId));
    expect([first.length, ids.size, ids.has(0), first.at(-1).type]).toEqual([65_535, 65_535, false, 'subscribe']);
    for (let index = 0; index < first.length; index += 5000)
      await link.acknowledge(...first.slice(index, index + 5000));
    const all = texts([...first.slice(0, -1), ...(await acknowledgeRest(link))]);
    expect(all.findIndex((text, index) => text !== `${index}`)).toBe(-1);
    expect(client.stats()).toMatchObject({ queued: 0, published: 70_000 });
  });

  test('start at a random point, and go from 65,535 to 1', async () => {
    const firstIds = async (random) => {
      jest.spyOn(Math, 'random').mockReturnValue(random);
      const { client, link } = await connected();
      await publishAll(client, range(2));
      return link.take().map(({ packetId }) => packetId);
    };
    expect(await firstIds(0.5)).toEqual([32_768, 32_769]);
    expect(await firstIds(0.99999999)).toEqual([65_535, 1]);
  });
});

describe('a refusal', () => {
  const codes = [0x80, 0x83, 0x87, 0x90, 0x93, 0x97, 0x99, 0x9b, 0xff];
  test.each([1, 2].flatMap((qos) => codes.map((code) => [code, qos])))(
    'with code %i at QoS %i rejects that publish and frees its slot, with no PUBREL and no resend',
    async (reasonCode, qos) => {
      const { broker, client, link } = await connected({}, { receiveMaximum: 1 });
      const [refused] = await publishAll(client, ['refused', 'next'], { qos });
      const [{ packetId }] = link.take();
      const type = qos === 1 ? 'puback' : 'pubrec';
      await link.send({ type, packetId, reasonCode, properties: { reasonString: 'not today' } });

      expect(refused.error).toMatchObject({ code: 'rejected', reasonCode, reasonString: 'not today' });
      expect(refused.error).toMatchObject({ broker: 'mqtt://a:1883', message: expect.stringContaining('not today') });
      expect(link.take()).toMatchObject([{ text: 'next' }]);
      expect((await broker.reconnect()).take()).toMatchObject([{ text: 'next' }]);
    },
  );

  test('of an enqueued message is a dropped event and a warning', async () => {
    const { broker, client, link } = await connected();
    await client.enqueue('t', 'refused');
    await settle();
    await link.send({ type: 'puback', packetId: link.take()[0].packetId, reasonCode: 0x87 });
    const [loss] = broker.heard('dropped');
    expect(loss).toMatchObject({ direction: 'out', topic: 't', error: { code: 'rejected', reasonCode: 0x87 } });
    expect(String(loss.payload)).toBe('refused');
    expect(broker.warnings).toEqual([expect.stringContaining('not authorized')]);
  });

  test.each([1, 2])('is not what "no matching subscribers" is, at QoS %i', async (qos) => {
    const { client, link } = await connected();
    const [call] = await publishAll(client, ['a'], { qos });
    const [{ packetId }] = link.take();
    const properties = { reasonString: 'nobody' };
    await link.send({ type: qos === 1 ? 'puback' : 'pubrec', packetId, reasonCode: 0x10, properties });
    await acknowledgeRest(link);
    expect(call.value).toEqual({ reasonCode: 0x10, reasonString: 'nobody' });
  });

  test('is not what a PUBCOMP that does not know the id is', async () => {
    const { client, link } = await connected();
    const [call] = await publishAll(client, ['a'], { qos: 2 });
    await link.acknowledge(...link.take());
    await link.send({ type: 'pubcomp', packetId: link.take()[0].packetId, reasonCode: 0x92 });
    expect(call.state).toBe('resolved');
  });
});

describe('odd acknowledgements', () => {
  test('out of order each settle their own message', async () => {
    const { client, link } = await connected();
    const calls = await publishAll(client, range(3));
    const sent = link.take();
    await link.acknowledge(sent[2]);
    expect(states(calls)).toEqual(['pending', 'pending', 'resolved']);
    await link.acknowledge(sent[0]);
    expect(states(calls)).toEqual(['resolved', 'pending', 'resolved']);
  });

  test('that come twice, or for an unknown id, do not widen the window', async () => {
    const { client, link } = await connected({}, { receiveMaximum: 2 });
    await publishAll(client, range(10));
    const [first] = link.take();
    const packetId = ((first.packetId + 1000) % 65_535) + 1;
    await link.acknowledge(first, first, first);
    await link.send({ type: 'puback', packetId }, { type: 'pubcomp', packetId });
    await link.send({ type: 'puback', packetId, reasonCode: 0x80 }, { type: 'pubrec', packetId, reasonCode: 0x80 });

    expect(link.take()).toMatchObject([{ text: '2' }]);
    expect(client.stats()).toMatchObject({ inflight: 2, published: 1 });
    expect(client.state).toBe('connected');
  });

  test('that accept an unknown QoS 2 id get a PUBREL, so that the broker lets go of it', async () => {
    const { link } = await connected();
    await link.send({ type: 'pubrec', packetId: 9 });
    expect(link.take()).toMatchObject([{ type: 'pubrel', packetId: 9, reasonCode: 0x92 }]);
  });

  test('of a kind that has no meaning there settle nothing', async () => {
    const { client, link } = await connected();
    const calls = [1, 2].map((qos) => track(client.publish('t', '', { qos })));
    const subscribing = track(client.subscribe('in'));
    await settle();
    const [one, two, subscribe] = link.take().map(({ packetId }) => packetId);
    await link.send({ type: 'pubcomp', packetId: one }, { type: 'suback', packetId: one, reasonCodes: [0] });
    await link.send({ type: 'pubcomp', packetId: two });
    await link.send({ type: 'puback', packetId: subscribe });
    expect(states([...calls, subscribing])).toEqual(['pending', 'pending', 'pending']);
    expect(client.state).toBe('connected');
  });

  test('that answer QoS 2 with PUBACK deliver it, with one warning', async () => {
    const { broker, client, link } = await connected({ protocolVersion: 4 });
    const calls = await publishAll(client, range(3), { qos: 2 });
    for (const text of range(3).map(String)) {
      const packets = link.take();
      expect(packets).toMatchObject([{ type: 'publish', text }]);
      await link.send({ type: 'puback', packetId: packets[0].packetId });
    }
    expect(states(calls)).toEqual(Array(3).fill('resolved'));
    expect(broker.warnings).toEqual([expect.stringContaining('QoS 2 with PUBACK')]);
  });

  test('that answer QoS 1 with PUBREC get a PUBREL, and the message is delivered at PUBCOMP', async () => {
    const { client, link } = await connected();
    const [call] = await publishAll(client, ['a']);
    await link.send({ type: 'pubrec', packetId: link.take()[0].packetId });
    const packets = link.take();
    expect([types(packets), call.state]).toEqual([['pubrel'], 'pending']);
    await link.acknowledge(...packets);
    expect(call.state).toBe('resolved');
  });

  test('that repeat a PUBREC or PUBCOMP finish the message once', async () => {
    const { client, link } = await connected({}, { receiveMaximum: 1 });
    await publishAll(client, range(3), { qos: 2 });
    const [first] = link.take();
    await link.acknowledge(first, first);
    const [release] = link.take('pubrel');
    await link.acknowledge(release, release);
    expect(link.take()).toMatchObject([{ text: '1' }]);
    expect(client.stats().published).toBe(1);
  });
});

describe("a message past the broker's limits", () => {
  const cases = [
    ['too-large', { maximumPacketSize: 100 }, 'x'.repeat(100), {}],
    ['too-large', { maximumPacketSize: 100 }, 'x', { userProperties: { a: 'x'.repeat(100) } }],
    ['unsupported', { maximumQoS: 1 }, 'x', { qos: 2 }],
    ['unsupported', { retainAvailable: false }, 'x', { retain: true }],
  ];

  test.each(cases)('fails alone as %s under %j', async (code, limits, payload, options) => {
    const { broker, client, link } = await connected({}, limits);
    const calls = [client.publish('t', 'a'), client.publish('t', payload, options), client.publish('t', 'b')].map(
      track,
    );
    expect(texts(await acknowledgeRest(link))).toEqual(['a', 'b']);
    expect(states(calls)).toEqual(['resolved', 'rejected', 'resolved']);
    expect(calls[1].error).toMatchObject({ code, delivery: 'not-sent' });
    expect(broker.heard('disconnected')).toEqual([]);
  });

  test.each(cases)('fails as %s when a reconnect brings %j', async (code, limits, payload, options) => {
    const { broker, client } = await connected({}, { receiveMaximum: 1 });
    const calls = [client.publish('t', payload, options), client.publish('t', payload, options)].map(track);
    await publishAll(client, ['next']);
    expect(texts(await acknowledgeRest(await broker.reconnect(limits)))).toEqual(['next']);
    expect(calls.map(({ error }) => error)).toMatchObject([
      { code, delivery: 'unknown' },
      { code, delivery: 'not-sent' },
    ]);
  });

  test('is not lowered to QoS 0, and the error says what would work', async () => {
    const { client, link } = await connected({}, { maximumQoS: 0 });
    await expect(client.publish('t', '')).rejects.toThrow('qos: 0');
    await client.publish('t', 'at 0', { qos: 0 });
    expect(texts(link.take())).toEqual(['at 0']);
  });

  test('is measured to the byte, expiry included, and no alias pushes it over', async () => {
    const { client, link } = await connected({}, { maximumPacketSize: 100, topicAliasMaximum: 5 });
    const room = 100 - (2 + 2 + 'long/topic'.length + 2 + 1);
    const send = (bytes, options) => track(client.publish('long/topic', new Uint8Array(bytes), options));
    const expiring = { messageExpirySeconds: 9 };
    const calls = [send(room), send(room + 1), send(room - 5, expiring), send(room - 4, expiring)];
    const sent = await acknowledgeRest(link);
    expect(states(calls)).toEqual(['resolved', 'rejected', 'resolved', 'rejected']);
    expect(sent.map(({ properties }) => properties.topicAlias)).toEqual([undefined, undefined]);
  });

  test('still finishes if only its PUBREL is left', async () => {
    const { broker, client, link } = await connected();
    const [call] = await publishAll(client, ['x'.repeat(200)], { qos: 2 });
    await link.acknowledge(...link.take());
    await acknowledgeRest(await broker.reconnect({ maximumPacketSize: 50 }));
    expect(call.state).toBe('resolved');
  });
});

test('a message that is sent again under another id gets the whole of ackTimeoutMs', async () => {
  const { client, link } = await connected({ ackTimeoutMs: 2000 });
  const call = track(client.publish('t', ''));
  await advance(1500);
  await link.send({ type: 'puback', packetId: link.take('publish')[0].packetId, reasonCode: 0x91 });

  await advance(1500);
  const { state } = client;
  await link.acknowledge(...link.take('publish'));

  expect([state, client.stats().reconnects, call.state]).toEqual(['connected', 0, 'resolved']);
});
