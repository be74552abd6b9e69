/** Hands one entry to a logger of the user's: made safe, and in the form that this logger takes. */
import { MqttError } from './error.js';
import type { LogLevel } from './logger.js';
import { loggable, printable, sentence } from './text.js';

type Methods = Partial<Record<LogLevel, ((fields: object, message?: string) => unknown) | undefined>>;

/** How deep lists and the causes of errors are followed. They may form a circle. */
const MOST_DEPTH = 5;

/** Returns what the logger returns, and throws what it throws. */
export function writeEntry(logger: object, level: LogLevel, fields: object, message: string): unknown {
  const methods = logger as Methods;
  const safe: Record<string, unknown> = {};
  for (const [name, value] of Object.entries(fields)) safe[name] = safeValue(value, MOST_DEPTH);
  if (!('transports' in logger && 'log' in logger)) return methods[level]?.(safe, sentence(message));
  // winston takes the sentence first, and then loses the fields if that holds a `%s`. One object has no such fault.
  // It prints neither the message nor the stack of an error in a field.
  const stack = (safe.err as Partial<Error> | null | undefined)?.stack;
  return methods[level]?.({ ...safe, ...(stack && { stack }), message: sentence(message) });
}

function safeValue(value: unknown, depth: number): unknown {
  if (typeof value === 'string') return loggable(value);
  if (depth === 0) return value;
  if (Array.isArray(value)) return value.map((each) => safeValue(each, depth - 1));
  const error = value as Error | null | undefined;
  return typeof error?.message === 'string' && typeof error.stack === 'string' ? safeError(error, depth) : value;
}

/** An error is passed on as it is, unless its words are unsafe: those of `JSON.parse` quote the payload. */
function safeError(error: Error, depth: number): Error {
  const message = loggable(error.message);
  const cause = Array.isArray(error.cause) ? error.cause : safeValue(error.cause, depth - 1);
  if (message === error.message && cause === error.cause) return error;
  const frames = (error.stack ?? '').replace(error.message, () => message).split('\n');
  const copy = Object.assign(new Error(), error, {
    name: error.name,
    message,
    stack: frames.map(printable).join('\n'),
  });
  if (cause !== undefined) copy.cause = cause;
  return error instanceof MqttError ? (Object.setPrototypeOf(copy, MqttError.prototype) as Error) : copy;
}
