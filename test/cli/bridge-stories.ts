/** What the bridge must come through, whichever broker is at the far side. */
import { describe, expect, test } from '@jest/globals';
import { bridge } from '../../src/index.js';
import { diskStore } from '../../src/store/index.js';
import { freePorts } from '../support/mosquitto.js';
import { startProxy } from '../support/proxy.js';
import { mosquitto, site, untilBridged, watcher } from './bridge-support.js';
import { client, closeLater, folder, numbers, plateau, until } from './command.js';

const TOPICS = ['plant/a', 'plant/b', 'plant/c'];

export function describeWithAndWithoutStore(body) {
  describe('without a store', () => body(() => [], false));
  describe('with a store', () => body(() => ['--store', folder()], true));
}

export function bridgeStories(farBroker) {
  describeWithAndWithoutStore((storeFlags, hasStore) => {
    test('kill -9 in the midst of a backlog loses nothing, and neither does an outage of each side', async () => {
      const far = await farBroker();
      const { near, farLink, office, run, send, expectAll, ...first } = await site(far, ...storeFlags());
      let { running } = first;
      farLink.throttle(20_000, 'up');
      await send(TOPICS, 600);
      for (const count of [50, 200]) {
        await until('some to arrive', () => office.on('plant/a').length >= count);
        await running.interrupt('SIGKILL');
        await send(TOPICS, 50);
        running = run();
      }
      expect(office.on('plant/a')).not.toContain('699');
      farLink.heal();
      await expectAll(TOPICS);

      await send(TOPICS, 200);
      farLink.targetPort = (await freePorts(1))[0];
      farLink.cutNow();
      await running.says('--to: ');
      await send(TOPICS, 200);
      await near.stop();
      await running.says('--from: ');
      farLink.targetPort = far.port;
      await near.start();
      await send(TOPICS, 200);
      await expectAll(TOPICS);
      expect((await running.interrupt('SIGTERM')).status).toBe(0);
    });

    test.each(['wait', 'reject'])('a full queue with whenFull %s loses and repeats nothing', async (whenFull) => {
      const [near, far] = [await mosquitto(), await farBroker()];
      const link = closeLater(await startProxy(far.port));
      const [device, office] = [await client(near.url), await watcher(far.url)];
      const store = hasStore ? diskStore(folder()) : undefined;
      const to = await client(link.url, { clientId: `full-${near.port}`, store, queue: { maxMessages: 15, whenFull } });
      const running = bridge(await client(near.url), to, { filters: '#' });
      await untilBridged(device, 'the/probe', office);
      await to.flush();

      link.silence();
      await Promise.all(numbers(100).flatMap((text) => TOPICS.map((topic) => device.publish(topic, text))));
      await until('the queue to fill', () => to.stats().queued >= 15);
      expect(await plateau(() => to.stats().queued)).toBe(15);
      link.heal();
      for (const topic of TOPICS) await office.upTo(topic, 99);
      for (const topic of TOPICS) expect(office.on(topic)).toEqual(numbers(100));
      await to.close();
      await running;
    });
  });
}
