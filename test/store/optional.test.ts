import { existsSync } from 'node:fs';
import { join } from 'node:path';
import { expect, jest, test } from '@jest/globals';
import { MemoryLevel } from 'memory-level';
import { Driver, storeFailed, tempFolder } from './support.js';

jest.unstable_mockModule('classic-level', () => {
  throw new Error("Cannot find package 'classic-level'");
});

test('without classic-level, only opening a disk store fails, and says what to install', async () => {
  const { diskStore, levelStore } = await import('../../src/store/index.js');
  const folder = join(tempFolder(), 'queue');
  const store = diskStore(folder);
  await expect(Driver.open(store)).rejects.toMatchObject(storeFailed(/npm install classic-level/));
  expect(existsSync(folder)).toBe(false);
  expect((await Driver.open(levelStore(new MemoryLevel()))).problems).toEqual([]);
});
