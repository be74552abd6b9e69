import { execFile } from 'node:child_process';
import { cpSync, existsSync, mkdirSync, mkdtempSync, realpathSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { delimiter, dirname, join } from 'node:path';
import { fileURLToPath } from 'node:url';
import { describe, test } from '@jest/globals';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));

/** For a compiler, a bundler or an install, on a machine that is busy with other tests. */
export const SLOW_MS = 600_000;

export function onPath(program: string): string | undefined {
  return (process.env.PATH ?? '')
    .split(delimiter)
    .map((folder) => join(folder, program))
    .find((path) => existsSync(path));
}

/** `describe`, if what it needs was found. Else its tests are skipped with a notice, or fail when CI=true. */
export function describeIfFound(found: unknown, need: string, name: string, body: () => void): void {
  const notice = `"${name}" needs ${need}`;
  if (found) {
    describe(name, body);
  } else if (process.env.CI === 'true') {
    test(name, () => {
      throw new Error(notice);
    });
  } else {
    process.stderr.write(`\n*** SKIPPED: ${notice}\n\n`);
    describe.skip(name, body);
  }
}

/** A new folder outside the checkout. */
export function scratchFolder(): string {
  return realpathSync(mkdtempSync(join(tmpdir(), 'holdfast-')));
}

/** A project outside the checkout, with a copy of `sources` if given. Its only package is this one, as it is built. */
export function projectFrom(sources?: string): string {
  const project = scratchFolder();
  if (sources) cpSync(join(ROOT, sources), project, { recursive: true });
  for (const name of ['package.json', 'dist']) {
    cpSync(join(ROOT, name), join(project, 'node_modules/holdfast-mqtt', name), { recursive: true });
  }
  return project;
}

export function writeFiles(folder: string, files: Record<string, string>): void {
  for (const [name, text] of Object.entries(files)) {
    mkdirSync(dirname(join(folder, name)), { recursive: true });
    writeFileSync(join(folder, name), text);
  }
}

/** The path of a command that a development dependency brings. */
export function tool(name: string): string {
  return join(ROOT, 'node_modules/.bin', name);
}

/** Runs a program as a user's shell would, and resolves with its stdout. A failure holds all that it printed. */
export function run(cwd: string, program: string, ...args: string[]): Promise<string> {
  const inherited = /^(npm_(package|lifecycle)_|npm_config_local_prefix$|JEST_|GIT_|NODE_(ENV|OPTIONS|PATH)$)/;
  const env = Object.fromEntries(Object.entries(process.env).filter(([name]) => !inherited.test(name)));
  return new Promise((resolve, reject) => {
    execFile(program, args, { cwd, env, timeout: SLOW_MS, maxBuffer: 2 ** 26 }, (error, stdout) => {
      if (error) reject(new Error(`${error.message}\n${stdout}`));
      else resolve(stdout);
    });
  });
}
