/* global broker, report */
import { connect } from 'holdfast-mqtt';

async function job() {
  const client = await connect({ brokers: broker.url, username: 'zoë', password: 'a', reconnect: { minDelayMs: 1 } });
  const echoes = await client.subscribe('echo/#', { qos: 2 });
  const received = [];
  const describe = (message) => `${message.topic} ${message.qos} ${message.text().slice(-8)}`;

  for (const qos of [0, 1, 2]) await client.publish('echo/é', `${'.'.repeat(qos * 300_000)}grüße 🌍`, { qos });
  for await (const message of echoes) {
    message.ack();
    if (received.push(describe(message)) === 3) break;
  }

  // Once this is answered, the broker has the acknowledgements, and will send nothing twice.
  await client.publish('other', '');
  broker.dropConnections();
  await client.publish('echo/later', 'resumed', { qos: 2 });
  const stop = new AbortController();
  await echoes.forEach((message) => received.push(describe(message)) && stop.abort(), {
    concurrency: 2,
    signal: stop.signal,
  });
  received.push(await client.publish('echo/never', '', { signal: stop.signal }).catch((error) => error.code));

  await client.close();
  return received;
}

report(job());
