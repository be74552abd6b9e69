import { readFileSync, writeFileSync } from 'node:fs';
import { hostname } from 'node:os';
import { join as joinPath } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import initSqlJs from 'sql.js';
import { join, publishAll } from '../interop/clients.js';
import { afterTest, numbered } from '../interop/harness.js';
import { describeWithMosquitto, startMosquitto } from '../support/mosquitto.js';
import { projectOn, recordsOf, snippet } from './running.js';

const PAGE = 'docs/guide/deploy.md';
const SET_ASIDE = 'const setAside = async (error, message) => console.log(`aside ${message.text()}`);';
const RUN = `${SET_ASIDE} const run = async (job) => console.log(job);`;
/** A database that is down for 40 attempts in a row. */
const SAVE = `
  let failures = 0;
  async function save(value) {
    if (failures++ < 40) throw new Error('the database is down');
    console.log([value].flat().join('\\n'));
  }`;
const CLIENT = "const client = await (await import('holdfast-mqtt')).connect('mqtt://localhost');";

async function stage(options = {}) {
  const broker = await startMosquitto(options);
  afterTest(() => broker.close());
  return { broker, ...projectOn(broker.url) };
}

const numbersOf = (...programs) =>
  programs
    .flatMap(({ lines }) => lines)
    .filter((line) => /^\d+$/.test(line))
    .sort((a, b) => a - b);

describeWithMosquitto('the lines of the manual, on Mosquitto', () => {
  async function feed(page, word, given) {
    const { broker, folder, run } = await stage();
    const hurried = snippet(page, word).replace('retry: {', 'retry: { minDelayMs: 1, maxDelayMs: 2,');
    const worker = run(hurried, SAVE + given);
    await broker.logged(/devices\/\+\/readings/);
    await publishAll(await join(broker.url), 'devices/7/readings', ['0', 'no JSON', '1']);
    await worker.until(() => numbersOf(worker).length === 2);
    expect(numbersOf(worker)).toEqual(['0', '1']);
    expect(worker.stderr).toContain('the database is down');
    return { worker, folder };
  }

  test.each(['README.md', 'docs/guide/workers.md'])(
    'the worker of %s waits out its database, and keeps a bad message though nobody subscribes',
    async (page) => {
      const { folder } = await feed(page, 'dead-letters.jsonl', '');

      expect(recordsOf(joinPath(folder, 'dead-letters.jsonl'))).toEqual([
        { topic: 'devices/7/readings', base64: btoa('no JSON'), error: expect.stringContaining('JSON') },
      ]);
    },
  );

  test.each(['concurrency: 64', 'forEachBatch'])('so does the worker with %s', async (word) => {
    const { worker } = await feed('docs/guide/workers.md', word, CLIENT + SET_ASIDE);

    await worker.printed(/^aside no JSON$/m);
  });

  test('the health check names a message that has waited too long', async () => {
    const { run } = await stage();
    const program = run(
      `${snippet(PAGE, 'function problem').replace('300_000', '100')}
      await client.subscribe('jobs');
      console.log(problem());
      await client.publish('jobs', 'never read');
      setInterval(() => console.log(problem()), 20);`,
      CLIENT,
    );

    await program.printed(/^a message has waited/m);
    expect(program.lines[0]).toBe('undefined');
  });

  test('each reading is one row, through kills of the device and of the back end', async () => {
    const { broker, folder, run } = await stage();
    const SQL = await initSqlJs();
    const file = joinPath(folder, 'database');
    writeFileSync(file, new SQL.Database().run(snippet(PAGE, 'CREATE TABLE')).export());
    const device = (values) =>
      run(
        snippet(PAGE, 'randomUUID'),
        `const meter = (async function* () { yield* ${JSON.stringify(values)}; console.log('stored'); })();`,
      );
    const backEnd = (afterCommit) =>
      run(
        snippet(PAGE, 'INSERT INTO'),
        `${SET_ASIDE}
        import { readFileSync, writeFileSync } from 'node:fs';
        import initSqlJs from 'sql.js';
        const database = new (await initSqlJs()).Database(readFileSync('database'));
        let calls = 0;
        async function sql(statement, values) {
          if (calls++ === 0) throw new Error('the database is down');
          writeFileSync('database', database.run(statement, values).export());
          console.log(values[2]);
          ${afterCommit}
        }`,
      );

    // Nobody is subscribed yet. Equal values are separate readings.
    const first = device([1, 1, 2]);
    await first.printed(/stored/);
    await first.end('SIGKILL');
    const crashing = backEnd("if (values[2] === 2) process.kill(process.pid, 'SIGKILL');");
    await broker.logged(/chargers\/\+\/readings/);
    device([1, 3]);
    expect(await crashing.exited).toBe('SIGKILL');
    const second = backEnd('');
    await second.printed(/^3$/m);

    expect(second.lines).toContain('2');
    const [{ values }] = new SQL.Database(readFileSync(file)).exec('SELECT wh FROM readings ORDER BY wh');
    expect(values.flat()).toEqual([1, 1, 1, 2, 3]);
  });

  test('a device that dies with its broker does not stay online, for a watcher that was there or a new one', async () => {
    const { broker, run } = await stage({ persistence: true });
    const watch = () =>
      run(snippet(PAGE, 'onlineUntil'), `${CLIENT} setInterval(() => console.log(isOnline('7')), 50);`);
    const watcher = watch();
    await broker.logged(/chargers\/\+\/status/);
    const device = run(snippet(PAGE, 'LEASE_SECONDS').replace('LEASE_SECONDS = 90', 'LEASE_SECONDS = 3'));
    await watcher.printed(/true/);
    await sleep(3200);
    const seen = watcher.lines.length;
    await watcher.until(() => watcher.lines.slice(seen).includes('true')); // only a renewal can bring this

    await broker.save();
    await broker.kill();
    await device.end('SIGKILL');
    await broker.start();
    const newcomer = watch();
    await sleep(4000);

    for (const program of [watcher, newcomer]) {
      const count = program.lines.length;
      await program.until(() => program.lines.length > count + 2);
      expect(program.lines.at(-1)).toBe('false');
    }
    const late = watch();
    await late.until(() => late.lines.length > 5);
    expect(late.lines).not.toContain('true');
  });

  test('the jobs of a killed pod are done, its session ends, and the other member drains', async () => {
    const { broker, run } = await stage();
    const boss = await join(broker.url);
    const worker = snippet(PAGE, 'SIGTERM');
    const pod = run(worker, `${SET_ASIDE} const run = () => new Promise(() => console.log('started'));`);
    const other = run(worker.replace('hostname()', "'other'"), RUN);
    await broker.logged(/\$share\/workers[^]*\$share\/workers/);
    await publishAll(boss, 'jobs/a', numbered(20));
    await pod.printed(/started/);
    await pod.end('SIGKILL');
    await publishAll(boss, 'jobs/a', numbered(80, 20));

    const heir = run(snippet(PAGE, 'goneHostname'), `${RUN} const goneHostname = ${JSON.stringify(hostname())};`);
    expect(await heir.exited).toBe(0);
    await publishAll(boss, 'jobs/a', numbered(20, 100));
    expect(await other.end('SIGTERM')).toBe(0);

    expect(numbersOf(heir, other)).toEqual(numbered(120));
    expect(heir.stderr + other.stderr).toBe('');
    for (const name of [hostname(), 'other']) {
      expect((await join(broker.url, { clientId: `worker-${name}` })).connection.sessionPresent).toBe(false);
    }
  });
});
