import { setTimeout as sleep } from 'node:timers/promises';
import { expect, test } from '@jest/globals';
import { retained } from '../../src/index.js';
import { describeWithMosquitto } from '../support/mosquitto.js';
import { bridgeStories, describeWithAndWithoutStore } from './bridge-stories.js';
import { expectAllInOrder, mosquitto, site, untilBridged, watcher } from './bridge-support.js';
import { numbers, start, until } from './command.js';

describeWithMosquitto('the bridge between two Mosquittos', () => {
  bridgeStories(mosquitto);

  describeWithAndWithoutStore((storeFlags, hasStore) => {
    test('a refused topic waits through a restart while another flows, and follows in order once it is allowed', async () => {
      const far = await mosquitto({ acl: 'topic read #\ntopic write the/probe\ntopic write plant/b\n' });
      const { office, run, running, send, expectAll } = await site(far, ...storeFlags());
      await send(['plant/a', 'plant/b'], 200);
      await expectAll(['plant/b']);
      await running.says('"plant/a"');
      expect(running.stderr).toMatch(/"plant\/a".* held.*not authorized/i);
      expect((await running.interrupt('SIGTERM')).status).toBe(0);

      await run().says('"plant/a"');
      far.reloadAcl('topic readwrite #\n');
      await expectAll(['plant/a', 'plant/b']);
      expect(office.on('plant/a')).toEqual(numbers(200));
    });

    test('SIGTERM in the midst of a backlog repeats nothing, but for what a store had in flight', async () => {
      const { farLink, office, run, running, send } = await site(await mosquitto(), ...storeFlags());
      farLink.throttle(10_000, 'up');
      await send(['plant/a'], 1500);
      await office.upTo('plant/a', 50);
      expect((await running.interrupt('SIGTERM')).status).toBe(0);
      expect(office.on('plant/a').length).toBeLessThan(1500);
      farLink.heal();
      run();
      await office.upTo('plant/a', 1499);
      expectAllInOrder(office.on('plant/a'), 1500);
      expect(office.on('plant/a').length).toBeLessThanOrEqual(hasStore ? 1520 : 1500);
    });
  });

  test('two directions over every topic make no loop, and a restart brings no old value back', async () => {
    const brokers = [await mosquitto(), await mosquitto()];
    const [here, there] = [await watcher(brokers[0].url), await watcher(brokers[1].url)];
    const run = () =>
      start(`bridge --from ${brokers[0].url} --to ${brokers[1].url} --out # --in # --prefix site/ -i both`);
    const running = run();
    await untilBridged(here.client, 'up', there, 'site/up');
    await untilBridged(there.client, 'site/down', here, 'down');
    await Promise.all(
      numbers(500).flatMap((text) => [here.client.publish('a', text), there.client.publish('site/b', text)]),
    );
    await here.client.publish('state', 'old', { retain: true });
    await Promise.all([there.upTo('site/state', 'old'), here.upTo('b', 499)]);
    await running.interrupt('SIGTERM');
    await here.client.publish('state', 'new', { retain: true });
    run();
    await there.upTo('site/state', 'new');
    await sleep(3000);

    for (const texts of [here.on('a'), here.on('b'), there.on('site/a'), there.on('site/b')])
      expect(texts).toEqual(numbers(500));
    for (const texts of [here.on('state'), there.on('site/state')]) expect(texts).toEqual(['old', 'new']);
  });

  test('retained values are set and cleared, and those that change at QoS 0 in a gap are caught up with', async () => {
    const { nearLink, device, office, run, running } = await site(await mosquitto());
    const put = (topic, text, qos) => device.publish(topic, text, { retain: true, qos });
    const valueOf = async (topic) => (await retained(office.client, topic, { quietMs: 0 }))?.text();
    await Promise.all([put('level', '1', 0), put('gone', 'soon', 1)]);
    await office.upTo('gone', 'soon');
    expect(await valueOf('gone')).toBe('soon');

    nearLink.silence();
    await Promise.all([put('level', '2', 0), put('gone', '', 1)]);
    nearLink.cutNow();
    await until('a new link', () => nearLink.counts.links > 1);
    nearLink.heal();
    await office.upTo('level', '2');
    await running.interrupt('SIGTERM');
    await put('level', '3', 0);
    run();
    await office.upTo('level', '3');
    expect([await valueOf('level'), await valueOf('gone')]).toEqual(['3', undefined]);
  });
});
