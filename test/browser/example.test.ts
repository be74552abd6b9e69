import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, beforeEach, expect, test } from '@jest/globals';
import { connect } from '../../src/index.js';
import { projectFrom, run, SLOW_MS, tool } from '../package/tools.js';
import { startMosquitto } from '../support/mosquitto.js';
import { startProxy } from '../support/proxy.js';
import { describeWithChromium, launch, serve } from './chromium.js';

describeWithChromium('the page in examples/browser', () => {
  let project, site, browser, broker, context;
  beforeAll(async () => {
    project = projectFrom('examples/browser');
    await run(project, tool('vite'), 'build');
    site = await serve(join(project, 'dist'));
    browser = await launch();
  }, SLOW_MS);
  afterAll(async () => {
    await Promise.all([browser?.close(), site?.close()]);
    rmSync(project, { recursive: true });
  });
  beforeEach(async () => {
    broker = await startMosquitto({ listeners: ['ws'], persistence: true });
    context = await browser.newContext();
  });
  afterEach(() => Promise.all([context.close(), broker.close()]));

  async function open(url = broker.urlOf('ws')) {
    const page = await context.newPage();
    await page.goto(`${site.url}?broker=${url}`);
    return page;
  }

  async function publish(page, text) {
    await page.getByLabel('Message').fill(text);
    await page.getByRole('button', { name: 'Publish' }).click();
  }

  const rows = (page) => page.locator('#values :is(code, span)').allTextContents();
  const shows = (page, selector, text) => page.locator(selector, { hasText: text }).waitFor();

  test('sends what was published during an outage, in order, after a reload', async () => {
    const page = await open();
    await shows(page, '#freshness', /^live$/);
    await publish(page, 'before');
    await shows(page, '#values', 'before');
    await shows(page, '#queued', /^0$/);

    const session = { brokers: broker.url, clientId: 'witness', logger: false };
    const absent = await connect(session);
    await absent.subscribe('demo/#', { retainHandling: 'never' });
    await absent.close();

    await broker.stop();
    await shows(page, '#state', /waiting|connecting/);
    for (const text of ['one', 'two', 'three']) await publish(page, text);
    await shows(page, '#queued', /^3$/);
    await page.reload();
    await shows(page, '#queued', /^3$/);
    await shows(page, '#problem', 'could not be opened');

    await broker.start();
    await shows(page, '#values', 'three');
    await shows(page, '#queued', /^0$/);
    await shows(page, '#state', 'connected');
    expect(await rows(page)).toEqual(['demo/hello', 'three']);
    expect(await page.locator('#problem').textContent()).toBe('');

    const witness = await connect(session);
    const texts = [];
    while (texts.length < 3) texts.push((await witness.receive()).text());
    await witness.close();
    expect(texts).toEqual(['one', 'two', 'three']);
  });

  test('keeps its values through an outage, marked as stale, and then shows what was changed and cleared', async () => {
    const retain = (name, text) => broker.pub(['-r', '-q', '1', '-t', `demo/${name}`, '-m', text]);
    for (const name of ['changed', 'cleared', 'kept']) await retain(name, 'old');
    const before = ['demo/changed', 'old', 'demo/cleared', 'old', 'demo/kept', 'old'];
    const proxy = await startProxy(broker.portOf('ws'));
    try {
      const page = await open(`ws://127.0.0.1:${proxy.port}`);
      await shows(page, '#freshness', /^live$/);
      expect(await rows(page)).toEqual(before);

      proxy.silence();
      proxy.cutNow();
      await shows(page, '#freshness', /^not live$/);
      await Promise.all([retain('added', 'new'), retain('changed', 'new'), retain('cleared', '')]);
      expect([await rows(page), await page.locator('#values.stale').count()]).toEqual([before, 1]);

      proxy.heal();
      await shows(page, '#freshness', /^live$/);
      expect(await rows(page)).toEqual(['demo/added', 'new', 'demo/changed', 'new', 'demo/kept', 'old']);
      expect(await page.locator('#values.stale').count()).toBe(0);

      await page.getByLabel('Topic').fill('demo/kept');
      await publish(page, '');
      await page.locator('#values li', { hasText: 'demo/kept' }).waitFor({ state: 'detached' });
    } finally {
      await proxy.close();
    }
  });

  test('shows markup in a topic or a payload as text', async () => {
    const page = await open();
    await shows(page, '#freshness', /^live$/);
    const markup = '<img src=x onerror="document.title=1"><b>bold';
    await broker.pub(['-t', `demo/${markup}`, '-m', markup]);
    await shows(page, '#values', 'bold');
    expect(await rows(page)).toEqual([`demo/${markup}`, markup]);
    expect(await page.locator('#values :is(img, b)').count()).toBe(0);
  });

  test('tells a second tab why it cannot start, and leaves the first connected', async () => {
    const first = await open();
    await shows(first, '#freshness', /^live$/);
    const second = await open();
    await shows(second, '#state', 'closed');
    expect(await second.locator('#problem').textContent()).toMatch(/in use by another tab/);
    await publish(first, 'still here');
    await shows(first, '#values', 'still here');
    expect(broker.log.match(/New client connected/g)).toHaveLength(1);
  });

  test('says what is wrong with a topic, and gives the text back', async () => {
    const page = await open();
    await shows(page, '#state', 'connected');
    await page.getByLabel('Topic').fill('demo/#');
    await publish(page, 'precious');
    await shows(page, '#problem', 'topic');
    expect(await page.getByLabel('Message').inputValue()).toBe('precious');
  });

  test('says what is wrong with a broker that is not a WebSocket', async () => {
    const page = await open(broker.url);
    await shows(page, '#state', 'closed');
    expect(await page.locator('#problem').textContent()).toMatch(/ws:\/\/ or wss:\/\//);
  });
});
