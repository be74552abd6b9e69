/** Mosquitto passes on a QoS 2 message only at its PUBREL, so a PUBREC alone delivers nothing. */
import { expect, test } from '@jest/globals';
import { describeWithMosquitto } from '../support/mosquitto.js';
import { faultyDial } from '../support/packet-faults.js';
import { mosquitto } from './brokers.js';
import { collect, join, publishAll } from './clients.js';
import { numbered } from './harness.js';

describeWithMosquitto('a failover between two Mosquittos, at the first PUBREL,', () => {
  test.each([
    ['has no session', 5, false],
    ['has an older session', 5, true],
    ['has an older session of MQTT 3.1.1', 4, true],
  ])('loses no QoS 2 message if the second %s', async (_, protocolVersion, hasSession) => {
    const [first, second] = [await mosquitto(), await mosquitto()];
    const options = { clientId: 'meter', protocolVersion };
    if (hasSession) await (await join(second.url, options)).close();
    const readings = await collect(await join(second.url), 'readings', 2);
    let isGone = false;
    const dial = faultyDial(({ type, port }) => {
      if (port === first.port && (isGone ||= type === 'pubrel')) return 'cut';
    });
    const client = await join([first.url, second.url], { ...options, dial });

    await publishAll(client, 'readings', numbered(10), 2);
    await client.publish('readings', 'end', { qos: 2 });

    expect(await readings.upTo('end')).toEqual([...numbered(10), 'end']);
    expect(client.connection).toMatchObject({ broker: second.url, sessionPresent: hasSession });
  });
});
