import { createHash, randomBytes } from 'node:crypto';
import { readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from '@jest/globals';
import { mosquitto } from '../interop/brokers.js';
import { proxyTo } from '../interop/clients.js';
import { afterTest, runNode, scratchFolder } from '../interop/harness.js';
import { describeWithMosquitto } from '../support/mosquitto.js';

const sha256 = (bytes) => createHash('sha256').update(bytes).digest('hex');

async function setUp(size) {
  const [broker, folder, bytes] = [await mosquitto(), scratchFolder(), randomBytes(size)];
  const [original, copy] = [join(folder, 'original'), join(folder, 'copy')];
  writeFileSync(original, bytes);
  async function serve(url) {
    const device = runNode('examples/file-device.js', url, original);
    await device.printed(/^serving/);
    return device;
  }
  return { broker, folder, bytes, original, copy, serve, fetch: (url) => runNode('examples/file-fetch.js', url, copy) };
}

describeWithMosquitto('file-device.js and file-fetch.js', () => {
  test('20 MB arrive whole, though both links are cut every 3 s and the device is killed once', async () => {
    const { broker, bytes, copy, serve, fetch } = await setUp(20_000_000);
    const [near, far] = [await proxyTo(broker), await proxyTo(broker)];
    near.throttle(3_000_000, 'down');
    const first = await serve(far.url);
    const fetcher = fetch(near.url);
    await fetcher.printed(/^1% /);
    const cutting = setInterval(() => [near, far].forEach((link) => link.cutNow()), 3_000);
    afterTest(() => clearInterval(cutting));

    await fetcher.printed(/^40% /m);
    await first.end('SIGKILL');
    await fetcher.until(() => fetcher.stderr.includes('asking again'));
    const second = await serve(far.url);

    expect(await fetcher.exited).toBe(0);
    expect(sha256(readFileSync(copy))).toBe(sha256(bytes));
    expect(fetcher.lines).toEqual([
      ...Array.from({ length: 100 }, (_, n) => `${n + 1}% of 20000000 bytes`),
      `saved ${copy}, with SHA-256 ${sha256(bytes)}`,
    ]);
    expect(near.counts.cuts).toBeGreaterThanOrEqual(2);
    clearInterval(cutting);
    expect(await second.end('SIGINT')).toBe(0);
  });

  test('a file that has changed on the device is not saved', async () => {
    const { broker, folder, original, serve, fetch } = await setUp(200_000);
    await serve(broker.url);
    writeFileSync(original, randomBytes(200_000));
    const fetcher = fetch(broker.url);
    expect([await fetcher.exited, readdirSync(folder)]).toEqual([1, ['original']]);
    expect(fetcher.stderr).toMatch(/^the hash is wrong/);
  });

  test('an empty file is a file', async () => {
    const { broker, copy, serve, fetch } = await setUp(0);
    await serve(broker.url);
    expect([await fetch(broker.url).exited, readFileSync(copy).length]).toEqual([0, 0]);
  });
});
