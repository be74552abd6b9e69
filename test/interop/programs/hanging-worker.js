// Prints each job as it starts and ends. The handler of the job that is named last never ends.
import { setImmediate } from 'node:timers/promises';
import { connect } from 'holdfast-mqtt';

const [brokers, qos, hangsAt] = process.argv.slice(2);
const client = await connect({ brokers, clientId: 'worker' });
const jobs = await client.subscribe('jobs', { qos: Number(qos) });
console.log('ready');

for await (const job of jobs) {
  // Lets the acknowledgements leave, so that one sent too early would reach the broker.
  await setImmediate();
  console.log(`started ${job.text()}`);
  if (job.text() === hangsAt) await new Promise(() => {});
  console.log(`finished ${job.text()}`);
}
