// One program for MQTT.js, with its default options. It is told which library to load, and prints one figure.
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';

const [library, job, url, protocolVersion] = process.argv.slice(2);
const { default: mqtt } = await import(library);

const TOPIC = 'plant-3/line-7/temperature';
const PAYLOAD = Buffer.alloc(64, 'x');
const AT_ONCE = 256;
const WARM_UP_MS = 500;
const MEASURE_MS = 1_500;

const client = await mqtt.connectAsync(url, { protocolVersion: Number(protocolVersion) });
// Nagle's algorithm would hold MQTT.js back.
client.stream.setNoDelay(true);
let count = 0;

async function rate() {
  await sleep(WARM_UP_MS);
  const [before, startedAt] = [count, performance.now()];
  await sleep(MEASURE_MS);
  return ((count - before) * 1000) / (performance.now() - startedAt);
}

const JOBS = {
  publish() {
    const next = (error) => {
      if (error) throw error;
      count++;
      client.publish(TOPIC, PAYLOAD, { qos: 1 }, next);
    };
    for (let started = 0; started < AT_ONCE; started++) next();
    return rate();
  },

  async receive() {
    client.on('message', () => count++);
    await client.subscribeAsync('plant-3/#', { qos: 1 });
    client.publish('flood', JSON.stringify({ qos: 1, bytes: PAYLOAD.length, topics: 1 }));
    return rate();
  },

  /** The milliseconds that a message takes once the link is silent. */
  async silence() {
    await client.publishAsync(TOPIC, PAYLOAD, { qos: 1 });
    process.send('silence');
    await once(process, 'message');
    const startedAt = performance.now();
    await client.publishAsync(TOPIC, PAYLOAD, { qos: 1 });
    return performance.now() - startedAt;
  },
};

process.send(await JOBS[job](), () => process.exit());
