import { spawn, type ChildProcess } from 'node:child_process';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import type { Need } from '../installed.js';

/** Nobody may publish on this topic, on any broker here but ActiveMQ. Give all others two levels or more. */
export const FORBIDDEN_TOPIC = 'forbidden';

/** A running broker on loopback. Always `close()` it. */
export interface RunningBroker {
  readonly port: number;
  readonly url: string;
  /** What a client needs to get in, if anything. */
  readonly login?: { username: string; password: string };
  /** A clean shutdown. */
  stop(): Promise<void>;
  /** Starts it again, on the same port and with the same files. */
  start(): Promise<void>;
  /** Ends it, and deletes its files. */
  close(): Promise<void>;
}

export interface BrokerKind extends Need {
  start(): Promise<RunningBroker>;
}

const START_MS = 100_000;

interface Launch {
  command: string;
  args: string[];
  env?: NodeJS.ProcessEnv;
  /** What it prints once it is ready. Its port must be open as well. */
  ready?: RegExp;
}

/** A server with a process and a scratch folder of its own. */
export class Server implements RunningBroker {
  readonly folder = mkdtempSync(join(tmpdir(), 'holdfast-broker-'));
  readonly port: number;
  readonly url: string;
  /** What it has printed since it last started. */
  log = '';
  readonly #launch: Launch;
  #child: ChildProcess | undefined;
  #exited: Promise<unknown> = Promise.resolve();

  constructor(port: number, prepare: (server: Server) => Launch) {
    this.port = port;
    this.url = `mqtt://127.0.0.1:${port}`;
    this.#launch = prepare(this);
  }

  /** Writes a file into its folder, and returns the path. */
  write(name: string, ...lines: string[]): string {
    const path = join(this.folder, name);
    writeFileSync(path, `${lines.join('\n')}\n`);
    return path;
  }

  /** The first start, which leaves nothing behind if it fails. */
  async open(): Promise<this> {
    try {
      await this.start();
      return this;
    } catch (error) {
      await this.close();
      throw error;
    }
  }

  async start(): Promise<void> {
    const { command, args, env, ready = /^/ } = this.#launch;
    const child = spawn(command, args, { cwd: this.folder, env: { ...process.env, HOME: this.folder, ...env } });
    let end: unknown;
    this.log = '';
    this.#child = child;
    this.#exited = new Promise((resolve) => child.on('exit', resolve).on('error', resolve)).then(
      (how) => (end = how ?? child.signalCode),
    );
    for (const output of [child.stdout, child.stderr]) output.on('data', (text) => (this.log += text));

    const deadline = performance.now() + START_MS;
    while (!ready.test(this.log) || !(await accepts(this.port))) {
      if (end !== undefined || performance.now() > deadline) {
        throw new Error(`${command} did not start (${end ?? 'it is still running'}):\n${this.log.slice(-3000)}`);
      }
      await sleep(20);
    }
  }

  stop(): Promise<void> {
    return this.#end('SIGTERM');
  }

  /** `kill -9`. */
  kill(): Promise<void> {
    return this.#end('SIGKILL');
  }

  async close(): Promise<void> {
    await this.kill();
    rmSync(this.folder, { recursive: true, force: true, maxRetries: 5 });
  }

  async #end(signal: NodeJS.Signals): Promise<void> {
    this.#child?.kill(signal);
    await this.#exited;
  }
}

function accepts(port: number): Promise<boolean> {
  const socket = connect(port, '127.0.0.1');
  return new Promise<boolean>((resolve) => {
    socket.on('connect', () => resolve(true)).on('error', () => resolve(false));
  }).finally(() => socket.destroy());
}
