import { expect, test } from '@jest/globals';
import { acks, heldHandler, listening, loop, messages } from '../session/inbound/support.js';
import { advance, connected, settle, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

test.each([1, 2])('resends at QoS %i on a live link are handed over once, and acknowledged in order', async (qos) => {
  const { broker, link, subscription } = await listening({}, { qos });
  const held = heldHandler();
  loop(subscription, held.handle);
  await link.send(...messages(1, 3, { qos }));
  await advance(20_000);
  await link.send(...messages(1, 3, { qos, dup: true }).toReversed());
  held.open();
  await settle();
  expect([held.started, acks(link), broker.links.length]).toEqual([[1, 2, 3], [1, 2, 3], 1]);
});

test('0x93 in PUBREC, which the standard does not allow there, fails that message and keeps the link', async () => {
  const { broker, client, link } = await connected({}, { receiveMaximum: 1 });
  const calls = ['refused', 'fine'].map((payload) => track(client.publish('a', payload, { qos: 2 })));
  await settle();
  link.acknowledgeAll();
  await link.send({ type: 'pubrec', packetId: link.take()[0].packetId, reasonCode: 0x93 });
  expect(calls).toMatchObject([{ error: { code: 'rejected', reasonCode: 0x93 } }, { state: 'resolved' }]);
  expect(link.take()).toMatchObject([{ type: 'publish', text: 'fine' }, { type: 'pubrel' }]);
  expect(broker.heard('disconnected')).toEqual([]);
});
