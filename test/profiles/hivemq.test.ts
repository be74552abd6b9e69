import { expect, test } from '@jest/globals';
import { acks, listening, loop, message, range, sent } from '../session/inbound/support.js';
import { connected, settle, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

const CONNACK = { receiveMaximum: 10 };

test.each([1, 2])('a window of 10 is kept full and never passed at QoS %i, across a cut', async (qos) => {
  const { broker, client } = await connected({}, CONNACK);
  const all = track(Promise.all(range(1, 35).map((number) => client.publish('a', String(number), { qos }))));
  await settle();
  expect(broker.link.take()).toHaveLength(10);
  const link = await broker.reconnect(CONNACK);
  for (const size of [10, 10, 10, 5]) {
    const window = link.take();
    expect(window).toMatchObject(Array(size).fill({ type: 'publish' }));
    await link.acknowledge(...window);
    if (qos === 1) continue;
    const releases = link.take();
    expect(releases).toMatchObject(Array(size).fill({ type: 'pubrel' }));
    await link.acknowledge(...releases);
  }
  expect([all.state, sent(link, 'publish').map(({ text }) => Number(text))]).toEqual(['resolved', range(1, 35)]);
});

test('acknowledgements and subscriptions do not wait behind the full window', async () => {
  const { client, link, subscription } = await listening({}, {}, CONNACK);
  loop(subscription);
  for (const number of range(1, 20)) void client.publish('out', String(number));
  track(client.subscribe('b'));
  await link.send(message(1));
  expect([sent(link, 'publish').length, sent(link, 'subscribe').length, acks(link)]).toEqual([10, 2, [1]]);
});
