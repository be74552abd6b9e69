// Mixes the copies that `import` and `require` load. It ends with an error if they do not get along.
import assert from 'node:assert/strict';
import { mkdtempSync } from 'node:fs';
import { createRequire } from 'node:module';
import { EventEmitter } from 'eventemitter3';

const entries = ['holdfast-mqtt', 'holdfast-mqtt/store', 'holdfast-mqtt/testing'];
const imported = Object.assign({}, ...(await Promise.all(entries.map((entry) => import(entry)))));
const required = Object.assign({}, ...entries.map(createRequire(import.meta.url)));
assert.deepEqual(Object.keys(required).sort(), Object.keys(imported).sort());

for (const maker of [imported, required]) {
  for (const user of [imported, required]) {
    const isOurs = (error) => error instanceof user.MqttError && error.constructor.name === 'MqttError';
    await assert.rejects(maker.connect(42), isOurs);
    assert.throws(() => maker.diskStore(42), isOurs);
    await assert.rejects(maker.startBroker({ port: 'none' }), isOurs);
    assert(!(new Error() instanceof user.MqttError));

    const broker = await maker.startBroker();
    const store = maker.diskStore(mkdtempSync('queue-'));
    const client = await user.connect({ brokers: broker.url, clientId: 'mixed', store });
    assert(client instanceof EventEmitter);
    await maker.topic('topic').publish(client, {}, 'payload', { retain: true });
    assert.equal((await maker.retained(client, 'topic', { quietMs: 10 })).text(), 'payload');
    await client.close();
    await broker.close();
  }
}
console.log(Object.keys(imported).sort().join());
