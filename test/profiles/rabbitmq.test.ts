import { expect, test } from '@jest/globals';
import { ScriptedBroker, track, useVirtualTime } from '../support/scripted-broker.js';
import { serve, until } from './serve.js';

useVirtualTime();

/** A broker that ends the link for QoS 2 and for one topic. Returns how each of the `calls` ended. */
async function outcomes(connack, calls) {
  const broker = new ScriptedBroker();
  serve(broker, connack, ({ type, qos, topic, filters }, link) => {
    if (type === 'publish' && qos === 2) link.write({ type: 'disconnect', reasonCode: 0x9b });
    const isForbidden = (topic ?? filters?.[0].filter) === 'forbidden';
    return (qos === 2 || isForbidden) && link.hangUp();
  });
  const client = broker.client();
  const tracked = calls(client).map(track);
  await until(() => tracked.every(({ state }) => state !== 'pending'));
  return { broker, client, tracked, ends: tracked.map(({ state, error }) => error?.code ?? state) };
}

const aroundQos2 = (client) => [1, 2, 1].map((qos) => client.publish('a', '', { qos }));

test('QoS 2 costs no link when the broker has announced its limit', async () => {
  const { broker, ends } = await outcomes({ maximumQoS: 1 }, aroundQos2);
  expect([ends, broker.links.length]).toEqual([['resolved', 'unsupported', 'resolved'], 1]);
});

test('QoS 2 that gets DISCONNECT 0x9B unannounced is given up with that reason, and the queue moves on', async () => {
  const { tracked, ends } = await outcomes({}, aroundQos2);
  expect([ends, tracked[1].error.reasonCode]).toEqual([['resolved', 'poison', 'resolved'], 0x9b]);
});

test('a publish to a forbidden topic, which closes the link, is given up alone', async () => {
  const publishing = (client) => ['a', 'forbidden', 'b'].map((topic) => client.publish(topic, ''));
  const { client, ends } = await outcomes({ maximumQoS: 1 }, publishing);
  expect([ends, client.state]).toEqual([['resolved', 'poison', 'resolved'], 'connected']);
});

test('a subscribe to a forbidden topic, which closes the link, is given up alone', async () => {
  const calls = (client) => [client.subscribe('forbidden'), client.subscribe('a'), client.publish('a', '')];
  const { tracked, ends } = await outcomes({ maximumQoS: 1 }, calls);
  expect(ends).toEqual(['poison', 'resolved', 'resolved']);
  expect(tracked[0].error.message).toContain('"forbidden"');
});
