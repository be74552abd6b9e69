/** Checks of what a program passes to a pattern. What a pattern hands on to the client is checked there. */
import { MqttError } from '../core.js';

export function invalid(message: string, cause?: unknown): MqttError {
  return new MqttError('invalid-argument', message, { cause });
}

/** A string is never shown: it may be a secret in the wrong place. */
export function wrong(name: string, wanted: string, value: unknown): MqttError {
  const isPlain = value === null || ['undefined', 'number', 'boolean'].includes(typeof value);
  const kind = Array.isArray(value) ? 'an array' : typeof value === 'object' ? 'an object' : `a ${typeof value}`;
  return invalid(`${name} must be ${wanted}, not ${isPlain ? String(value) : kind}`);
}

/** It may come from the copy that `require` loads, and the pattern from that of `import`. */
export function checkClient(value: unknown, name = 'the client'): void {
  if (!('enqueue' in Object(value) && 'hasStore' in Object(value))) throw wrong(name, 'an MqttClient', value);
}

export function checkFunction(value: unknown, name: string): void {
  if (typeof value !== 'function') throw wrong(name, 'a function', value);
}

/** Checks that `value` is undefined, or an object of options. With `names`, it may have no others. */
export function checkOptions(value: unknown, call: string, names?: readonly string[]): void {
  if (value === undefined) return;
  const what = `the options of ${call}()`;
  if (typeof value !== 'object' || value === null || Array.isArray(value)) throw wrong(what, 'an object', value);
  if ('aborted' in value) throw invalid(`${what} must be an object: write { signal }`);
  for (const [name, given] of Object.entries(value)) {
    if (given === undefined || !names || names.includes(name)) continue;
    throw invalid(`${JSON.stringify(name)} is not one of ${what}: they are ${names.join(', ')}`);
  }
}

/** Checks that `value` is undefined, a whole number above 0, or `Infinity`. */
export function checkCount(value: unknown, name: string): void {
  if (value === undefined || (typeof value === 'number' && value >= 1 && Math.floor(value) === value)) return;
  throw wrong(name, 'a whole number of 1 or more, or Infinity', value);
}

export function checkSignal(value: unknown): void {
  if (value === undefined || ('aborted' in Object(value) && 'addEventListener' in Object(value))) return;
  throw wrong('signal', 'an AbortSignal, such as controller.signal', value);
}

export function isPromise(value: unknown): value is Promise<unknown> {
  return typeof (value as { then?: unknown } | null | undefined)?.then === 'function';
}
