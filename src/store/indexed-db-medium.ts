import { storeFailed } from './errors.js';
import type { KeyRange } from './keys.js';
import { LevelMedium } from './level-medium.js';
import { ENCODINGS, type LevelDatabase } from './level.js';
import type { Batch, Medium, Opened, Row } from './medium.js';

const PREFIX = 'holdfast-mqtt:';

/** After a reload, the page that is going away may hold the lock a moment longer. */
const LOCK_WAIT_MS = 2000;

/** A database in IndexedDB, held by one tab or worker at a time. */
export class IndexedDbMedium implements Medium {
  #level!: LevelMedium;
  #unlock!: () => Promise<void>;

  constructor(
    readonly name: string,
    private readonly database: string,
  ) {}

  async open(): Promise<Opened> {
    this.#unlock = await this.#lock();
    try {
      this.#level = new LevelMedium(this.name, await this.#durableDatabase());
      return await this.#level.open();
    } catch (error) {
      await this.#unlock();
      throw error;
    }
  }

  scan(range: KeyRange | undefined, maxRows: number, maxBytes: number): Promise<Row[]> {
    return this.#level.scan(range, maxRows, maxBytes);
  }

  write(batch: Batch): Promise<void> {
    return this.#level.write(batch);
  }

  close(): Promise<void> {
    return this.#level.close().finally(this.#unlock);
  }

  /** browser-level has no option for durability, and without it browsers report a commit before it is on disk. */
  async #durableDatabase(): Promise<LevelDatabase> {
    const { BrowserLevel } = await import('browser-level');
    const level = new BrowserLevel<string, Uint8Array>(this.database, { ...ENCODINGS, prefix: PREFIX });
    level.on('open', () => {
      const { db } = level as unknown as { db: IDBDatabase };
      const begin = db.transaction.bind(db);
      db.transaction = (stores, mode) => begin(stores, mode, { durability: 'strict' });
    });
    return level;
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
