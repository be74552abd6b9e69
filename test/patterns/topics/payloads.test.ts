import { expect, test } from '@jest/globals';
import * as cborg from 'cborg';
import * as valibot from 'valibot';
import { z } from 'zod';
import { topic } from '../../../src/index.js';
import { startBroker, testMessage } from '../../../src/testing/index.js';
import { join } from '../../interop/clients.js';
import { afterTest } from '../../interop/harness.js';
import { refusal } from './support.js';

async function stage(options = {}) {
  const broker = await startBroker({ logger: false });
  afterTest(() => broker.close());
  const client = await join(broker.url, options);
  const all = await client.subscribe('#');
  async function roundTrip(format, value, how?) {
    const { publish, read } = topic('a', format);
    await publish(client, {}, value, how);
    return read(await all.receive());
  }
  return { client, all, roundTrip };
}

function fail(): never {
  throw new RangeError('out of range');
}

test.each([
  ['zod', z.object({ list: z.string().transform((text) => text.split(',')) })],
  [
    'valibot',
    valibot.object({
      list: valibot.pipe(
        valibot.string(),
        valibot.transform((text) => text.split(',')),
      ),
    }),
  ],
])(
  "with %s, the schema's input is sent, its output is read, and a misfit is refused at both ends",
  async (_, schema) => {
    const { roundTrip } = await stage();
    const { value, message } = await roundTrip(schema, { list: 'a,b', absent: undefined });
    expect([message.text(), value]).toEqual(['{"list":"a,b"}', { list: ['a', 'b'] }]);
    await expect(roundTrip(schema, value)).rejects.toEqual(refusal('does not fit the schema: list: '));
    for (const payload of ['{"list":1}', '{', '']) {
      expect(() => topic('a', schema).read(testMessage('a', payload))).toThrow(refusal('a message on "a"'));
    }
  },
);

test('a Date is sent only if it reads back', async () => {
  const { roundTrip } = await stage();
  await expect(roundTrip(z.date(), new Date(5))).rejects.toEqual(refusal('as JSON, does not fit'));
  expect((await roundTrip(z.coerce.date(), new Date(5))).value).toEqual(new Date(5));
});

test('what JSON would lose is refused, though the schema takes anything', async () => {
  const { roundTrip } = await stage();
  const circle = { within: [] };
  circle.within.push(circle);
  for (const [value, words] of [
    [undefined, 'no undefined'],
    [[undefined], 'undefined in an array'],
    [{ id: 1n }, 'a bigint, at "id"'],
    [{ celsius: NaN }, 'NaN, at "celsius"'],
    [-Infinity, '-Infinity'],
    [{ at: new Date(NaN) }, 'an invalid Date'],
    [new Map([[1, 2]]), 'Map'],
    [{ bytes: new Uint8Array(1) }, 'Uint8Array'],
    [{ later: Promise.resolve(1) }, 'Promise'],
    [circle, 'circular'],
  ]) {
    await expect(roundTrip(z.any(), value)).rejects.toEqual(refusal(words));
  }
  expect((await roundTrip(z.any(), null)).value).toBeNull();
});

test.each([
  ['an asynchronous schema', z.number().refine(async () => true), 'promise'],
  [
    'one that rejects',
    valibot.pipeAsync(
      valibot.number(),
      valibot.checkAsync(async () => fail()),
    ),
    'promise',
  ],
  ['a schema that throws', valibot.pipe(valibot.number(), valibot.transform(fail)), 'out of range'],
  ['an asynchronous codec', { encode: async () => fail(), decode: async () => fail() }, 'promise'],
  ['a codec that throws', { encode: fail, decode: fail }, 'out of range'],
])("%s gives 'invalid-argument' at both ends", async (_, format, words) => {
  const { roundTrip } = await stage();
  await expect(roundTrip(format, 1)).rejects.toEqual(refusal(words));
  expect(() => topic('a', format).read(testMessage('a', '1'))).toThrow(refusal(words));
});

test('CBOR keeps a 64-bit id that JSON rounds', async () => {
  const { roundTrip } = await stage();
  expect(testMessage('a', '9007199254740993').json()).toBe(9007199254740992);
  expect((await roundTrip(cborg, 9007199254740993n)).value).toBe(9007199254740993n);
  expect(() => topic('a', cborg).read(testMessage('a', Uint8Array.of(0xff)))).toThrow(refusal('cannot be decoded'));
});

test("options are passed on, and go before the codec's content type", async () => {
  const { roundTrip } = await stage();
  const codec = { encode: String, decode: Number, contentType: 'text/plain' };
  const { message } = await roundTrip(codec, 1, { qos: 0, userProperties: { a: 'b' }, contentType: undefined });
  expect(message).toMatchObject({ qos: 0, userProperties: [['a', 'b']], contentType: 'text/plain' });
  expect((await roundTrip(codec, 1, { contentType: 'text/csv' })).message.contentType).toBe('text/csv');
  await expect(roundTrip(codec, 1, { signal: AbortSignal.abort() })).rejects.toMatchObject({ code: 'aborted' });
  await expect(roundTrip(codec, 1, AbortSignal.abort())).rejects.toEqual(refusal('write { signal }'));
  await expect(roundTrip(codec, 1, { retian: true })).rejects.toEqual(refusal('"retian"'));
});

test('a schema and plain bytes work on MQTT 3.1.1', async () => {
  const { roundTrip } = await stage({ protocolVersion: 4 });
  expect((await roundTrip(z.number(), 1)).value).toBe(1);
  expect([...(await roundTrip(undefined, 'A')).value]).toEqual([65]);
});

test('messages keep the order of the calls, and a bad one that nobody awaits is logged', async () => {
  const { client, all } = await stage();
  const counts = topic('counts/{id}', z.number());
  void counts.publish(client, { id: 'a' }, 1);
  void counts.publish(client, { id: 'a' }, 'two');
  void client.publish('counts/a', '2');
  void counts.enqueue(client, { id: 'a/b' }, 0);
  expect(await counts.enqueue(client, { id: 'a' }, 3)).toBeUndefined();
  expect(await counts.publish(client, { id: 'a' }, 4)).toEqual({ reasonCode: 0 });

  for (const count of [1, 2, 3, 4]) expect(counts.read(await all.receive()).value).toBe(count);
  expect(client.warnings).toEqual([expect.stringContaining('does not fit'), expect.stringContaining('add a level')]);
});

test('bad arguments are refused', async () => {
  const { roundTrip } = await stage();
  await expect(topic('a').publish({}, {}, '')).rejects.toEqual(refusal('must be an MqttClient'));
  await expect(roundTrip({ encode: Number, decode: Number }, 1)).rejects.toEqual(refusal("the codec's encode()"));
  for (const format of [null, 'json', JSON, z.number])
    expect(() => topic('a', format)).toThrow(refusal('Standard Schema'));
  expect(() => topic('a', { encode: String })).toThrow(refusal("the codec's decode must be a function"));
  expect(() => topic('a', { ...cborg, contentType: 1 })).toThrow(refusal('contentType'));
  expect(() => topic('a').read(testMessage('b', ''))).toThrow(refusal('"b" does not match "a"'));
  expect(() => topic('a').match(testMessage('a', ''))).toThrow(refusal('message.topic'));
});
