import { describe, expect, test } from '@jest/globals';
import * as valibot from 'valibot';
import { z } from 'zod';
import { listening, message } from '../session/inbound/support.js';
import { useVirtualTime } from '../support/scripted-broker.js';

useVirtualTime();

async function received(payload) {
  const { link, subscription } = await listening();
  await link.send(message(1, { payload }));
  return subscription.receive();
}

describe.each([
  ['zod', z.object({ id: z.string().trim(), values: z.array(z.number()) })],
  [
    'valibot',
    valibot.object({ id: valibot.pipe(valibot.string(), valibot.trim()), values: valibot.array(valibot.number()) }),
  ],
])('with a schema of %s, json()', (_, schema) => {
  test("returns the schema's output", async () => {
    expect((await received('{"id":" p7 ","values":[1],"more":0}')).json(schema)).toEqual({ id: 'p7', values: [1] });
  });

  test("names the topic and each issue's path", async () => {
    const bad = await received('{"values":[1,"two"]}');
    expect(() => bad.json(schema)).toThrow(/on "a" does not fit the schema: id: .*; values\.1: /);
    expect(() => bad.json(schema)).toThrow(expect.objectContaining({ code: 'invalid-argument' }));
  });
});

describe.each([undefined, z.number()])('the error says that the message will come again (%#)', (schema) => {
  async function errorIn(read) {
    const { link, subscription } = await listening();
    let error;
    await link.send(message(1, { payload: schema ? '"text"' : '{' }));
    await read(subscription, (bad) => {
      try {
        bad.json(schema);
      } catch (thrown) {
        error = thrown;
      }
      subscription.unsubscribe().catch(() => {});
    });
    return error.message;
  }

  test('with the cures, where that is so', async () => {
    expect(await errorIn((source, use) => source.forEach(use))).toMatch(/will come again.*onFailure.*ack\(\)/);
  });

  test.each([
    ['has an onFailure', (source, use) => source.forEach(use, { onFailure() {} })],
    [
      'has an onFailure for its batches',
      (source, use) => source.forEachBatch(([one]) => use(one), { maxMessages: 1, onFailure() {} }),
    ],
    ['has acknowledged it', async (source, use) => use(await source.receive())],
  ])('but not to a reader that %s', async (_, read) => {
    expect(await errorIn(read)).toMatch(/^the payload of a message on "a" (?!.*come again)/);
  });
});

test.each([
  ['a degree sign', '{"unit":"°C"}'],
  ['two keys that would become one', '{"Tür":1,"Tör":2}'],
])('Latin-1 is refused as not UTF-8, though text() reads it: %s', async (_, text) => {
  const latin = await received(Buffer.from(text, 'latin1'));
  expect(() => latin.json()).toThrow(/on "a" is not UTF-8/);
  expect(latin.text()).toContain('\uFFFD');
});

test('UTF-16 is refused as not UTF-8', async () => {
  const wide = await received(Buffer.from('\uFEFF{"a":1}', 'utf16le'));
  expect(() => wide.json()).toThrow('is not UTF-8');
});

test.each(['{"a":"ü"}\0', '{"a":"ü"}\r\n\0\0\0', '\uFEFF{"a":"ü"}'])('%j is read', async (text) => {
  expect((await received(text)).json()).toEqual({ a: 'ü' });
});

test.each(['', '\0', '1\0 2'])('%j is not JSON', async (text) => {
  const bad = await received(text);
  expect(() => bad.json()).toThrow('is not JSON');
});

test('a transform that throws is not said to be asynchronous for sure', async () => {
  const bad = await received('"x"');
  expect(() => bad.json(z.string().transform((text) => BigInt(text)))).toThrow(/on "a" .*threw.* or .*asynchronous/);
});

test.each([
  ['an asynchronous schema', z.number().refine(async () => true), 'synchronous'],
  ['a function', Number, 'Standard Schema'],
])('%s is refused', async (_, schema, words) => {
  const good = await received('1');
  expect(() => good.json(schema)).toThrow(words);
});
