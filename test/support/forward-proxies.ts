/** Real proxies for the `proxy` option, on loopback. `proxy.ts` has the one that injects faults. */
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { mkdtempSync, rmSync, writeFileSync } from 'node:fs';
import { connect } from 'node:net';
import { tmpdir } from 'node:os';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { describeWith, findProgram } from './installed.js';
import { freePorts } from './mosquitto.js';

export interface ProxyOptions {
  /** Tinyproxy takes only letters, digits, `-`, `.` and `_` in these. */
  login?: [username: string, password: string];
  /** More lines for tinyproxy.conf. */
  config?: string[];
  port?: number;
}

export interface ForwardProxy {
  /** With no login. */
  readonly url: string;
  readonly port: number;
  close(): Promise<void>;
}

export function describeWithProxies(name: string, body: () => void): void {
  const absent = ['tinyproxy', 'microsocks'].filter((program) => !findProgram(program));
  const advice = `${absent.join(', ')}. On Debian: apt-get install tinyproxy-bin microsocks`;
  describeWith({ missing: absent.length > 0 ? advice : undefined }, name, body);
}

/** Tinyproxy for `http`, and microsocks for `socks5` and `socks5h`. Always `close()` it. */
export async function startForwardProxy(scheme: string, options: ProxyOptions = {}): Promise<ForwardProxy> {
  const { login, config = [], port = (await freePorts(1))[0] } = options;
  const folder = mkdtempSync(join(tmpdir(), 'holdfast-proxy-'));
  const file = join(folder, 'tinyproxy.conf');
  const lines = [`Port ${port}`, 'Listen 127.0.0.1', 'Timeout 600', ...(login ? [`BasicAuth ${login.join(' ')}`] : [])];
  writeFileSync(file, [...lines, ...config, ''].join('\n'));
  const [program, ...args] =
    scheme === 'http'
      ? ['tinyproxy', '-d', '-c', file]
      : ['microsocks', '-i', '127.0.0.1', '-p', String(port), ...(login ? ['-u', login[0], '-P', login[1]] : [])];
  const child = spawn(findProgram(program) ?? program, args, { stdio: 'ignore' });
  const exited = once(child, 'exit');
  const close = async (): Promise<void> => {
    child.kill('SIGKILL');
    await exited;
    rmSync(folder, { recursive: true, force: true });
  };
  while (!(await isListening(port))) {
    if (child.exitCode !== null) throw await close().then(() => new Error(`${program} did not start`));
    await sleep(5);
  }
  return { url: `${scheme}://127.0.0.1:${port}`, port, close };
}

export function withLogin(url: string, username: string, password: string): string {
  return url.replace('//', `//${username}:${password}@`);
}

function isListening(port: number): Promise<boolean> {
  const socket = connect(port, '127.0.0.1');
  return once(socket, 'connect')
    .then(
      () => true,
      () => false,
    )
    .finally(() => socket.destroy());
}
