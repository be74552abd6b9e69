import { rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, beforeEach, expect, test } from '@jest/globals';
import { projectFrom, run, SLOW_MS, tool } from '../package/tools.js';
import { startMosquitto } from '../support/mosquitto.js';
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

  const shows = (page, selector, text) => page.locator(selector, { hasText: text }).waitFor();

  test('sends what was published during an outage, in order, after a reload', async () => {
    const page = await open();
    await broker.logged(/demo\/#/);
    await publish(page, 'before');
    await shows(page, '#messages', 'before');
    await shows(page, '#queued', /^0$/);

    await broker.stop();
    await shows(page, '#state', /waiting|connecting/);
    for (const text of ['one', 'two', 'three']) await publish(page, text);
    await shows(page, '#queued', /^3$/);
    await page.reload();
    await shows(page, '#queued', /^3$/);
    await shows(page, '#problem', 'could not be opened');

    await broker.start();
    await shows(page, '#messages', 'three');
    await shows(page, '#queued', /^0$/);
    await shows(page, '#state', 'connected');
    expect(await page.locator('#messages span').allTextContents()).toEqual(['three', 'two', 'one']);
    expect(await page.locator('#problem').textContent()).toBe('');
  });

  test('shows markup in a topic or a payload as text', async () => {
    const page = await open();
    await broker.logged(/demo\/#/);
    const markup = '<img src=x onerror="document.title=1"><b>bold';
    await broker.pub(['-t', `demo/${markup}`, '-m', markup]);
    await shows(page, '#messages', 'bold');
    expect(await page.locator('#messages :is(code, span)').allTextContents()).toEqual([`demo/${markup}`, markup]);
    expect(await page.locator('#messages :is(img, b)').count()).toBe(0);
  });

  test('tells a second tab why it cannot start, and leaves the first connected', async () => {
    const first = await open();
    await broker.logged(/demo\/#/);
    const second = await open();
    await shows(second, '#state', 'closed');
    expect(await second.locator('#problem').textContent()).toMatch(/in use by another tab/);
    await publish(first, 'still here');
    await shows(first, '#messages', 'still here');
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
