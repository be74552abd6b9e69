import { copyFileSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, beforeEach, expect, test } from '@jest/globals';
import { startBroker } from '../../src/testing/index.js';
import { projectFrom, run, SLOW_MS, tool } from '../package/tools.js';
import { startMosquitto } from '../support/mosquitto.js';
import { startProxy } from '../support/proxy.js';
import { describeWithChromium, launch, serve } from './chromium.js';

describeWithChromium('the client in a page', () => {
  let project, site, browser, broker, url, context, page, uncaught;
  beforeAll(async () => {
    project = projectFrom('test/browser/app');
    await run(project, tool('esbuild'), 'page.js', '--bundle', '--minify', '--outdir=out');
    copyFileSync(join(project, 'index.html'), join(project, 'out/index.html'));
    site = await serve(join(project, 'out'));
    browser = await launch();
  }, SLOW_MS);
  afterAll(async () => {
    await Promise.all([browser?.close(), site?.close()]);
    rmSync(project, { recursive: true });
  });
  beforeEach(async () => {
    broker = await startMosquitto({ listeners: ['ws', 'wss'] });
    url = broker.urlOf('ws');
    context = await browser.newContext({ ignoreHTTPSErrors: true });
    uncaught = [];
    context.on('weberror', (error) => uncaught.push(error.error().message));
    page = await openTab();
  });
  afterEach(async () => {
    await Promise.all([context.close(), broker.close()]);
    expect(uncaught).toEqual([]);
  });

  async function openTab() {
    const tab = await context.newPage();
    await tab.goto(site.url);
    return tab;
  }

  const numbers = (count) => Array.from({ length: count }, (_, index) => String(index));

  test('carries every property and a binary payload, over wss://', async () => {
    const received = await page.evaluate(async (url) => {
      const client = await app.connect(url);
      await client.subscribe('big');
      const payload = Uint8Array.from({ length: 40_000 }, (_, index) => index % 251);
      await client.publish('big', payload.buffer, {
        contentType: 'tÿpe',
        responseTopic: '\ufeffanswers',
        correlationData: new Uint8Array([0, 0x80, 0xff]),
        messageExpirySeconds: 0x7000_0000,
        userProperties: { name: ['één', ''] },
      });
      const message = await client.receive();
      return {
        isBytes: message.payload instanceof Uint8Array,
        isIntact:
          message.payload.length === payload.length && payload.every((byte, at) => byte === message.payload[at]),
        properties: [message.contentType, message.responseTopic, [...message.correlationData], message.userProperties],
        expiry: Math.round(message.messageExpirySeconds / 0x1000),
      };
    }, broker.urlOf('wss'));
    expect(received).toEqual({
      isBytes: true,
      isIntact: true,
      properties: [
        'tÿpe',
        '\ufeffanswers',
        [0, 0x80, 0xff],
        [
          ['name', 'één'],
          ['name', ''],
        ],
      ],
      expiry: 0x7_0000,
    });
  });

  test('gets megabytes through a WebSocket that backs up', async () => {
    // Mosquitto 2.0 reads a large WebSocket frame at some 40 KB a second.
    const fast = await startBroker({ logger: false });
    try {
      const sums = await page.evaluate(async (url) => {
        const client = await app.connect(url);
        const subscription = await client.subscribe('big');
        await Promise.all([1, 2, 3, 4].map((byte) => client.publish('big', new Uint8Array(2_000_000).fill(byte))));
        const messages = await Promise.all([1, 2, 3, 4].map(() => subscription.receive()));
        return messages.map(({ payload }) => payload.reduce((sum, byte) => sum + byte, 0));
      }, fast.wsUrl);
      expect(sums).toEqual([2e6, 4e6, 6e6, 8e6]);
    } finally {
      await fast.close();
    }
  });

  test('answers requests with as many handlers at once as forEach allows', async () => {
    const outcome = await page.evaluate(async (url) => {
      const [server, caller] = await Promise.all([app.connect(url), app.connect(url)]);
      const stop = new AbortController();
      const { promise: allBusy, resolve } = Promise.withResolvers();
      let running = 0;
      let most = 0;
      const handle = async (message) => {
        most = Math.max(most, ++running);
        if (running === 4) setTimeout(resolve, 50);
        await allBusy;
        await message.reply(JSON.stringify(message.json() * 2));
        running--;
      };
      const serving = (await server.subscribe('double')).forEach(handle, { concurrency: 4, signal: stop.signal });
      const replies = await Promise.all(Array.from({ length: 20 }, (_, n) => caller.request('double', String(n))));
      stop.abort();
      await serving;
      return { answers: replies.map((reply) => reply.json()), most, running };
    }, url);
    expect(outcome).toEqual({ answers: numbers(20).map((n) => n * 2), most: 4, running: 0 });
  });

  test('calls a listener once or with a context, and not after it is removed', async () => {
    const calls = await page.evaluate(async (url) => {
      const client = new app.MqttClient(url);
      const calls = [];
      const removed = () => calls.push('removed');
      client.once('connected', () => calls.push('once'));
      client.on('connected', removed).removeListener('connected', removed);
      function note() {
        calls.push(this.name);
      }
      client.on('connected', note, { name: 'context' });
      await client.ready();
      client.reconnect();
      await client.ready();
      return calls;
    }, url);
    expect(calls).toEqual(['once', 'context', 'context']);
  });

  test('has its will published when the tab closes', async () => {
    const watcher = await broker.sub(['-t', 'gone']);
    await page.evaluate(async (url) => {
      await app.connect({ brokers: url, will: { topic: 'gone', payload: 'farewell' } });
    }, url);
    await page.close();
    expect(await watcher.waitFor(1)).toEqual(['farewell']);
  });

  test('delivers QoS 2 exactly once and in order through a link that keeps being cut', async () => {
    const watcher = await broker.sub(['-t', 'count', '-q', '2']);
    const proxy = await startProxy(broker.portOf('ws'), { minBytes: 4096, maxBytes: 8192 });
    try {
      await page.evaluate(async (url) => {
        const client = new app.MqttClient({ brokers: url, reconnect: { minDelayMs: 5, maxDelayMs: 20 } });
        await Promise.all(Array.from({ length: 1000 }, (_, n) => client.publish('count', String(n), { qos: 2 })));
      }, `ws://127.0.0.1:${proxy.port}`);
      expect(await watcher.waitFor(1000)).toEqual(numbers(1000));
      expect(proxy.counts.cuts).toBeGreaterThan(2);
    } finally {
      await proxy.close();
    }
  });

  test('keeps its queue in IndexedDB across a reload', async () => {
    const start = (url) => {
      window.client = new app.MqttClient({ brokers: url, clientId: 'tab', store: app.indexedDbStore('outbox') });
    };
    await broker.kill();
    await page.evaluate(start, url);
    await page.evaluate(() =>
      Promise.all(Array.from({ length: 300 }, (_, n) => client.enqueue('kept', String(n), { qos: 2 }))),
    );
    await page.reload();

    await broker.start();
    const watcher = await broker.sub(['-t', 'kept', '-q', '2']);
    await page.evaluate(start, url);
    await page.evaluate(() => client.flush());
    expect(await watcher.waitFor(300)).toEqual(numbers(300));
    expect(await page.evaluate(() => client.stats())).toMatchObject({ queued: 0, published: 300 });
  });

  test('keeps urgent and replace in IndexedDB across a reload', async () => {
    const start = (url) => {
      window.client = new app.MqttClient({ brokers: url, clientId: 'tab', store: app.indexedDbStore('outbox') });
    };
    await broker.kill();
    await page.evaluate(start, url);
    await page.evaluate(async () => {
      await Promise.all(Array.from({ length: 300 }, (_, n) => client.enqueue('kept/log', String(n))));
      for (const level of ['low', 'half']) await client.enqueue('kept/level', level, { replace: true });
      await client.enqueue('kept/alarm', 'dry', { urgent: true });
    });
    await page.reload();
    await page.evaluate(start, url);
    await page.evaluate(() => client.enqueue('kept/level', 'full', { replace: true }));
    await page.goto('about:blank');

    await broker.start();
    const watcher = await broker.sub(['-t', 'kept/+', '-q', '1']);
    await page.goto(site.url);
    await page.evaluate(start, url);
    await page.evaluate(() => client.flush());
    expect(await watcher.waitFor(302)).toEqual(['dry', ...numbers(300), 'full']);
    expect(await page.evaluate(() => client.stats())).toMatchObject({ queued: 0, queuedBytes: 0, published: 302 });
  });

  test('refuses a second tab the store until the first has closed', async () => {
    const tryStore = (url) =>
      app.connect({ brokers: url, clientId: 'tab', store: app.indexedDbStore('outbox') }).then(
        (client) => client.state,
        (error) => [error instanceof app.MqttError, error.code, error.message],
      );
    const second = await openTab();
    expect(await page.evaluate(tryStore, url)).toBe('connected');
    expect(await second.evaluate(tryStore, url)).toEqual([true, 'store-failed', expect.stringMatching(/another tab/)]);
    await page.close();
    expect(await second.evaluate(tryStore, url)).toBe('connected');
  });

  test('cuts a long backoff short when the browser comes back online', async () => {
    await broker.kill();
    await context.setOffline(true);
    const cause = await page.evaluate((url) => {
      window.client = new app.MqttClient({ brokers: url, reconnect: { minDelayMs: 3.6e6, maxDelayMs: 3.6e6 } });
      return new Promise((resolve) => client.once('connectFailed', (error) => resolve(error.message)));
    }, url);
    expect(cause).toMatch(/the browser is offline/);
    await broker.start();
    expect(await page.evaluate(() => client.state)).toBe('waiting');
    await context.setOffline(false);
    expect(await page.evaluate(() => client.ready())).toMatchObject({ broker: expect.stringContaining(url) });
  });

  test('names the cure for each thing that works only in Node', async () => {
    const errors = await page.evaluate(async (url) => {
      const calls = [
        () => app.connect('mqtt://127.0.0.1:1'),
        () => app.connect('unix:///no/such.sock'),
        () => app.connect({ brokers: url, tls: { rejectUnauthorized: false } }),
        () => app.connect({ brokers: { url, headers: { authorization: 'x' } } }),
        () => app.connect({ brokers: url, dial() {} }),
        () => app.connect({ brokers: url, proxy: 'http://127.0.0.1:1' }),
        async () => app.diskStore('queue'),
        () => app.inspectStore('queue'),
      ];
      const describe = (error) => error instanceof app.MqttError && `${error.code}: ${error.message}`;
      return Promise.all(calls.map((call) => call().catch(describe)));
    }, url);
    const causes = [
      'cannot open mqtt://.*ws:// or wss://',
      'cannot open unix://',
      'tls option works only in Node',
      'headers option works only in Node.*password',
      'dial option works only in Node',
      'proxy option works only in Node',
      'use indexedDbStore',
      'does not work in a browser',
    ];
    expect(errors).toEqual(causes.map((cause) => expect.stringMatching(`^invalid-argument: .*${cause}`)));
  });

  test('fails an attempt for which beforeConnect returns a Node-only option', async () => {
    const message = await page.evaluate(
      (url) => app.connect({ brokers: url, beforeConnect: () => ({ headers: { a: 'b' } }) }).catch(String),
      url,
    );
    expect(message).toMatch(/headers option works only in Node/);
  });
});
