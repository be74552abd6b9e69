// Publishes a reading twice a second, at each QoS in turn, and reads it back. Ctrl-C ends it.
// Restart the broker while it runs: it carries on by itself.
//
//   node examples/main-job.js mqtt://localhost
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'holdfast-mqtt';

const client = await connect(process.argv[2] ?? 'mqtt://localhost');
client.on('connected', ({ broker }) => console.log(`back on ${broker}`));

let stopping;
process.once('SIGINT', () => (stopping = client.close()));

const readings = await client.subscribe('examples/readings', { qos: 2 });

async function read() {
  for await (const message of readings) {
    console.log(`received ${message.text()} at QoS ${message.qos}`);
  }
}

async function measure() {
  for (let count = 0; !stopping; count++) {
    // During an outage this simply takes longer.
    await client.publish('examples/readings', `reading ${count}`, { qos: count % 3 });
    await sleep(500);
  }
}

try {
  await Promise.all([read(), measure()]);
} catch (error) {
  // Ctrl-C during an outage fails the publish that was waiting.
  if (error.code !== 'closed') throw error;
}
