// Whether reconnects and messages leave anything on the heap: `npm run build && node --expose-gc bench/leaks.js`.
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { connect } from 'holdfast-mqtt';

const RECONNECTS = 10_000;
const MESSAGES = 1_000_000;
/** Enough to fill the client's bounded tables, such as that of ended filters. */
const WARM_UP_RECONNECTS = 1_500;
const AT_A_TIME = MESSAGES / RECONNECTS;
const ALLOWED_BYTES = 2e6;

if (process.argv[2] === 'broker') await serve();
else await measure();

/** The broker has a process of its own, so that its heap is not counted. */
async function serve() {
  const { startBroker } = await import('holdfast-mqtt/testing');
  const broker = await startBroker({ logger: false });
  process.on('message', (fault) => broker[fault]());
  process.on('disconnect', () => void broker.close());
  process.send(broker.url);
}

async function measure() {
  if (!globalThis.gc) throw new Error('run it with: node --expose-gc bench/leaks.js');
  const broker = fork(fileURLToPath(import.meta.url), ['broker']);
  const [url] = await once(broker, 'message');
  const reconnect = { minDelayMs: 0, stableAfterMs: 0 };
  const client = await connect({ brokers: url, clientId: 'leaks', reconnect, logger: false });
  const reading = (await client.subscribe('leaks/#', { qos: 2 })).forEach(() => undefined);
  // One signal for every call, as a program's shutdown signal is.
  const { signal } = new AbortController();

  let round = 0;
  const runRounds = async (count) => {
    for (const last = round + count; round < last; round++) await runRound(client, broker, round, signal);
    while (client.stats().inbox > 0) await sleep(10);
    return { ...client.stats(), ...(await memory()) };
  };
  const before = await runRounds(WARM_UP_RECONNECTS);
  const halfway = await runRounds(RECONNECTS / 2);
  const after = await runRounds(RECONNECTS / 2);
  await client.close();
  await reading;
  broker.disconnect();
  report(before, halfway, after);
}

/** A burst of messages that come back to the client, with the link ending in the midst of it, in one of three ways. */
async function runRound(client, broker, round, signal) {
  const connected = new Promise((resolve) => client.once('connected', resolve));
  const passing = await client.subscribe(`passing/${round}`, { signal });
  const calls = Array.from({ length: AT_A_TIME }, (_, index) => {
    const options = { qos: index % 3, signal, messageExpirySeconds: index % 10 === 0 ? 3600 : undefined };
    return client.publish(`leaks/${round}/${index % 4}`, `message ${index} of round ${round}`, options);
  });
  await calls[1];
  if (round % 2 === 0) client.reconnect();
  else broker.send(round % 10 === 1 ? 'forgetSessions' : 'dropConnections');
  await Promise.all([connected, ...calls]);
  await passing.unsubscribe();
}

async function memory() {
  // Closed sockets and their buffers are let go a turn of the event loop after a collection.
  for (let pass = 0; pass < 3; pass++) {
    await sleep(100);
    globalThis.gc();
  }
  const { heapUsed, arrayBuffers } = process.memoryUsage();
  return { heapUsed, arrayBuffers };
}

function report(before, halfway, after) {
  const grown = (name) => after[name] - before[name];
  const megabytes = (bytes) => `${(bytes / 1e6).toFixed(2)} MB`;
  const line = (name) =>
    `${[before, halfway, after].map((at) => megabytes(at[name])).join(' → ')}, a change of ${megabytes(grown(name))}`;
  console.log(`${grown('reconnects')} reconnects, ${grown('published')} messages sent, ${grown('received')} received`);
  console.log(`Heap:    ${line('heapUsed')}`);
  console.log(`Buffers: ${line('arrayBuffers')}`);

  const didTheWork = grown('reconnects') >= RECONNECTS && grown('published') >= MESSAGES;
  const isFlat = grown('heapUsed') + Math.max(0, grown('arrayBuffers')) <= ALLOWED_BYTES;
  if (!didTheWork) console.error('Failed: the run did less than it was to');
  if (!isFlat) console.error(`Failed: memory grew by more than ${megabytes(ALLOWED_BYTES)}`);
  process.exitCode = didTheWork && isFlat ? 0 : 1;
}
