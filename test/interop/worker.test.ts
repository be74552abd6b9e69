/** WORKER_MESSAGES=100000 runs the workers at full size: a hundred messages from each of 1,000 devices. */
import { readFileSync, statSync, writeFileSync } from 'node:fs';
import { join as joinPath } from 'node:path';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { CLUSTER_MS, rabbitmq } from '../support/brokers/rabbitmq.js';
import { mosquitto as stockMosquitto } from '../support/brokers/stock-mosquitto.js';
import { describeWith } from '../support/installed.js';
import { mosquitto } from './brokers.js';
import { join, publishAll } from './clients.js';
import { afterTest, numbered, Program, scratchFolder, until } from './harness.js';

const MESSAGES = Number(process.env.WORKER_MESSAGES ?? 4_000);
const DEVICES = MESSAGES / 100;
const KILLS = 3;
const WORKERS = [
  ['examples/ingest.js', ['--import', './test/interop/programs/flaky-disk.js', 'examples/ingest.js']],
  ['a worker with keys', ['test/interop/programs/keyed-ingest.js']],
];

/** Devices take turns with five readings each, so that those of one device meet in the worker. One in 100 is malformed. */
function traffic() {
  return Array.from({ length: MESSAGES }, (_, index) => {
    const device = String(Math.floor(index / 5) % DEVICES);
    const isValid = (index + Math.floor(index / 100)) % 100 !== 50;
    const text = JSON.stringify({ device, count: index, celsius: isValid ? 20 : 'warm' });
    return { device, isValid, text: isValid || index % 2 === 0 ? text : text.slice(0, -1) };
  });
}

async function survivesKills(url, args) {
  const path = joinPath(scratchFolder(), 'readings.jsonl');
  writeFileSync(path, '');
  const devices = await join(url);
  writeFileSync(`${path}.dead`, '');
  const all = traffic();
  const lives = [];
  const share = MESSAGES / (KILLS + 1);

  for (let life = 0; life <= KILLS; life++) {
    const sizeBefore = statSync(path).size;
    const worker = new Program(process.execPath, [...args, url, path]);
    lives.push(worker);
    await worker.printed(/waiting for readings/);
    const part = all.slice(life * share, (life + 1) * share);
    const sent = Promise.all(part.map(({ device, text }) => devices.publish(`devices/${device}/readings`, text)));
    if (life < KILLS) {
      // About half of its share, so that it dies in the midst of its work.
      await grows(path, worker, () => statSync(path).size > sizeBefore + share * 20);
      expect(await worker.end('SIGKILL')).toBe('SIGKILL');
    }
    await sent;
  }

  const valid = all.filter(({ isValid }) => isValid);
  const malformed = all.filter(({ isValid }) => !isValid).map(({ text }) => text);
  const validTexts = new Set(valid.map(({ text }) => text));
  const wholeLines = (file) =>
    [...new Set(readFileSync(file, 'utf8').split('\n'))].filter((line) => line.endsWith('}'));
  const firstSightings = () => wholeLines(path);
  const dead = () => new Set(wholeLines(`${path}.dead`).map((line) => atob(JSON.parse(line).base64)));
  let lookedAtSize;
  await grows(path, lives.at(-1), () => {
    const { size } = statSync(path);
    const isResting = size === lookedAtSize;
    lookedAtSize = size;
    return isResting && dead().size >= malformed.length && firstSightings().length >= validTexts.size;
  });
  expect(await lives.at(-1).end('SIGTERM')).toBe(0);

  const byDevice = (texts) => texts.toSorted((a, b) => JSON.parse(a).device - JSON.parse(b).device);
  expect(byDevice(firstSightings())).toEqual(byDevice([...validTexts]));
  expect(dead()).toEqual(new Set(malformed));
  expect(malformed).toHaveLength(MESSAGES / 100);
  expect(lives.map(({ stdout }) => stdout).join('')).toContain('the sink failed');
  const logs = lives.flatMap(({ stderr }) => stderr.split('\n').slice(0, -1));
  expect(logs.filter((line) => !line.includes('code="handler-failed"'))).toEqual([]);
}

/** Waits for as long as the file grows. */
function grows(path, worker, isDone) {
  return until(isDone, () => `the file has ${statSync(path).size} bytes. ${worker.stderr}`);
}

/** The size of each batch of at most 500, and how long it took to come. */
async function batchesOf(url, count, options = {}) {
  const subscription = await (await join(url)).subscribe('batches/all');
  const batches = [];
  let taken = 0;
  let last = performance.now();
  const handler = ({ length }) => {
    batches.push({ length, waitMs: performance.now() - last });
    last = performance.now();
    taken += length;
  };
  void subscription.forEachBatch(handler, { maxMessages: 500, ...options });
  await publishAll(await join(url), 'batches/all', numbered(count));
  await until(
    () => taken >= count,
    () => `${taken} messages came`,
  );
  return batches;
}

describeWith(stockMosquitto, 'on Mosquitto', () => {
  test.each(WORKERS)(
    '%s writes every valid message in order and sets the others aside, through failures and kill -9',
    // As shipped, it would drop what is past 1,000 while the worker is dead.
    async (_, args) => survivesKills((await mosquitto({ keepsAnyBacklog: true })).url, args),
    CLUSTER_MS,
  );

  test('batches of 500 fill, with the broker as it is shipped and a client with default options', async () => {
    const broker = await stockMosquitto.start();
    afterTest(() => broker.close());
    // The wait is long so that only the count can end a batch, on however busy a machine.
    const batches = await batchesOf(broker.url, 5_000, { maxWaitMs: 60_000 });
    expect(batches.map(({ length }) => length)).toEqual(Array(10).fill(500));
  });
});

describeWith(rabbitmq, 'on RabbitMQ', () => {
  let broker;
  beforeAll(async () => void (broker = await rabbitmq.start()), CLUSTER_MS);
  afterAll(() => broker?.close());

  test('batches end at the 10 messages that it sends at a time, and do not each wait out maxWaitMs', async () => {
    const batches = await batchesOf(broker.url, 1_000);
    expect(Math.max(...batches.map(({ length }) => length))).toBe(10);
    expect(batches.filter(({ waitMs }) => waitMs >= 900).length).toBeLessThan(batches.length / 10);
  });

  test.each(WORKERS)(
    '%s writes every valid message in order and sets the others aside, through failures and kill -9',
    (_, args) => survivesKills(broker.url, args),
    CLUSTER_MS,
  );
});
