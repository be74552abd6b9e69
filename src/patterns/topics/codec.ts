/** How a topic's values become payloads, and come back. */
import type { StandardSchemaV1 } from '@standard-schema/spec';
import { MqttError, type Message, type Payload } from '../../core.js';
import { checkFunction, invalid, isPromise, wrong } from '../checks.js';
import { explained } from '../failures.js';

const MOST_ISSUES = 20;

/** A format of payloads, such as CBOR or protobuf. Both functions are synchronous, and throw for what does not fit. */
export interface Codec<T> {
  encode(value: T): Payload;
  decode(payload: Message['payload']): T;
  /** Sent with each message whose options name no other. It needs MQTT 5. */
  contentType?: string | undefined;
}

/** A schema, a codec or plain bytes, in one form. Both functions throw only `'invalid-argument'`. */
export interface Format {
  write(value: unknown, topic: string): Payload;
  read(message: Message): unknown;
  readonly contentType?: string | undefined;
}

export function formatOf(given: unknown): Format {
  if (given === undefined) return { write: (value) => value as Payload, read: (message) => message.payload };
  // A schema comes first, since those of zod have an encode() and a decode() too.
  const object = Object(given) as object;
  if ('~standard' in object) return schemaFormat(given as StandardSchemaV1);
  if ('encode' in object || 'decode' in object) return codecFormat(given as Codec<unknown>);
  throw wrong(
    "a topic's format",
    'a Standard Schema, as of zod or valibot, or a codec with encode() and decode()',
    given,
  );
}

function schemaFormat(schema: StandardSchemaV1): Format {
  checkFunction((schema['~standard'] as { validate?: unknown } | undefined)?.validate, "the schema's validate");
  return {
    write(value, topic) {
      try {
        const text = JSON.stringify(value, refuseLoss) as string | undefined;
        if (text === undefined) throw new Error('JSON has no undefined: use null');
        // The schema checks what a reader will see, which differs from the value if that holds a Date, say.
        const { issues } = settled(schema['~standard'].validate(JSON.parse(text)), 'the schema');
        if (!issues) return text;
        throw invalid(`the value for "${topic}", as JSON, does not fit the schema: ${describe(issues)}`, issues);
      } catch (error) {
        throw refusal(`the value for "${topic}" cannot be sent`, error);
      }
    },
    read(message) {
      try {
        return message.json(schema);
      } catch (error) {
        throw refusal(`the payload of a message on "${message.topic}" made the schema throw`, error);
      }
    },
  };
}

function codecFormat(codec: Codec<unknown>): Format {
  for (const name of ['encode', 'decode']) checkFunction(Reflect.get(codec, name), `the codec's ${name}`);
  const { contentType } = codec as { contentType?: unknown };
  if (contentType !== undefined && typeof contentType !== 'string') {
    throw wrong("the codec's contentType", 'a string', contentType);
  }
  return {
    contentType,
    write(value, topic) {
      try {
        const payload = settled(codec.encode(value), 'encode()');
        if (isPayload(payload)) return payload;
        throw wrong("the result of the codec's encode()", 'a string, Uint8Array or ArrayBuffer', payload);
      } catch (error) {
        throw refusal(`the value for "${topic}" cannot be encoded`, error);
      }
    },
    read(message) {
      try {
        return settled(codec.decode(message.payload), 'decode()');
      } catch (error) {
        throw refusal(`the payload of a message on "${message.topic}" cannot be decoded`, error);
      }
    },
  };
}

/** A replacer for `JSON.stringify`, which would write `null` or `{}` for these values and say nothing. */
function refuseLoss(this: Record<string, unknown>, key: string, value: unknown): unknown {
  const lost = lossIn(value, this[key], Array.isArray(this));
  if (lost === undefined) return value;
  throw new Error(`JSON cannot hold ${lost}${key === '' ? '' : `, at "${key}"`}: convert it, or use a codec`);
}

/** `given` is the value before its `toJSON()`. */
function lossIn(value: unknown, given: unknown, isInArray: boolean): string | undefined {
  if (typeof value === 'string' || typeof value === 'boolean') return undefined;
  if (typeof value === 'number') return Number.isFinite(value) ? undefined : String(value);
  if (value === undefined) return isInArray ? 'undefined in an array' : undefined;
  if (value === null) return tagOf(given) === 'Date' ? 'an invalid Date' : undefined;
  if (typeof value !== 'object') return `a ${typeof value}`;
  // A promise is a forgotten await.
  const isOpaque = !Array.isArray(value) && (Symbol.iterator in value || isPromise(value));
  return isOpaque ? `this ${tagOf(value)}` : undefined;
}

/** Waiting for a promise would let a later message overtake this one. */
function settled<T>(result: T | Promise<T>, source: string): T {
  if (!isPromise(result)) return result;
  result.then(undefined, () => undefined);
  throw new Error(
    `${source} returned a promise, and must be synchronous. A schema of zod also does that if a step throws`,
  );
}

function refusal(problem: string, thrown: unknown): MqttError {
  if (thrown instanceof MqttError && thrown.code === 'invalid-argument') return thrown;
  return invalid(explained(problem, thrown), thrown);
}

function describe(issues: readonly StandardSchemaV1.Issue[]): string {
  const shown = issues.slice(0, MOST_ISSUES).map(({ path = [], message }) => {
    const keys = Array.from(path, (step) => String(typeof step === 'object' ? step.key : step));
    return keys.length > 0 ? `${keys.join('.')}: ${message}` : message;
  });
  if (issues.length > MOST_ISSUES) shown.push(`and ${issues.length - MOST_ISSUES} more`);
  return shown.join('; ');
}

function isPayload(value: unknown): boolean {
  return typeof value === 'string' || ArrayBuffer.isView(value) || tagOf(value).endsWith('ArrayBuffer');
}

/** Objects from another realm, such as Jest's, fail `instanceof`. */
function tagOf(value: unknown): string {
  return Object.prototype.toString.call(value).slice('[object '.length, -1);
}
