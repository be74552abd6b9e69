// Mixes the entries, and the copies that `import` and `require` load. It ends with an error if they do not get along.
import assert from 'node:assert/strict';
import { EventEmitter, once } from 'node:events';
import { mkdtempSync } from 'node:fs';
import { createRequire } from 'node:module';
import { INVALID_SPAN_CONTEXT, trace } from '@opentelemetry/api';

const load = async (get) => ({
  mqtt: await get('holdfast-mqtt/mqttjs'),
  main: await get('holdfast-mqtt'),
  ...(await get('holdfast-mqtt/store')),
  ...(await get('holdfast-mqtt/otel')),
});
const copies = [await load((name) => import(name)), await load(createRequire(import.meta.url))];
const spans = [];
const startSpan = (name) => spans.push(name) && trace.wrapSpanContext(INVALID_SPAN_CONTEXT);
trace.setGlobalTracerProvider({ getTracer: () => ({ startSpan }) });

for (const { mqtt, main } of copies) {
  assert.deepEqual(Object.keys(mqtt).sort(), [...Object.keys(mqtt.default), 'default'].sort());
  for (const other of copies) {
    assert.throws(() => mqtt.connect({ incomingStore: {} }), other.main.MqttError);
    const holdfast = { store: other.diskStore(mkdtempSync('queue-')), telemetry: other.openTelemetry() };
    const client = await mqtt.connectAsync(process.argv[2], { clientId: 'mixed', protocolVersion: 5, holdfast });
    assert(client instanceof EventEmitter && client.holdfast instanceof main.MqttClient && client.holdfast.hasStore);
    client.subscribe('topic').publish('topic', 'payload', { qos: 1 });
    await once(client, 'message');
    await client.endAsync();
    console.log(spans.splice(0).join());
  }
}
