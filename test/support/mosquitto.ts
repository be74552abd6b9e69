import { execFileSync, spawn, type ChildProcess } from 'node:child_process';
import { randomInt } from 'node:crypto';
import { createSocket, type Socket } from 'node:dgram';
import { once } from 'node:events';
import { existsSync, mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll } from '@jest/globals';
import { certificates } from './certificates.js';
import { describeWith, findProgram } from './installed.js';

/** For `mosquitto_sub`. Mosquitto 2.0 sends past a Receive Maximum, and its own client then quits with a protocol error. */
export const WIDE_WINDOW = ['-D', 'connect', 'receive-maximum', '65535'];

/** `mtls` is TLS that requires a client certificate. */
export type Listener = 'tcp' | 'tls' | 'mtls' | 'ws' | 'wss' | 'unix';

export interface MosquittoOptions {
  /** `tcp` is always there. TLS listeners use `certificates()`. */
  listeners?: Listener[];
  /** User names and their passwords. With this, nobody else gets in. */
  users?: Record<string, string>;
  /** The text of an `acl_file`. */
  acl?: string;
  /** More lines for mosquitto.conf, such as `max_queued_messages 0`. */
  config?: string[];
  /** Keeps sessions across `stop()`, and across `kill()` as of the last `save()`. */
  persistence?: boolean;
}

export interface Subscriber {
  /** The lines printed so far: one for each message. */
  readonly lines: string[];
  /** Resolves with `lines` once there are that many. */
  waitFor(count: number): Promise<string[]>;
  stop(): Promise<void>;
}

const SCHEMES = { tcp: 'mqtt', tls: 'mqtts', mtls: 'mqtts', ws: 'ws', wss: 'wss' };
const PROGRAMS = ['mosquitto', 'mosquitto_passwd', 'mosquitto_pub', 'mosquitto_sub'];
const WAIT_MS = 25_000;

/** `describe` for tests that need Mosquitto and its tools. */
export function describeWithMosquitto(name: string, body: () => void): void {
  const absent = PROGRAMS.filter((program) => !findProgram(program));
  const advice = `${absent.join(', ')}. On Debian: apt-get install mosquitto mosquitto-clients`;
  describeWith({ missing: absent.length > 0 ? advice : undefined }, name, body);
}

/** Starts a Mosquitto of its own on free loopback ports. Always `close()` it. */
export async function startMosquitto(options: MosquittoOptions = {}): Promise<Mosquitto> {
  for (let attempt = 1; ; attempt++) {
    const listeners = [...new Set<Listener>(['tcp', ...(options.listeners ?? [])])];
    const ports = await freePorts(listeners.length);
    const broker = new Mosquitto(options, new Map(listeners.map((listener, index) => [listener, ports[index]])));
    try {
      await broker.start();
      return broker;
    } catch (error) {
      await broker.close();
      // Another program may have taken a port in the meantime.
      if (attempt === 3) throw error;
    }
  }
}

export class Mosquitto {
  readonly #directory = mkdtempSync(join(tmpdir(), 'mosquitto-'));
  readonly #programs = new Set<Program>();
  readonly #ports: Map<Listener, number>;
  readonly #login: string[];
  #broker: Program | undefined;

  constructor(options: MosquittoOptions, ports: Map<Listener, number>) {
    this.#ports = ports;
    const [firstUser] = Object.entries(options.users ?? {});
    this.#login = firstUser ? ['-u', firstUser[0], '-P', firstUser[1]] : [];
    const lines = [...this.#settings(options), ...[...ports.keys()].flatMap((listener) => this.#listener(listener))];
    this.#write('mosquitto.conf', `${lines.join('\n')}\n`);
  }

  /** The URL of the plain TCP listener. */
  get url(): string {
    return this.urlOf('tcp');
  }

  get port(): number {
    return this.portOf('tcp');
  }

  /** What the broker has logged since it last started. */
  get log(): string {
    return this.#broker?.stderr ?? '';
  }

  urlOf(listener: Listener): string {
    const port = this.portOf(listener);
    return listener === 'unix' ? `unix://${this.#path('mqtt.sock')}` : `${SCHEMES[listener]}://127.0.0.1:${port}`;
  }

  portOf(listener: Listener): number {
    const port = this.#ports.get(listener);
    if (port === undefined) throw new Error(`Pass listeners: ['${listener}'] to startMosquitto()`);
    return port;
  }

  /** Starts it again after `kill()` or `stop()`, on the same ports. */
  async start(): Promise<void> {
    const broker = (this.#broker = this.#run('mosquitto', ['-c', this.#path('mosquitto.conf')]));
    await broker.until('it to start', () => / running$/m.test(broker.stderr));
  }

  /** `kill -9`. */
  async kill(): Promise<void> {
    await this.#broker?.end('SIGKILL');
  }

  /** A clean shutdown, which saves the sessions when `persistence` is on. */
  async stop(): Promise<void> {
    await this.#broker?.end('SIGTERM');
  }

  /** `kill -9`, then a start on the same ports. */
  async restart(): Promise<void> {
    await this.kill();
    await this.start();
  }

  /** Writes the sessions to disk now. Needs `persistence`. */
  async save(): Promise<void> {
    const database = this.#path('mosquitto.db');
    rmSync(database, { force: true });
    this.#broker?.child.kill('SIGUSR1');
    await this.#broker?.until('it to save', () => existsSync(database));
  }

  /** Changes the `acl` that it was started with, as an operator does. */
  reloadAcl(acl: string): void {
    this.#write('acl', acl);
    this.#broker?.child.kill('SIGHUP');
  }

  /** Resolves once the log matches. */
  async logged(pattern: RegExp): Promise<void> {
    await this.#broker?.until(`it to log ${pattern}`, () => pattern.test(this.log));
  }

  /** Runs `mosquitto_pub` with MQTT 5, as the first of `users`. `input` is its stdin, for `-l` and `-s`. */
  async pub(args: string[], input: string | Uint8Array = ''): Promise<void> {
    const program = this.#run('mosquitto_pub', [...this.#clientArguments(), ...args]);
    program.child.stdin?.on('error', () => {}).end(input);
    const status = await program.exited;
    if (status !== 0) throw new Error(`mosquitto_pub ended with ${status}: ${program.stderr}`);
  }

  /** Starts `mosquitto_sub` with MQTT 5, as the first of `users`, and resolves once the broker has its subscription. */
  async sub(args: string[]): Promise<Subscriber> {
    const id = args.includes('-i') ? args[args.indexOf('-i') + 1] : `sub-${randomInt(2 ** 32)}`;
    const logStart = this.log.length;
    const program = this.#run('mosquitto_sub', [...this.#clientArguments(), ...WIDE_WINDOW, '-i', id, ...args]);
    await this.#broker
      ?.until('mosquitto_sub to subscribe', () => this.log.includes(`: ${id} `, logStart))
      .catch((error) => {
        throw new Error(`${error.message}\n${program.stderr}`);
      });
    return {
      lines: program.lines,
      async waitFor(count) {
        await program.until(`${count} messages`, () => program.lines.length >= count);
        return program.lines;
      },
      stop: () => program.end('SIGKILL'),
    };
  }

  /** Ends the broker and its subscribers, and deletes its files. */
  async close(): Promise<void> {
    await Promise.all([...this.#programs].map((program) => program.end('SIGKILL')));
    rmSync(this.#directory, { recursive: true, force: true });
  }

  #settings({ users, acl, persistence, config = [] }: MosquittoOptions): string[] {
    const logTypes = ['error', 'warning', 'notice', 'information', 'subscribe', 'unsubscribe'];
    const lines = [`allow_anonymous ${!users}`, 'set_tcp_nodelay true', ...logTypes.map((type) => `log_type ${type}`)];
    // As root it would become the user `mosquitto`, who cannot read this folder.
    if (process.getuid?.() === 0) lines.push('user root');
    if (persistence) lines.push('persistence true', `persistence_location ${this.#directory}/`);
    if (acl !== undefined) lines.push(`acl_file ${this.#write('acl', acl)}`);
    if (users) {
      const file = this.#write('passwords', '');
      for (const login of Object.entries(users)) execFileSync(pathOf('mosquitto_passwd'), ['-b', file, ...login]);
      lines.push(`password_file ${file}`);
    }
    return [...lines, ...config];
  }

  #listener(listener: Listener): string[] {
    if (listener === 'unix') return [`listener 0 ${this.#path('mqtt.sock')}`];
    const lines = [`listener ${this.portOf(listener)} 127.0.0.1`];
    // Without `socket_domain`, a WebSocket listener binds to every interface.
    if (listener === 'ws' || listener === 'wss') lines.push('protocol websockets', 'socket_domain ipv4');
    if (listener === 'tcp' || listener === 'ws') return lines;

    const { ca, server } = certificates();
    lines.push(
      `certfile ${this.#write('server.crt', server.cert)}`,
      `keyfile ${this.#write('server.key', server.key)}`,
    );
    if (listener === 'mtls') lines.push(`cafile ${this.#write('ca.crt', ca)}`, 'require_certificate true');
    return lines;
  }

  #clientArguments(): string[] {
    return ['-h', '127.0.0.1', '-p', String(this.port), '-V', 'mqttv5', ...this.#login];
  }

  #run(name: string, args: string[]): Program {
    const program = new Program(name, args);
    this.#programs.add(program);
    void program.exited.then(() => this.#programs.delete(program));
    return program;
  }

  #path(name: string): string {
    return join(this.#directory, name);
  }

  #write(name: string, text: string): string {
    writeFileSync(this.#path(name), text, { mode: 0o600 });
    return this.#path(name);
  }
}

/** A child process whose output can be waited for. */
class Program {
  readonly child: ChildProcess;
  readonly exited: Promise<number | string>;
  readonly lines: string[] = [];
  stderr = '';
  readonly #name: string;
  #running = true;

  constructor(name: string, args: string[]) {
    this.#name = name;
    this.child = spawn(pathOf(name), args);
    let partial = '';
    this.child.stdout?.setEncoding('utf8').on('data', (text) => {
      const lines = (partial + text).split('\n');
      partial = lines.pop() ?? '';
      for (const line of lines) this.lines.push(line);
    });
    this.child.stderr?.setEncoding('utf8').on('data', (text) => (this.stderr += text));
    this.exited = once(this.child, 'close').then(([status, signal]) => {
      this.#running = false;
      return status ?? signal;
    });
  }

  async until(what: string, isDone: () => boolean): Promise<void> {
    const deadline = performance.now() + WAIT_MS;
    while (!isDone()) {
      if (!this.#running || performance.now() > deadline) {
        const state = `${this.#running ? 'is still running' : 'has ended'}, after ${this.lines.length} lines`;
        throw new Error(`Waited in vain for ${what}: ${this.#name} ${state}.\n${this.stderr.slice(-2000)}`);
      }
      await sleep(5);
    }
  }

  async end(signal: NodeJS.Signals): Promise<void> {
    this.child.kill(signal);
    await this.exited;
  }
}

function pathOf(program: string): string {
  return findProgram(program) ?? program;
}

/** A port that has been handed out is claimed by holding the UDP port of its number, which every test process sees. */
const claims: Socket[] = [];
afterAll(() => claims.splice(0).forEach((claim) => claim.close()));

/**
 * Loopback ports that nothing listens on, and that no other test is given until this file is done. They lie below the
 * range that the system hands out by itself, so that no other socket takes one while its broker is down.
 */
export async function freePorts(count: number): Promise<number[]> {
  const ports: number[] = [];
  while (ports.length < count) {
    const port = randomInt(10_000, 16_000);
    const claim = createSocket('udp4').unref();
    claims.push(claim);
    try {
      await once(claim.bind(port, '127.0.0.1'), 'listening');
      const server = createServer().listen(port, '127.0.0.1');
      await once(server, 'listening');
      await once(server.close(), 'close');
      ports.push(port);
    } catch (error) {
      if ((error as { code?: string }).code !== 'EADDRINUSE') throw error;
    }
  }
  return ports;
}
