import { connect } from 'holdfast-mqtt';
import { indexedDbStore } from 'holdfast-mqtt/store';

/** Sends itself a message at each QoS, and resolves with what came back. */
export async function job({ url, name }) {
  const client = await connect({ brokers: url, clientId: name, store: indexedDbStore(name) });
  const subscription = await client.subscribe(`${name}/#`, { qos: 2 });
  for (const qos of [0, 1, 2]) await client.publish(`${name}/é`, `grüße ${qos} 🌍`, { qos });
  const received = [];
  for await (const message of subscription) {
    if (received.push([message.topic, message.text(), message.qos]) === 3) break;
  }
  await client.close();
  return received;
}
