/**
 * What an update costs in a view of 100 topics and in one of 100,000: `npm run build && node bench/view.js`. It prints
 * Markdown, and exits with 1 if the cost grows. Each figure is the median of rounds that take turns in one process. The
 * broker is a stream in memory, so a figure is the client's whole path from bytes to the view's listener.
 */
import { Duplex } from 'node:stream';
import { connect, watch } from 'holdfast-mqtt';
import { generate, parser } from 'mqtt-packet';

const SIZES = [100, 100_000];
const ROUNDS = 11;
const UPDATES = 100_000;
const UPDATES_IN_CHUNK = 100;
/** A large map misses the processor's caches. A cost that followed the size would be hundreds of times higher. */
const MOST_GROWTH = 2;

const encode = (packet) => generate(packet, { protocolVersion: 5 });
const message = (n, payload, more) =>
  encode({ cmd: 'publish', topic: `t/${String(n).padStart(6, '0')}`, payload, ...more });

const WORKLOADS = {
  'A new value, for 100 of the topics': (n) => message(n % 100, 'value'),
  'A new value, for each topic in turn': (n, size) => message(n % size, 'value'),
  'One topic is cleared and set in turn': (n) => message(0, n % 2 === 0 ? '' : 'value'),
  'A new value that expires': (n) => message(n % 100, 'value', { properties: { messageExpiryInterval: 3600 } }),
};

async function viewOf(size) {
  const packets = parser({ protocolVersion: 5 });
  const socket = new Duplex({
    read() {},
    write: (chunk, _, done) => void (packets.parse(chunk), done()),
    final: (done) => void (socket.push(null), done()),
  });
  packets.on('packet', ({ cmd, messageId }) => {
    if (cmd === 'connect') socket.push(encode({ cmd: 'connack', reasonCode: 0 }));
    if (cmd === 'pingreq') socket.push(encode({ cmd: 'pingresp' }));
    if (cmd !== 'subscribe') return;
    socket.push(encode({ cmd: 'suback', messageId, granted: [0] }));
    socket.push(Buffer.concat(Array.from({ length: size }, (_, n) => message(n, 'first', { retain: true }))));
  });
  const client = await connect({ brokers: 'mqtt://127.0.0.1', dial: () => socket });
  const view = watch(client, 't/#');
  await view.ready();
  return { size, socket, client, view };
}

function chunksOf(workload, size) {
  return Array.from({ length: UPDATES / UPDATES_IN_CHUNK }, (_, chunk) =>
    Buffer.concat(Array.from({ length: UPDATES_IN_CHUNK }, (_, n) => workload(chunk * UPDATES_IN_CHUNK + n, size))),
  );
}

async function microsecondsEach({ socket, client, view, size }, chunks) {
  let told;
  const stop = view.subscribe(() => told());
  const expected = client.stats().received + UPDATES;
  const start = performance.now();
  for (const chunk of chunks) await new Promise((resolve) => ((told = resolve), socket.push(chunk)));
  const elapsed = performance.now() - start;
  stop();
  if (client.stats().received !== expected || view.current().size !== size) throw new Error('updates were missed');
  return (elapsed * 1000) / UPDATES;
}

const views = [];
for (const size of SIZES) views.push(await viewOf(size));
console.log('| Update | 100 topics | 100,000 topics | Ratio | Target |\n| --- | --: | --: | --: | --- |');
for (const [name, workload] of Object.entries(WORKLOADS)) {
  const runs = views.map((one) => ({ one, chunks: chunksOf(workload, one.size), costs: [] }));
  for (let round = 0; round < ROUNDS; round++) {
    for (const { one, chunks, costs } of runs) costs.push(await microsecondsEach(one, chunks));
  }
  const [small, large] = runs.map(({ costs }) => costs.sort((a, b) => a - b)[ROUNDS >> 1]);
  const isMet = large <= MOST_GROWTH * small;
  if (!isMet) process.exitCode = 1;
  const cells = [`${small.toFixed(2)} µs`, `${large.toFixed(2)} µs`, `${(large / small).toFixed(2)}×`];
  console.log(`| ${name} | ${cells.join(' | ')} | at most ${MOST_GROWTH}×: ${isMet ? 'met' : 'MISSED'} |`);
}
await Promise.all(views.map(({ client }) => client.close()));
