interface Watchers {
  readonly callbacks: Set<() => void>;
  readonly listener: () => void;
}

const watched = new WeakMap<AbortSignal, Watchers>();

/**
 * Calls back when `signal` aborts, and returns a function that stops watching. However many calls share a signal, it
 * gets one listener, and loses that with the last of them.
 */
export function onAbort(signal: AbortSignal, callback: () => void): () => void {
  const { callbacks, listener } = watched.get(signal) ?? watch(signal);
  callbacks.add(callback);
  return () => {
    if (!callbacks.delete(callback) || callbacks.size > 0) return;
    watched.delete(signal);
    signal.removeEventListener('abort', listener);
  };
}

function watch(signal: AbortSignal): Watchers {
  const callbacks = new Set<() => void>();
  const watchers = { callbacks, listener: () => callAll(callbacks) };
  signal.addEventListener('abort', watchers.listener, { once: true });
  watched.set(signal, watchers);
  return watchers;
}

export interface Settler<T, E = Error> {
  readonly resolve: (value: T) => void;
  readonly reject: (error: E) => void;
}

/**
 * A promise that a signal can cut short. `start` begins the work, and may return a function that undoes it, which is
 * called only on abort.
 */
export function abortable<T>(
  signal: AbortSignal | undefined,
  abortError: (reason: unknown) => Error,
  start: (settler: Settler<T>) => (() => void) | undefined,
): Promise<T> {
  return new Promise<T>((resolve, reject) => {
    if (!signal) return void start({ resolve, reject });
    if (signal.aborted) throw abortError(signal.reason);
    let undo: (() => void) | undefined;
    const stop = onAbort(signal, () => {
      stop();
      reject(abortError(signal.reason));
      undo?.();
    });
    const stopping =
      <V>(settle: (value: V) => void) =>
      (value: V): void => {
        stop();
        settle(value);
      };
    try {
      undo = start({ resolve: stopping(resolve), reject: stopping(reject) });
    } catch (error) {
      stop();
      throw error;
    }
  });
}

/** Waits for `promise`, unless the signal aborts first. The work behind the promise goes on. */
export function unlessAborted<T>(
  promise: Promise<T>,
  signal: AbortSignal | undefined,
  abortError: (reason: unknown) => Error,
): Promise<T> {
  promise.catch(ignore);
  return abortable<T>(signal, abortError, ({ resolve, reject }) => void promise.then(resolve, reject));
}

export function ignore(): void {}

export function callAll(callbacks: Iterable<() => void> = []): void {
  for (const callback of callbacks) callback();
}
