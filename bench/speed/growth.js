/** How the cost of one message changes with scale. Each returns microseconds for each message, filter, call or KB. */
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { rootCertificates } from 'node:tls';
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

const filled = (piece, kilobytes) => piece.repeat((kilobytes * 1000) / Buffer.byteLength(piece));

/** Each input has `size` KB. Most are of the shapes that make a careless parser go back over them, and are refused. */
function parsing(size, inputs, parse) {
  return microsForEach(size * inputs.length, async () => {
    for (const input of inputs) {
      await parse(input).catch((error) => {
        if (!['invalid-argument', 'connect-failed'].includes(error.code)) throw error;
      });
    }
  });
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

  async certificates(_load, { url }, { size }) {
    const { connect } = await import('holdfast-mqtt');
    const pieces = [
      rootCertificates[0],
      '\\',
      '-',
      ' ',
      'A',
      '-BEGIN ',
      '-BEGIN CERTIFICATE-',
      'Proc-Type: 4,ENCRYPTED ',
      '0',
    ];
    const files = pieces.flatMap((piece) =>
      ['', '-----BEGIN CERTIFICATE-----'].map((start) => start + filled(piece, size)),
    );
    // An empty key is refused once the authorities have been read, so no time goes into OpenSSL or the network.
    return parsing(size, files, (ca) =>
      connect({ brokers: url.replace('mqtt', 'mqtts'), tls: { ca, key: '' }, logger: false }),
    );
  },

  async urls(_load, _target, { size }) {
    const { MqttClient } = await import('holdfast-mqtt');
    const name = Array.from({ length: 20_000 }, (_, index) => String.fromCharCode(0x4e00 + index)).join('');
    const pieces = ['a', ' ', ', ', ':', '@', '[', '%', '%41', '/', '?', '../', name];
    const urls = pieces.flatMap((piece) => ['', 'ws://', 'ws://a/'].map((start) => `${start}${filled(piece, size)}a`));
    // The second broker is refused, so nothing is dialled.
    return parsing(size, urls, async (url) => new MqttClient({ brokers: [url, ''], logger: false }));
  },

  async authFile(_load, _target, { size }) {
    const { startBroker } = await import('holdfast-mqtt/testing');
    const user = (name) => `{"name":"${name}","method":"client_cert"}`;
    const users = Array.from({ length: size * 20 }, (_, index) => user(`meter-${index}`));
    const bodies = [
      users.join(),
      ...['\\\\', '\u0301\u0323'].map((piece) => user(filled(piece, size))),
      ...[' ', '#\n', '1', '1,', '[', '"\\'].map((piece) => filled(piece, size)),
    ];
    const folder = mkdtempSync(join(tmpdir(), 'holdfast-bench-'));
    try {
      const paths = bodies.map((_, index) => join(folder, String(index)));
      for (const [index, path] of paths.entries()) writeFileSync(path, `{"authentication":[${bodies[index]}]}`);
      return await parsing(size, paths, async (auth) => (await startBroker({ auth, logger: false })).close());
    } finally {
      rmSync(folder, { recursive: true });
    }
  },
};
