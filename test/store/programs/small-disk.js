// Lives through one kind of disk trouble on the small file system in its second argument, and prints what it saw.
import { execFileSync } from 'node:child_process';
import { rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { MqttClient, connect } from 'holdfast-mqtt';
import { diskStore, inspectStore } from 'holdfast-mqtt/store';
import { startBroker } from 'holdfast-mqtt/testing';

const [trouble, mountPoint] = process.argv.slice(2);
const folder = join(mountPoint, 'queue');
const broker = await startBroker({ limits: { maxQueuedMessages: 1e6 }, logger: false });
const reader = await connect({ brokers: broker.url, logger: false });
const subscription = await reader.subscribe('t');
const seen = { accepted: [], arrived: [], refusal: undefined, damage: [] };
void subscription.forEach((message) => seen.arrived.push(parseInt(message.text())));

const ignore = () => undefined;
const error = (_, message) => /damaged/.test(message) && seen.damage.push(message);
let count = 0;
let goOnline;

function start() {
  const online = new Promise((resolve) => (goOnline = resolve));
  const logger = { debug: ignore, info: ignore, warn: ignore, error };
  const options = { brokers: broker.url, clientId: 'gateway', connectTimeoutMs: 600_000, logger };
  return new MqttClient({ ...options, store: diskStore(folder), beforeConnect: () => online });
}

/** Resolves with whether all were accepted. */
async function enqueue(client, messages, qos = 2) {
  const calls = Array.from({ length: messages }, async (_, __, n = ++count) => {
    await client.enqueue('t', String(n).padEnd(1000), { qos });
    seen.accepted.push(n);
  });
  const failure = (await Promise.allSettled(calls)).find(({ reason }) => reason)?.reason;
  if (failure) seen.refusal ??= { code: failure.code, delivery: failure.delivery, message: failure.message };
  return !failure;
}

const troubles = {
  /** The producer never pauses, so nearly every write holds a message that the disk has no room for. */
  async 'filled by the queue'() {
    const client = start();
    while (await enqueue(client, 200));
    while (await enqueue(client, 1));
    goOnline();
    let flushed = false;
    void client.flush().then(() => (flushed = true));
    while (!flushed) await enqueue(client, 1);
    while (!(await enqueue(client, 200))) await sleep(10);
    return client;
  },

  async 'filled by another program'() {
    const client = start();
    await enqueue(client, 6000, 1);
    await enqueue(client, 10);
    try {
      writeFileSync(join(mountPoint, 'filler'), Buffer.alloc(64 * 2 ** 20));
    } catch {
      while (await enqueue(client, 50));
    }
    goOnline();
    while (seen.arrived.length < 6000) await sleep(10);
    rmSync(join(mountPoint, 'filler'));
    seen.worksAgain = await enqueue(client, 50);
    return client;
  },

  async 'read-only'() {
    const first = start();
    await enqueue(first, 100);
    await first.close({ timeoutMs: 0 });
    execFileSync('mount', ['-o', 'remount,ro', mountPoint]);
    const refused = start();
    await enqueue(refused, 1);
    await refused.closed;
    const inspection = await inspectStore(folder);
    seen.inspected = inspection.totals.messages;
    await inspection.close();
    execFileSync('mount', ['-o', 'remount,rw', mountPoint]);
    const client = start();
    goOnline();
    return client;
  },
};

const client = await troubles[trouble]();
await client.flush();
await client.close();
const next = start();
goOnline();
await next.publish('t', '0');
while (seen.arrived.at(-1) !== 0) await sleep(10);
seen.arrived.pop();
await Promise.all([next.close(), reader.close()]);
await broker.close();
console.log(JSON.stringify(seen));
