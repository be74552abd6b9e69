// Works off jobs, four at a time, and misses none: the broker keeps those that come while it is down, and sends again
// any that a crash interrupted. On SIGTERM or Ctrl-C it finishes the jobs that it has started.
//
//   node examples/worker.js mqtt://localhost
//   mosquitto_pub -V mqttv5 -q 1 -t examples/jobs -m 'resize cat.png'
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'holdfast-mqtt';

const client = await connect({
  brokers: process.argv[2] ?? 'mqtt://localhost',
  clientId: 'example-worker', // the same id finds the same session
  sessionExpirySeconds: 24 * 60 * 60,
});

const stop = new AbortController();
for (const signal of ['SIGTERM', 'SIGINT']) process.once(signal, () => stop.abort());

// A job is acknowledged when this resolves, and not before.
async function work(job) {
  console.log(`started ${job.text()}`);
  await sleep(1000);
  console.log(`finished ${job.text()}`);
}

const jobs = await client.subscribe('examples/jobs');
console.log('waiting for jobs');
// Any text is a job, so a failure is an outage, and is waited out. service.js also sets bad jobs aside.
await jobs.forEach(work, { concurrency: 4, retry: { attempts: Infinity }, signal: stop.signal });
await client.close();
console.log('stopped');
