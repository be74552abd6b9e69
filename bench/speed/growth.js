/** How the cost of one message changes with scale. Each returns microseconds for each message. */
import { countFlood, floodOrder, timed } from './measures.js';

const TOPIC = 'plant/line-0/temperature';
const payload = Buffer.alloc(64, 'x');

async function open(url, options) {
  const { MqttClient } = await import('holdfast-mqtt');
  return new MqttClient({
    brokers: url,
    queue: { maxMessages: Infinity, maxBytes: Infinity },
    logger: false,
    ...options,
  });
}

/** Queues `size` messages before there is a connection, and waits for the end of them all. */
async function wholeQueue(url, size, options, finish) {
  const client = await open(url);
  const cpu = process.cpuUsage();
  for (let i = 0; i < size; i++) void client.publish(TOPIC, payload, options);
  finish?.();
  await client.flush();
  const { user, system } = process.cpuUsage(cpu);
  return (user + system) / size;
}

export const growth = {
  queue: (_load, { url }, { size }) => wholeQueue(url, size),

  expiry: (_load, { url }, { size }) => wholeQueue(url, size, { messageExpirySeconds: 1 }),

  abort(_load, { url }, { size }) {
    const controller = new AbortController();
    return wholeQueue(url, size, { signal: controller.signal }, () => controller.abort());
  },

  async window(_load, { url }, { size }) {
    const client = await open(url);
    await client.ready();
    const { cpuMicros } = await timed(async () => {
      await Promise.all(Array.from({ length: size }, () => client.publish(TOPIC, payload)));
      return size;
    });
    return cpuMicros;
  },

  async subscriptions(_load, { url }, { size }) {
    const client = await open(url);
    const { onMessage, rate } = countFlood();
    await Promise.all(
      Array.from({ length: size }, async (_, index) => {
        const subscription = await client.subscribe(`plant-${index}/#`);
        void subscription.forEach((message) => onMessage(message.payload));
      }),
    );
    await client.publish('flood', floodOrder({ qos: 1 }), { qos: 0 });
    return 1e6 / (await rate);
  },
};
