import { storeFailed } from './errors.js';
import type { KeyRange } from './keys.js';
import { LevelMedium } from './level-medium.js';
import { ENCODINGS } from './level.js';
import type { Batch, Medium, Opened, Row } from './medium.js';
import { utf8Encoder } from './record.js';

const PREFIX = 'holdfast-mqtt:';

/** After a reload, the page that is going away may hold the lock a moment longer. */
const LOCK_WAIT_MS = 2000;

/** What browser-level has, and its types leave out. */
interface Connection {
  readonly db: IDBDatabase;
}

/** A database in IndexedDB, held by one tab or worker at a time. */
export class IndexedDbMedium implements Medium {
  #level!: LevelMedium;
  #connection!: Connection;
  #unlock!: () => Promise<void>;

  constructor(
    readonly name: string,
    private readonly database: string,
  ) {}

  async open(): Promise<Opened> {
    this.#unlock = await this.#lock();
    try {
      const { BrowserLevel } = await import('browser-level');
      const level = new BrowserLevel<string, Uint8Array>(this.database, { ...ENCODINGS, prefix: PREFIX });
      this.#connection = level as unknown as Connection;
      this.#level = new LevelMedium(this.name, level);
      return await this.#level.open();
    } catch (error) {
      await this.#unlock();
      throw error;
    }
  }

  scan(range: KeyRange | undefined, maxRows: number, maxBytes: number): Promise<Row[]> {
    return this.#level.scan(range, maxRows, maxBytes);
  }

  /**
   * Not through browser-level's batch: that cannot ask for durability, without which browsers report a commit before it
   * is on disk, and it waits for each request before it makes the next.
   */
  write({ operations }: Batch): Promise<void> {
    return new Promise((resolve, reject) => {
      const transaction = this.#connection.db.transaction(this.database, 'readwrite', { durability: 'strict' });
      transaction.oncomplete = () => resolve();
      transaction.onabort = () => reject(transaction.error ?? new Error('the transaction was aborted'));
      const rows = transaction.objectStore(this.database);
      try {
        for (const { key, value } of operations) {
          // A view would be cloned with the whole buffer behind it.
          if (value) rows.put(value.slice(), utf8Encoder.encode(key));
          else rows.delete(utf8Encoder.encode(key));
        }
      } catch (error) {
        transaction.abort();
        throw error;
      }
    });
  }

  close(): Promise<void> {
    return this.#level.close().finally(this.#unlock);
  }

  /** Resolves with the function that gives the lock back. The browser takes it back when the page goes. */
  #lock(): Promise<() => Promise<void>> {
    const locks = (globalThis as { navigator?: { locks?: LockManager } }).navigator?.locks;
    if (!locks) {
      throw storeFailed(`${this.name} needs Web Locks to keep other tabs out: serve the page from https or localhost`);
    }
    const waiting = new AbortController();
    const timer = setTimeout(() => waiting.abort(), LOCK_WAIT_MS);
    return new Promise((resolve, reject) => {
      const held: Promise<unknown> = locks.request(PREFIX + this.database, { signal: waiting.signal }, () => {
        clearTimeout(timer);
        return new Promise<void>((release) => {
          resolve(async () => {
            release();
            await held;
          });
        });
      });
      held.catch((error: unknown) => {
        clearTimeout(timer);
        const problem = waiting.signal.aborted
          ? 'is in use by another tab, worker or client: close that one, or give each a store and client id of its own'
          : 'could not be locked: the browser denies this page its storage';
        reject(storeFailed(`${this.name} ${problem}`, error));
      });
    });
  }
}
