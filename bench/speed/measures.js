/** Each measure runs in a fresh process, against one client, and returns one number. */
import { setTimeout as sleep } from 'node:timers/promises';
import { GCProfiler } from 'node:v8';

export const WARM_UP_MS = 400;
export const MEASURE_MS = 1000;
const COLD_MESSAGES = 150_000;
const DRAINED_MESSAGES = 200_000;
const TOPIC = 'plant/line-0/temperature';

async function connected(load, target) {
  const client = (await load()).open(target);
  await client.ready();
  return client;
}

/** Calls `batch`, which returns how many messages it moved, again and again. */
export async function timed(batch) {
  for (const end = performance.now() + WARM_UP_MS; performance.now() < end;) await batch();
  const cpu = process.cpuUsage();
  const start = performance.now();
  let messages = 0;
  while (performance.now() < start + MEASURE_MS) messages += await batch();
  const { user, system } = process.cpuUsage(cpu);
  return { rate: (messages / (performance.now() - start)) * 1000, cpuMicros: (user + system) / messages };
}

/** Watches the clock from inside the handler, since a flood can keep timers from running. */
export function countFlood() {
  const counter = {};
  let messages = 0;
  let lookAt = 1;
  let warmAt;
  let start;
  counter.rate = new Promise((resolve) => {
    counter.onMessage = (payload) => {
      if (++messages < lookAt) return;
      const now = performance.now();
      warmAt ??= now + WARM_UP_MS;
      if (!start && now >= warmAt) start = { now, messages };
      if (start && now >= start.now + MEASURE_MS) resolve(((messages - start.messages) / (now - start.now)) * 1000);
      lookAt = messages + (payload.byteLength > 65_536 ? 1 : 256);
    };
  });
  return counter;
}

export function floodOrder({ qos, bytes = 64, topics = 1, userProperties, retain, firstOnly }) {
  return Buffer.from(JSON.stringify({ qos, bytes, topics, userProperties, retain, firstOnly }));
}

function batcher(client, { qos, bytes = 64, atOnce = 500, topics = 1, userProperties }) {
  const publish = client.publisher(qos, userProperties);
  const payload = Buffer.alloc(bytes, 'x');
  const names = Array.from({ length: topics }, (_, index) => `plant/line-${index}/temperature`);
  let next = 0;
  return async () => {
    if (atOnce === 1) await publish(names[0], payload);
    else {
      const calls = new Array(atOnce);
      for (let i = 0; i < atOnce; i++) calls[i] = publish(names[next++ % topics], payload);
      await Promise.all(calls);
    }
    return atOnce;
  };
}

/** Resolves when `count` messages of a flood have come. */
async function receiveSome(client, job, count) {
  let allCame;
  const waiting = new Promise((resolve) => (allCame = resolve));
  await client.consume('plant/#', job.qos, () => --count === 0 && allCame(performance.now()));
  const start = performance.now();
  await client.publisher(0)('flood', floodOrder(job));
  return (await waiting) - start;
}

async function memoryInUse() {
  for (let pass = 0; pass < 3; pass++) {
    globalThis.gc();
    await sleep(20);
  }
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return heapUsed + arrayBuffers;
}

export const measures = {
  async publish(load, target, job) {
    return (await timed(batcher(await connected(load, target), job))).rate;
  },

  async receive(load, target, job) {
    const client = await connected(load, target);
    const { onMessage, rate } = countFlood();
    await client.consume('plant/#', job.qos, onMessage);
    await client.publisher(0)('flood', floodOrder(job));
    return rate;
  },

  /** A peer has no such store, so it publishes from memory. */
  async drain(load, target, job) {
    const { drain } = await load();
    return drain ? drain(target, TOPIC, DRAINED_MESSAGES) : measures.publish(load, target, job);
  },

  /** The rate of a process's first messages, while its code is still being compiled. */
  async receiveCold(load, target, job) {
    return (COLD_MESSAGES * 1000) / (await receiveSome(await connected(load, target), job, COLD_MESSAGES));
  },

  /** The bytes of heap that are allocated for `count` messages. */
  async allocated(load, target, job) {
    const client = await connected(load, target);
    const profiler = new GCProfiler();
    profiler.start();
    const before = process.memoryUsage().heapUsed;
    if (job.of === 'receive') await receiveSome(client, job, job.count);
    else for (let [batch, sent] = [batcher(client, job), 0]; sent < job.count;) sent += await batch();
    const freed = ({ beforeGC, afterGC }) => beforeGC.heapStatistics.usedHeapSize - afterGC.heapStatistics.usedHeapSize;
    return profiler.stop().statistics.reduce((sum, each) => sum + freed(each), process.memoryUsage().heapUsed - before);
  },

  /** With `echo`, the client also receives each message that it publishes. */
  async cpu(load, target, job) {
    const client = await connected(load, target);
    const publishBatch = batcher(client, job);
    if (!job.echo) return (await timed(publishBatch)).cpuMicros;
    let owed = 0;
    let allBack;
    await client.consume('plant/#', job.qos, () => --owed === 0 && allBack());
    const { cpuMicros } = await timed(async () => {
      owed = job.atOnce;
      return (await Promise.all([publishBatch(), new Promise((resolve) => (allBack = resolve))]))[0];
    });
    return cpuMicros;
  },

  /** From the call to its acknowledgement, in microseconds. */
  async latency(load, target, { perSecond }) {
    const client = await connected(load, target);
    await timed(batcher(client, { qos: 1, atOnce: 10 }));
    const publish = client.publisher(1);
    const payload = Buffer.alloc(64, 'x');
    const calls = [];
    for (const start = performance.now(); calls.length < perSecond * 2; await sleep(1)) {
      while (calls.length < ((performance.now() - start) * perSecond) / 1000) {
        const calledAt = performance.now();
        calls.push(publish(TOPIC, payload).then(() => performance.now() - calledAt));
      }
    }
    const waits = (await Promise.all(calls)).sort((a, b) => a - b);
    return waits[Math.floor(waits.length * 0.99)] * 1000;
  },

  /** The first messages are not counted, since they also pay for compiling the code. MQTT.js has ids for 65,535 in all. */
  async queuedMemory(load, target) {
    const count = 55_000;
    const publish = (await load()).open(target).publisher(1);
    const queue = (messages) => {
      for (let i = 0; i < messages; i++) void publish(TOPIC, Buffer.allocUnsafe(64).fill(i));
    };
    queue(10_000);
    const before = await memoryInUse();
    queue(count);
    return ((await memoryInUse()) - before) / count;
  },

  async idleMemory(load, target) {
    const clients = [await connected(load, target)];
    const before = await memoryInUse();
    for (let i = 0; i < 500; i++) clients.push(await connected(load, target));
    return ((await memoryInUse()) - before) / (clients.length - 1);
  },

  async startUp(load, target) {
    const start = performance.now();
    await (await connected(load, target)).publisher(1)(TOPIC, Buffer.alloc(64));
    return performance.now() - start;
  },
};
