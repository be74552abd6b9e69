// Writes the readings of many devices into a file, in batches. A batch is acknowledged only once it is synced, so a
// crash may repeat a line, but loses none. A reading that does not fit the schema goes to a second file. On
// SIGTERM or Ctrl-C it finishes the batch that it has started.
//
//   node examples/ingest.js mqtt://localhost readings.jsonl
//   mosquitto_pub -V mqttv5 -q 1 -t devices/7/readings -m '{"device":"7","count":0,"celsius":21.5}'
//   cat readings.jsonl.dead
//
// The broker keeps what comes while this is down. Mosquitto keeps only 1,000, unless you raise max_queued_messages.
import { open } from 'node:fs/promises';
import { connect } from 'holdfast-mqtt';
import { z } from 'zod';

const Reading = z.object({ device: z.string(), count: z.number().int(), celsius: z.number() });

const [brokers = 'mqtt://localhost', path = 'readings.jsonl'] = process.argv.slice(2);
const [good, dead] = await Promise.all([open(path, 'a+'), open(`${path}.dead`, 'a+')]);
const client = await connect({ brokers, clientId: 'example-ingest', sessionExpirySeconds: 24 * 60 * 60 });

const stop = new AbortController();
for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, () => stop.abort());

// A crash or a full disk can leave half a line. Its reading comes again, and must start on a line of its own.
async function endsInMidLine(file) {
  const { size } = await file.stat();
  return size > 0 && (await file.read(Buffer.alloc(1), 0, 1, size - 1)).buffer.toString() !== '\n';
}

async function append(file, records) {
  if (records.length === 0) return;
  const lines = records.map((record) => `${JSON.stringify(record)}\n`);
  await file.appendFile(((await endsInMidLine(file)) ? '\n' : '') + lines.join(''));
  await file.datasync();
}

async function ingest(messages) {
  const values = [];
  const letters = [];
  for (const message of messages) {
    try {
      values.push(message.json(Reading));
    } catch (error) {
      letters.push({ topic: message.topic, base64: message.payload.toString('base64'), error: error.message });
    }
  }
  await append(good, values);
  await append(dead, letters);
  console.log(`wrote ${values.length}, set aside ${letters.length}`);
}

const readings = await client.subscribe('devices/+/readings');
console.log('waiting for readings');
try {
  // No onFailure: a full disk is no fault of the readings, so they are tried for as long as it takes.
  await readings.forEachBatch(ingest, { maxMessages: 500, retry: { attempts: Infinity }, signal: stop.signal });
} finally {
  await client.close();
  await Promise.all([good.close(), dead.close()]);
}
console.log('stopped');
