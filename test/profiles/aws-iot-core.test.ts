import { Duplex, PassThrough } from 'node:stream';
import { createSecureContext, TLSSocket } from 'node:tls';
import { expect, test } from '@jest/globals';
import { acks, heldHandler, listening, loop, messages, range, sent } from '../session/inbound/support.js';
import { certificates } from '../support/certificates.js';
import { connected, ScriptedBroker, settle, subscribed, track, useVirtualTime } from '../support/scripted-broker.js';
import { serve, until } from './serve.js';

useVirtualTime();

const PAYLOAD_LIMIT = 128 * 1024;
const CONNACK = { maximumQoS: 1, subscriptionIdentifiersAvailable: false, maximumPacketSize: PAYLOAD_LIMIT + 1024 };

test('a broker that has a certificate only for those who name it by SNI is reached', async () => {
  const { ca, authority } = certificates();
  const context = createSecureContext(authority.issue('iot', { names: ['iot.test'] }));
  const names = [];
  const broker = new ScriptedBroker();
  serve(broker, CONNACK);
  const dial = (target) => {
    const [up, down] = [new PassThrough(), new PassThrough()];
    const secure = new TLSSocket(
      Duplex.from({ readable: up, writable: down }).on('error', () => {}),
      {
        isServer: true,
        SNICallback: (name, done) => done(null, names.push(name) && context),
      },
    );
    secure
      .on('error', () => {})
      .pipe(broker.dial(target))
      .pipe(secure);
    return Duplex.from({ readable: down, writable: up });
  };
  const client = broker.client({ brokers: 'mqtts://iot.test', tls: { ca }, dial });
  await expect(client.publish('a', '')).resolves.toEqual({ reasonCode: 0 });
  expect(names).toEqual(['iot.test']);
});

test('QoS 2 is never sent: a publish fails, and a subscription asks for QoS 1', async () => {
  const { client, link, subscription, packets } = await listening({}, { qos: 2 }, CONNACK);
  await expect(client.publish('a', '', { qos: 2 })).rejects.toMatchObject({ code: 'unsupported' });
  expect([packets[0].filters[0].qos, subscription.filters[0].qos, link.take()]).toEqual([1, 1, []]);
});

test('no AUTH is sent, even by reauthenticate()', async () => {
  const { client, link } = await connected({}, CONNACK);
  await expect(client.reauthenticate()).rejects.toMatchObject({ code: 'invalid-argument' });
  expect([link.connect.properties.authenticationMethod, link.take()]).toEqual([undefined, []]);
});

test('filters go 8 to a SUBSCRIBE with no identifier, when made and when restored, and messages find them', async () => {
  const { broker, client, link } = await connected({}, CONNACK);
  const filters = range(1, 17).map((number) => `things/${number}/+`);
  const reader = loop((await subscribed(client, link, filters)).subscription);
  const next = await broker.reconnect({ ...CONNACK, sessionPresent: false });
  await next.send(...messages(1, 1, { topic: 'things/17/state' }));
  for (const packets of [sent(link, 'subscribe'), sent(next, 'subscribe')]) {
    expect(packets.map((packet) => [packet.filters.length, packet.properties])).toEqual([8, 8, 1].map((n) => [n, {}]));
  }
  expect(reader.numbers).toEqual([1]);
});

test('resends without the DUP flag are handed over once', async () => {
  const { broker, link, subscription } = await listening({}, {}, CONNACK);
  const held = heldHandler();
  loop(subscription, held.handle);
  await link.send(...messages(1, 2));
  const next = await broker.reconnect(CONNACK);
  await next.send(...messages(1, 2));
  held.open();
  await settle();
  expect([held.started, acks(next)]).toEqual([range(1, 2), range(1, 2)]);
});

test('acknowledgements out of order settle the right calls, and only the others are resent', async () => {
  const { broker, client, link } = await connected({}, CONNACK);
  const calls = range(0, 3).map((number) => track(client.publish('a', String(number))));
  await settle();
  const packets = link.take();
  await link.acknowledge(packets[3], packets[1]);
  expect(calls.map(({ state }) => state)).toEqual(['pending', 'resolved', 'pending', 'resolved']);
  expect((await broker.reconnect(CONNACK)).take().map(({ text }) => text)).toEqual(['0', '2']);
});

test('a payload of 128 KB passes in both directions, and one past the packet limit fails alone', async () => {
  const { client, link } = await connected({}, CONNACK);
  link.acknowledgeAll();
  const calls = [2 * PAYLOAD_LIMIT, PAYLOAD_LIMIT].map((size) => track(client.publish('a', Buffer.alloc(size))));
  await link.send(...messages(1, 1, { payload: Buffer.alloc(PAYLOAD_LIMIT) }));
  await client.flush();
  expect(calls).toMatchObject([{ error: { code: 'too-large' } }, { state: 'resolved' }]);
  expect((await client.receive()).payload.length).toBe(PAYLOAD_LIMIT);
});

test('a payload that fits the packet limit and still closes the link is given up alone', async () => {
  const broker = new ScriptedBroker();
  serve(broker, CONNACK, ({ payload }, link) => payload?.length > PAYLOAD_LIMIT && link.hangUp());
  const client = broker.client();
  const calls = [PAYLOAD_LIMIT + 1, 1].map((size) => track(client.publish('a', Buffer.alloc(size))));
  await until(() => calls[1].state !== 'pending');
  expect(calls).toMatchObject([{ error: { code: 'poison' } }, { state: 'resolved' }]);
});
