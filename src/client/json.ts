import type { StandardSchemaV1 } from '@standard-schema/spec';
import { ignore } from '../base/abort.js';
import { messageOf, MqttError } from '../base/error.js';
import { strictUtf8 } from '../wire/bytes.js';
import * as check from './checks/values.js';

const MOST_ISSUES = 20;

/** Throws an error about one message, of which `problem` is said. */
export type Refuse = (problem: string, cause?: unknown) => never;

/** `mayComeAgain`: a throw from here would have the same message handed over once more. */
export function refuserFor(topic: string, mayComeAgain: boolean): Refuse {
  const cure = mayComeAgain
    ? '. Unless it is acknowledged, this message will come again: use forEach with onFailure, or catch this error and call ack()'
    : '';
  return (problem, cause) => {
    throw new MqttError('invalid-argument', `the payload of a message on "${topic}" ${problem}${cure}`, { cause });
  };
}

/** A byte-order mark is left out, and so are zero bytes at the end, with which C ends a string. */
export function parseJson(payload: Uint8Array, refuse: Refuse): unknown {
  let text: string;
  try {
    text = strictUtf8.decode(payload.subarray(0, payload.findLastIndex((byte) => byte !== 0) + 1));
  } catch (cause) {
    return refuse(
      'is not UTF-8, as JSON must be: have its sender write UTF-8, or decode message.payload yourself',
      cause,
    );
  }
  try {
    return JSON.parse(text);
  } catch (cause) {
    return refuse(`is not JSON: ${messageOf(cause)}`, cause);
  }
}

export function standardOf(schema: unknown): StandardSchemaV1.Props {
  const standard = (schema as Partial<StandardSchemaV1> | null | undefined)?.['~standard'];
  if (!standard) throw check.wrong('the schema', 'a Standard Schema, as of zod or valibot', schema);
  return standard;
}

/** Returns the schema's output. */
export function validate(schema: StandardSchemaV1.Props, value: unknown, refuse: Refuse): unknown {
  const result = schema.validate(value);
  if ('then' in result) {
    result.catch(ignore);
    return refuse(
      'made the schema return a promise. Either a step of the schema threw, as a transform of zod may, or the schema is ' +
        'asynchronous. To see which, await the schema yourself',
    );
  }
  if (!result.issues) return result.value;
  const { issues } = result;
  const more = issues.length > MOST_ISSUES ? `; and ${issues.length - MOST_ISSUES} more` : '';
  return refuse(`does not fit the schema: ${issues.slice(0, MOST_ISSUES).map(describe).join('; ')}${more}`, issues);
}

function describe({ path = [], message }: StandardSchemaV1.Issue): string {
  const keys = Array.from(path, (step) => String(typeof step === 'object' ? step.key : step));
  return keys.length > 0 ? `${keys.join('.')}: ${message}` : message;
}
