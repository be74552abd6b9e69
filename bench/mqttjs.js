// Runs one MQTT.js program on MQTT.js and on holdfast-mqtt/mqttjs, each time in a new process.
//
//   npm run build && node bench/mqttjs.js [rounds]
//
// It takes a little over two minutes, and exits with 1 if the entry misses a target.
import { fork } from 'node:child_process';
import { startRelay } from './outages/relay.js';
import { startServers } from './speed/servers.js';

const LIBRARIES = ['holdfast-mqtt/mqttjs', 'mqtt'];
const ROUNDS = Number(process.argv[2] ?? 3);
const VERSIONS = { 4: 'MQTT 3.1.1', 5: 'MQTT 5' };

function figureOf(library, job, url, version, silence) {
  const child = fork(new URL('mqttjs/program.js', import.meta.url), [library, job, url, version], {
    env: { ...process.env, HOLDFAST_LOG: 'error' },
  });
  return new Promise((resolve, reject) => {
    child.on('message', (figure) => (figure === 'silence' ? child.send(silence() ?? 'done') : resolve(figure)));
    child.on('close', () => reject(new Error(`${job} on ${library} ended with no figure`)));
  });
}

const median = (figures) => figures.toSorted((a, b) => a - b)[figures.length >> 1];

function printRow(name, figures, ratio, need) {
  if (ratio < need) process.exitCode = 1;
  console.log(
    `| ${name} | ${figures.join(' | ')} | ${ratio.toFixed(1)}× | ${need}×${ratio < need ? ', MISSED' : ''} |`,
  );
}

const { urls, stop } = await startServers();
try {
  console.log('| Job | This entry | MQTT.js | As fast | Target |\n| --- | --- | --- | --- | --- |');
  for (const [job, name] of [
    ['publish', 'Publish'],
    ['receive', 'Receive'],
  ]) {
    for (const [version, versionName] of Object.entries(VERSIONS)) {
      const rates = [[], []];
      for (let round = 0; round < ROUNDS; round++) {
        for (const [index, library] of LIBRARIES.entries())
          rates[index].push(await figureOf(library, job, urls.tcp, version));
      }
      const [ours, theirs] = rates.map(median);
      const shown = [ours, theirs].map((rate) => `${Number(rate.toPrecision(3)).toLocaleString('en')}/s`);
      printRow(`${name} at QoS 1, ${versionName}`, shown, ours / theirs, 2);
    }
  }

  const [ours, theirs] = await Promise.all(
    LIBRARIES.map(async (library) => {
      const relay = await startRelay(new URL(urls.mosquitto ?? urls.tcp).port);
      return figureOf(library, 'silence', `mqtt://127.0.0.1:${relay.port}`, 4, relay.silence);
    }),
  );
  printRow(
    'Past a silent link',
    [ours, theirs].map((ms) => `${(ms / 1000).toFixed(1)} s`),
    theirs / ours,
    4,
  );
} finally {
  stop();
}
process.exit();
