import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { readFile } from 'node:fs/promises';
import { createServer } from 'node:http';
import type { AddressInfo } from 'node:net';
import { extname, join } from 'node:path';
import { chromium, type Browser } from 'playwright-core';
import { describeIfFound, onPath } from '../package/tools.js';
import { describeWithMosquitto } from '../support/mosquitto.js';

export const CHROMIUM =
  process.env.CHROMIUM ?? ['chromium', 'chromium-browser', 'google-chrome'].map(onPath).find(Boolean);

/** Keeps the browser from reaching for anything but the tests' own servers. */
export const QUIET_FLAGS = [
  '--disable-gpu',
  '--disable-quic',
  '--no-first-run',
  '--disable-background-networking',
  '--disable-component-update',
  '--disable-sync',
  '--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1',
];

const CONTENT_TYPES = { '.html': 'text/html', '.js': 'text/javascript', '.css': 'text/css' };

/** `describe` for tests that need Chromium and Mosquitto. */
export function describeWithChromium(name: string, body: () => void): void {
  const need = 'chromium on the PATH, or its path in CHROMIUM. On Debian: apt-get install chromium';
  describeIfFound(CHROMIUM, need, name, () => describeWithMosquitto('against Mosquitto', body));
}

export function launch(): Promise<Browser> {
  return chromium.launch({ executablePath: CHROMIUM, args: QUIET_FLAGS });
}

/** Playwright keeps every tab visible, so this does without it. A new tab hides the one before. */
export async function launchPlainly(profile: string, ...moreFlags: string[]) {
  const flags = ['--headless', '--remote-debugging-port=0', `--user-data-dir=${profile}`, ...QUIET_FLAGS, ...moreFlags];
  if (process.getuid?.() === 0) flags.push('--no-sandbox');
  const browser = spawn(CHROMIUM, [...flags, 'about:blank'], { stdio: ['ignore', 'ignore', 'pipe'] });
  const exited = once(browser, 'close');
  const host = await new Promise((resolve, reject) => {
    let said = '';
    browser.stderr.on('data', (text) => {
      const found = /listening on ws:\/\/(\S+?)\//.exec((said += text));
      if (found) resolve(found[1]);
    });
    exited.then(() => reject(new Error(`Chromium ended: ${said}`)));
  });
  return {
    openTab: async (url) =>
      (await fetch(`http://${host}/json/new?${encodeURIComponent(url)}`, { method: 'PUT' })).json(),
    showTab: async ({ id }) => (await fetch(`http://${host}/json/activate/${id}`)).text(),
    close() {
      browser.kill();
      return exited;
    },
  };
}

export interface Site {
  readonly url: string;
  close(): Promise<unknown>;
}

export async function serve(folder: string): Promise<Site> {
  const server = createServer((request, response) => {
    const path = new URL(request.url ?? '/', 'http://host').pathname.replace(/\/$/, '/index.html');
    readFile(join(folder, path)).then(
      (body) => response.writeHead(200, { 'content-type': CONTENT_TYPES[extname(path)] }).end(body),
      () => response.writeHead(404).end(),
    );
  });
  await once(server.listen(0, '127.0.0.1'), 'listening');
  return {
    url: `http://127.0.0.1:${(server.address() as AddressInfo).port}/`,
    close() {
      server.closeAllConnections();
      return once(server.close(), 'close');
    },
  };
}
