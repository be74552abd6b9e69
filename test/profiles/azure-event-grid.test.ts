import { expect, test } from '@jest/globals';
import { listening, loop, message, sent } from '../session/inbound/support.js';
import { connected, ScriptedBroker, settle, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const PACKET_LIMIT = 512 * 1024;
const CONNACK = { maximumQoS: 1, maximumPacketSize: PACKET_LIMIT, subscriptionIdentifiersAvailable: false };

test('QoS 2 is not sent, and a subscription has no identifier and still gets its messages', async () => {
  const { client, link, subscription, packets } = await listening({}, { qos: 2 }, CONNACK);
  await expect(client.publish('a', '', { qos: 2 })).rejects.toMatchObject({ code: 'unsupported' });
  const reader = loop(subscription);
  await link.send(message(1));
  expect([packets[0].filters[0].qos, packets[0].properties, reader.numbers]).toEqual([1, {}, [1]]);
  expect(sent(link, 'publish')).toEqual([]);
});

test('a packet of just 512 KiB is sent, and one of a byte more is not', async () => {
  const { client, link } = await connected({}, CONNACK);
  link.acknowledgeAll();
  // The fixed header, the topic, the packet id and the empty properties.
  const room = PACKET_LIMIT - (4 + 3 + 2 + 1);
  await expect(client.publish('a', Buffer.alloc(room + 1))).rejects.toMatchObject({ code: 'too-large' });
  await client.publish('a', Buffer.alloc(room));
  expect(sent(link, 'publish').map(({ payload }) => payload.length)).toEqual([room]);
});

test('a client without an id brings its own, and does not ask to be assigned one', async () => {
  const { link } = await connected({ clientId: undefined }, CONNACK);
  expect(link.connect.clientId).toMatch(/^[a-z\d]{23}$/i);
});

test('a client that does ask for an id learns why it is refused', async () => {
  const broker = new ScriptedBroker();
  broker.client({ clientId: '' });
  await settle();
  await broker.link.send({ type: 'connack', reasonCode: 0x85 });
  expect(broker.heard('connectFailed')).toMatchObject([{ reasonCode: 0x85 }]);
  expect(broker.warnings).toEqual([expect.stringMatching(/client id/i)]);
});

test('a token is renewed by AUTH 0x19 on the same link, while messages go on', async () => {
  let tokens = 0;
  const properties = { authenticationMethod: 'OAUTH2-JWT' };
  const authenticator = { method: 'OAUTH2-JWT', start: () => Buffer.from(`token ${++tokens}`) };
  const { broker, client, link, subscription } = await listening({ authenticator }, {}, { ...CONNACK, ...properties });
  const reader = loop(subscription);
  link.acknowledgeAll();
  const renewal = track(client.reauthenticate());
  await client.publish('out', '');
  await link.send(message(1));
  const [auth] = sent(link, 'auth');
  expect([auth, renewal.state, reader.numbers]).toMatchObject([{ reasonCode: 0x19, properties }, 'pending', [1]]);

  await link.send({ type: 'auth', properties });
  const given = [link.connect, auth].map((packet) => packet.properties.authenticationData.toString());
  expect([renewal.state, given, broker.links.length]).toEqual(['resolved', ['token 1', 'token 2'], 1]);
});
