/** `levelStore` on LevelDB after a write has failed halfway. LevelDB loses whatever follows it in the same log. */
import { execFile } from 'node:child_process';
import { fileURLToPath } from 'node:url';
import { promisify } from 'node:util';
import { expect, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { levelStore } from '../../src/store/index.js';
import { describeIfFound, onPath } from '../package/tools.js';
import { Driver, tempFolder } from './support.js';

const PROGRAM = fileURLToPath(new URL('programs/torn-log.js', import.meta.url));
const CURE = /could not be written: .*Close the root database and open it again/;

async function outcomeOf(story) {
  const { stdout } = await promisify(execFile)(process.execPath, [PROGRAM, story, tempFolder()], { timeout: 60_000 });
  return JSON.parse(stdout);
}

describeIfFound(onPath('prlimit'), 'prlimit', 'after a write that has failed halfway', () => {
  test.each([
    'a sublevel',
    'a sublevel of a sublevel',
    'a new store on the same sublevel',
    'a store on another sublevel',
    'a store that writes at the same time',
  ])("%s refuses messages, loses none, and leaves the program's own data open", async (story) => {
    const { accepted, found, refusal, own } = await outcomeOf(story);
    expect([accepted, found]).toEqual([[1], [1]]);
    expect(refusal).toMatch(CURE);
    expect(own).toBe('Ada');
  });

  test.each(['a sublevel whose root is reopened', 'a whole database', 'a whole database that failed as it opened'])(
    '%s takes messages again, and loses none',
    async (story) => {
      const { accepted, found } = await outcomeOf(story);
      expect([accepted, found]).toEqual([
        [1, 3, 4],
        [1, 3, 4],
      ]);
    },
  );
});

test('a sublevel goes on after a write that came while its root was closed', async () => {
  const db = new MemoryLevel();
  const driver = await Driver.open(levelStore(db.sublevel('mqtt')));
  await db.close();
  await expect(driver.add(1, 1)).rejects.toMatchObject({ code: 'store-failed' });
  expect(db.status).toBe('closed');
  await db.open();
  await driver.add(2, 2);
  expect(await driver.seqs()).toEqual([2]);
});

test('a sublevel of browser-level goes on after a failed write, since IndexedDB undoes it', async () => {
  const db = Object.assign(new MemoryLevel(), { type: 'browser-level' });
  const driver = await Driver.open(levelStore(db.sublevel('mqtt')));
  db.batch = () => Promise.reject(new DOMException('The quota has been exceeded.', 'QuotaExceededError'));
  await expect(driver.add(1, 1)).rejects.toThrow('quota');
  delete db.batch;
  await driver.add(2, 2);
  expect(await driver.seqs()).toEqual([2]);
});
