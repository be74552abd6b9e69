import {
  isDiskFull,
  type Changes,
  type Selection,
  type Snapshot,
  type Storage,
  type StoredMessage,
} from './queue/storage.js';
import { failure, storeFailed } from './errors.js';
import type { Medium } from './medium.js';
import { OpenStore } from './open-store.js';

const ROOM_RETRY_MS = 1000;

/** Resolves after `ms`, or as soon as `signal` aborts. */
function pause(ms: number, signal: AbortSignal): Promise<void> {
  return new Promise((resolve) => {
    const end = (): void => {
      clearTimeout(timer);
      signal.removeEventListener('abort', end);
      resolve();
    };
    const timer = setTimeout(end, signal.aborted ? 0 : ms);
    signal.addEventListener('abort', end);
  });
}

/** The client's side of a store: one user and one call at a time, and no error but `'store-failed'`. */
export class LevelStorage implements Storage {
  #store: OpenStore | undefined;
  #lastCall: Promise<unknown> = Promise.resolve();
  /** Aborted by the next `close`. */
  #closing = new AbortController();

  /** `createMedium` is called for each opening, so that nothing of the last one is left to reset. */
  constructor(
    private readonly name: string,
    private readonly createMedium: () => Medium,
    private readonly waitsForRoom = true,
  ) {}

  open(clientId: string, onDamage: (problem: string) => void): Promise<Snapshot> {
    const { signal } = this.#closing;
    return this.#inTurn('opened', async () => {
      if (this.#store) throw storeFailed(`${this.name} is in use by another client: close that one first`);
      this.#store = await this.#openWhenThereIsRoom(clientId, onDamage, signal);
      return this.#store.snapshot();
    });
  }

  read(
    afterSeq: number,
    maxMessages: number,
    maxBytes: number,
    selection: Selection = 'ordinary',
  ): Promise<StoredMessage[]> {
    return this.#inTurn('read', () => this.#opened().read(afterSeq, maxMessages, maxBytes, selection));
  }

  commit(changes: Changes): Promise<void> {
    return this.#inTurn('written', () => this.#opened().commit(changes));
  }

  close(): Promise<void> {
    this.#closing.abort();
    this.#closing = new AbortController();
    return this.#inTurn('closed', async () => {
      const store = this.#store;
      this.#store = undefined;
      await store?.close();
    });
  }

  async #openWhenThereIsRoom(
    clientId: string,
    onDamage: (problem: string) => void,
    closed: AbortSignal,
  ): Promise<OpenStore> {
    for (let attempt = 1; ; attempt++) {
      try {
        return await OpenStore.open(this.createMedium(), clientId, onDamage);
      } catch (thrown) {
        const error = failure(this.name, 'opened', thrown);
        if (!isDiskFull(error) || !this.waitsForRoom) throw error;
        if (attempt === 1) onDamage(`${error.message}. It waits for room on its disk, and has lost nothing`);
        await pause(ROOM_RETRY_MS, closed);
        if (closed.aborted) throw error;
      }
    }
  }

  #opened(): OpenStore {
    if (!this.#store) throw storeFailed(`${this.name} is not open`);
    return this.#store;
  }

  /** A new client may open the store while the last one is still closing it. */
  #inTurn<T>(done: string, call: () => Promise<T>): Promise<T> {
    const result = this.#lastCall.then(call).catch((error: unknown) => {
      throw failure(this.name, done, error);
    });
    this.#lastCall = result.then(
      () => undefined,
      () => undefined,
    );
    return result;
  }
}
