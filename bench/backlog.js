// Restarts a worker whose jobs have piled up in Mosquitto, on a slow link, and prints how long its first job took.
//
//   npm run build && node bench/backlog.js
//
// It takes a few seconds, and exits with 1 if holdfast-mqtt is too far behind MQTT.js.
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'holdfast-mqtt';
import mqtt from 'mqtt';
import { Mosquitto } from './outages/mosquitto.js';
import { startSlowRelay } from './outages/relay.js';

const JOBS = 200;
const JOB_BYTES = 1000;
const BITS_PER_SECOND = 20_000;
const TARGET_LAG_MS = 1500;
const PATIENCE_MS = 15_000;
const TOPIC = 'jobs';

/** Each starts a worker with a lasting session, and resolves with a function that ends it, once it has subscribed. */
async function holdfast(port, handle) {
  const client = await connect({ brokers: `127.0.0.1:${port}`, clientId: 'holdfast', logger: false });
  const jobs = await client.subscribe(TOPIC, { qos: 1 });
  void jobs.forEach(handle);
  return () => client.close();
}

async function mqttJs(port, handle) {
  const client = mqtt.connect({ host: '127.0.0.1', port, clientId: 'mqtt-js', clean: false }).on('message', handle);
  await client.subscribeAsync(TOPIC, { qos: 1 });
  return () => client.endAsync();
}

async function publishJobs(port) {
  const client = await mqtt.connectAsync({ host: '127.0.0.1', port });
  for (let job = 0; job < JOBS; job++) await client.publishAsync(TOPIC, String(job).padEnd(JOB_BYTES), { qos: 1 });
  await client.endAsync();
}

/** `Infinity` if no job comes in time. */
async function msUntilFirstJob(startWorker, brokerPort) {
  const { port } = await startSlowRelay(brokerPort, BITS_PER_SECOND / 8);
  const startedAt = performance.now();
  const firstJob = new Promise((resolve, reject) => {
    startWorker(port, () => resolve(performance.now() - startedAt)).catch(reject);
  });
  return Promise.race([firstJob, sleep(PATIENCE_MS, Infinity)]);
}

function describe(ms) {
  return ms === Infinity ? `over ${PATIENCE_MS / 1000} s` : `${(ms / 1000).toFixed(1)} s`;
}

// The broker is ended on exit.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
const { port } = await Mosquitto.launch();
const workers = [holdfast, mqttJs];
for (const startWorker of workers) {
  const stop = await startWorker(port, () => {});
  await stop();
}
await publishJobs(port);

const [ours, theirs] = await Promise.all(workers.map((startWorker) => msUntilFirstJob(startWorker, port)));
const isMet = theirs !== Infinity && ours - theirs <= TARGET_LAG_MS;
console.log(`The first job: holdfast-mqtt ${describe(ours)}, MQTT.js ${describe(theirs)}`);
console.log(`Target: within ${describe(TARGET_LAG_MS)} of MQTT.js${isMet ? '' : ', MISSED'}`);
process.exit(isMet ? 0 : 1);
