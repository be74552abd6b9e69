import { MqttError, messageOf } from '../base/error.js';

/** What was read is not what was written. The store recovers from this, so it never reaches the client. */
export class Damage extends Error {}

export function storeFailed(message: string, cause?: unknown): MqttError {
  return new MqttError('store-failed', message, { cause });
}

/** Whatever was thrown while `store` was being `done` (opened, read), as the error that the client gets. */
export function failure(store: string, done: string, error: unknown): MqttError {
  if (error instanceof MqttError) return error;
  const locked = hasCode(error, 'LEVEL_LOCKED') ? 'it is locked by another process: ' : '';
  return storeFailed(`${store} could not be ${done}: ${locked}${causeOf(error)}`, error);
}

/** The words of the innermost error: abstract-level wraps the one that says why. */
export function causeOf(error: unknown): string {
  const cause = (error as { cause?: unknown } | null | undefined)?.cause;
  return cause === undefined ? messageOf(error) : causeOf(cause);
}

/** Whether `error`, or an error that it wraps, has this `code`. */
export function hasCode(error: unknown, code: string): boolean {
  if (typeof error !== 'object' || error === null) return false;
  const fields = error as { code?: unknown; cause?: unknown };
  return fields.code === code || hasCode(fields.cause, code);
}

/** The value of `read`, or undefined if it meets damage. */
export function unlessDamaged<T>(read: () => T): T | undefined {
  try {
    return read();
  } catch (error) {
    if (error instanceof Damage) return undefined;
    throw error;
  }
}
