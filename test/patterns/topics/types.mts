/** Compiled against the built package by types.test.ts, and never run. */
import { router, topic, type Codec, type Message, type MqttClient, type Topic } from 'holdfast-mqtt';
import { testMessage } from 'holdfast-mqtt/testing';
import * as valibot from 'valibot';
import { z } from 'zod';

declare const client: MqttClient;
declare const prefix: string;
type Same<A, B> = (<T>() => T extends A ? 1 : 2) extends <T>() => T extends B ? 1 : 2 ? true : false;
declare function typeOf<Actual>(value: Actual): {
  is<Expected>(...proof: Same<Actual, Expected> extends true ? [] : [never]): void;
};
const message: Message = testMessage('a', '');

const readings = topic('sites/{site}/devices/{id}', z.object({ celsius: z.number() }));
const at = { site: 'oslo', id: '7' };
typeOf(readings.read(message).params).is<{ site: string; id: string }>();
typeOf(readings.read(message).value).is<{ celsius: number }>();
typeOf(topic('files/{owner}/{...path}').match('')).is<{ owner: string; path: string } | undefined>();
typeOf(topic(`${prefix}/devices/{id}`).match('')).is<{ id: string } | undefined>();
typeOf(topic(prefix).match('')).is<Record<string, string> | undefined>();
typeOf(topic('{a}/{b}/x/{c}/y').match('')).is<{ a: string; b: string; c: string } | undefined>();
export const written: Topic<{ site: string; id: string }, { celsius: number }> = readings;

await readings.publish(client, at, { celsius: 21 }, { retain: true });
// @ts-expect-error a misspelt parameter
await readings.publish(client, { site: 'oslo', di: '7' }, { celsius: 21 });
// @ts-expect-error a missing parameter
await readings.enqueue(client, { site: 'oslo' }, { celsius: 21 });
// @ts-expect-error a value of the wrong shape
await readings.publish(client, at, { celsius: 'warm' });
// @ts-expect-error the same for enqueue()
await readings.enqueue(client, at, {});
// @ts-expect-error a number is no parameter
readings.name({ site: 'oslo', id: 7 });
// @ts-expect-error a misspelt parameter of a filter
readings.filter({ stie: 'oslo' });
// @ts-expect-error a parameter of a pattern that has none
topic('status').name({ id: '7' });

const byZod = topic('a', z.string().transform(Number));
const byValibot = topic('a', valibot.pipe(valibot.string(), valibot.transform(Number)));
typeOf([byZod.read(message).value, byValibot.read(message).value]).is<number[]>();
await byZod.publish(client, {}, '1');
await byValibot.publish(client, {}, '1');
// @ts-expect-error the output in place of the input
await byZod.publish(client, {}, 1);
// @ts-expect-error the same with valibot
await byValibot.publish(client, {}, 1);

const big: Codec<bigint> = { encode: String, decode: (payload) => BigInt(payload.toString('utf8')) };
typeOf(topic('a', big).read(message).value).is<bigint>();
typeOf(
  topic('a', { encode: (value: number) => `${value}`, decode: (bytes) => bytes.length }).read(message).value,
).is<number>();
// @ts-expect-error not the codec's type
await topic('a', big).publish(client, {}, 1);
// @ts-expect-error half a codec
topic('a', { encode: String });

typeOf(topic('a').read(message).value).is<Message['payload']>();
await topic('a').publish(client, {}, 'text');
// @ts-expect-error bytes are not JSON
await topic('a').publish(client, {}, { celsius: 21 });

const app = router()
  .on(readings, ({ params, value }) => typeOf([params.id, value.celsius] as const).is<readonly [string, number]>())
  .on(byZod, async ({ value }) => value.toFixed())
  // @ts-expect-error a misspelt parameter in a handler
  .on(readings, ({ params }) => params.di)
  // @ts-expect-error a handler for another value
  .on(readings, ({ value }: { value: string }) => value);
await (await client.subscribe(app.filters({ share: undefined }))).forEach(app.handle);

const answers = router<string>().on(readings, ({ params }) => params.id);
typeOf(answers.handle(message)).is<string>();
// @ts-expect-error another result than the router's
answers.on(byZod, ({ value }) => value);
