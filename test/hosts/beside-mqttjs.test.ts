/** The built package in one process with MQTT.js. Both write their packets with the same copy of mqtt-packet. */
import { afterAll, beforeAll, expect, test } from '@jest/globals';
import { startBroker } from '../../src/testing/index.js';
import { ROOT, run } from '../package/tools.js';

let broker;
beforeAll(async () => void (broker = await startBroker({ logger: false })));
afterAll(() => broker.close());

/** Runs `story` in a process of its own, and resolves with what it returns. */
async function outcomeOf(story) {
  const program = `
    import { connect } from 'holdfast-mqtt';
    import mqtt from 'mqtt';
    import mqttPacket from 'mqtt-packet';
    import numbers from 'mqtt-packet/numbers.js';
    const url = process.argv[1];
    const cache = () => ({ isOn: mqttPacket.writeToStream.cacheNumbers, size: Object.keys(numbers.cache).length });
    console.log(JSON.stringify(await (async () => { ${story} })()));
    process.exit();`;
  return JSON.parse(await run(ROOT, process.execPath, '--input-type=module', '-e', program, broker.url));
}

test('MQTT.js still gets its cache of numbers, which the client alone does not fill', async () => {
  const outcome = await outcomeOf(`
    const ours = await connect(url);
    const alone = cache();
    const theirs = await mqtt.connectAsync(url);
    const subscription = await ours.subscribe('shared');
    await theirs.publishAsync('shared', 'hello', { qos: 1 });
    return [alone, (await subscription.receive()).text(), cache()];`);
  expect(outcome).toEqual([{ isOn: true, size: 0 }, 'hello', { isOn: true, size: 65_536 }]);
});

test('a cache that MQTT.js has switched off stays off', async () => {
  const outcome = await outcomeOf(`
    await mqtt.connectAsync(url, { writeCache: false });
    await connect(url);
    return cache();`);
  expect(outcome).toEqual({ isOn: false, size: 0 });
});

test("mqtt-packet's debug output holds the user name and no password", async () => {
  const output = await outcomeOf(`
    const { default: debug } = await import('debug');
    const { format } = await import('node:util');
    const lines = [];
    debug.log = (...values) => lines.push(format(...values));
    debug.enable('*');
    await connect({ brokers: url, username: 'pump', password: 'sesame' });
    return lines.join();`);
  expect(output).toContain('pump');
  expect(output).not.toMatch(/sesame|73 65 73 61/);
});
