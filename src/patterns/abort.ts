import { MqttError, type Delivery } from '../core.js';

/** The reason for an abort that the program never sees. With none, the host makes an error, which costs as much as a request. */
export const NO_LONGER_NEEDED = 'no longer needed';

const watched = new WeakMap<AbortSignal, { readonly callbacks: Set<() => void>; readonly listener: () => void }>();

/** Returns a function that stops watching. Calls that share a signal share a listener, since Node warns of more than ten. */
export function whenAborted(signal: AbortSignal, callback: () => void): () => void {
  const known = watched.get(signal);
  const callbacks = known?.callbacks ?? new Set();
  const listener = known?.listener ?? ((): void => callbacks.forEach((each) => each()));
  if (!known) {
    watched.set(signal, { callbacks, listener });
    signal.addEventListener('abort', listener);
  }
  callbacks.add(callback);
  return () => {
    if (!callbacks.delete(callback) || callbacks.size > 0) return;
    watched.delete(signal);
    signal.removeEventListener('abort', listener);
  };
}

export function abortedBy(signal: AbortSignal, call: string, delivery?: Delivery): MqttError {
  return new MqttError('aborted', `${call} aborted`, { cause: signal.reason, delivery });
}
