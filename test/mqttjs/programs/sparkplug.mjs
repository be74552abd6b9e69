// A Sparkplug edge node, and a host application that watches it and sends it commands.
import { once } from 'node:events';
import mqtt from 'mqtt';
import sparkplug from 'sparkplug-client';
import payloads from 'sparkplug-payload';
import { cut, url } from './cut.mjs';

const codec = payloads.get('spBv1.0');
const metrics = (value) => ({ timestamp: Date.now(), metrics: [{ name: 'flow', type: 'Int32', value }] });

const host = await mqtt.connectAsync(process.argv[4]);
await host.subscribeAsync(['NBIRTH', 'NDATA', 'NDEATH'].map((kind) => `spBv1.0/plant/${kind}/pump`));
host.on('message', (topic, payload) => {
  const kind = topic.split('/')[2];
  console.log(kind, codec.decodePayload(payload).metrics.find(({ name }) => name === 'flow')?.value ?? '');
  host.emit(kind);
});

const node = sparkplug.newClient({
  serverUrl: url,
  groupId: 'plant',
  edgeNode: 'pump',
  clientId: 'pump',
  username: 'pump',
  password: 'secret',
});
node.on('birth', () => node.publishNodeBirth(metrics(0)));
node.on('ncmd', ({ metrics: [{ value }] }) => node.publishNodeData(metrics(value)));

async function command(value) {
  await once(host, 'NBIRTH');
  host.publish('spBv1.0/plant/NCMD/pump', Buffer.from(codec.encodePayload(metrics(value))));
  await once(host, 'NDATA');
}

await command(1);
await Promise.all([command(2), cut()]);
node.stop();
await host.endAsync();
