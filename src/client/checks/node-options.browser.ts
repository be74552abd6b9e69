/** The browser's platform refuses these options whatever they hold, so their contents need no check. */
import { ignore } from '../../base/abort.js';
import { invalidArgument } from '../../base/error.js';
import * as check from './values.js';

export function tlsOf(value: unknown): object {
  return objectOf(value, 'tls');
}

export const refuseUnusedTls: (endpoint: unknown) => void = ignore;

export function headersOf(value: unknown): Record<string, string> {
  return objectOf(value, 'headers');
}

export function proxyOf(value: unknown, dial: unknown, endpoints: unknown): undefined;
export function proxyOf(value: unknown): undefined {
  if (value === undefined) return;
  throw invalidArgument('the proxy option works only in Node. A browser uses its own proxy settings: leave it out');
}

function objectOf(value: unknown, name: string): Record<string, string> {
  if (typeof value !== 'object' || value === null || Symbol.iterator in value)
    throw check.wrong(name, 'left out', value);
  return Object.fromEntries(Object.entries(value).filter(([, each]) => each !== undefined));
}
