import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, afterEach, beforeAll, beforeEach, expect, test } from '@jest/globals';
import { projectFrom, run, SLOW_MS, tool, writeFiles } from '../package/tools.js';
import { startMosquitto } from '../support/mosquitto.js';
import { startProxy } from '../support/proxy.js';
import { describeWithChromium, launch, launchPlainly, serve } from './chromium.js';

/**
 * With default options. It only listens, since a message of its own would show up a dead link. It answers with the time
 * since `online`, or since it was shown.
 */
const PAGE = `
  import { connect } from 'holdfast-mqtt';

  const client = (window.client = await connect(decodeURIComponent(location.hash.slice(1))));
  let since;
  const echoes = await client.subscribe('echo');
  echoes.forEach(() => void client.publish('working', String(performance.now() - since)));
  const mark = () => (since = performance.now());
  addEventListener('online', mark);
  addEventListener('visibilitychange', () => (document.hidden ? client.publish('seen', 'hidden', { qos: 0 }) : mark()));
  addEventListener('offline', mark);
  client.on('disconnected', (error) => (window.left = { ms: performance.now() - since, why: error.message }));
  await client.publish('seen', 'started', { qos: 0 });
`;

/** The keep-alive alone would take over 30 s. */
const SOON_MS = 10_000;

describeWithChromium('a page whose network changes', () => {
  let project, site, browser, broker, oldNetwork, door, url, seen, working, page;
  beforeAll(async () => {
    project = projectFrom();
    writeFiles(project, { 'page.js': PAGE, 'out/index.html': '<script type="module" src="page.js"></script>' });
    await run(project, tool('esbuild'), 'page.js', '--bundle', '--format=esm', '--outdir=out');
    site = await serve(join(project, 'out'));
    browser = await launch();
  }, SLOW_MS);
  afterAll(async () => {
    await Promise.all([browser?.close(), site?.close()]);
    rmSync(project, { recursive: true, maxRetries: 5 });
  });
  beforeEach(async () => {
    broker = await startMosquitto({ listeners: ['ws'] });
    oldNetwork = await startProxy(broker.portOf('ws'));
    door = await startProxy(oldNetwork.port);
    url = `${site.url}#ws://127.0.0.1:${door.port}`;
    seen = await broker.sub(['-t', 'seen']);
    working = await broker.sub(['-t', 'working']);
  });
  afterEach(async () => {
    await page?.close();
    await Promise.all([door.close(), oldNetwork.close(), broker.close()]);
  });

  async function openPage() {
    page = await browser.newPage();
    await page.goto(url);
    await seen.waitFor(1);
  }

  /** The open link goes silent for good, and new ones work. */
  function changeNetwork() {
    oldNetwork.silence();
    door.targetPort = broker.portOf('ws');
  }

  async function expectWorkingSoon() {
    await broker.pub(['-t', 'echo', '-q', '1', '-m', 'there?']);
    const [ms] = await working.waitFor(1);
    expect(Number(ms)).toBeLessThan(SOON_MS);
  }

  test('stops saying that it is connected once offline, and works again once online', async () => {
    await openPage();
    changeNetwork();
    await page.context().setOffline(true);
    await page.waitForFunction(() => client.state !== 'connected', undefined, { timeout: SOON_MS });
    expect(await page.evaluate(() => left.why)).toMatch(/the browser is offline/);
    await page.context().setOffline(false);
    await expectWorkingSoon();
  });

  test('leaves a dead link after a moment offline', async () => {
    await openPage();
    changeNetwork();
    await page.context().setOffline(true);
    await sleep(200);
    await page.context().setOffline(false);
    await expectWorkingSoon();
  });

  test('keeps a link that has outlived a moment offline', async () => {
    await openPage();
    await page.context().setOffline(true);
    await page.context().setOffline(false);
    await expectWorkingSoon();
    await sleep(2000);
    expect(await page.evaluate(() => client.stats().reconnects)).toBe(0);
  });

  test('leaves a link that has died in a hidden tab, when that is shown again', async () => {
    const plain = await launchPlainly(join(project, 'profile'));
    try {
      const tab = await plain.openTab(url);
      await seen.waitFor(1);
      await plain.openTab('about:blank');
      expect(await seen.waitFor(2)).toEqual(['started', 'hidden']);
      changeNetwork();
      await plain.showTab(tab);
      await expectWorkingSoon();
    } finally {
      await plain.close();
    }
  });
});
