import { existsSync, mkdirSync, readFileSync, symlinkSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { transformSync } from '@swc/core';
import { ROOT, runNode, scratchFolder, type Program } from '../interop/harness.js';
import { fencesOf, read } from './pages.js';

/** The one snippet of a page that has all these words. */
export function snippet(page: string, ...words: string[]): string {
  const found = fencesOf(read(page)).filter(({ code }) => words.every((word) => code.includes(word)));
  if (found.length !== 1) throw new Error(`${found.length} snippets of ${page} have ${words.join(' and ')}`);
  return found[0].code;
}

/** The whole lines of a file of JSON lines. */
export function recordsOf(path: string) {
  const lines = existsSync(path) ? readFileSync(path, 'utf8').split('\n').slice(0, -1) : [];
  return lines.map((line) => JSON.parse(line));
}

/** A reader's project, in which snippets run against this broker. `given` is JavaScript for what a snippet only declares. */
export function projectOn(url: string): { folder: string; run(code: string, given?: string): Program } {
  const folder = scratchFolder();
  mkdirSync(join(folder, 'node_modules'));
  symlinkSync(ROOT, join(folder, 'node_modules/holdfast-mqtt'));
  for (const name of ['sql.js', 'zod'])
    symlinkSync(join(ROOT, 'node_modules', name), join(folder, 'node_modules', name));
  let count = 0;
  return {
    folder,
    run(code, given = '') {
      const script = join(folder, `${count++}.mjs`);
      const plain = transformSync(code, { jsc: { target: 'es2022', parser: { syntax: 'typescript' } } }).code;
      const source = [`process.chdir(${JSON.stringify(folder)});`, given, plain].join('\n');
      writeFileSync(script, source.replaceAll('mqtt://localhost', url));
      return runNode(script);
    },
  };
}
