import { copyFileSync, readFileSync, rmSync } from 'node:fs';
import { spawn } from 'node:child_process';
import { once } from 'node:events';
import { join } from 'node:path';
import { gzipSync } from 'node:zlib';
import { afterAll, beforeAll, describe, expect, test } from '@jest/globals';
import { projectFrom, ROOT, run, SLOW_MS, tool, writeFiles } from '../package/tools.js';
import { freePorts, startMosquitto } from '../support/mosquitto.js';
import { describeWithChromium, launch, serve } from './chromium.js';

let project;
beforeAll(() => void (project = projectFrom('test/browser/app')));
afterAll(() => rmSync(project, { recursive: true }));

const SITES = {
  async esbuild() {
    await run(project, tool('esbuild'), 'page.js', 'worker.js', '--bundle', '--outdir=out');
    copyFileSync(join(project, 'index.html'), join(project, 'out/index.html'));
    return serve(join(project, 'out'));
  },
  async 'vite build'() {
    await run(project, tool('vite'), 'build');
    return serve(join(project, 'dist'));
  },
  async 'vite dev'() {
    const [port] = await freePorts(1);
    const args = ['--host', '127.0.0.1', '--port', String(port), '--strictPort'];
    const vite = spawn(tool('vite'), args, { cwd: project, stdio: ['pipe', 'pipe', 'inherit'] });
    const exited = once(vite, 'exit');
    await new Promise((resolve, reject) => {
      vite.stdout.on('data', (text) => String(text).includes(String(port)) && resolve(undefined));
      exited.then(() => reject(new Error('vite ended')));
    });
    return { url: `http://127.0.0.1:${port}/`, close: () => (vite.kill(), exited) };
  },
};

// The goal is 62%. This keeps the figure that the manual gives from growing unnoticed.
test('a page that imports only connect weighs at most 79% of MQTT.js, minified and gzipped', async () => {
  writeFiles(project, { 'all.js': "export { connect } from 'holdfast-mqtt';" });
  const ours = await run(project, tool('esbuild'), 'all.js', '--bundle', '--minify', '--format=esm');
  const theirs = readFileSync(join(ROOT, 'node_modules/mqtt/dist/mqtt.min.js'));
  expect(gzipSync(ours).length / gzipSync(theirs).length).toBeLessThanOrEqual(0.79);
});

test('a bundler takes the browser build for require() too', async () => {
  writeFiles(project, { 'old.cjs': "console.log(require('holdfast-mqtt'), require('holdfast-mqtt/store'));" });
  const bundle = await run(project, tool('esbuild'), 'old.cjs', '--bundle');
  expect(bundle.match(/(?<=\/\/ node_modules\/holdfast-mqtt\/).*/g)).toEqual(
    expect.arrayContaining(['dist/page/index.js', 'dist/page/store/index.js']),
  );
});

describeWithChromium('with no polyfill or setting', () => {
  let broker, browser;
  beforeAll(async () => {
    broker = await startMosquitto({ listeners: ['ws'] });
    browser = await launch();
  }, SLOW_MS);
  afterAll(() => Promise.all([browser?.close(), broker?.close()]));

  describe.each(Object.keys(SITES))('%s', (bundler) => {
    const complaints = [];
    let site, page;
    beforeAll(async () => {
      site = await SITES[bundler]();
      page = await browser.newPage();
      page.on('pageerror', (error) => complaints.push(error.message));
      page.on('console', (line) => ['warning', 'error'].includes(line.type()) && complaints.push(line.text()));
      await page.goto(site.url);
    }, SLOW_MS);
    afterAll(async () => {
      await page?.close();
      await site?.close();
    });

    const echoes = (name) => [0, 1, 2].map((qos) => [`${name}/é`, `grüße ${qos} 🌍`, qos]);

    test('runs the main job in a page, and adds no global of Node', async () => {
      const name = `${bundler} page`;
      expect(await page.evaluate((job) => app.job(job), { url: broker.urlOf('ws'), name })).toEqual(echoes(name));
      expect(await page.evaluate(() => ['Buffer', 'process', 'global'].filter((key) => key in window))).toEqual([]);
      expect(complaints).toEqual([]);
    });

    test('runs the main job in a worker', async () => {
      const name = `${bundler} worker`;
      const received = await page.evaluate(
        (job) =>
          new Promise((resolve) => {
            const worker = startWorker();
            worker.onmessage = ({ data }) => resolve(data);
            worker.onerror = ({ message }) => resolve(message);
            worker.postMessage(job);
          }),
        { url: broker.urlOf('ws'), name },
      );
      expect(received).toEqual(echoes(name));
      expect(complaints).toEqual([]);
    });
  });
});
