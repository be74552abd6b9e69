import type { Changes, Snapshot, Storage, StoredMessage } from '../session/storage.js';
import { failure, storeFailed } from './errors.js';
import type { Medium } from './medium.js';
import { OpenStore } from './open-store.js';

/** The client's side of a store: one user and one call at a time, and no error but `'store-failed'`. */
export class LevelStorage implements Storage {
  #store: OpenStore | undefined;
  #lastCall: Promise<unknown> = Promise.resolve();

  /** `createMedium` is called for each opening, so that nothing of the last one is left to reset. */
  constructor(
    private readonly name: string,
    private readonly createMedium: () => Medium,
  ) {}

  open(clientId: string, onDamage: (problem: string) => void): Promise<Snapshot> {
    return this.#inTurn('opened', async () => {
      if (this.#store) throw storeFailed(`${this.name} is in use by another client: close that one first`);
      this.#store = await OpenStore.open(this.createMedium(), clientId, onDamage);
      return this.#store.snapshot();
    });
  }

  read(afterSeq: number, maxMessages: number, maxBytes: number): Promise<StoredMessage[]> {
    return this.#inTurn('read', () => this.#opened().read(afterSeq, maxMessages, maxBytes));
  }

  commit(changes: Changes): Promise<void> {
    return this.#inTurn('written', () => this.#opened().commit(changes));
  }

  close(): Promise<void> {
    return this.#inTurn('closed', async () => {
      const store = this.#store;
      this.#store = undefined;
      await store?.close();
    });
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
