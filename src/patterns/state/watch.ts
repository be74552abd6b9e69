import type { Message, MqttClient, MqttError } from '../../core.js';
import { stateCall, type StateOptions } from './options.js';
import { Watching } from './watching.js';

/** The broker's present state under one filter. Its functions are bound, as React's `useSyncExternalStore` needs. */
export interface View {
  /**
   * The latest message of each topic. It is the same map until something changes, and a map never changes once it is
   * handed out. It is empty at first, and keeps its last values while the view is not live.
   */
  readonly current: () => ReadonlyMap<string, Message>;
  /** Calls `listener` after `current()`, `isLive` or `error` has changed. Returns a function that stops that. */
  readonly subscribe: (listener: () => void) => () => void;
  /** Whether the client is connected, and the view has caught up. */
  readonly isLive: boolean;
  /** Why the view has ended, or why its last attempt to catch up failed. An outage is no error. */
  readonly error: MqttError | undefined;
  /** Resolves when the view is live. Rejects if it has ended. */
  readonly ready: () => Promise<void>;
}

/**
 * Follows the retained and live messages of `filter`, through any outage. An empty payload clears a topic. The view ends
 * when the signal aborts, the client closes, the filter is refused, or there are more topics than `maxTopics`.
 */
export function watch(client: MqttClient, filter: string, options?: StateOptions): View {
  const watching = new Watching(client, stateCall('watch', client, filter, options));
  return {
    current: () => watching.current(),
    subscribe: (listener) => watching.listeners.add(listener),
    get isLive() {
      return watching.isLive;
    },
    get error() {
      return watching.error;
    },
    ready: () => watching.ready(),
  };
}
