import { scryptSync } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join as joinPath } from 'node:path';
import { expect, test } from '@jest/globals';
import { describeOnEachBroker } from '../interop/brokers.js';
import { collect, join, publishAll } from '../interop/clients.js';
import { LONG_MS, numbered, ROOT, runNode, scratchFolder, until } from '../interop/harness.js';
import { tasmota } from '../patterns/requests/devices.js';

/** Examples that are tested in another file, which must name them. */
const TESTED_ELSEWHERE = {
  browser: 'test/browser/example.test.ts',
  'bridge.js': 'test/examples/bridge.test.ts',
  'cluster.js': 'test/examples/cluster.test.ts',
  'file-device.js': 'test/examples/file.test.ts',
  'file-fetch.js': 'test/examples/file.test.ts',
  'service.js': 'test/examples/service.test.ts',
};
const tested = new Set();

/** A test of these examples. Its body gets a function for each, which runs it. */
function testOf(files, story, body) {
  for (const file of files) tested.add(file);
  const runners = files.map((file) => runNode.bind(undefined, `examples/${file}`));
  test(`${files.join(' and ')}: ${story}`, () => body(...runners), LONG_MS);
}

/** What follows `word` on each line that starts with it. */
function said(program, word) {
  return program.lines.filter((line) => line.startsWith(`${word} `)).map((line) => line.slice(word.length + 1));
}

describeOnEachBroker((start) => {
  testOf(['main-job.js'], 'goes on through a restart of the broker, and ends on Ctrl-C', async (run) => {
    const broker = await start();
    const program = run(broker.url);
    await program.printed(/reading 2 at/);

    await broker.kill();
    await program.until(() => program.stderr.includes('connection refused'));
    await broker.start();
    await program.printed(/^back on .*\n(.*\n){3}/m);

    expect(await program.end('SIGINT')).toBe(0);
    expect(program.stderr).not.toContain('publish failed');
    expect(program.lines.slice(0, 3)).toEqual([0, 1, 2].map((qos) => `received reading ${qos} at QoS ${qos}`));
    const after = program.lines.slice(program.lines.indexOf(`back on ${broker.url}`) + 1);
    const first = Number(after[0].split(' ')[2]);
    expect(after.slice(0, 3)).toEqual(
      numbered(3, first).map((count) => `received reading ${count} at QoS ${count % 3}`),
    );
  });

  testOf(['worker.js'], 'finishes its jobs on SIGTERM, and the next one does the rest, each once', async (run) => {
    const broker = await start();
    const boss = await join(broker.url);
    const first = run(broker.url);
    await first.printed(/waiting for jobs/);
    await publishAll(boss, 'examples/jobs', numbered(6));
    await first.printed(/^started 3$/m);

    expect(await first.end('SIGTERM')).toBe(0);
    expect(said(first, 'finished')).toEqual(said(first, 'started'));
    await publishAll(boss, 'examples/jobs', numbered(2, 6));
    const second = run(broker.url);
    await second.printed(/^started 7$/m);

    expect(await second.end('SIGTERM')).toBe(0);
    expect([...said(first, 'finished'), ...said(second, 'finished')]).toEqual(numbered(8));
    expect(first.stderr + second.stderr).toBe('');
  });

  testOf(
    ['ingest.js'],
    'writes what is valid after half a line, sets the rest aside, and repeats nothing after SIGTERM',
    async (run) => {
      const broker = await start();
      const path = joinPath(scratchFolder(), 'readings.jsonl');
      const [one, two] = [1, 2].map((count) => JSON.stringify({ device: '7', count, celsius: 21.5 }));
      const device = await join(broker.url);
      writeFileSync(path, '{"dev');
      const first = run(broker.url, path);
      await first.printed(/waiting for readings/);
      await publishAll(device, 'devices/7/readings', [one, 'no JSON', '{"device":7}']);
      const dead = () => readFileSync(`${path}.dead`, 'utf8').split('\n').slice(0, -1);
      await first.until(() => dead().length === 2);

      expect(await first.end('SIGTERM')).toBe(0);
      await device.publish('devices/7/readings', two);
      const second = run(broker.url, path);
      await second.printed(/wrote/);

      expect(await second.end('SIGTERM')).toBe(0);
      expect(second.lines).toEqual(['waiting for readings', 'wrote 1, set aside 0', 'stopped']);
      expect(readFileSync(path, 'utf8')).toBe(`{"dev\n${one}\n${two}\n`);
      expect(dead().map((line) => atob(JSON.parse(line).base64))).toEqual(['no JSON', '{"device":7}']);
      expect(first.stderr + second.stderr).toBe('');
    },
  );

  testOf(['tracing.js'], 'prints one trace, in which each span is the child of the one before', async (run) => {
    const program = run((await start()).url);

    expect([await program.exited, program.stderr]).toEqual([0, '']);
    const spans = program.lines.map(
      (line) => /^trace (?<trace>\w+) span (?<id>\w+) parent (?<parent>\w+): (?<name>.*)/.exec(line).groups,
    );
    const chain = ['place order', 'send', 'process examples/orders', 'pack one pump'].map((name) =>
      spans.find((span) => span.name === name),
    );
    expect(chain.map(({ parent }) => parent)).toEqual(['none', ...chain.slice(0, -1).map(({ id }) => id)]);
    expect(spans.map(({ trace }) => trace)).toEqual(Array(4).fill(chain[0].trace));
  });

  testOf(['request-server.js', 'request-caller.js'], 'each request gets its answer', async (serve, call) => {
    const broker = await start();
    const server = serve(broker.url);
    await server.printed(/waiting for requests/);
    const stranger = await join(broker.url);
    await stranger.publish('examples/sum', '[1]');
    await expect(stranger.request('examples/sum', 'no JSON')).rejects.toThrow(/is not JSON/);
    await expect(stranger.request('examples/sum', '["many"]')).rejects.toThrow(/expected number/);

    const caller = call(broker.url);

    expect(await caller.exited).toBe(0);
    expect(caller.lines).toEqual([
      `found "process ${server.child.pid}"`,
      '[1, 2, 3] gives {"sum":6}',
      '[40, 2] gives {"sum":42}',
      '[] fails: send at least one number',
    ]);
    expect(await server.end('SIGINT')).toBe(0);
    expect(server.stderr.trim().split('\n')).toEqual([
      expect.stringMatching(/a request failed: .* is not valid JSON clientId/),
      expect.stringMatching(/a request failed: .*expected number, received string clientId/),
      expect.stringMatching(/a request failed: send at least one number/),
    ]);
    expect(caller.stderr).toBe('');
  });

  testOf(['tasmota.js'], 'toggles a plug, and prints its new state', async (run) => {
    const broker = await start();
    await tasmota(await join(broker.url, { protocolVersion: 4 }), 'plug');

    for (const state of ['on', 'off']) {
      const program = run(broker.url, 'plug');
      expect([await program.exited, program.stdout, program.stderr]).toEqual([0, `plug is ${state}\n`, '']);
    }
  });

  testOf(['worker-threads.js'], 'all three threads get a share of the work, and it ends by itself', async (run) => {
    const program = run((await start()).url);

    expect([await program.exited, program.stderr]).toEqual([0, '']);
    const results = said(program, 'thread').map((line) => line.split(/:? /));
    expect(new Set(results.map(([thread]) => thread))).toEqual(new Set(['1', '2', '3']));
    expect(new Set(results.map(([, word]) => word)).size).toBe(9);
    for (const [, word, hash] of results) expect(hash).toBe(scryptSync(word, 'salt', 8).toString('hex'));
  });

  testOf(
    ['gateway.js'],
    'what it stored while offline arrives after a kill -9, once each and in order',
    async (run) => {
      const broker = await start();
      const folder = joinPath(scratchFolder(), 'queue');
      const storedBy = (program) => said(program, 'stored').map((line) => line.split(': ')[0]);
      await broker.kill();
      const first = run(broker.url, folder);
      await first.until(() => storedBy(first).length >= 3);
      await first.end('SIGKILL');

      await broker.start();
      const watcher = await collect(await join(broker.url), 'gateways/1/temperature', 2);
      const status = await collect(await join(broker.url), 'gateways/1/status');
      const state = await collect(await join(broker.url), 'gateways/1/state');
      const second = run(broker.url, folder);
      await second.until(() => storedBy(second).length >= 2);
      expect(await second.end('SIGTERM')).toBe(0);

      const arrived = () => watcher.texts.map((text) => JSON.parse(text).at);
      await until(() => arrived().includes(storedBy(second).at(-1)));
      // The kill may have come between storing a reading and printing it.
      const unprinted = arrived().slice(storedBy(first).length, -storedBy(second).length);
      expect(unprinted.length).toBeLessThanOrEqual(1);
      expect(arrived()).toEqual([...new Set([...storedBy(first), ...unprinted, ...storedBy(second)])]);
      await status.upTo('offline');
      expect(status.texts).toEqual(['online', 'offline']);
      expect(state.texts.length).toBeLessThanOrEqual(arrived().length - 2);
    },
  );
});

testOf(['testing.js'], 'its own tests pass', async (run) => {
  const program = run();
  expect([await program.exited, program.stderr]).toEqual([0, '']);
  expect(program.stdout).toMatch(/ pass 3\n.* fail 0\n/);
});

test('every example has a test, and a row in the table of examples', () => {
  const read = (path) => readFileSync(joinPath(ROOT, path), 'utf8');
  const examples = readdirSync(joinPath(ROOT, 'examples')).filter((name) => !/^(README\.md$|\.)/.test(name));
  const elsewhere = Object.keys(TESTED_ELSEWHERE).filter((name) =>
    read(TESTED_ELSEWHERE[name]).includes(`examples/${name}`),
  );

  expect(examples.sort()).toEqual([...tested, ...elsewhere].sort());
  expect(examples.filter((name) => !read('examples/README.md').includes(`](${name}`))).toEqual([]);
});
