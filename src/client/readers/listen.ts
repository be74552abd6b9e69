import { ignore, onAbort } from '../../base/abort.js';
import { listenCall } from '../checks/handling.js';
import type { Message } from '../message.js';
import type { Subscribing } from '../subscribing.js';
import { StreamSubscription } from '../subscription.js';
import type { ReaderHost } from './host.js';
import { reportFailure } from './run.js';

/** The subscription of a `listen()` that has rejected. Unsubscribing would discard the message that failed. */
interface Leftover {
  /** Its filters and options. */
  readonly name: string;
  readonly subscription: StreamSubscription;
  readonly stopWatching: (() => void) | undefined;
}

/** `listen()`: subscribes, handles each message, and unsubscribes when the signal aborts. */
export class Listening {
  readonly #leftovers = new Set<Leftover>();

  constructor(
    private readonly host: ReaderHost,
    private readonly subscribing: Subscribing,
  ) {}

  async listen(filters: unknown, handler: (message: Message) => unknown, options: unknown): Promise<void> {
    const { inbox } = this.host;
    const { subscribing: given, handling, signal, name } = listenCall(filters, handler, options);
    if (signal?.aborted) return;
    let subscription: StreamSubscription;
    try {
      const leftover = this.#takeOver(name);
      if (!leftover) subscription = await this.subscribing.subscribe(filters, given);
      else if (StreamSubscription.isWhole(leftover)) subscription = leftover;
      else subscription = await this.subscribing.replace(leftover, filters, given);
    } catch (error) {
      if (inbox.isClosed) return;
      if (!signal?.aborted) throw error;
      // An aborted `subscribe()` has its messages kept for another try, and they would hold up every acknowledgement.
      this.subscribing.giveUp(filters);
      return;
    }
    // A refusal is logged, and nobody is left to act on it.
    const unsubscribe = (): Promise<void> => subscription.unsubscribe().catch(ignore);
    try {
      await subscription.forEach(handler, { onFailure: this.#drop.bind(this), ...handling });
    } catch (error) {
      if (inbox.isClosed) return;
      const stopWatching = signal && onAbort(signal, () => void unsubscribe());
      this.#leftovers.add({ name, subscription, stopWatching });
      inbox.clientStream.onEnd.add(this.#forgetLeftovers);
      throw error;
    } finally {
      if (signal?.aborted) await unsubscribe();
    }
  }

  /** Beside a new subscription, a leftover would get a copy of each message, and hold up every acknowledgement. */
  #takeOver(name: string): StreamSubscription | undefined {
    for (const leftover of this.#leftovers) {
      const { ending, waiting } = StreamSubscription.streamOf(leftover.subscription);
      const isSpent = ending !== undefined && waiting.size === 0;
      if (!isSpent && leftover.name !== name) continue;
      this.#leftovers.delete(leftover);
      leftover.stopWatching?.();
      if (!isSpent) return leftover.subscription;
    }
    return undefined;
  }

  readonly #forgetLeftovers = (): void => {
    for (const { stopWatching } of this.#leftovers) stopWatching?.();
    this.#leftovers.clear();
  };

  #drop(error: unknown, message: Message): void {
    const { host } = this;
    // `close()` may be why it failed, and the next process can have the message.
    if (host.inbox.isClosed) throw error;
    reportFailure(host, message, error);
  }
}
