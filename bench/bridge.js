/**
 * The bridge beside Mosquitto's own: `npm run build && node bench/bridge.js [backlog]`. It prints Markdown, and exits with 1 if a
 * target is missed. The backlog for the memory figures is a million messages, and that for the rates a tenth of it.
 *
 * Each trial has two fresh Mosquittos. A backlog of QoS 1 messages builds up in the near one while the bridge is cut off, and the
 * time runs from the first message that a subscriber of the far one gets to the last.
 */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { connect } from 'holdfast-mqtt';
import { Mosquitto } from './outages/mosquitto.js';
import { callMany } from './queue/support.js';
import { megabytes } from './store/support.js';

const BACKLOG = Number(process.argv[2] ?? 1_000_000);
if (!Number.isInteger(BACKLOG) || BACKLOG < 1000)
  throw new Error('the backlog must be a whole number of 1,000 or more');
const TIMED = Math.ceil(BACKLOG / 10);
const ROUNDS = 3;
const TOPICS = 100;
const PAYLOAD_BYTES = 64;
const LEAST_SHARE = 0.5;
/** From the first quarter of the backlog to the last. Keeping 10 bytes for each of a million messages would be more. */
const MOST_GROWTH_BYTES = 5e6;
const LINES = ['persistence false', 'max_queued_messages 0', 'set_tcp_nodelay true'];

const urlOf = ({ port }) => `mqtt://127.0.0.1:${port}`;
const clientOf = (broker) => connect({ brokers: urlOf(broker), logger: false });

/** Each makes a near broker that queues for its bridge, and returns how to let the bridge go. */
async function mosquittosOwn(far) {
  const bridging = ['connection far', `address 127.0.0.1:${far.port}`, 'bridge_protocol_version mqttv50'];
  const near = await Mosquitto.launch({ lines: [...LINES, ...bridging, 'topic s/# out 1', 'notifications false'] });
  const probe = await clientOf(near);
  while ((await probe.publish('s/probe', '')).reasonCode !== 0) await sleep(20);
  await probe.close();
  await sleep(200);
  far.freeze();
  return { near, go: () => far.thaw(), end: async () => [] };
}

async function ours(far, { hasStore, samplesEvery = 0 }) {
  const near = await Mosquitto.launch({ lines: LINES });
  const session = await connect({ brokers: urlOf(near), clientId: 'bridge' });
  await session.subscribe('s/#');
  await session.close();
  const folder = mkdtempSync(join(tmpdir(), 'holdfast-bench-'));
  process.on('exit', () => rmSync(folder, { recursive: true, force: true }));
  const child = fork(new URL('bridge/carry.js', import.meta.url), { execArgv: ['--expose-gc'] });
  await once(child, 'message');
  return {
    near,
    go: () => child.send({ from: urlOf(near), to: urlOf(far), folder: hasStore ? folder : undefined, samplesEvery }),
    async end() {
      const exited = once(child, 'exit');
      child.send('stop');
      const [samples] = await once(child, 'message');
      await exited;
      return samples;
    },
  };
}

async function trial(count, prepare, options) {
  const far = await Mosquitto.launch({ lines: LINES });
  const watcher = await connect({ brokers: urlOf(far), keepAliveSeconds: 0, logger: false });
  const arrivals = await watcher.subscribe('s/+/reading', { qos: 0 });
  const { near, go, end } = await prepare(far, options);
  const device = await clientOf(near);
  await callMany(count, (n) => device.publish(`s/${n % TOPICS}/reading`, String(n).padEnd(PAYLOAD_BYTES)));
  await device.close();

  go();
  let [next, start] = [0];
  for await (const message of arrivals) {
    start ??= performance.now();
    if (Number(message.text()) !== next) throw new Error(`message ${message.text().trim()} came in place of ${next}`);
    if (++next === count) break;
  }
  const perSecond = (count * 1000) / (performance.now() - start);
  const samples = await end();
  await watcher.close();
  await Promise.all([near.stop(), far.stop()]);
  return { perSecond, samples };
}

// The brokers are ended on exit.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
process.setMaxListeners(0);
const numeral = (value) => Math.round(value).toLocaleString('en');
const verdict = (isMet) => (isMet ? 'met' : ((process.exitCode = 1), 'MISSED'));

const bridges = [
  { name: "Mosquitto's own", prepare: mosquittosOwn, rates: [] },
  { name: 'Without a store', prepare: ours, hasStore: false, rates: [] },
  { name: 'With a store', prepare: ours, hasStore: true, rates: [] },
];
for (let round = 0; round < ROUNDS; round++) {
  for (const { prepare, hasStore, rates } of bridges) rates.push((await trial(TIMED, prepare, { hasStore })).perSecond);
}
const medians = bridges.map(({ rates }) => rates.sort((a, b) => a - b)[ROUNDS >> 1]);
console.log(
  `| Bridge, over ${numeral(TIMED)} messages | Messages a second | Ratio | Target |\n| --- | --: | --: | --- |`,
);
for (const [index, { name, hasStore }] of bridges.entries()) {
  const ratio = medians[index] / medians[0];
  const target = hasStore === false ? `at least ${LEAST_SHARE}×: ${verdict(ratio >= LEAST_SHARE)}` : '';
  console.log(`| ${name} | ${numeral(medians[index])} | ${ratio.toFixed(2)}× | ${target} |`);
}

console.log(
  `\n| Most memory, over ${numeral(BACKLOG)} messages | First quarter | Last quarter | Target |\n| --- | --: | --: | --- |`,
);
for (const { name, hasStore } of bridges.slice(1)) {
  const { samples } = await trial(BACKLOG, ours, { hasStore, samplesEvery: BACKLOG / 40 });
  const mostOf = (isIn) =>
    Math.max(...samples.filter(({ published }) => isIn(published / BACKLOG)).map(({ bytes }) => bytes));
  const [first, last] = [mostOf((share) => share <= 0.25), mostOf((share) => share >= 0.75)];
  const target = `grows by at most ${megabytes(MOST_GROWTH_BYTES)}: ${verdict(last - first <= MOST_GROWTH_BYTES)}`;
  console.log(`| ${name} | ${megabytes(first)} | ${megabytes(last)} | ${target} |`);
}
