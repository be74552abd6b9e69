// Like examples/ingest.js, but 64 messages at a time and in order by device, into a sink that is uneven and fails.
import { appendFileSync } from 'node:fs';
import { setImmediate as turn, setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'holdfast-mqtt';
import { z } from 'zod';

const Reading = z.object({ device: z.string(), count: z.number().int(), celsius: z.number() });
const [brokers, path] = process.argv.slice(2);
const client = await connect({ brokers, clientId: 'keyed-ingest', sessionExpirySeconds: 3600 });
const stop = new AbortController();
process.once('SIGTERM', () => stop.abort());

const failed = new WeakSet();
let calls = 0;

async function save(message) {
  const reading = message.json(Reading);
  const call = ++calls;
  await (call % 7 === 0 ? sleep(2) : turn());
  if (call % 97 === 0 && !failed.has(message)) {
    failed.add(message);
    console.log('the sink failed');
    throw new Error('the sink is busy');
  }
  appendFileSync(path, `\n${JSON.stringify(reading)}\n`);
}

const readings = await client.subscribe('devices/+/readings');
console.log('waiting for readings');
await readings.forEach(save, {
  concurrency: 64,
  key: (message) => message.topic,
  retry: { attempts: 3, minDelayMs: 2 },
  onFailure: (_error, { payload }) => appendFileSync(`${path}.dead`, `{"base64":"${payload.toString('base64')}"}\n`),
  signal: stop.signal,
});
await client.close();
