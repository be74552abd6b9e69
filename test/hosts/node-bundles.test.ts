/** Bundles for Node, each run in a folder that holds only what the manual says to ship. */
import { cpSync, rmSync, symlinkSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, describe, expect, jest, test } from '@jest/globals';
import { startBroker } from '../../src/testing/index.js';
import { read } from '../docs/pages.js';
import { ROOT, run, scratchFolder, SLOW_MS, tool, writeFiles } from '../package/tools.js';
import { projectWith, recipe } from './projects.js';

jest.setTimeout(SLOW_MS);

const PAGE = 'docs/reference/platforms.md';

let project, broker, shipped;
beforeAll(async () => {
  project = await projectWith({ webpack: '5.114.1', 'webpack-cli': '6.0.1' });
  cpSync(join(ROOT, 'test/hosts/user/bundled.mjs'), join(project, 'app.mjs'));
  symlinkSync(tool('esbuild'), join(project, 'node_modules/.bin/esbuild'));
  broker = await startBroker({ logger: false });
});
afterEach(() => rmSync(shipped, { recursive: true }));
afterAll(async () => {
  await broker?.close();
  rmSync(project, { recursive: true });
});

/** Resolves with a function that runs the bundle, and gives what each of its two tries printed. */
async function bundle(command, main) {
  shipped = scratchFolder();
  rmSync(join(project, 'dist'), { recursive: true, force: true });
  await run(project, 'sh', '-c', command.replace('npx ', 'node_modules/.bin/'));
  cpSync(join(project, 'dist'), shipped, { recursive: true });
  return async (...args) => (await run(shipped, process.execPath, main, ...args)).trim().split('\n');
}

function installClassicLevel() {
  writeFiles(shipped, { 'node_modules/.keep': '' });
  symlinkSync(join(project, 'node_modules/classic-level'), join(shipped, 'node_modules/classic-level'));
}

const twice = (outcome) => [outcome, outcome];
const PUBLISHED = twice('published');
/** The broker is no proxy, and only a working `socks` gets far enough to find that out. */
async function expectSocksToLoad(app) {
  const proxy = broker.wsUrl.replace(/^ws(:\/\/[^/]*).*/, 'socks5$1');
  expect(await app(broker.url, '', proxy)).toEqual(
    twice(expect.stringMatching(/SOCKS 5 handshake.*invalid socks version/)),
  );
}
const blames = (name) => twice(expect.stringMatching(`inside a bundle.*--external:${name} .*externals`));

describe.each([
  ['CommonJS', recipe(PAGE, 'app.cjs').trim(), 'app.cjs'],
  ['an ES module', recipe(PAGE, '--format=esm').trim(), 'app.mjs'],
])('%s from esbuild', (_, command, main) => {
  test('needs no package for TCP or WebSocket, and names the setting that a store needs', async () => {
    const app = await bundle(`${command} --minify`, main);
    expect(await app(broker.url)).toEqual(PUBLISHED);
    expect(await app(broker.wsUrl)).toEqual(PUBLISHED);
    await expectSocksToLoad(app);
    expect(await app(broker.url, 'queue')).toEqual(blames('classic-level'));
  });

  test('has a store with that setting', async () => {
    const app = await bundle(`${command} --external:classic-level`, main);
    expect(await app(broker.url, 'queue')).toEqual(twice(expect.stringContaining('npm install classic-level')));
    installClassicLevel();
    expect(await app(broker.wsUrl, 'queue')).toEqual(PUBLISHED);
  });
});

test('an ES module from esbuild with no banner stops with the error that the manual quotes', async () => {
  const app = await bundle(
    'npx esbuild app.mjs --bundle --platform=node --format=esm --outfile=dist/app.mjs',
    'app.mjs',
  );
  await expect(app(broker.url)).rejects.toThrow(/`(Dynamic require[^`]*)`/.exec(read(PAGE))[1]);
});

describe.each([
  ['CommonJS', recipe(PAGE, "'commonjs classic-level'"), 'main.js'],
  ['an ES module', recipe(PAGE, 'outputModule'), 'main.mjs'],
])('%s from webpack', (_, config, main) => {
  test('works over TCP, over WebSocket and with a store', async () => {
    writeFiles(project, { 'webpack.config.mjs': config });
    const app = await bundle('npx webpack --no-optimization-minimize', main);
    expect(await app(broker.url)).toEqual(PUBLISHED);
    expect(await app(broker.wsUrl)).toEqual(PUBLISHED);
    await expectSocksToLoad(app);
    installClassicLevel();
    expect(await app(broker.url, 'queue')).toEqual(PUBLISHED);
  });

  test('with no externals names the setting that a store needs', async () => {
    writeFiles(project, { 'webpack.config.mjs': config.replace(/.*externals.*/, '') });
    const app = await bundle('npx webpack --no-optimization-minimize', main);
    expect(await app(broker.url, 'queue')).toEqual(blames('classic-level'));
  });
});
