import type { Settler } from '../base/abort.js';

/** Tidies up after a step. It runs once, however the step ends. */
type Cleanup = (failed: boolean) => void;

export function abortError(): Error {
  return new Error('the attempt was given up');
}

/**
 * One step of opening a link, which `signal` can cut short. `start` must not settle it before returning.
 * If the signal has already aborted, the step is started and undone at once, so that what it was given is released.
 */
export function runStep<T>(signal: AbortSignal, start: (outcome: Settler<T>) => Cleanup): Promise<T> {
  return new Promise((resolve, reject) => {
    let settled = false;
    const settle = (failed: boolean): void => {
      if (settled) return;
      settled = true;
      signal.removeEventListener('abort', abort);
      cleanup(failed);
    };
    const outcome: Settler<T> = {
      resolve(value) {
        settle(false);
        resolve(value);
      },
      reject(error) {
        settle(true);
        reject(error);
      },
    };
    const abort = (): void => outcome.reject(abortError());
    const cleanup = start(outcome);
    if (signal.aborted) abort();
    else signal.addEventListener('abort', abort);
  });
}
