import { execFile } from 'node:child_process';
import { mkdtempSync, rmSync, symlinkSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join, resolve } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { promisify } from 'node:util';
import { afterAll, beforeAll, describe, expect, jest, test } from '@jest/globals';
import { build } from 'esbuild';
import { platform } from '../../src/transport/platform.js';
import { echo, serve } from './links.js';

describe('afterTick', () => {
  test.each([
    ['a macrotask', (burst) => setImmediate(burst)],
    ['a microtask', (burst) => Promise.resolve().then(burst)],
    ['a tick', (burst) => process.nextTick(burst)],
  ])('called from %s runs after every promise reaction, and before the loop goes on', async (_, start) => {
    const order = [];
    await new Promise((done) =>
      start(async () => {
        setImmediate(() => done(order.push('immediate')));
        platform.afterTick(() => order.push('tick'));
        for (let depth = 0; depth < 100; depth++) await undefined;
        order.push('reactions');
      }),
    );
    expect(order).toEqual(['reactions', 'tick', 'immediate']);
  });
});

describe('afterInput', () => {
  test('called from an input event lets a timer that is due go first', async () => {
    const order = await new Promise((done) =>
      execFile(process.execPath, ['--version'], () => {
        const seen = [];
        setTimeout(() => seen.push('timer'), 1);
        Atomics.wait(new Int32Array(new SharedArrayBuffer(4)), 0, 0, 5);
        platform.afterInput(() => done([...seen, 'after']));
      }),
    );
    expect(order).toEqual(['timer', 'after']);
  });

  test('can be cancelled until it has run', async () => {
    const callback = jest.fn();
    platform.afterInput(callback)();
    setImmediate(platform.afterInput(callback));
    await sleep(20);
    expect(callback).not.toHaveBeenCalled();
  });
});

describe('a process', () => {
  const folder = mkdtempSync(join(tmpdir(), 'platform-'));
  const script = `
    import { parseBrokerUrl } from './src/base/broker-url.js';
    import { platform } from './src/transport/platform.js';
    const [url, ending] = process.argv.slice(2);
    const link = await platform.open({
      address: parseBrokerUrl(url), tls: { rejectUnauthorized: false },
      signal: new AbortController().signal, onStep() {}, onStepDone() {},
    });
    link.listen({ data() {}, drain() {}, close() {} });
    if (ending === 'stuck') link.write(new Uint8Array(32 * 1024 * 1024));
    link.end();
    link.destroy();
    const loaded = ['tls', 'http'].filter((name) => process.moduleLoadList.includes('NativeModule ' + name));
    process.on('exit', () => console.log(JSON.stringify(loaded)));`;

  beforeAll(async () => {
    symlinkSync(resolve('node_modules'), join(folder, 'node_modules'), 'junction');
    await build({
      stdin: { contents: script, resolveDir: process.cwd() },
      outfile: join(folder, 'main.mjs'),
      bundle: true,
      format: 'esm',
      platform: 'node',
      packages: 'external',
    });
  });
  afterAll(() => rmSync(folder, { recursive: true }));

  async function run(url, ending) {
    const { stdout } = await promisify(execFile)(process.execPath, [join(folder, 'main.mjs'), url, ending], {
      timeout: 20_000,
    });
    return JSON.parse(stdout);
  }

  test.each([
    ['mqtt', []],
    ['mqtts', ['tls']],
  ])('that uses %s loads only %j', async (scheme, loaded) => {
    expect(await run((await serve(scheme, echo)).url, 'idle')).toEqual(loaded);
  });

  test.each(['mqtt', 'mqtts', 'ws', 'wss'])('exits by itself after destroying a stuck %s link', async (scheme) => {
    await expect(run((await serve(scheme, () => {})).url, 'stuck')).resolves.toBeDefined();
  });
});
