/**
 * The bridge beside Mosquitto's own: `npm run build && node bench/bridge.js [backlog]`. It prints Markdown, and exits with 1 if a
 * target is missed. The backlog for the memory figures is a million messages, and a trial for a rate has a fifth as many.
 *
 * Each trial has two fresh Mosquittos, and is timed from the first message that a subscriber of the far one gets to the last.
 * A live trial is QoS 1 from a publisher to that subscriber. The other kind leaves more of the work to the bridge: the messages
 * have piled up while it stood still, and the subscriber takes them at QoS 0.
 */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { connect } from 'holdfast-mqtt';
import { Mosquitto } from './outages/mosquitto.js';
import { callMany } from './queue/support.js';
import { megabytes } from './store/support.js';

const BACKLOG = Number(process.argv[2] ?? 1_000_000);
if (!Number.isInteger(BACKLOG) || BACKLOG < 1000)
  throw new Error('the backlog must be a whole number of 1,000 or more');
const TIMED = Math.ceil(BACKLOG / 5);
const ROUNDS = 3;
const TOPICS = 100;
const PAYLOAD_BYTES = 64;
const LEAST_SHARE = 0.5;
/** From the median of the first quarter of the backlog to that of the last. Keeping 10 bytes for each of a million messages would be more. */
const MOST_GROWTH_BYTES = 5e6;
const LINES = ['persistence false', 'max_queued_messages 0', 'set_tcp_nodelay true'];

const urlOf = ({ port }) => `mqtt://127.0.0.1:${port}`;
const clientOf = (broker) => connect({ brokers: urlOf(broker), logger: false });

/** Each makes a near broker with a bridge, and returns how to halt that and let it go. */
async function mosquittosOwn(far) {
  const bridging = ['connection far', `address 127.0.0.1:${far.port}`, 'bridge_protocol_version mqttv50'];
  const near = await Mosquitto.launch({ lines: [...LINES, ...bridging, 'topic s/# out 1', 'notifications false'] });
  await untilBridged(near, far);
  return { near, halt: () => far.freeze(), go: () => far.thaw(), end: async () => [] };
}

/** With `startsLate`, the backlog waits in the session of a bridge that is not running. */
async function ours(far, { hasStore, startsLate, samplesEvery = 0 }) {
  const near = await Mosquitto.launch({ lines: LINES });
  const folder = mkdtempSync(join(tmpdir(), 'holdfast-bench-'));
  const child = fork(new URL('bridge/carry.js', import.meta.url), { execArgv: ['--expose-gc'] });
  process.on('exit', () => {
    child.kill('SIGKILL');
    rmSync(folder, { recursive: true, force: true });
  });
  await once(child, 'message');
  const start = () =>
    child.send({ from: urlOf(near), to: urlOf(far), folder: hasStore ? folder : undefined, samplesEvery });
  if (startsLate) {
    const session = await connect({ brokers: urlOf(near), clientId: 'bridge' });
    await session.subscribe('s/#');
    await session.close();
  } else {
    start();
    await untilBridged(near, far);
  }
  return {
    near,
    halt: () => startsLate || child.kill('SIGSTOP'),
    go: startsLate ? start : () => child.kill('SIGCONT'),
    async end() {
      const exited = once(child, 'exit');
      child.send('stop');
      const [samples] = await once(child, 'message');
      await exited;
      return samples;
    },
  };
}

async function untilBridged(near, far) {
  const [sender, receiver] = await Promise.all([near, far].map(clientOf));
  const probes = await receiver.subscribe('s/probe');
  const timer = setInterval(() => sender.publish('s/probe', ''), 50);
  await probes.receive();
  clearInterval(timer);
  await Promise.all([sender.close(), receiver.close()]);
}

async function trial(count, { prepare, isLive, ...options }) {
  const far = await Mosquitto.launch({ lines: LINES });
  const watcher = await connect({ brokers: urlOf(far), keepAliveSeconds: 0, logger: false });
  const arrivals = await watcher.subscribe('s/+/reading', { qos: isLive ? 1 : 0 });
  const { near, halt, go, end } = await prepare(far, options);
  const device = await clientOf(near);
  if (!isLive) halt();
  const published = callMany(count, (n) => device.publish(`s/${n % TOPICS}/reading`, String(n).padEnd(PAYLOAD_BYTES)));
  if (!isLive) await published.then(go);

  let [next, start] = [0];
  for await (const message of arrivals) {
    start ??= performance.now();
    if (Number(message.text()) !== next) throw new Error(`message ${message.text().trim()} came in place of ${next}`);
    if (++next === count) break;
  }
  const perSecond = (count * 1000) / (performance.now() - start);
  const samples = await end();
  await Promise.all([published, device.close(), watcher.close()]);
  await Promise.all([near.stop(), far.stop()]);
  return { perSecond, samples };
}

// The brokers are ended on exit.
for (const signal of ['SIGINT', 'SIGTERM']) process.on(signal, () => process.exit(1));
process.setMaxListeners(0);
const numeral = (value) => Math.round(value).toLocaleString('en');
const median = (values) => values.sort((a, b) => a - b)[values.length >> 1];
const row = (...cells) => console.log(`| ${cells.join(' | ')} |`);

function verdict(target, isMet) {
  if (!isMet) process.exitCode = 1;
  return `${target}: ${isMet ? 'met' : 'MISSED'}`;
}

const BRIDGES = [
  { name: "Mosquitto's own", prepare: mosquittosOwn },
  { name: 'Without a store', prepare: ours, hasStore: false },
  { name: 'With a store', prepare: ours, hasStore: true },
];

row(`${numeral(TIMED)} messages`, 'Bridge', 'Messages a second', 'Ratio', 'Target');
row('---', '---', '--:', '--:', '---');
for (const isLive of [true, false]) {
  const rates = BRIDGES.map(() => []);
  for (let round = 0; round < ROUNDS; round++) {
    for (const [index, one] of BRIDGES.entries()) rates[index].push((await trial(TIMED, { ...one, isLive })).perSecond);
  }
  const medians = rates.map(median);
  for (const [index, { name, hasStore }] of BRIDGES.entries()) {
    const ratio = medians[index] / medians[0];
    const target = isLive && hasStore === false ? verdict(`at least ${LEAST_SHARE}×`, ratio >= LEAST_SHARE) : '';
    row(isLive ? 'Live' : 'Piled up', name, numeral(medians[index]), `${ratio.toFixed(2)}×`, target);
  }
}

console.log();
row(
  `Starting on a backlog of ${numeral(BACKLOG)}`,
  'Messages a second',
  'Memory, first quarter',
  'Last quarter',
  'Target',
);
row('---', '--:', '--:', '--:', '---');
for (const one of BRIDGES.slice(1)) {
  const { samples, perSecond } = await trial(BACKLOG, { ...one, startsLate: true, samplesEvery: BACKLOG / 40 });
  const usualOf = (isIn) =>
    median(samples.filter(({ published }) => isIn(published / BACKLOG)).map(({ bytes }) => bytes));
  const [first, last] = [usualOf((share) => share <= 0.25), usualOf((share) => share >= 0.75)];
  const target = verdict(`grows by at most ${megabytes(MOST_GROWTH_BYTES)}`, last - first <= MOST_GROWTH_BYTES);
  row(one.name, numeral(perSecond), megabytes(first), megabytes(last), target);
}
