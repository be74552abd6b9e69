import { expect, test } from '@jest/globals';
import { describeOnEachBroker } from '../interop/brokers.js';
import { collect, join, proxyTo, publishAll } from '../interop/clients.js';
import { numbered, runNode, scratchFolder } from '../interop/harness.js';

describeOnEachBroker((start) => {
  test('bridge.js carries readings up through an outage and kill -9, and commands down', async () => {
    const [site, cloud, folder] = [await start(), await start(), scratchFolder()];
    const uplink = await proxyTo(cloud);
    const [device, office] = [await join(site.url), await join(cloud.url)];
    const [readings, commands] = [
      await collect(office, 'sites/7/sensors/door'),
      await collect(device, 'commands/door'),
    ];
    const run = () => runNode('examples/bridge.js', site.url, uplink.url, folder);
    await device.publish('sensors/door', 'first', { retain: true });
    await office.publish('sites/7/commands/door', 'lock', { retain: true });
    const first = run();
    await Promise.all([readings.upTo('first'), commands.upTo('lock')]);
    await device.publish('sensors/door', '', { retain: true });
    await readings.upTo('');

    uplink.silence();
    await publishAll(device, 'sensors/door', numbered(50));
    await first.end('SIGKILL');
    uplink.cutNow();
    uplink.heal();
    await publishAll(device, 'sensors/door', numbered(50, 50));
    await office.publish('sites/7/commands/door', 'unlock');
    const second = run();
    await Promise.all([readings.upTo('99'), commands.upTo('unlock')]);

    expect([...new Set(readings.texts)]).toEqual(['first', '', ...numbered(100)]);
    expect([await second.end('SIGTERM'), second.stderr]).toEqual([0, '']);
  });
});
