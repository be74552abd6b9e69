/** Checks for what users pass in. `name` is the value's path, such as `limits.maximumQos`. */
import { invalidArgument } from '../base/error.js';
import { quoted } from '../base/text.js';

/** Names the kind of a value and not its contents, which may be a secret. */
export function kindOf(value: unknown): string {
  if (value === undefined) return 'missing';
  if (value === null || typeof value === 'number' || typeof value === 'boolean') return String(value);
  if (Array.isArray(value)) return 'a list';
  if (value === '') return 'an empty string';
  return typeof value === 'object' ? 'an object' : `a ${typeof value}`;
}

export function wrong(name: string, expected: string, value: unknown): Error {
  return invalidArgument(`${name} must be ${expected}, but is ${kindOf(value)}`);
}

export function isRecord(value: unknown): value is Record<string, unknown> {
  return Object.prototype.toString.call(value) === '[object Object]';
}

export function checkRecord(name: string, value: unknown, known: readonly string[]): Record<string, unknown> {
  if (!isRecord(value)) throw wrong(name, `a plain object with any of ${known.join(', ')}`, value);
  const unknown = Object.keys(value).find((key) => !known.includes(key) && value[key] !== undefined);
  if (unknown === undefined) return value;
  throw invalidArgument(`${name} has the unknown name ${quoted(unknown)}: use ${known.join(', ')}`);
}

export function checkInteger(name: string, value: unknown, min: number, max: number): number {
  if (typeof value === 'number' && Number.isInteger(value) && value >= min && value <= max) return value;
  const range = max === Number.MAX_SAFE_INTEGER ? `of at least ${min}` : `from ${min} to ${max}`;
  throw wrong(name, `a whole number ${range}`, value);
}

export function checkText(name: string, value: unknown): string {
  if (typeof value !== 'string' || value === '') throw wrong(name, 'a string that is not empty', value);
  return value;
}
