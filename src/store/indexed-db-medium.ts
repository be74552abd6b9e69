import { isDiskFull } from './queue/storage.js';
import { ignore } from '../base/abort.js';
import { storeFailed } from './errors.js';
import { IndexedDbConnection, PREFIX } from './indexed-db-connection.js';
import { IndexedDbReserve } from './indexed-db-reserve.js';
import { MESSAGE_KEYS, type KeyRange } from './keys.js';
import type { Batch, Growth, Medium, Opened, Operation, Row } from './medium.js';
import { utf8Encoder } from './record.js';

/** After a reload, the page that is going away may hold the lock a moment longer. */
const LOCK_WAIT_MS = 2000;
/** An opening waits behind a deletion, and that waits for every other connection to close. */
const OPEN_WAIT_MS = 5000;
const SLOW_TO_OPEN = 'does not open: another tab may be holding up its deletion or upgrade';

function isNewMessage({ key, value }: Operation): boolean {
  return value !== undefined && key <= MESSAGE_KEYS.lte;
}

/** A database in IndexedDB, held by one tab or worker at a time. */
export class IndexedDbMedium implements Medium {
  onTaken: ((why: string) => void) | undefined;
  #connection!: IndexedDbConnection;
  #reserve!: IndexedDbReserve;
  /** An opening cannot be called off, so one that is overdue serves the next attempt. */
  #reopening: Promise<void> | undefined;
  #unlock!: () => Promise<void>;

  constructor(
    readonly name: string,
    private readonly database: string,
  ) {}

  async open(_clientId: string, onDamage: (problem: string) => void): Promise<Opened> {
    this.#unlock = await this.#lock();
    const timer = setTimeout(() => onDamage(`${this.name} ${SLOW_TO_OPEN}. The client waits for it`), OPEN_WAIT_MS);
    try {
      await this.#connect();
      return {};
    } catch (error) {
      await this.#unlock();
      throw error;
    } finally {
      clearTimeout(timer);
    }
  }

  reopen(): Promise<void> {
    const reopening = (this.#reopening ??= this.#connection
      .close()
      .then(() => this.#connect())
      .finally(() => (this.#reopening = undefined)));
    return new Promise((resolve, reject) => {
      const timer = setTimeout(() => reject(storeFailed(`${this.name} ${SLOW_TO_OPEN}`)), OPEN_WAIT_MS);
      void reopening.then(resolve, reject).finally(() => clearTimeout(timer));
    });
  }

  scan(range: KeyRange | undefined, maxRows: number, maxBytes: number): Promise<Row[]> {
    return this.#connection.scan(range, maxRows, maxBytes);
  }

  admit(growth: Growth): Promise<void> {
    return this.#reserve.admit(growth);
  }

  async write(batch: Batch): Promise<void> {
    const { operations } = batch;
    await this.#reserve.trim(batch);
    try {
      await this.#apply(operations);
    } catch (error) {
      const hasMadeRoom = isDiskFull(error) && (await this.#reserve.release());
      if (!hasMadeRoom || operations.some(isNewMessage)) throw error;
      await this.#apply(operations);
    }
  }

  /** Chromium holds a transaction to the quota only if it puts something. */
  erase(keys: readonly string[]): Promise<void> {
    return this.#apply(keys.map((key) => ({ key })));
  }

  close(): Promise<void> {
    this.onTaken = undefined;
    this.#reopening?.then(() => this.#connection.close()).catch(ignore);
    return this.#connection.close().finally(this.#unlock);
  }

  async #connect(): Promise<void> {
    this.#connection = await IndexedDbConnection.open(this.name, this.database, (why) => this.onTaken?.(why));
    this.#reserve = new IndexedDbReserve(this.#connection);
  }

  #apply(operations: readonly Operation[]): Promise<void> {
    return this.#connection.transact((rows) => {
      for (const { key, value } of operations) {
        // A view would be cloned with the whole buffer behind it.
        if (value) rows.put(value.slice(), utf8Encoder.encode(key));
        else rows.delete(utf8Encoder.encode(key));
      }
    });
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
