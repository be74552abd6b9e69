import { Disconnected, causeOf, diskFull, lacksRoom, storeFailed } from './errors.js';
import type { KeyRange } from './keys.js';
import { LevelMedium } from './level-medium.js';
import { ENCODINGS } from './level.js';
import type { Row } from './medium.js';

export const PREFIX = 'holdfast-mqtt:';

/** Every key but those of the reserve, which are numbers. */
const RECORD_KEYS: KeyRange = { gte: '\0', lte: '\u{10ffff}' };

/** One connection to a store's database. Once it has failed for any reason but room, all its calls throw `Disconnected`. */
export class IndexedDbConnection {
  /** Why it is of no more use. */
  #ending: string | undefined;

  private constructor(
    private readonly name: string,
    private readonly database: string,
    private readonly level: LevelMedium,
    private readonly db: IDBDatabase,
  ) {}

  /** `onTaken` is told why, if the browser or a script takes the database away. */
  static async open(name: string, database: string, onTaken: (why: string) => void): Promise<IndexedDbConnection> {
    const { BrowserLevel } = await import('browser-level');
    const browserLevel = new BrowserLevel<string, Uint8Array>(database, { ...ENCODINGS, prefix: PREFIX });
    const level = new LevelMedium(name, browserLevel);
    await level.open().catch((error: unknown) => {
      if ((error as { cause?: Error }).cause?.name !== 'VersionError') throw error;
      throw storeFailed(`${name} was upgraded by another script: delete its database, or use another name`, error);
    });
    // The types of browser-level leave this out.
    const { db } = browserLevel as unknown as { db: IDBDatabase };
    const connection = new IndexedDbConnection(name, database, level, db);
    const taken = (why: string): void => {
      db.onclose = db.onversionchange = null;
      connection.#end(why);
      onTaken(why);
    };
    db.onclose = () => taken("the browser has closed it, as it does to clear or evict a site's data");
    // Left open, the connection would only put the deletion off, and it would then take later messages along.
    db.onversionchange = ({ newVersion }) => taken(`a script is ${newVersion === null ? 'deleting' : 'upgrading'} it`);
    return connection;
  }

  scan(range: KeyRange | undefined, maxRows: number, maxBytes: number): Promise<Row[]> {
    return this.#use(() => this.level.scan(range ?? RECORD_KEYS, maxRows, maxBytes));
  }

  /**
   * Makes the requests of `fill` in one transaction. Not through browser-level's batch: that cannot ask for durability,
   * without which browsers report a commit before it is on disk, and it waits for each request before it makes the next.
   */
  transact<T>(fill: (rows: IDBObjectStore) => T, mode: IDBTransactionMode = 'readwrite'): Promise<T> {
    return this.#use(
      () =>
        new Promise<T>((resolve, reject) => {
          const transaction = this.db.transaction(this.database, mode, { durability: 'strict' });
          transaction.onabort = () => reject(transaction.error ?? new Error('the transaction was aborted'));
          try {
            const result = fill(transaction.objectStore(this.database));
            transaction.oncomplete = () => resolve(result);
          } catch (error) {
            transaction.abort();
            throw error;
          }
        }),
    );
  }

  close(): Promise<void> {
    return this.level.close();
  }

  async #use<T>(action: () => Promise<T>): Promise<T> {
    try {
      const result = await action();
      // A transaction that was under way may finish, but what it wrote goes with the database.
      if (this.#ending === undefined) return result;
    } catch (error) {
      if (lacksRoom(error)) {
        throw diskFull(`${this.name} is full: the browser's storage quota for this site is used up`, error);
      }
      this.#end(causeOf(error));
    }
    throw new Disconnected(this.#ending);
  }

  #end(why: string): void {
    this.#ending ??= why;
    this.db.close();
  }
}
