/** Runs the built command in a child process, as a user would. */
import { spawn, spawnSync } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { fileURLToPath } from 'node:url';
import { afterEach, expect, test } from '@jest/globals';
import { connect, type ClientOptions } from '../../src/index.js';
import { startBroker, type BrokerOptions } from '../../src/testing/index.js';
import { freePorts } from '../support/mosquitto.js';

export const MAIN = fileURLToPath(new URL('../../dist/node/cli/main.js', import.meta.url));
const WAIT_MS = 25_000;

const cleanUps: (() => unknown)[] = [];
afterEach(async () => {
  for (const cleanUp of cleanUps.splice(0).reverse()) await cleanUp();
});

export function closeLater<T extends { close(): unknown }>(thing: T): T {
  cleanUps.push(() => thing.close());
  return thing;
}

export async function until(what: string, isDone: () => boolean, details = () => ''): Promise<void> {
  const deadline = performance.now() + WAIT_MS;
  while (!isDone()) {
    if (performance.now() > deadline) throw new Error(`Waited in vain for ${what}. ${details()}`);
    await sleep(10);
  }
}

/** Resolves with a count once it has risen and then stood still. */
export async function plateau(count: () => number): Promise<number> {
  await until('the count to rise', () => count() > 0);
  for (;;) {
    const before = count();
    await sleep(400);
    if (count() === before) return before;
  }
}

export class Running {
  readonly child;
  readonly ended: Promise<{ status: number | string; stdout: string; stderr: string }>;
  stderr = '';
  readonly #chunks: Buffer[] = [];

  constructor(program: string, args: string[], env = {}) {
    this.child = spawn(program, args, { env: { ...process.env, HOLDFAST_LOG: '', TERM: 'xterm', ...env } });
    this.child.stdin.on('error', () => {});
    this.child.stdout.on('data', (chunk) => this.#chunks.push(chunk));
    this.child.stderr.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    this.ended = once(this.child, 'close').then(([status, signal]) => ({
      status: status ?? signal,
      stdout: this.stdout,
      stderr: this.stderr,
    }));
    cleanUps.push(() => {
      this.child.kill('SIGKILL');
      this.child.stdout.destroy();
    });
  }

  get bytes(): Buffer {
    return Buffer.concat(this.#chunks);
  }

  get stdout(): string {
    return this.bytes.toString();
  }

  prints(text: string): Promise<void> {
    return until(
      text,
      () => this.stdout.includes(text),
      () => this.stderr,
    );
  }

  says(text: string): Promise<void> {
    return until(
      text,
      () => this.stderr.includes(text),
      () => this.stderr,
    );
  }

  interrupt(signal: NodeJS.Signals = 'SIGINT') {
    this.child.kill(signal);
    return this.ended;
  }
}

/** A string is split at its spaces. An array holds arguments as they are. */
type Words = (string | string[])[];

function argumentsOf(words: Words): string[] {
  return words.flatMap((each) => (typeof each === 'string' ? each.split(' ') : each));
}

/** Its input stays open. */
export function start(...words: Words): Running {
  return new Running(process.execPath, [MAIN, ...argumentsOf(words)]);
}

export function feed(input: string | Uint8Array, ...words: Words) {
  const running = start(...words);
  running.child.stdin.end(input);
  return running.ended;
}

export function run(...words: Words) {
  return feed('', ...words);
}

const SHELL_ENV = { NODE: process.execPath, MAIN };
const expand = (line: string) => line.replaceAll('holdfast-mqtt', '"$NODE" "$MAIN"');

export function shell(line: string): Running {
  return new Running('sh', ['-c', expand(line)], SHELL_ENV);
}

/** Both of its outputs come as `stdout`. */
export function onTerminal(line: string): Running {
  return new Running('script', ['-qec', expand(`exec ${line}`), '/dev/null'], { ...SHELL_ENV, SHELL: '/bin/sh' });
}

export const testOnTerminal = /util-linux/.test(String(spawnSync('script', ['--version']).stdout)) ? test : test.skip;

export const QUIET_SUCCESS = { status: 0, stdout: '', stderr: '' };

export function failure(words: RegExp, status = 1) {
  const oneLine = new RegExp(`^holdfast-mqtt: [^\\n]*(?:${words.source})[^\\n]*\\n$`);
  return { status, stdout: '', stderr: expect.stringMatching(oneLine) };
}

export function folder(): string {
  const path = mkdtempSync(join(tmpdir(), 'holdfast-cli-'));
  cleanUps.push(() => rmSync(path, { recursive: true, force: true }));
  return path;
}

export function file(contents: string | Uint8Array): string {
  const path = join(folder(), 'file');
  writeFileSync(path, contents);
  return path;
}

export async function embedded(options: BrokerOptions = {}) {
  const broker = closeLater(await startBroker({ logger: false, ...options }));
  return { ...broker, at: `--broker ${broker.url}`, port: new URL(broker.url).port };
}

export async function deadUrl(): Promise<string> {
  return `mqtt://127.0.0.1:${(await freePorts(1))[0]}`;
}

export async function client(brokers: string, options: Partial<ClientOptions> = {}) {
  return closeLater(await connect({ brokers, logger: false, reconnect: { minDelayMs: 20 }, ...options }));
}

/** Collects the payloads on a filter, as Latin-1 so that every byte shows. */
export async function listen(url: string, filter = '#') {
  const payloads: string[] = [];
  const subscription = await (await client(url)).subscribe(filter, { qos: 2 });
  void subscription.forEach(({ payload }) => void payloads.push(Buffer.from(payload).toString('latin1')));
  return async (count: number) => {
    await until(
      `${count} messages`,
      () => payloads.length >= count,
      () => `${payloads.length} came`,
    );
    return payloads;
  };
}

export function numbers(count: number, width = 0): string[] {
  return Array.from({ length: count }, (_, i) => String(i).padStart(width, '0'));
}

export function asLines(lines: string[]): string {
  return lines.map((line) => `${line}\n`).join('');
}
