import { copyFileSync, mkdtempSync, rmSync } from 'node:fs';
import { join } from 'node:path';
import { afterAll, afterEach, beforeAll, beforeEach, describe, expect, test } from '@jest/globals';
import { chromium } from 'playwright-core';
import { projectFrom, run, SLOW_MS, tool } from '../package/tools.js';
import { startMosquitto } from '../support/mosquitto.js';
import { CHROMIUM, describeWithChromium, QUIET_FLAGS, serve } from './chromium.js';

const DATABASE = 'holdfast-mqtt:outbox';

/** Runs in the page. The client reaches the broker only while `isUp` is set. */
function startInPage({ url, isUp, options }) {
  const errors = [];
  const ignore = () => {};
  const client = new app.MqttClient({
    brokers: url,
    clientId: 'tab',
    store: app.indexedDbStore('outbox'),
    reconnect: { minDelayMs: 20, maxDelayMs: 50 },
    logger: { debug: ignore, info: ignore, warn: ignore, error: (_, text) => errors.push(text) },
    beforeConnect() {
      if (!window.isUp) throw new Error('not yet');
    },
    ...options,
  });
  const outcome = (promise) =>
    promise.then(
      () => 'ok',
      (error) => `${error.code}: ${error.message}`,
    );
  // Random, since a browser may compress what it stores.
  const noise = (bytes) => crypto.getRandomValues(new Uint8Array(bytes));
  Object.assign(window, { client, errors, isUp, outcome, noise });
}

describeWithChromium('a store in IndexedDB', () => {
  let project, site, origin, broker, context, page, devTools, uncaught;
  beforeAll(async () => {
    project = projectFrom('test/browser/app');
    await run(project, tool('esbuild'), 'page.js', '--bundle', '--outdir=out');
    copyFileSync(join(project, 'index.html'), join(project, 'out/index.html'));
    // With a profile, since Chromium keeps IndexedDB in another way without one.
    const profile = mkdtempSync(join(project, 'profile'));
    context = await chromium.launchPersistentContext(profile, { executablePath: CHROMIUM, args: QUIET_FLAGS });
    context.on('weberror', (error) => uncaught.push(error.error().message));
  }, SLOW_MS);
  afterAll(async () => {
    await context?.close();
    rmSync(project, { recursive: true, maxRetries: 5 });
  });
  beforeEach(async () => {
    uncaught = [];
    // A new port is a new origin, with a quota of its own.
    site = await serve(join(project, 'out'));
    origin = new URL(site.url).origin;
    broker = await startMosquitto({ listeners: ['ws'] });
    page = await openTab();
    devTools = await context.newCDPSession(page);
  });
  afterEach(async () => {
    await Promise.all([...context.pages().slice(1), site, broker].map((each) => each.close()));
    expect(uncaught).toEqual([]);
  });

  async function openTab() {
    const tab = await context.newPage();
    await tab.goto(site.url);
    return tab;
  }

  const start = (isUp = false, options = {}) => page.evaluate(startInPage, { url: broker.urlOf('ws'), isUp, options });
  const enqueue = (text) => page.evaluate((text) => outcome(client.enqueue('kept', text)), text);
  const errors = () => page.evaluate(() => errors);
  const setQuota = (quotaSize) => devTools.send('Storage.overrideQuotaForOrigin', { origin, quotaSize });

  /** Resolves with how many messages this page has delivered. */
  const drain = () =>
    page.evaluate(async () => {
      window.isUp = true;
      await client.ready();
      await client.flush();
      return client.stats().published;
    });

  async function reload() {
    await page.reload();
    await start();
  }

  const fill = (bytes, qos = 1, atOnce = 1) =>
    page.evaluate(
      async ([bytes, qos, atOnce]) => {
        for (let stored = 0; ;) {
          const calls = Array.from({ length: atOnce }, () => outcome(client.enqueue('kept', noise(bytes), { qos })));
          const outcomes = await Promise.all(calls);
          stored += outcomes.filter((words) => words === 'ok').length;
          const refusal = outcomes.find((words) => words !== 'ok');
          if (refusal) return { stored, refusal };
        }
      },
      [bytes, qos, atOnce],
    );

  describe('at its quota', () => {
    beforeEach(() => setQuota(2_000_000));

    test.each([
      [50_000, 1, 1],
      [5000, 2, 4],
      [100, 2, 50],
    ])('names the quota, and sends messages of %d bytes at QoS %d once', async (bytes, qos, atOnce) => {
      await start();
      const { stored, refusal } = await fill(bytes, qos, atOnce);
      expect(refusal).toMatch(/^store-failed: .*"outbox" is full: .*quota/);
      expect(stored * (bytes + 1000)).toBeGreaterThan(400_000);
      // A program that keeps trying must not use up the reserve.
      for (let again = 0; again < 30; again++) expect((await fill(50_000)).stored).toBeLessThan(3);
      await reload();
      const queued = await page.evaluate(() => outcome(client.enqueue('kept', '')).then(() => client.stats().queued));
      expect(queued).toBeGreaterThanOrEqual(stored);
      expect(await drain()).toBe(queued);
      await page.evaluate(() => client.close());
      await reload();
      expect(await drain()).toBe(0);
      expect(await errors()).toEqual([]);
    });

    test('takes messages again once it has drained', async () => {
      await start();
      await fill(50_000);
      await drain();
      await page.evaluate(() => client.close());
      await reload();
      expect(await enqueue('next')).toBe('ok');
      expect(await drain()).toBe(1);
    });

    test("gives up the oldest for a new one, with 'drop-oldest'", async () => {
      await start(false, { queue: { whenFull: 'drop-oldest' } });
      await page.evaluate(() => {
        window.dropped = 0;
        client.on('dropped', () => dropped++);
      });
      const accepted = await page.evaluate(async () => {
        let count = 0;
        while (dropped < 3 && (await outcome(client.enqueue('kept', noise(20_000)))) === 'ok') count++;
        return count;
      });
      expect(await page.evaluate(() => dropped)).toBe(3);
      await reload();
      expect(await drain()).toBe(accepted - 3);
    });

    test('forgets what it has delivered, and only that, when even the reserve is gone', async () => {
      await start();
      await page.evaluate(() => Promise.all(Array.from({ length: 200 }, () => client.enqueue('kept', noise(1000)))));
      // QoS 2 cannot leave without a write.
      await page.evaluate(() => client.enqueue('kept', 'exactly once', { qos: 2 }));
      await setQuota(1);
      // Chromium looks at the quota again once the room that it last found is used up.
      const large = () =>
        outcome(
          client.enqueue(
            'kept',
            Uint8Array.from({ length: 3e6 }, () => Math.random() * 256),
          ),
        );
      expect(await page.evaluate(large)).toMatch(/^store-failed/);
      await page.evaluate(() => void (window.isUp = true));
      await page.waitForFunction(() => client.stats().published === 200);
      // One for the refused message, and not one for each window of the drain.
      expect((await errors()).length).toBeLessThan(4);
      await page.evaluate(() => client.close({ timeoutMs: 0 }));

      await setQuota(2_000_000);
      await reload();
      expect(await drain()).toBe(1);
      expect(await errors()).toEqual([]);
    });
  });

  test('gives its reserve back as the queue drains', async () => {
    const reserve = () =>
      page.evaluate(async (name) => {
        const done = (request) => new Promise((resolve) => (request.onsuccess = () => resolve(request.result)));
        const db = await done(indexedDB.open(name));
        const values = await done(db.transaction('outbox').objectStore('outbox').getAll());
        db.close();
        return values.reduce((sum, value) => sum + (value instanceof Blob ? value.size : 0), 0);
      }, DATABASE);
    await start();
    await page.evaluate(() => Promise.all(Array.from({ length: 50 }, () => client.enqueue('kept', noise(50_000)))));
    expect(await reserve()).toBeGreaterThan(2_500_000);
    await drain();
    await page.evaluate(() => client.close());
    expect(await reserve()).toBeLessThan(200_000);
  });

  test('stores no Blob that is made from another, which can crash Chromium', async () => {
    await page.evaluate(() => {
      window.sources = new Set();
      window.Blob = class extends Blob {
        constructor(parts) {
          super(parts);
          for (const part of parts) sources.add(part[Symbol.toStringTag]);
        }
        slice(...range) {
          sources.add('Blob');
          return super.slice(...range);
        }
      };
    });
    await start();
    await page.evaluate(() => Promise.all(Array.from({ length: 50 }, () => client.enqueue('kept', noise(50_000)))));
    expect(await page.evaluate(() => [...sources])).toEqual(['Uint8Array']);
  });

  const clearSiteData = () => devTools.send('Storage.clearDataForOrigin', { origin, storageTypes: 'all' });
  const deleteFrom = (tab) =>
    tab.evaluate((name) => {
      const request = indexedDB.deleteDatabase(name);
      return new Promise((resolve) => (request.onsuccess = request.onblocked = ({ type }) => resolve(type)));
    }, DATABASE);

  describe.each([
    ["the site's data is cleared", clearSiteData],
    ['another tab deletes it', async () => expect(await deleteFrom(await openTab())).toBe('success')],
  ])('when %s', (_, wipe) => {
    test('tells of the loss at once, and keeps later messages across a reload', async () => {
      await start();
      for (const text of ['a', 'b']) await enqueue(text);
      await wipe();
      await page.waitForFunction(() => errors.length > 0, undefined, { timeout: 3000 });
      expect(await enqueue('later')).toBe('ok');
      expect(await errors()).toEqual([
        expect.stringMatching(/may lose 2 messages/),
        expect.stringMatching(/was deleted with 2 messages/),
      ]);
      await reload();
      const watcher = await broker.sub(['-t', 'kept', '-q', '1']);
      expect(await drain()).toBe(1);
      expect(await watcher.waitFor(1)).toEqual(['later']);
    });

    test('sends what is in memory, fails what is not, and flushes', async () => {
      await start();
      await page.evaluate(async () => {
        const qosOf = (n) => (n < 60 ? n % 3 : 0);
        await Promise.all(Array.from({ length: 4100 }, (_, n) => client.enqueue('kept', '', { qos: qosOf(n) })));
        window.awaited = outcome(client.publish('kept', 'on disk only'));
        await client.enqueue('kept', '');
      });
      await wipe();
      expect(await drain()).toBe(4000);
      expect(await page.evaluate(() => awaited)).toMatch(/^store-failed: .*lost/);
      expect(await errors()).toContainEqual(expect.stringMatching(/101 queued messages are lost/));
      expect(await page.evaluate(() => client.stats())).toMatchObject({ queued: 0, queuedBytes: 0 });
      await page.evaluate(() => client.close());
      await reload();
      expect(await drain()).toBe(0);
      expect(await errors()).toEqual([]);
    });
  });

  test('writes a message again whose write was under way as a deletion began', async () => {
    await start();
    await page.evaluate(() => client.enqueue('kept', 'before'));
    const result = await page.evaluate((name) => {
      const { put } = IDBObjectStore.prototype;
      IDBObjectStore.prototype.put = function (...row) {
        IDBObjectStore.prototype.put = put;
        // Requests keep the transaction open until the deletion has been announced.
        let isAnnounced = false;
        this.transaction.db.addEventListener('versionchange', () => (isAnnounced = true));
        const linger = () => isAnnounced || (this.count().onsuccess = linger);
        linger();
        indexedDB.deleteDatabase(name);
        return put.apply(this, row);
      };
      return outcome(client.enqueue('kept', 'during'));
    }, DATABASE);
    expect(result).toBe('ok');
    await reload();
    const watcher = await broker.sub(['-t', 'kept', '-q', '1']);
    expect(await drain()).toBe(1);
    expect(await watcher.waitFor(1)).toEqual(['during']);
  });

  test('refuses messages while another tab holds up a deletion, and takes them afterwards', async () => {
    await start();
    await enqueue('before');
    const other = await openTab();
    await other.evaluate(
      (name) => new Promise((resolve) => ((window.held = indexedDB.open(name)).onsuccess = () => resolve(0))),
      DATABASE,
    );
    expect(await deleteFrom(other)).toBe('blocked');
    expect(await enqueue('during')).toMatch(/^store-failed: .*holding up its deletion/);
    await other.close();
    expect(await enqueue('after')).toBe('ok');
    await reload();
    const watcher = await broker.sub(['-t', 'kept', '-q', '1']);
    expect(await drain()).toBe(1);
    expect(await watcher.waitFor(1)).toEqual(['after']);
  }, 30_000);

  test('lets a script upgrade its database, and says why it then takes nothing', async () => {
    await start();
    await enqueue('before');
    const upgrade = (name) => {
      const request = indexedDB.open(name, 2);
      return new Promise((resolve) => (request.onsuccess = request.onblocked = ({ type }) => resolve(type)));
    };
    expect(await page.evaluate(upgrade, DATABASE)).toBe('success');
    expect(await enqueue('after')).toMatch(/^store-failed: .*upgraded by another script/);
    expect(await drain()).toBe(1);
  });

  test('loses nothing when only its connection ends', async () => {
    await page.evaluate(() => {
      const { transaction } = IDBDatabase.prototype;
      IDBDatabase.prototype.transaction = function (...given) {
        window.connection = this;
        return transaction.apply(this, given);
      };
    });
    await start();
    await enqueue('before');
    await page.evaluate(() => connection.close());
    expect(await enqueue('after')).toBe('ok');
    expect(await errors()).toEqual([]);
    await reload();
    expect(await drain()).toBe(2);
  });
});
