/** retained(), snapshot() and watch() on real brokers, with their limits as they are shipped. */
import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, afterEach, beforeAll, expect, test } from '@jest/globals';
import { connect, retained, snapshot, watch } from '../../src/index.js';
import { nats } from '../support/brokers/nats.js';
import { aedes } from '../support/brokers/node-brokers.js';
import { mosquitto } from '../support/brokers/stock-mosquitto.js';
import { describeWith } from '../support/installed.js';
import { startProxy } from '../support/proxy.js';

const texts = (map) => Object.fromEntries([...map].map(([topic, message]) => [topic, message.text()]));

async function until(isDone) {
  while (!isDone()) await sleep(5);
}

for (const [name, kind, protocolVersion] of [
  ['Mosquitto', mosquitto, 5],
  ['Mosquitto on MQTT 3.1.1', mosquitto, 4],
  ['NATS', nats, 4],
  ['aedes', aedes, 4],
]) {
  describeWith(kind, name, () => {
    let broker, writer;
    const opened = [];
    const options = { protocolVersion, logger: false, reconnect: { minDelayMs: 10, maxDelayMs: 50 } };
    const keep = (one) => opened.unshift(one) && one;
    const reader = async (more) => keep(await connect({ brokers: broker.url, ...options, ...more }));
    const put = (topic, text, qos = 1) => writer.publish(topic, text, { retain: true, qos });

    /** The last message of each thousand is at QoS 1, so that the broker has them all. */
    async function plant(root, count, qos) {
      for (let first = 0; first < count; first += 1_000) {
        const numbers = Array.from({ length: Math.min(1_000, count - first) }, (_, index) => first + index);
        await Promise.all(numbers.map((n) => put(`${root}/${n % 100}/${n}`, `${n}`, n === numbers.at(-1) ? 1 : qos)));
      }
    }

    beforeAll(async () => {
      broker = await kind.start();
      writer = await connect({ brokers: broker.url, ...options });
    });
    afterEach(async () => {
      for (const one of opened.splice(0)) await one.close();
    });
    afterAll(async () => {
      await writer.close();
      await broker.close();
    });

    test('the present values are read, and no filter stays behind', async () => {
      await Promise.all([put('read/a', 'old'), put('read/a', '1'), put('read/b', '2'), put('read/c', '3')]);
      await put('read/c', '');
      const client = await reader();
      const stop = new AbortController();
      const view = watch(client, 'read/+', { signal: stop.signal });
      const [one, none, all] = await Promise.all([
        retained(client, 'read/a'),
        retained(client, 'read/c'),
        snapshot(client, 'read/#'),
        view.ready(),
      ]);
      expect([one.text(), none, texts(all)]).toEqual(['1', undefined, { 'read/a': '1', 'read/b': '2' }]);
      expect(texts(view.current())).toEqual(texts(all));
      stop.abort();

      const marks = await client.subscribe('mark/read');
      const { received } = client.stats();
      await put('read/a', 'unheard');
      await writer.publish('mark/read', 'end');
      await marks.receive();
      expect(client.stats().received).toBe(received + 1);
    });

    test('a view follows changes, and learns what was changed and cleared during an outage', async () => {
      await Promise.all(['changed', 'cleared', 'kept'].map((leaf) => put(`cut/${leaf}`, 'old')));
      const proxy = keep(await startProxy(broker.port));
      const view = watch(await reader({ brokers: proxy.url, clientId: 'cut' }), 'cut/#');
      await view.ready();
      await writer.publish('cut/passing', 'live');
      await put('cut/passing', '');
      await writer.publish('cut/kept', 'not retained');
      await until(() => view.current().get('cut/kept').text() === 'not retained');
      const before = view.current();
      expect(before.size).toBe(3);

      proxy.silence();
      proxy.cutNow();
      await until(() => !view.isLive);
      await Promise.all([put('cut/changed', 'new'), put('cut/cleared', ''), put('cut/added', 'new')]);
      expect(view.current()).toBe(before);
      proxy.heal();
      await view.ready();
      expect(texts(view.current())).toEqual({ 'cut/added': 'new', 'cut/changed': 'new', 'cut/kept': 'old' });
    });

    test('a replay that is cut in the middle starts again', async () => {
      await plant('middle', 900, 0);
      const proxy = keep(await startProxy(broker.port, { minBytes: 2_000, maxBytes: 9_000, direction: 'down' }));
      const client = await reader({ brokers: proxy.url });
      client.on('disconnected', () => client.stats().reconnects === 2 && proxy.heal());
      const view = watch(client, 'middle/#');
      const sizes = [];
      view.subscribe(() => sizes.push(view.current().size));
      const [all] = await Promise.all([snapshot(client, 'middle/+/+'), view.ready()]);
      expect([all.size, sizes, client.stats().reconnects]).toEqual([900, [900], 3]);
    });

    test('the backlog of an earlier process is not shown, and stays for its subscription', async () => {
      const earlier = await reader({ clientId: 'worker' });
      await earlier.subscribe('jobs/#');
      await earlier.close();
      for (const text of ['1', '2', '3']) await writer.publish('jobs/queued', text);
      await put('jobs/state', 'old');
      await put('jobs/state', 'now');

      const client = await reader({ clientId: 'worker' });
      expect(texts(await snapshot(client, 'jobs/#'))).toEqual({ 'jobs/state': 'now' });
      const view = watch(client, 'jobs/#');
      await view.ready();
      expect(texts(view.current())).toEqual({ 'jobs/state': 'now' });

      await writer.publish('jobs/queued', '4');
      const jobs = [];
      for await (const { topic, payload, qos } of await client.subscribe('jobs/#')) {
        if (topic === 'jobs/queued' && jobs.push(`${payload} at ${qos}`) === 4) break;
      }
      expect(jobs).toEqual(['1 at 1', '2 at 1', '3 at 1', '4 at 1']);
    });

    if (kind === mosquitto) {
      test('a backlog that the broker has cut short does not hide the present value', async () => {
        const earlier = await reader({ clientId: 'slow' });
        await earlier.subscribe('level/#');
        await earlier.close();
        await Promise.all(Array.from({ length: 1_500 }, (_, n) => put('level/a', `${n + 1}`)));
        const client = await reader({ clientId: 'slow' });
        const view = watch(client, 'level/#');
        await sleep(200);
        const reading = client.listen('level/#', () => sleep(0), { retainHandling: 'never', concurrency: 4 });
        await view.ready();
        expect(texts(view.current())).toEqual({ 'level/a': '1500' });
        await Promise.all([client.close(), reading]);
      });

      test("a replay that does not fit the broker's queue is an error", async () => {
        await plant('queued', 1_500, 1);
        const client = await reader({ receiveMaximum: 100 });
        const subscription = await client.subscribe('queued/#', { retainHandling: 'never' });
        const reading = subscription.forEach(() => {});
        const error = { code: 'too-large', message: expect.stringContaining('max_queued_messages') };
        await expect(watch(client, 'queued/#').ready()).rejects.toMatchObject(error);
        await expect(snapshot(client, 'queued/#')).rejects.toMatchObject(error);
        await Promise.all([client.close(), reading]);
      });
    }

    if (protocolVersion === 5) {
      test('a value leaves the view when it leaves the broker by expiry', async () => {
        const client = await reader();
        const view = watch(client, 'brief/#');
        await view.ready();
        await writer.publish('brief/a', '1', { retain: true, messageExpirySeconds: 2 });
        await until(() => view.current().size === 1);
        await until(() => view.current().size === 0);
        expect(await retained(client, 'brief/a')).toBeUndefined();
      });
    }

    if (name !== 'Mosquitto on MQTT 3.1.1') {
      test('a tree of 100,000 topics is whole, with what changes while it is replayed', async () => {
        await plant('tree', 100_000, 0);
        const client = await reader();
        expect((await snapshot(client, 'tree/#')).size).toBe(100_000);

        const { received } = client.stats();
        const view = watch(client, 'tree/#');
        await until(() => client.stats().received > received);
        await Promise.all([put('tree/99/99999', 'new'), put('tree/98/99998', '')]);
        await view.ready();
        await until(() => view.current().size < 100_000);
        const others = [...view.current().values()].filter((one) => !one.topic.endsWith(`/${one.text()}`));
        expect([view.current().size, others.map((one) => one.text())]).toEqual([99_999, ['new']]);

        const small = watch(client, 'tree/7/#', { maxTopics: 999 });
        await expect(small.ready()).rejects.toMatchObject({ code: 'too-large' });
        expect([small.isLive, small.current().size]).toEqual([false, 0]);
      });
    }
  });
}
