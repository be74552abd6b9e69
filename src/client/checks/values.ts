/** Checks of single values. Each returns the value, or undefined for undefined, or throws `'invalid-argument'`. */
import { invalidArgument, type MqttError } from '../../base/error.js';
import { quoted } from '../../base/text.js';
import { copyOf } from '../../wire/bytes.js';
import { MAX_STRING_BYTES, type UserProperty } from '../../wire/packets.js';
import { textProblem, topicProblem } from '../../wire/topics.js';

export { quoted };

/** A string is never shown here: it may be a secret in the wrong place. */
export function kindOf(value: unknown): string {
  if (value === null || ['undefined', 'number', 'boolean'].includes(typeof value)) return String(value);
  if (Array.isArray(value)) return 'an array';
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}

export function wrong(name: string, wanted: string, value: unknown): MqttError {
  return invalidArgument(`${name} must be ${wanted}, not ${kindOf(value)}`);
}

export function flag(value: unknown, name: string): boolean | undefined {
  if (value === undefined || typeof value === 'boolean') return value;
  throw wrong(name, 'true or false', value);
}

/** With a `max` of `Infinity`, that is allowed too. */
export function integer(value: unknown, name: string, min: number, max: number): number | undefined {
  if (value === undefined) return undefined;
  if (typeof value === 'number' && value >= min && value <= max && Math.floor(value) === value) return value;
  const range = max === Infinity ? `of ${min} or more, or Infinity` : `from ${min} to ${max.toLocaleString('en')}`;
  throw wrong(name, `a whole number ${range}`, value);
}

export function milliseconds(value: unknown, name: string, min = 0): number | undefined {
  if (value === undefined || (typeof value === 'number' && value >= min)) return value;
  throw wrong(name, `a number of milliseconds, ${min} or more`, value);
}

export function choice<const T>(value: unknown, name: string, choices: readonly T[]): T | undefined {
  if (value === undefined || choices.includes(value as T)) return value as T | undefined;
  const shown = choices.map((each) => (typeof each === 'string' ? `'${each}'` : String(each)));
  const given = typeof value === 'string' ? quoted(value) : kindOf(value);
  throw invalidArgument(`${name} must be ${shown.slice(0, -1).join(', ')} or ${shown[shown.length - 1]}, not ${given}`);
}

export function callback(value: unknown, name: string): void {
  if (value !== undefined && typeof value !== 'function') throw wrong(name, 'a function', value);
}

export function signal(value: unknown): AbortSignal | undefined {
  if (value === undefined) return undefined;
  const { aborted, addEventListener } = (value ?? {}) as Partial<AbortSignal>;
  if (typeof aborted === 'boolean' && typeof addEventListener === 'function') return value as AbortSignal;
  throw wrong('signal', 'an AbortSignal, such as controller.signal', value);
}

export function text(value: unknown, name: string): string | undefined {
  if (value === undefined) return undefined;
  if (typeof value !== 'string') throw wrong(name, 'a string', value);
  const problem = textProblem(value);
  if (problem !== undefined) throw invalidArgument(`${name} ${problem}`);
  return value;
}

export function topic(value: unknown, name: string): string {
  if (typeof value !== 'string') throw wrong(name, 'a string', value);
  const problem = topicProblem(value);
  if (problem !== undefined) throw invalidArgument(`${name} ${quoted(value)} ${problem}`);
  return value;
}

/** Returns a copy. The tests go by tags, since bytes from another realm, such as jest's, fail `instanceof`. */
export function payload(value: unknown, name: string): Uint8Array {
  if (typeof value === 'string') return Buffer.from(value);
  if (value instanceof Uint8Array) return copyOf(value);
  if (ArrayBuffer.isView(value)) return copyOf(new Uint8Array(value.buffer, value.byteOffset, value.byteLength));
  if (Object.prototype.toString.call(value).endsWith('ArrayBuffer]'))
    return copyOf(new Uint8Array(value as ArrayBuffer));
  const cure = value === undefined || value === null ? "use '' for an empty one" : 'use JSON.stringify() for data';
  throw invalidArgument(`${name} must be a string, Uint8Array or ArrayBuffer, not ${kindOf(value)}: ${cure}`);
}

export function shortBytes(value: unknown, name: string): Uint8Array | undefined {
  if (value === undefined) return undefined;
  if (typeof value === 'number') throw invalidArgument(`${name} must be a string or bytes, not a number`);
  const bytes = payload(value, name);
  if (bytes.length <= MAX_STRING_BYTES) return bytes;
  throw invalidArgument(`${name} is ${bytes.length} bytes long, and MQTT allows at most 65,535`);
}

export function userProperties(value: unknown, name: string): UserProperty[] | undefined {
  if (value === undefined) return undefined;
  if (typeof value !== 'object' || value === null)
    throw wrong(name, 'an object or a list of [name, value] pairs', value);
  const pairs: UserProperty[] = [];
  if (Symbol.iterator in value) {
    for (const pair of value as Iterable<unknown>) {
      if (!Array.isArray(pair) || pair.length !== 2) throw wrong(`each of ${name}`, 'a [name, value] pair', pair);
      pairs.push(userProperty(pair[0], pair[1], name));
    }
  } else {
    for (const key of Object.keys(value)) {
      const values = (value as Record<string, unknown>)[key];
      if (Array.isArray(values)) for (const each of values) pairs.push(userProperty(key, each, name));
      else if (values !== undefined) pairs.push(userProperty(key, values, name));
    }
  }
  return pairs.length > 0 ? pairs : undefined;
}

function userProperty(key: unknown, value: unknown, name: string): UserProperty {
  if (typeof key !== 'string') throw wrong(`a name in ${name}`, 'a string', key);
  if (typeof value !== 'string') throw wrong(`${name}[${quoted(key)}]`, 'a string', value);
  const problem = textProblem(key) ?? textProblem(value);
  if (problem !== undefined) throw invalidArgument(`${name}[${quoted(key)}] ${problem}`);
  return [key, value];
}

/** The two ends of a backoff. One that is not given makes way for the other. */
export function delays(
  options: { readonly minDelayMs?: unknown; readonly maxDelayMs?: unknown },
  name: string,
  usualMin: number,
  usualMax: number,
): { minDelayMs: number; maxDelayMs: number } {
  const min = milliseconds(options.minDelayMs, `${name}.minDelayMs`);
  const max = milliseconds(options.maxDelayMs, `${name}.maxDelayMs`);
  if (min === Infinity) throw wrong(`${name}.minDelayMs`, 'a finite number of milliseconds', min);
  if (min !== undefined && max !== undefined && min > max) {
    throw invalidArgument(`${name}.minDelayMs (${min}) must not be more than ${name}.maxDelayMs (${max})`);
  }
  return { minDelayMs: min ?? Math.min(usualMin, max ?? Infinity), maxDelayMs: max ?? Math.max(usualMax, min ?? 0) };
}
