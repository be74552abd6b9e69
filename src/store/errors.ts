import { MqttError, messageOf } from '../base/error.js';
import { DISK_FULL, isDiskFull } from './queue/storage.js';

/** What was read is not what was written. The store recovers from this, so it never reaches the client. */
export class Damage extends Error {}

/** The connection to the database has ended. It can be opened again, and what it held may be gone. */
export class Disconnected extends Error {}

export function storeFailed(message: string, cause?: unknown): MqttError {
  return new MqttError('store-failed', message, { cause });
}

export function diskFull(message: string, cause?: unknown): MqttError {
  return Object.defineProperty(storeFailed(message, cause), DISK_FULL, { value: true });
}

/** Whether `error`, or one that it wraps, says that there is no room. LevelDB has only the system's words for that. */
export function lacksRoom(error: unknown): boolean {
  if (typeof error !== 'object' || error === null) return false;
  const { code, name, message, cause } = error as Record<string, unknown>;
  if (isDiskFull(error) || code === 'ENOSPC' || code === 'EDQUOT' || name === 'QuotaExceededError') return true;
  return /No space left|quota exceeded|not enough space on the disk/i.test(String(message)) || lacksRoom(cause);
}

/** Whatever was thrown while `store` was being `done` (opened, read), as the error that the client gets. */
export function failure(store: string, done: string, error: unknown): MqttError {
  if (error instanceof MqttError) return error;
  const locked = hasCode(error, 'LEVEL_LOCKED') ? 'it is locked by another process: ' : '';
  return (lacksRoom(error) ? diskFull : storeFailed)(
    `${store} could not be ${done}: ${locked}${causeOf(error)}`,
    error,
  );
}

/** The words of the innermost error: abstract-level wraps the one that says why. */
export function causeOf(error: unknown): string {
  const cause = (error as { cause?: unknown } | null | undefined)?.cause;
  if (cause !== undefined) return causeOf(cause);
  // Chromium's QuotaExceededError has a name and no message.
  return messageOf(error) || String(error);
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
