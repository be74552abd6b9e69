/**
 * How long many TLS clients in one process take to connect, beside MQTT.js: `npm run build && node bench/fleet.js`.
 * It prints Markdown, and exits with 1 if the target is missed. Arguments: the number of clients (5,000) and of rounds (3).
 * Each run is a fresh process with default options, against the sink of the speed benchmark. `ulimit -n` must allow a
 * socket for each client.
 */
import { fork } from 'node:child_process';
import { once } from 'node:events';
import { startServers } from './speed/servers.js';

const MOST_RATIO = 1.2;
const LIMIT_MS = 180_000;

/** Each returns a function that starts one client. `up` is called for each connection, and `failed` for each error. */
const LIBRARIES = {
  async holdfast({ url, ca }, up, failed) {
    const { MqttClient } = await import('holdfast-mqtt');
    return (clientId) =>
      new MqttClient({ brokers: url, clientId, tls: { ca }, logger: false })
        .on('connected', () => up(clientId))
        .on('connectFailed', failed);
  },
  async mqttjs({ url, ca }, up, failed) {
    const { default: mqtt } = await import('mqtt');
    return (clientId) =>
      mqtt
        .connect(url, { clientId, ca, protocolVersion: 5 })
        .on('connect', () => up(clientId))
        .on('error', failed);
  },
};

if (process.send) process.once('message', connectAll);
else await compare(Number(process.argv[2] ?? 5000), Number(process.argv[3] ?? 3));

async function connectAll(job) {
  const connected = new Set();
  let failures = 0;
  const report = () => {
    const { user, system } = process.cpuUsage(cpuAtStart);
    const ms = Math.round(performance.now() - startedAt);
    process.send({ ms, cpuMs: Math.round((user + system) / 1000), up: connected.size, failures }, () => process.exit());
  };
  const up = (clientId) => connected.add(clientId).size === job.clients && report();
  const start = await LIBRARIES[job.library](job, up, () => failures++);
  const startedAt = performance.now();
  const cpuAtStart = process.cpuUsage();
  setTimeout(report, LIMIT_MS);
  for (let index = 0; index < job.clients; index++) start(`device${index}`);
}

async function compare(clients, rounds) {
  const servers = await startServers();
  const runs = { holdfast: [], mqttjs: [] };
  try {
    for (let round = 0; round < rounds; round++) {
      for (const [library, results] of Object.entries(runs)) {
        results.push(await measure({ library, clients, url: servers.urls.tls, ca: servers.ca }));
        console.error(library, results.at(-1));
      }
    }
  } finally {
    servers.stop();
  }
  const [ours, theirs] = Object.values(runs).map((results) => results.sort((a, b) => a.ms - b.ms)[rounds >> 1]);
  const isMet = ours.up === clients && ours.ms <= MOST_RATIO * theirs.ms;
  const cell = ({ ms, up }) => `${(ms / 1000).toFixed(1)} s${up < clients ? ` (only ${up} up)` : ''}`;
  console.log('| Job | holdfast-mqtt | MQTT.js | Ratio | Target |\n| --- | --: | --: | --: | --- |');
  console.log(
    `| ${clients.toLocaleString('en')} TLS clients in one process, until all are up | ${cell(ours)} | ${cell(theirs)} | ` +
      `${(ours.ms / theirs.ms).toFixed(2)}× | at most ${MOST_RATIO}×: ${isMet ? 'met' : 'missed'} |`,
  );
  process.exitCode = isMet ? 0 : 1;
}

async function measure(job) {
  const child = fork(new URL(import.meta.url));
  let result;
  child.on('message', (message) => (result = message)).send(job);
  await once(child, 'close');
  if (!result) throw new Error(`the run of ${job.library} ended without a result`);
  return result;
}
