import { expect, jest, test } from '@jest/globals';
import { advance, connected, settle, subscribed, track, useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

test('publishes at each QoS, and resolves when the broker has the message', async () => {
  const { client, link } = await connected();
  const calls = [0, 1, 2].map((qos) => track(client.publish('a', `at ${qos}`, { qos })));
  await settle();
  const sent = link.take();
  expect(sent.map(({ text, qos }) => [text, qos])).toEqual([0, 1, 2].map((qos) => [`at ${qos}`, qos]));
  expect(calls.map(({ state }) => state)).toEqual(['resolved', 'pending', 'pending']);

  await link.acknowledge(...sent);
  expect(calls.map(({ state }) => state)).toEqual(['resolved', 'resolved', 'pending']);
  await link.acknowledge(...link.take('pubrel'));
  expect(calls[2].value).toEqual({ reasonCode: 0 });
});

test('a loop reads on through an outage that loses the session, and ends with the client', async () => {
  const { broker, client, link } = await connected();
  const { subscription, identifiers } = await subscribed(client, link, 'a/#');
  const read = [];
  const loop = track(
    (async () => {
      for await (const message of subscription) read.push(message.text());
    })(),
  );

  await link.send({ type: 'publish', topic: 'a/1', payload: 'before', qos: 1, packetId: 7, properties: identifiers });
  expect(link.take()).toMatchObject([{ type: 'puback', packetId: 7 }]);
  const next = await broker.reconnect({ sessionPresent: false });
  await next.acknowledge(...next.take('subscribe'));
  await next.send({ type: 'publish', topic: 'a/2', payload: 'after', properties: identifiers });
  await client.close();
  await advance(0);

  expect(read).toEqual(['before', 'after']);
  expect(loop.state).toBe('resolved');
  expect(next.packets.at(-1).type).toBe('disconnect');
  expect(jest.getTimerCount()).toBe(0);
});
