/** The guide's first program and its gateway, run as they stand on the embedded broker. */
import { expect, test } from '@jest/globals';
import { startBroker } from '../../src/testing/index.js';
import { join } from '../interop/clients.js';
import { afterTest } from '../interop/harness.js';
import { projectOn, snippet } from './running.js';

async function newBroker() {
  const broker = await startBroker({ logger: false });
  afterTest(() => broker.close());
  return broker;
}

test('the first program gets what was sent while it was stopped, and outlives a restart of its broker', async () => {
  const broker = await newBroker();
  const { run } = projectOn(broker.url);
  const hello = snippet('docs/guide/start.md', 'hello-1');
  const first = run(hello);
  await first.printed(/greetings\/first hello/);
  await first.end('SIGINT');
  const sender = await join(broker.url);
  await sender.publish('greetings/second', 'meanwhile');

  const second = run(hello);
  await second.printed(/greetings\/second meanwhile/);
  await sender.publish('greetings/third', 'before', { retain: true });
  await second.printed(/greetings\/third before/);
  broker.forgetSessions();
  await sender.publish('greetings/third', 'after', { retain: true });

  await second.printed(/greetings\/third after/);
  expect(second.stderr).toContain('has no session');
});

test('the gateway carries both ways, keeps a reading through an outage and a stop, and ends on SIGTERM', async () => {
  const [site, cloud] = [await newBroker(), await newBroker()];
  const { run } = projectOn(site.url);
  const gateway = snippet('docs/guide/bridge.md', 'diskStore').replace('mqtts://broker.example', cloud.url);
  const [device, office] = [await join(site.url), await join(cloud.url, { clientId: 'office' })];
  const commands = await device.subscribe('commands/#');
  const readings = await office.subscribe('site-7/sensors/#');
  await device.publish('sensors/door', 'open', { retain: true });
  await office.publish('site-7/commands/lamp', 'on', { retain: true });

  const first = run(gateway);
  expect((await readings.receive()).topic).toBe('site-7/sensors/door');
  expect((await commands.receive()).topic).toBe('commands/lamp');
  cloud.refuse();
  cloud.dropConnections();
  await device.publish('sensors/level', '0.82');
  expect(await first.end('SIGTERM')).toBe(0);
  cloud.accept();
  run(gateway);

  let message;
  do message = await readings.receive();
  while (message.topic === 'site-7/sensors/door');
  expect([message.topic, message.text()]).toEqual(['site-7/sensors/level', '0.82']);
}, 30_000);
