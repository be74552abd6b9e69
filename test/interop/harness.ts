import { spawn, type ChildProcessWithoutNullStreams } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { afterEach } from '@jest/globals';
import { ownCleanups } from '../support/side-by-side.js';

export const ROOT = fileURLToPath(new URL('../..', import.meta.url));
/** For a test that moves thousands of messages, or starts several processes, on a busy machine. */
export const LONG_MS = 120_000;
const PATIENCE_MS = 25_000;

const cleanups: (() => unknown)[] = [];
afterEach(async () => {
  for (const cleanup of cleanups.splice(0).reverse()) await cleanup();
});

export function afterTest(cleanup: () => unknown): void {
  (ownCleanups() ?? cleanups).push(cleanup);
}

export function numbered(count: number, from = 0): string[] {
  return Array.from({ length: count }, (_, index) => String(from + index));
}

export function scratchFolder(): string {
  const folder = mkdtempSync(join(tmpdir(), 'holdfast-test-'));
  afterTest(() => rmSync(folder, { recursive: true, force: true }));
  return folder;
}

/** Waits for as long as `report`, which says how things stand, keeps changing. */
export async function until(isDone: () => unknown, report: () => string = () => String(isDone)): Promise<void> {
  let last = { report: '', at: performance.now() };
  while (!isDone()) {
    const now = { report: report(), at: performance.now() };
    if (now.report !== last.report) last = now;
    else if (now.at - last.at > PATIENCE_MS) throw new Error(`Waited in vain: ${now.report}`);
    await sleep(10);
  }
}

/** A child process in the project's folder, which is killed after the test. */
export class Program {
  readonly child: ChildProcessWithoutNullStreams;
  /** Resolves with the exit status, or the signal that ended it. */
  readonly exited: Promise<number | string>;
  stdout = '';
  stderr = '';
  running = true;

  constructor(command: string, args: string[], env: NodeJS.ProcessEnv = {}) {
    this.child = spawn(command, args, { cwd: ROOT, env: { ...process.env, HOLDFAST_LOG: undefined, ...env } });
    this.child.stdin.on('error', () => {});
    this.child.stdout.setEncoding('utf8').on('data', (text) => (this.stdout += text));
    this.child.stderr.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    this.exited = once(this.child, 'close').then(([status, signal]) => {
      this.running = false;
      return status ?? signal;
    });
    afterTest(() => this.end('SIGKILL'));
  }

  /** The whole lines on stdout so far. */
  get lines(): string[] {
    return this.stdout.split('\n').slice(0, -1);
  }

  /** Waits until `isDone`, and fails with the program's output if it ends first. */
  async until(isDone: () => unknown): Promise<void> {
    const report = () => `${isDone}\nstdout: ${this.stdout.slice(-1000)}\nstderr: ${this.stderr.slice(-1000)}`;
    await until(() => isDone() || !this.running, report);
    if (!isDone()) throw new Error(`It ended with ${await this.exited} before ${report()}`);
  }

  printed(pattern: RegExp): Promise<void> {
    return this.until(() => pattern.test(this.stdout));
  }

  end(signal: NodeJS.Signals): Promise<number | string> {
    this.child.kill(signal);
    return this.exited;
  }
}

/** Runs a script, whose path is from the project's folder. It gets the built package, so build first. */
export function runNode(script: string, ...args: string[]): Program {
  return new Program(process.execPath, [script, ...args]);
}
