/** How the cost of one message changes with scale. Each returns microseconds for each message, filter or call. */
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
  return microsForEach(size, async () => {
    for (let i = 0; i < size; i++) void client.publish(TOPIC, payload, options);
    finish?.();
    await client.flush();
  });
}

const filtersOf = (size) => Array.from({ length: size }, (_, index) => `plant-${index}/state`);

async function microsForEach(size, work) {
  const cpu = process.cpuUsage();
  await work();
  const { user, system } = process.cpuUsage(cpu);
  return (user + system) / size;
}

/** One subscription is flooded, beside `size` that `read` waits on in vain. */
async function besideIdle(url, size, read) {
  const client = await open(url);
  const { onMessage, rate } = countFlood();
  const busy = await client.subscribe('busy/#');
  const idle = await Promise.all(filtersOf(size).map((filter) => client.subscribe(filter)));
  for (const subscription of idle) void read(subscription);
  void busy.forEach((message) => onMessage(message.payload));
  await client.publish('flood', floodOrder({ qos: 1, firstOnly: true }), { qos: 0 });
  return 1e6 / (await rate);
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

  idleBatches: (_load, { url }, { size }) => besideIdle(url, size, (one) => one.forEachBatch(() => {})),

  idleKeyed: (_load, { url }, { size }) =>
    besideIdle(url, size, (one) => one.forEach(() => {}, { key: ({ topic }) => topic, concurrency: 2 })),

  async filters(_load, { url }, { size }) {
    const client = await open(url);
    await client.ready();
    return microsForEach(size, async () => {
      const subscription = await client.subscribe(filtersOf(size));
      // One retained message for each filter.
      await client.publish('flood', floodOrder({ qos: 1, retain: true }), { qos: 0 });
      for (let i = 0; i < size; i++) await subscription.receive();
      await subscription.unsubscribe();
    });
  },

  async listeners(_load, { url }, { size }) {
    const client = await open(url);
    await client.ready();
    const controller = new AbortController();
    return microsForEach(size, async () => {
      const calls = Array.from({ length: size }, () => client.listen(TOPIC, () => {}, { signal: controller.signal }));
      // Its SUBACK is behind theirs.
      await client.subscribe('last');
      controller.abort();
      await Promise.all(calls);
    });
  },

  async abortedFilters(_load, { url }, { size }) {
    const client = await open(url);
    const controller = new AbortController();
    return microsForEach(size, async () => {
      const call = client.subscribe(filtersOf(size), { signal: controller.signal });
      controller.abort();
      await call.catch(() => {});
    });
  },
};
