// Enqueues "<life> <n>" without end, and prints each once its enqueue() has resolved. Life 0 only drains the store.
import { writeSync } from 'node:fs';
import { MqttClient } from 'holdfast-mqtt';
import { diskStore } from 'holdfast-mqtt/store';

const [brokers, directory, life] = process.argv.slice(2);
writeSync(1, 'starting\n');
const client = new MqttClient({ brokers, clientId: 'producer', store: diskStore(directory) });

async function enqueue(n) {
  const qos = n % 4 === 0 ? 1 : 2;
  await client.enqueue(`qos${qos}`, `${life} ${n}`, { qos });
  writeSync(1, `qos${qos} ${life} ${n}\n`);
}

if (life === '0') {
  await client.publish('end', 'end', { qos: 2 });
  await client.close();
} else {
  for (let n = 0; ; n += 3) await Promise.all([n, n + 1, n + 2].map(enqueue));
}
