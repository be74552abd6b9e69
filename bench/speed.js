/** Compares holdfast-mqtt with its peers. `--only <text>` picks jobs by name; `--write` updates docs/internals/performance.md. */
import { execFile } from 'node:child_process';
import { readFileSync, writeFileSync } from 'node:fs';
import { createRequire } from 'node:module';
import { cpus, totalmem } from 'node:os';
import { fileURLToPath } from 'node:url';
import { parseArgs, promisify } from 'node:util';
import { growthJobs, jobs } from './speed/jobs.js';
import { chart, comparison, fallsShort, growthTable } from './speed/report.js';
import { startServers } from './speed/servers.js';

const { values: flags } = parseArgs({
  options: {
    only: { type: 'string', default: '' },
    rounds: { type: 'string', default: '5' },
    write: { type: 'boolean' },
  },
});
if (flags.write && flags.only) throw new Error('--write needs every job, so leave out --only');
const GROWTH_ROUNDS = 3;
/** The jobs that are held against the floor, and the unsteady ones, get this many times the rounds. */
const FLOOR_FACTOR = 3;
const pathOf = (relative) => fileURLToPath(new URL(relative, import.meta.url));
const servers = await startServers();

async function runOnce(client, job) {
  const target = {
    url: servers.urls[job.listener ?? 'tcp'],
    ca: job.listener === 'tls' ? servers.ca : undefined,
    protocolVersion: job.protocolVersion,
  };
  const command = ['--expose-gc', pathOf('speed/worker.js'), JSON.stringify({ client, target, job })];
  const { stdout } = await promisify(execFile)(process.execPath, command, { timeout: 120_000 });
  if (!(Number(stdout) > 0)) throw new Error(`${job.name} gave no figure on ${client}: ${stdout}`);
  return Number(stdout);
}

/** The contestants take turns, so that a change in the machine's mood hits them all alike. */
async function interleave(job, contestants, run, rounds) {
  const figures = new Map(contestants.map((contestant) => [contestant, []]));
  for (let round = 0; round < rounds; round++) {
    for (const contestant of contestants) figures.get(contestant).push(await run(contestant));
  }
  const median = (list) => list.sort((a, b) => a - b)[list.length >> 1];
  const medians = Object.fromEntries([...figures].map(([contestant, list]) => [contestant, median(list)]));
  console.error(job.name, medians);
  return { ...job, medians };
}

const isWanted = ({ name, table = 'growth', listener = 'tcp' }) =>
  servers.urls[listener] && (table === flags.only || name.toLowerCase().includes(flags.only.toLowerCase()));
const rows = [];
const growthRows = [];
try {
  for (const job of jobs.filter(isWanted)) {
    const rounds = Number(flags.rounds) * (job.clients.includes('floor') || job.isUnsteady ? FLOOR_FACTOR : 1);
    rows.push(await interleave(job, job.clients, (client) => runOnce(client, job), rounds));
  }
  for (const job of growthJobs.filter(isWanted)) {
    growthRows.push(await interleave(job, job.sizes, (size) => runOnce('holdfast', { ...job, size }), GROWTH_ROUNDS));
  }
} finally {
  servers.stop();
}

const versionOf = (name) => createRequire(import.meta.url)(`../node_modules/${name}/package.json`).version;
const rowsOf = (table) => rows.filter((row) => row.table === table);
const sections = {
  machine:
    `${cpus()[0].model}, ${cpus().length} cores, ${Math.round(totalmem() / 2 ** 30)} GB; ${process.platform}, ` +
    `Node ${process.versions.node}, MQTT.js ${versionOf('mqtt')}, aws-crt ${versionOf('aws-crt')}. ` +
    `Medians of ${flags.rounds} rounds, and of ${flags.rounds * FLOOR_FACTOR} for the latency and where there is a floor.`,
  ...Object.fromEntries(
    [...new Set(rows.map(({ table }) => table))].map((table) => [table, comparison(rowsOf(table))]),
  ),
  ...(growthRows.length > 0 && { growth: growthTable(growthRows) }),
};
console.log(Object.values(sections).join('\n\n'));

if (flags.write) {
  const { format } = await import('prettier');
  const page = pathOf('../docs/internals/performance.md');
  const marked = /<!-- (\w+) -->[^]*?<!-- end -->/g;
  const text = readFileSync(page, 'utf8').replace(
    marked,
    (_, name) => `<!-- ${name} -->\n\n${sections[name]}\n\n<!-- end -->`,
  );
  writeFileSync(page, await format(text, { parser: 'markdown' }));
  writeFileSync(pathOf('../docs/internals/performance.svg'), chart(rowsOf('main')));
}
process.exitCode = rows.some(fallsShort) ? 1 : 0;
