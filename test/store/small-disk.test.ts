/** On a real file system of 24 MB, in a mount namespace that ends with the test. That takes Linux. */
import { execFile, spawnSync } from 'node:child_process';
import { tmpdir } from 'node:os';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { describe, expect, test } from '@jest/globals';
import { tempFolder } from './support.js';

const PROGRAM = fileURLToPath(new URL('programs/small-disk.js', import.meta.url));

function onSmallDisk(mountPoint, ...command) {
  const script = 'mount -t tmpfs -o size=24m tmpfs "$0" && exec "$@"';
  return ['--map-root-user', '--mount', 'sh', '-c', script, mountPoint, ...command];
}

const canMount = spawnSync('unshare', onSmallDisk(tmpdir(), 'true')).status === 0;
if (!canMount) process.stderr.write('\n*** SKIPPED: the tests on a full disk need Linux with user namespaces\n\n');

async function liveThrough(trouble) {
  const folder = tempFolder();
  const command = onSmallDisk(folder, process.execPath, PROGRAM, trouble, folder);
  const { stdout } = await promisify(execFile)('unshare', command, { timeout: 80_000, killSignal: 'SIGKILL' });
  const seen = JSON.parse(stdout);
  expect(seen.arrived).toEqual(seen.accepted);
  expect(seen.damage).toEqual([]);
  expect(seen.refusal).toMatchObject({ code: 'store-failed', delivery: 'not-sent' });
  return seen;
}

(canMount ? describe : describe.skip)('a store on a small disk', () => {
  test('refuses messages while it still has room to drain, and drains under a producer that keeps trying', async () => {
    const { refusal, accepted } = await liveThrough('filled by the queue');
    expect(refusal.message).toMatch(/its disk is full/);
    expect(accepted.length).toBeGreaterThan(5000);
  }, 90_000);

  test('goes on sending QoS 1 when another program has filled the disk, and works again when there is room', async () => {
    const { refusal, worksAgain } = await liveThrough('filled by another program');
    expect(refusal.message).toMatch(/No space left|disk is full/);
    expect(worksAgain).toBe(true);
  }, 90_000);

  test('says that the disk is read-only, can be inspected, and is delivered by a later client', async () => {
    const { refusal, inspected, arrived } = await liveThrough('read-only');
    expect(refusal.message).toMatch(/read-only file system/i);
    expect([inspected, arrived.length]).toEqual([100, 100]);
  }, 90_000);
});
