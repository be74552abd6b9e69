import { readFile } from 'node:fs/promises';
import { expect, test } from '@jest/globals';
import { transform } from 'esbuild';
import { SMALL_MEMORY } from './load.js';
import { SABOTAGES } from './sabotages.js';

test.each([SMALL_MEMORY, ...SABOTAGES])('the edit for $name fits its file in one place', async ({ file, from, to }) => {
  const source = await readFile(new URL(`../../${file}`, import.meta.url), 'utf8');

  expect(source.split(from).length - 1).toBe(1);
  await expect(transform(source.replace(from, to), { loader: 'ts' })).resolves.toHaveProperty('code');
});
