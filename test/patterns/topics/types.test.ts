import { cpSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { expect, test } from '@jest/globals';
import { projectFrom, ROOT, run, SLOW_MS, tool } from '../../package/tools.js';

test(
  'right uses of a topic compile against the built package, and wrong ones do not',
  async () => {
    const project = projectFrom();
    try {
      cpSync(join(ROOT, 'test/patterns/topics/types.mts'), join(project, 'types.mts'));
      for (const name of ['@standard-schema', '@types', 'eventemitter3', 'valibot', 'zod']) {
        symlinkSync(join(ROOT, 'node_modules', name), join(project, 'node_modules', name));
      }
      const flags = '--noEmit --strict --skipLibCheck --module nodenext --types node'.split(' ');
      expect(await run(project, tool('tsc'), ...flags, 'types.mts')).toBe('');
    } finally {
      rmSync(project, { recursive: true });
    }
  },
  SLOW_MS,
);
