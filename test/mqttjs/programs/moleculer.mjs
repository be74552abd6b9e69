// Two moleculer nodes, of which one calls the other.
import { ServiceBroker } from 'moleculer';
import { cut, retried, url } from './cut.mjs';

const { hostname: host, port } = new URL(url);
const common = { logger: false, requestTimeout: 1_000 };
const worker = new ServiceBroker({ ...common, nodeID: 'worker', transporter: url });
const caller = new ServiceBroker({
  ...common,
  nodeID: 'caller',
  transporter: { type: 'MQTT', options: { host, port, qos: 1 } },
});
let heard;
worker.createService({
  name: 'pumps',
  actions: { sum: ({ params }) => params.a + params.b },
  events: { reading: (context) => heard(context.params) },
});
await Promise.all([worker.start(), caller.start()]);
await caller.waitForServices('pumps', 10_000, 50);

async function work(value) {
  console.log('sum', await retried(() => caller.call('pumps.sum', { a: value, b: 1 })));
  const reading = new Promise((resolve) => (heard = resolve));
  await caller.emit('reading', value);
  console.log('reading', await reading);
}

await work(1);
const reconnected = [worker, caller].map(
  ({ localBus }) => new Promise((resolve) => localBus.once('$transporter.connected', resolve)),
);
await cut();
await Promise.all(reconnected);
await work(2);
await Promise.all([worker.stop(), caller.stop()]);
