import { storeFailed } from './errors.js';
import type { KeyRange } from './keys.js';
import { scanLevel, writeLevel, type LevelDatabase } from './level.js';
import type { Batch, Medium, Opened, Row } from './medium.js';

/** Not every database can bound a read by its bytes, so reads start small and follow the size of what they find. */
const FIRST_READ_ROWS = 16;

const inUse = new WeakSet<LevelDatabase>();

/** Any abstract-level database. */
export class LevelMedium implements Medium {
  #readRows = FIRST_READ_ROWS;
  #writeFailed = false;
  #wasOpen = false;

  constructor(
    readonly name: string,
    private readonly db: LevelDatabase,
  ) {}

  async open(): Promise<Opened> {
    if (inUse.has(this.db)) throw storeFailed(`${this.name} is in use by another client: close that one first`);
    inUse.add(this.db);
    this.#wasOpen = this.db.status === 'open' || this.db.status === 'opening';
    try {
      await this.db.open();
    } catch (error) {
      inUse.delete(this.db);
      throw error;
    }
    return {};
  }

  async scan(range: KeyRange | undefined, maxRows: number, maxBytes: number): Promise<Row[]> {
    if (this.#writeFailed && this.db.status !== 'open') await this.db.open();
    const rows = await scanLevel(this.db, range, Math.min(maxRows, this.#readRows), maxBytes);
    const bytes = rows.reduce((sum, [, value]) => sum + value.length, 1);
    this.#readRows = Math.max(FIRST_READ_ROWS, Math.min(4 * rows.length, Math.ceil((rows.length * maxBytes) / bytes)));
    return rows;
  }

  async write({ operations }: Batch): Promise<void> {
    // After a failed write LevelDB either refuses all others, or appends them to a torn log from which they are lost.
    if (this.#writeFailed) {
      await this.db.close();
      await this.db.open();
    }
    this.#writeFailed = true;
    await writeLevel(this.db, operations);
    this.#writeFailed = false;
  }

  async close(unused = false): Promise<void> {
    try {
      if (!(unused && this.#wasOpen)) await this.db.close();
    } finally {
      inUse.delete(this.db);
    }
  }
}
