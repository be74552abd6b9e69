import { join as joinPath } from 'node:path';
import { context, diag, propagation, ROOT_CONTEXT, SpanKind, SpanStatusCode, trace } from '@opentelemetry/api';
import { describe, expect, jest, test } from '@jest/globals';
import { MqttClient } from '../../src/index.js';
import { contextOf, openTelemetry } from '../../src/otel/index.js';
import { diskStore } from '../../src/store/index.js';
import { startBroker } from '../../src/testing/index.js';
import { join } from '../interop/clients.js';
import { afterTest, scratchFolder, until } from '../interop/harness.js';
import { freePorts } from '../support/mosquitto.js';
import { idOf, sdk, traceparentOf } from './sdk.js';

const FOREIGN = { traceId: 'a'.repeat(32), spanId: 'b'.repeat(16) };
const FOREIGN_PARENT = `00-${FOREIGN.traceId}-${FOREIGN.spanId}-01`;
const fail = () => {
  throw new RangeError('boom');
};

async function brokerWith(options = {}) {
  const broker = await startBroker({ logger: false, ...options });
  afterTest(() => broker.close());
  return broker;
}

/** A client with telemetry, and its subscription to `a/+`. */
async function traced(telemetry = openTelemetry(), options = {}) {
  const { url } = await brokerWith();
  const client = await join(url, { clientId: 'me', telemetry, ...options });
  const server = { 'server.address': new URL(url).hostname, 'server.port': Number(new URL(url).port) };
  return { url, client, server, subscription: await client.subscribe('a/+') };
}

/** A client with telemetry whose broker is not there until `start()`. */
async function offline(options = {}) {
  const [port] = await freePorts(1);
  const client = new MqttClient({
    brokers: `mqtt://127.0.0.1:${port}`,
    clientId: 'me',
    logger: false,
    reconnect: { minDelayMs: 5, maxDelayMs: 20 },
    telemetry: openTelemetry(),
    ...options,
  });
  afterTest(() => client.close({ timeoutMs: 0 }));
  return { client, port, start: (more = {}) => brokerWith({ port, ...more }) };
}

const operation = (name) => ({
  'messaging.system': 'mqtt',
  'messaging.operation.name': name,
  'messaging.operation.type': name,
});

describe('spans', () => {
  test('a publish in a listener starts a trace of its own', async () => {
    const { tracer, spans } = sdk();
    const { client, start } = await tracer.startActiveSpan('start-up', () => offline());
    client.on('connected', () => client.publish('status', 'up'));
    await start();
    await until(() => spans('send').length === 1);
    expect(spans('send')[0].parentSpanContext).toBeUndefined();
  });

  test.each([
    ['DatabaseDown', new (class DatabaseDown extends Error {})()],
    ['BadReading', new (class BadReading extends TypeError {})()],
    ['Named', Object.assign(new (class Minified extends Error {})(), { name: 'Named' })],
    ['TimeoutError', new DOMException('late', 'TimeoutError')],
    ['_OTHER', 'text'],
  ])('error.type is %s', async (type, thrown) => {
    const { spans } = sdk();
    const { client, subscription } = await traced();
    void subscription.forEach(() => Promise.reject(thrown), { onFailure() {} });
    await client.publish('a/1', '');
    await until(() => spans('process').length === 1);
    expect(spans('process')[0].attributes['error.type']).toBe(type);
  });

  test.each([
    ['$share/workers/jobs', 'workers'],
    [['$share/workers/jobs', '$share/workers/more'], 'workers'],
    [['$share/workers/jobs', 'more'], undefined],
  ])('the spans and metrics of %j name the group %s', async (filter, group) => {
    const { spans, collect } = sdk();
    const { client } = await traced();
    void (await client.subscribe(filter)).forEach(() => {});
    await client.publish('jobs', '');
    await until(() => spans('process').length === 1);
    const points = await collect();
    const all = [spans('process'), points['messaging.client.consumed.messages'], points['messaging.process.duration']];
    expect(all.map(([{ attributes }]) => attributes['messaging.consumer.group.name'])).toEqual([group, group, group]);
  });

  test('one trace runs from the caller through send and process into the handler', async () => {
    const { tracer, spans } = sdk();
    const { client, server, subscription } = await traced();
    void subscription.forEach(async () => {
      await new Promise(setImmediate);
      tracer.startSpan('inner').end();
    });
    await tracer.startActiveSpan('outer', (span) => client.publish('a/1', 'hello').then(() => span.end()));
    await until(() => spans().length === 4);

    const [outer, send, process, inner] = ['outer', 'send', 'process', 'inner'].map((name) => spans(name)[0]);
    expect([send, process, inner].map((span) => span.parentSpanContext.spanId)).toEqual(
      [outer, send, process].map(idOf),
    );
    expect([send.name, send.kind, process.name, process.kind]).toEqual([
      'send',
      SpanKind.PRODUCER,
      'process a/+',
      SpanKind.CONSUMER,
    ]);
    const shared = {
      ...server,
      'messaging.client.id': 'me',
      'messaging.destination.name': 'a/1',
      'messaging.message.body.size': 5,
    };
    expect(send.attributes).toEqual({ ...shared, ...operation('send') });
    expect(process.attributes).toEqual({ ...shared, ...operation('process'), 'messaging.destination.template': 'a/+' });
  });

  test('a message with no context starts a trace, whatever was active around forEach()', async () => {
    const { tracer, spans } = sdk();
    const { url, subscription } = await traced();
    tracer.startActiveSpan('start-up', () => void subscription.forEach(() => {}));
    const plain = await join(url);
    await plain.publish('a/1', '');
    await plain.publish('a/1', '', { userProperties: { traceparent: 'nonsense' } });
    await until(() => spans('process').length === 2);
    expect(spans().map((span) => span.parentSpanContext)).toEqual([undefined, undefined]);
  });

  test('a batch links to each producer, and has no parent', async () => {
    const { spans } = sdk();
    const { client, subscription } = await traced();
    void subscription.forEachBatch(() => {}, { maxMessages: 2, maxWaitMs: 60_000 });
    await Promise.all(['a/1', 'a/2', 'a/3', 'a/3'].map((topic) => client.publish(topic, '')));
    await until(() => spans().length === 6);

    const batches = spans('process');
    expect(batches.flatMap(({ links }) => links.map((link) => link.context.spanId))).toEqual(spans('send').map(idOf));
    expect(batches.map(({ attributes }) => attributes['messaging.destination.name'])).toEqual([undefined, 'a/3']);
    expect(batches[0].attributes['messaging.batch.message_count']).toBe(2);
    expect(batches[0].parentSpanContext).toBeUndefined();
  });

  test.each(['forEach', 'forEachBatch'])(
    '%s has a span for each attempt, and the dead letter follows the last',
    async (reader) => {
      const { spans } = sdk();
      const { client, subscription } = await traced();
      const options = { retry: { attempts: 2, minDelayMs: 1 }, onFailure: () => client.publish('dead', '') };
      void subscription[reader](fail, reader === 'forEach' ? options : { ...options, maxMessages: 1 });
      await client.publish('a/1', '');
      await until(() => spans('send').length === 2);

      const failed = [{ code: SpanStatusCode.ERROR, message: 'boom' }, 'RangeError'];
      expect(spans('process').map(({ status, attributes }) => [status, attributes['error.type']])).toEqual([
        failed,
        failed,
      ]);
      expect(spans('send')[1].parentSpanContext.spanId).toBe(idOf(spans('process')[1]));
    },
  );

  test('a request and its reply are one trace', async () => {
    const { spans } = sdk();
    const { client } = await traced();
    void client.listen('ask', (message) => message.reply('yes'));
    await client.subscribe('ready');
    const reply = await client.request('ask', '', { userProperties: { own: '1' } });
    await until(() => spans().length === 3);
    const { traceId } = trace.getSpanContext(contextOf(reply));
    expect(spans().map((span) => span.spanContext().traceId)).toEqual([traceId, traceId, traceId]);
  });

  test.each(['publish', 'enqueue'])(
    'without a store, the span of %s() lasts until the broker has the message',
    async (method) => {
      const { spans } = sdk();
      const { client, port, start } = await offline();
      void client[method]('a/1', '');
      await new Promise((resolve) => client.once('reconnecting', resolve));
      expect(spans()).toEqual([]);
      await start();
      await until(() => spans().length === 1);
      expect(spans()[0]).toMatchObject({ status: { code: SpanStatusCode.UNSET }, attributes: { 'server.port': port } });
    },
  );

  test('with a store, the span of enqueue() ends once it is synced, and that of publish() at delivery', async () => {
    const { spans } = sdk();
    const { client, start } = await offline({ store: diskStore(joinPath(scratchFolder(), 'queue')) });
    const published = client.publish('published', '');
    const enqueued = client.enqueue('enqueued', '');
    expect(spans()).toEqual([]);
    await enqueued;
    const topics = () => spans().map(({ attributes }) => attributes['messaging.destination.name']);
    expect(topics()).toEqual(['enqueued']);
    await start();
    await published;
    await client.close();
    expect(topics()).toEqual(['enqueued', 'published']);
  });

  test('a message that is given up ends its span with the code', async () => {
    const { spans } = sdk();
    const { client } = await offline();
    const aborting = new AbortController();
    void client.publish('a/1', '', { signal: aborting.signal });
    await client.enqueue('a/2', '');
    aborting.abort();
    await client.close({ timeoutMs: 0 });
    await expect(client.enqueue('a/3', '')).rejects.toMatchObject({ code: 'closed' });
    expect(spans().map(({ attributes }) => attributes['error.type'])).toEqual(['aborted', 'closed', 'closed']);
    expect(spans().map(({ status }) => status.code)).toEqual(Array(3).fill(SpanStatusCode.ERROR));
  });

  test.each(['publish', 'enqueue'])(
    'spans do not pile up behind %s() with replace during an outage',
    async (method) => {
      const { spans } = sdk();
      const { client } = await offline();
      for (let count = 0; count < 5; count++) void client[method]('a/1', '', { replace: true });
      await new Promise(setImmediate);
      expect(spans().map(({ status }) => status.code)).toEqual(Array(4).fill(SpanStatusCode.UNSET));
    },
  );
});

describe('the context', () => {
  test("joins the caller's properties, and contextOf() reads it", async () => {
    const { spans } = sdk();
    const { client, subscription } = await traced();
    const parent = propagation.extract(ROOT_CONTEXT, {
      traceparent: FOREIGN_PARENT,
      tracestate: 'k=v',
      baggage: 'b=1',
    });
    await context.with(parent, () =>
      client.publish('a/1', '', { userProperties: { own: '1' }, contentType: 'text/plain' }),
    );
    const message = await subscription.receive();
    const [send] = spans();
    expect(message.userProperties).toEqual([
      ['own', '1'],
      ['traceparent', traceparentOf(send)],
      ['tracestate', 'k=v'],
      ['baggage', 'b=1'],
    ]);
    expect(message.contentType).toBe('text/plain');
    expect(trace.getSpanContext(contextOf(message))).toMatchObject({ traceId: FOREIGN.traceId, spanId: idOf(send) });
  });

  test("the caller's own traceparent wins, gets no tracestate of another trace, and is linked", async () => {
    const { spans } = sdk();
    const { client, subscription } = await traced();
    const other = propagation.extract(ROOT_CONTEXT, {
      traceparent: FOREIGN_PARENT.replaceAll('a', 'c'),
      tracestate: 'k=v',
    });
    await context.with(other, () => client.publish('a/1', '', { userProperties: { traceparent: FOREIGN_PARENT } }));
    expect((await subscription.receive()).userProperties).toEqual([['traceparent', FOREIGN_PARENT]]);
    expect(spans()[0].links).toMatchObject([{ context: FOREIGN }]);
  });

  test('on MQTT 3.1.1 the message goes without, and a property of the caller is still refused', async () => {
    const { spans } = sdk();
    const { client, subscription } = await traced(openTelemetry(), { protocolVersion: 4 });
    await context.with(propagation.extract(ROOT_CONTEXT, { baggage: 'b=1' }), () => client.publish('a/1', 'hello'));
    const message = await subscription.receive();
    expect([message.text(), message.userProperties, contextOf(message)]).toEqual(['hello', [], ROOT_CONTEXT]);
    await expect(client.publish('a/1', '', { userProperties: { own: '1' } })).rejects.toMatchObject({
      code: 'unsupported',
    });
    expect(spans().map(({ attributes }) => attributes['error.type'])).toEqual([undefined, 'unsupported']);
  });

  test('a message that was queued before the broker turned out to have only 3.1.1 goes too', async () => {
    sdk();
    const { client, start } = await offline();
    const published = client.publish('a/1', '');
    await start({ protocolVersions: [4] });
    await published;
    expect([client.connection.protocolVersion, client.stats().published]).toEqual([4, 1]);
  });

  test('providers and a propagator that are given take the place of the global ones', async () => {
    const global = sdk();
    const { tracerProvider, meterProvider, spans, collect } = sdk({ isGlobal: false });
    const propagator = {
      fields: () => ['span'],
      inject: (active, carrier, setter) => setter.set(carrier, 'span', trace.getSpanContext(active).spanId),
      extract: (base, carrier, getter) =>
        trace.setSpanContext(base, { ...FOREIGN, spanId: getter.get(carrier, 'span') }),
    };
    const { client, subscription } = await traced(openTelemetry({ tracerProvider, meterProvider, propagator }));
    await client.publish('a/1', '');
    const message = await subscription.receive();
    expect(message.userProperties).toEqual([['span', idOf(spans()[0])]]);
    expect(trace.getSpanContext(contextOf(message)).spanId).toBe(idOf(spans()[0]));
    expect((await collect())['messaging.client.sent.messages']).toMatchObject([{ value: 1 }]);
    expect([global.spans(), await global.collect()]).toEqual([[], {}]);
  });

  test('with no SDK, a message is as it would be without telemetry', async () => {
    const { client, subscription } = await traced();
    await client.publish('a/1', '');
    expect((await subscription.receive()).userProperties).toEqual([]);
  });
});

describe('metrics', () => {
  test('count and time what is sent, consumed and processed, with no topic', async () => {
    const { spans, collect } = sdk();
    const { client, server, subscription } = await traced();
    const handler = jest.fn(() => new Promise((resolve) => setTimeout(resolve, 20))).mockImplementationOnce(fail);
    void subscription.forEach(handler, { retry: { attempts: 2, minDelayMs: 1 } });
    await Promise.all([client.publish('a/1', ''), client.publish('a/2', '')]);
    await until(() => spans('process').length === 3);

    const points = await collect();
    const values = (name) => points[name].map(({ attributes, value }) => [attributes, value.count ?? value]);
    expect(values('messaging.client.sent.messages')).toEqual([[{ ...operation('send'), ...server }, 2]]);
    expect(values('messaging.client.operation.duration')).toEqual(values('messaging.client.sent.messages'));
    expect(values('messaging.client.consumed.messages')).toEqual([[{ ...operation('receive'), ...server }, 2]]);
    expect(values('messaging.process.duration')).toEqual([
      [{ ...operation('process'), ...server, 'error.type': 'RangeError' }, 1],
      [{ ...operation('process'), ...server }, 2],
    ]);
    const spanSeconds = spans('process')
      .slice(1)
      .reduce((sum, { duration }) => sum + duration[0] + duration[1] / 1e9, 0);
    expect(Math.log10(points['messaging.process.duration'][1].value.sum / spanSeconds)).toBeLessThan(2);
    expect(JSON.stringify(points)).not.toContain('a/');
  });

  test('show stats() and the state of each client, until it has closed', async () => {
    const { collect } = sdk();
    const { client } = await offline({ clientId: 'away' });
    await traced();
    await client.enqueue('a/1', '');
    const byClient = (points) =>
      Object.fromEntries(points.map(({ attributes, value }) => [attributes['messaging.client.id'], value]));

    const points = await collect();
    expect(byClient(points['holdfast.queue.messages'])).toEqual({ away: 1, me: 0 });
    expect(byClient(points['holdfast.queue.size']).away).toBe(client.stats().queuedBytes);
    expect(byClient(points['holdfast.state'].filter(({ attributes }) => attributes.state === 'connected'))).toEqual({
      away: 0,
      me: 1,
    });
    expect(Object.keys(points).filter((name) => name.startsWith('holdfast.'))).toHaveLength(
      Object.keys(client.stats()).length + 1,
    );

    await client.close({ timeoutMs: 0 });
    const stats = jest.spyOn(client, 'stats');
    const later = await collect();
    expect(stats).not.toHaveBeenCalled();
    expect(byClient(later['holdfast.queue.messages'])).toEqual({ me: 0 });
  });
});

describe('a fault in telemetry does not disturb the client', () => {
  const broken = new Proxy({}, { get: () => fail });
  const injecting = (name, value) => ({
    fields: () => ['x'],
    extract: fail,
    inject: (_, carrier, setter) => setter.set(carrier, name, value),
  });
  const withManager = (manager) => {
    context.disable();
    context.setGlobalContextManager({ active: () => ROOT_CONTEXT, disable() {}, ...manager });
  };

  test.each([
    ['providers', () => ({ tracerProvider: broken, meterProvider: broken })],
    [
      'a tracer and a meter',
      () => ({ tracerProvider: { getTracer: () => broken }, meterProvider: { getMeter: () => broken } }),
    ],
    ['spans', () => ({ tracerProvider: { getTracer: () => ({ startSpan: () => broken }) } })],
    [
      'instruments',
      () => ({
        meterProvider: {
          getMeter: () => new Proxy({}, { get: (_, name) => (name.startsWith('remove') ? fail : () => broken) }),
        },
      }),
    ],
    ['a propagator', () => ({ propagator: broken })],
    ['a value with a NUL', () => ({ propagator: injecting('x', 'a\0') })],
    ['a value that is too long', () => ({ propagator: injecting('x', 'a'.repeat(65_536)) })],
    ['a value that is no string', () => ({ propagator: injecting('x', 1) })],
    ['a field that is not listed', () => ({ propagator: injecting('y', 'a') })],
    ['a context manager, before the handler', () => withManager({ active: fail, with: fail })],
    ['a context manager, after the handler', () => withManager({ with: (_, work) => fail(work()) })],
  ])('%s', async (_, optionsOf) => {
    sdk();
    const error = jest.fn(fail);
    diag.setLogger({ error, warn() {}, info() {}, debug() {}, verbose() {} });
    const { client, subscription } = await traced(openTelemetry(optionsOf()));
    const seen = [];
    const reading = subscription.forEach(
      (message) => {
        seen.push([
          message.text(),
          message.userProperties.map(([name]) => name).filter((name) => name !== 'traceparent'),
        ]);
        if (message.text() === 'bad') throw 'own';
      },
      { onFailure: (thrown) => seen.push(thrown) },
    );
    await client.publish('a/1', 'bad', { userProperties: { own: '1' } });
    await client.enqueue('a/1', 'good');
    await until(() => seen.length === 3);
    await client.close();
    await reading;
    expect(seen).toEqual([['bad', ['own']], 'own', ['good', []]]);
    expect([client.warnings, client.mishaps, client.stats().reconnects]).toEqual([
      ['a handler failed on "a/1": own'],
      [],
      0,
    ]);
    expect(error).toHaveBeenCalledWith(expect.stringContaining('holdfast-mqtt'), new RangeError('boom'));
  });
});

test.each([
  [() => openTelemetry({ tracer: {} }), /"tracer" is not one of .*use tracerProvider/],
  [() => openTelemetry({ meterProvider: {} }), /meterProvider must be an object with getMeter\(\)/],
  [() => openTelemetry({ propagator: null }), /propagator must be an object with inject\(\)/],
  [() => contextOf([]), /contextOf\(\) must be a received message/],
  [() => new MqttClient({ brokers: '127.0.0.1', telemetry: openTelemetry }), /what openTelemetry\(\) .* returns/],
])('a wrong argument is named: %s', (call, words) => {
  expect(call).toThrow(words);
});
