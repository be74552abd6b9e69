// One bridge with default options, in a process of its own. It reports its heap and buffers, as sampled after collections.
import { once } from 'node:events';
import { bridge, MqttClient } from 'holdfast-mqtt';
import { diskStore } from 'holdfast-mqtt/store';

process.on('disconnect', () => process.exit());
process.send('ready');
const [{ folder, samplesEvery, ...urls }] = await once(process, 'message');
const from = new MqttClient({ brokers: urls.from, clientId: 'bridge' });
const to = new MqttClient({ brokers: urls.to, clientId: 'bridge', store: folder && diskStore(folder) });

const samples = [];
function sample() {
  globalThis.gc();
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  samples.push({ published: to.stats().published, bytes: heapUsed + arrayBuffers });
}
const isDue = () => to.stats().published >= samples.length * samplesEvery;
if (samplesEvery > 0) setInterval(() => isDue() && sample(), 20);

const stop = new AbortController();
process.once('message', () => stop.abort());
await bridge(from, to, { filters: 's/#', signal: stop.signal });
if (samplesEvery > 0) sample();
await Promise.all([from.close(), to.close()]);
process.send(samples, () => process.exit());
