/** The entry for MQTT.js programs, as npm installs it from the packed tarball by the manual's recipe. */
import { cpSync, readFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, beforeAll, expect, jest, test } from '@jest/globals';
import { startBroker } from '../../src/testing/index.js';
import { describeWithChromium, launch, serve } from '../browser/chromium.js';
import { PROJECT_LINES, STAND_IN, STAND_IN_TYPES } from '../mqttjs/recipe.js';
import { startMosquitto } from '../support/mosquitto.js';
import { ROOT, run, scratchFolder, SLOW_MS, tool, writeFiles } from './tools.js';

jest.setTimeout(SLOW_MS);

const USER = join(ROOT, 'test/package/mqttjs-user');
const ECHO = 'echo,Tür,54c3bc72,255';
const QUIETLY = ['--prefer-offline', '--no-audit', '--no-fund'];
const manifest = JSON.parse(readFileSync(join(ROOT, 'package.json'), 'utf8'));

let scratch, project, broker;
beforeAll(async () => {
  scratch = scratchFolder();
  // Without its scripts, npm packs what is built, and leaves the checkout alone.
  cpSync(join(ROOT, 'dist'), join(scratch, 'packed/dist'), { recursive: true });
  writeFiles(scratch, { 'packed/package.json': JSON.stringify({ ...manifest, scripts: undefined }) });
  await run(join(scratch, 'packed'), 'npm', 'pack');

  // The project has MQTT.js installed before it follows the recipe.
  project = join(scratch, 'project');
  cpSync(USER, project, { recursive: true });
  const wanted = ['sparkplug-client', '@opentelemetry/api'].map((name) => [name, manifest.devDependencies[name]]);
  const dependencies = Object.fromEntries(wanted);
  writeFiles(project, { 'package.json': JSON.stringify({ dependencies }) });
  await run(project, 'npm', 'install', ...QUIETLY);
  const lines = { ...PROJECT_LINES, dependencies: { ...dependencies, ...PROJECT_LINES.dependencies } };
  writeFiles(project, { ...STAND_IN, ...STAND_IN_TYPES, 'package.json': JSON.stringify(lines) });
  await run(project, 'npm', 'install', ...QUIETLY, join(scratch, `packed/holdfast-mqtt-${manifest.version}.tgz`));
  broker = await startBroker({ logger: false });
});
afterAll(async () => {
  await broker?.close();
  rmSync(scratch, { recursive: true });
});

const node = (...args) => run(project, process.execPath, '--no-experimental-require-module', ...args, broker.url);

test.each(
  ['holdfast-mqtt/mqttjs', 'mqtt'].flatMap((name) => [
    [`import mqtt from '${name}';`, 'module'],
    [`import { connectAsync } from '${name}'; const mqtt = { connectAsync };`, 'module'],
    [`const mqtt = require('${name}');`, 'commonjs'],
    [`const mqtt = require('${name}').default;`, 'commonjs'],
  ]),
)('runs the main job after %s', async (start, type) => {
  const job = "import('./job.cjs').then((job) => job.default(mqtt, process.argv[1])).then(console.log)";
  expect(await node(`--input-type=${type}`, '-e', `${start} ${job}`)).toBe(`${ECHO}\n`);
});

test('shares its client, errors, stores and telemetry with the other entries, by import and by require', async () => {
  expect(await node('copies.mjs')).toBe('send,process\n'.repeat(4));
});

test('is what a package gets that asks for another version of MQTT.js, also after npm ci', async () => {
  expect(await node('edge-node.cjs')).toBe('true\n');
  expect(await run(project, 'npm', 'ls', 'mqtt')).toMatch(/sparkplug-client.*\n.*mqtt@5\.0\.0.* -> \.\/mqtt/);
  await run(project, 'npm', 'ci', ...QUIETLY);
  expect(await node('edge-node.cjs')).toBe('true\n');
});

test("a program that compiles against MQTT.js compiles against the entry, by import, by require and for a bundler's", async () => {
  const strictly = ['--ignoreConfig', '--noEmit', '--strict', '--skipDefaultLibCheck', '--listFiles'];
  const compile = (folder, module, ...rest) => run(folder, tool('tsc'), ...strictly, '--module', module, ...rest);
  expect(await compile(USER, 'preserve', '--skipLibCheck', '--types', 'node', 'types.ts')).toContain(
    'mqtt/build/index.d.ts',
  );

  const source = readFileSync(join(USER, 'types.ts'), 'utf8');
  const direct = source.replaceAll("from 'mqtt'", "from 'holdfast-mqtt/mqttjs'");
  writeFiles(project, { 'direct.mts': direct, 'direct.cts': direct, 'direct.ts': direct, 'stand-in.cts': source });
  const compiled = await Promise.all([
    compile(project, 'nodenext', '--exactOptionalPropertyTypes', 'direct.mts', 'direct.cts', 'stand-in.cts'),
    compile(project, 'preserve', '--skipLibCheck', 'direct.ts', 'types.ts'),
  ]);
  for (const files of compiled) expect(files).toContain('holdfast-mqtt/dist/node/mqttjs/index.d.cts');
});

describeWithChromium("in a browser's bundle", () => {
  let mosquitto, browser;
  beforeAll(async () => {
    [mosquitto, browser] = await Promise.all([startMosquitto({ listeners: ['ws'] }), launch()]);
  });
  afterAll(() => Promise.all([browser?.close(), mosquitto?.close()]));

  test.each([
    ['holdfast-mqtt/mqttjs', 'esbuild', ['page.js', '--bundle', '--outfile=site/page.js']],
    ['mqtt', 'esbuild', ['page.js', '--bundle', '--outfile=site/page.js', '--conditions=react-native']],
    ['mqtt', 'vite', ['build', '--outDir=site']],
  ])('%s runs the main job by %s, with a whole Buffer, and turns mqtt:// into ws://', async (name, bundler, args) => {
    const html = '<link rel="icon" href="data:,"><script type="module" src="./page.js"></script>';
    const code = `import mqtt from '${name}'; import job from './job.cjs'; window.job = (url) => job(mqtt, url);`;
    writeFiles(project, { 'page.js': code, 'index.html': html, 'site/index.html': html });
    await run(project, tool(bundler), ...args);
    const [site, page] = await Promise.all([serve(join(project, 'site')), browser.newPage()]);
    try {
      await page.goto(site.url);
      expect(await page.evaluate((url) => window.job(url), mosquitto.urlOf('ws').replace('ws:', 'mqtt:'))).toBe(ECHO);
      expect(await page.evaluate(() => ['Buffer', 'process'].filter((key) => key in window))).toEqual([]);
    } finally {
      await Promise.all([page.close(), site.close()]);
    }
  });
});
