import { storeFailed } from './errors.js';
import type { KeyRange } from './keys.js';
import { scanLevel, writeLevel, type LevelDatabase } from './level.js';
import type { Batch, Medium, Opened, Row } from './medium.js';
import { rootOf } from './root-database.js';

/** Not every database can bound a read by its bytes, so reads start small and follow the size of what they find. */
const FIRST_READ_ROWS = 16;

const inUse = new WeakSet<LevelDatabase>();

/** Any abstract-level database. */
export class LevelMedium implements Medium {
  #readRows = FIRST_READ_ROWS;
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
    if (this.db.status !== 'open') await rootOf(this.db).resume(this.db);
    const rows = await scanLevel(this.db, range, Math.min(maxRows, this.#readRows), maxBytes);
    const bytes = rows.reduce((sum, [, value]) => sum + value.length, 1);
    this.#readRows = Math.max(FIRST_READ_ROWS, Math.min(4 * rows.length, Math.ceil((rows.length * maxBytes) / bytes)));
    return rows;
  }

  write({ operations }: Batch): Promise<void> {
    return rootOf(this.db).write(this.db, this.name, () => writeLevel(this.db, operations));
  }

  async close(unused = false): Promise<void> {
    try {
      if (!(unused && this.#wasOpen)) await this.db.close();
    } finally {
      inUse.delete(this.db);
    }
  }
}
