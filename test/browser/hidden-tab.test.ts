import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { projectFrom, run, SLOW_MS, tool, writeFiles } from '../package/tools.js';
import { startMosquitto } from '../support/mosquitto.js';
import { describeWithChromium, launchPlainly, serve } from './chromium.js';

/** Publishes a line whenever the test asks, by way of the broker. `ticks` shows how the page's own timers fare. */
const PAGE = `
  import { connect } from 'holdfast-mqtt';

  let ticks = 0;
  setInterval(() => ticks++, 100);
  const client = await connect({ brokers: decodeURIComponent(location.hash.slice(1)), keepAliveSeconds: 6 });
  await (await client.subscribe('ask')).forEach(() => {
    const { reconnects } = client.stats();
    return client.publish('report', JSON.stringify({ visibility: document.visibilityState, ticks, reconnects }));
  });
`;

/** Without this, Chromium may wait five minutes before it slows a hidden tab that much. With it, one. */
const THROTTLE_SOON = '--enable-features=IntensiveWakeUpThrottling:grace_period_seconds/1';

describeWithChromium('a hidden tab', () => {
  let project, site, broker, browser;
  beforeAll(async () => {
    project = projectFrom();
    writeFiles(project, { 'page.js': PAGE, 'out/index.html': '<script type="module" src="page.js"></script>' });
    await run(project, tool('esbuild'), 'page.js', '--bundle', '--format=esm', '--outdir=out');
    site = await serve(join(project, 'out'));
    broker = await startMosquitto({ listeners: ['ws'] });
  }, SLOW_MS);
  afterAll(async () => {
    await Promise.all([browser?.close(), site?.close(), broker?.close()]);
    rmSync(project, { recursive: true, maxRetries: 5 });
  });

  test('stays connected while its timers are slowed to one a minute', async () => {
    const reports = await broker.sub(['-t', 'report']);
    async function ask() {
      const count = reports.lines.length + 1;
      await broker.pub(['-t', 'ask', '-q', '1', '-n']);
      return JSON.parse((await reports.waitFor(count))[count - 1]);
    }
    browser = await launchPlainly(join(project, 'profile'), THROTTLE_SOON);
    await browser.openTab(`${site.url}#${broker.urlOf('ws')}`);
    await broker.logged(/ ask$/m);
    await browser.openTab('about:blank');

    let before;
    let now = await ask();
    do {
      await sleep(5000);
      [before, now] = [now, await ask()];
    } while (now.ticks > before.ticks);

    // Long enough for pings to make a chain of six timers, and then for the broker to give up on the client.
    await sleep(55_000);
    const after = await ask();
    expect(after).toMatchObject({ visibility: 'hidden', reconnects: 0 });
    expect(after.ticks - now.ticks).toBeLessThan(5);
  }, 240_000);
});
