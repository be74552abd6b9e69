import { setTimeout as sleep } from 'node:timers/promises';
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { rabbitmq } from '../support/brokers/rabbitmq.js';
import { FORBIDDEN_TOPIC } from '../support/brokers/server.js';
import { mosquitto as stockMosquitto } from '../support/brokers/stock-mosquitto.js';
import { describeWith } from '../support/installed.js';
import { bridgeStories, describeWithAndWithoutStore } from './bridge-stories.js';
import { mosquitto, site, untilBridged, watcher } from './bridge-support.js';
import { numbers, start } from './command.js';

describeWith({ missing: rabbitmq.missing ?? stockMosquitto.missing }, 'the bridge from Mosquitto to RabbitMQ', () => {
  let far;
  beforeAll(async () => void (far = await rabbitmq.start()));
  afterAll(() => far.close());

  bridgeStories(() => far);

  describeWithAndWithoutStore((storeFlags) => {
    test('a topic over which it hangs up is held, another flows, and a later bridge finds every message', async () => {
      const flags = storeFlags();
      const { farLink, run, running, send, expectAll } = await site(far, ...flags);
      await send(['plant/a', FORBIDDEN_TOPIC], 100);
      await running.says(`"${FORBIDDEN_TOPIC}"`);
      await send(['plant/a', FORBIDDEN_TOPIC], 100);
      await expectAll(['plant/a']);
      expect([farLink.counts.links < 50, running.stderr.includes('-q 0')]).toEqual([true, false]);
      expect((await running.interrupt('SIGTERM')).status).toBe(0);

      const lenient = await mosquitto();
      const office = await watcher(lenient.url);
      farLink.targetPort = lenient.port;
      run();
      await office.upTo(FORBIDDEN_TOPIC, 199);
      expect(office.on(FORBIDDEN_TOPIC)).toEqual(numbers(200));
    });
  });

  test('two directions make no loop, and QoS 2 goes as QoS 1', async () => {
    const near = await mosquitto();
    const [here, there] = [await watcher(near.url), await watcher(far.url)];
    start(`bridge --from ${near.url} --to ${far.url} --out both/# --in both/# -i both`);
    await untilBridged(here.client, 'both/up', there);
    await untilBridged(there.client, 'both/down', here);
    const send = (text) => [here.client.publish('both/a', text, { qos: 2 }), there.client.publish('both/b', text)];
    await Promise.all(numbers(200).flatMap(send));
    await Promise.all([there.upTo('both/a', 199), here.upTo('both/b', 199)]);
    await sleep(500);
    for (const side of [here, there])
      for (const topic of ['both/a', 'both/b']) expect(side.on(topic)).toEqual(numbers(200));
  });
});
