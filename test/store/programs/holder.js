// Opens the store, as a process or as a worker thread, and prints 'open' or why not. It holds it until stdin ends.
import { MqttClient } from 'holdfast-mqtt';
import { diskStore } from 'holdfast-mqtt/store';

const client = new MqttClient({
  brokers: 'mqtt://127.0.0.1',
  clientId: 'tester',
  store: diskStore(process.argv[2]),
  beforeConnect: () => new Promise(() => undefined),
  logger: false,
});
console.log(
  await client.enqueue('t', 'held').then(
    () => 'open',
    (error) => error.message,
  ),
);
process.stdin.resume().on('end', () => client.close({ timeoutMs: 0 }));
