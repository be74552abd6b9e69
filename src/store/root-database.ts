import { causeOf, hasCode, storeFailed } from './errors.js';
import type { LevelDatabase } from './level.js';

/** What abstract-level has besides. A database without it counts as a root. */
interface Level extends LevelDatabase {
  readonly parent?: Level | null;
  readonly type?: string;
  once?(event: 'open', listener: () => void): unknown;
}

const roots = new WeakMap<LevelDatabase, RootDatabase>();

/** What all stores on `db`, on its root and on the root's other sublevels share. */
export function rootOf(db: Level): RootDatabase {
  if (db.parent) return rootOf(db.parent);
  const root = roots.get(db) ?? new RootDatabase(db);
  roots.set(db, root);
  return root;
}

/**
 * After a failed write LevelDB either refuses all others, or appends them to a torn log from which they are lost. Only
 * reopening the root ends that. A store does so if the root is its own. Under a sublevel the root is the program's, whose
 * iterators and other sublevels would close with it: there every write is refused until the program has reopened it.
 */
export class RootDatabase {
  #failed: { cause: unknown } | undefined;
  #lastWrite: Promise<unknown> = Promise.resolve();

  constructor(private readonly db: Level) {}

  /** Opens `level` if it was closed by a reopening of the root. The root of a sublevel is never opened. */
  async resume(level: Level): Promise<void> {
    if (level.status === 'open') return;
    if (level.parent) {
      if (level.parent !== this.db) await this.resume(level.parent);
      await level.open();
    } else if (this.#failed) {
      await level.open();
    }
  }

  /** Runs `write`, which writes to `level`, unless what it writes could be lost. `name` is that of its store. */
  write(level: Level, name: string, write: () => Promise<void>): Promise<void> {
    if (level === this.db) return this.#writeToRoot(write);
    // One at a time, or a write could follow a failed one before that is known.
    const written = this.#lastWrite.then(() => this.#writeToSublevel(level, name, write));
    this.#lastWrite = written.catch(() => undefined);
    return written;
  }

  async #writeToRoot(write: () => Promise<void>): Promise<void> {
    if (this.#failed) {
      await this.db.close();
      await this.db.open();
      this.#failed = undefined;
    }
    try {
      await write();
    } catch (error) {
      this.#noteFailure(error);
      throw error;
    }
  }

  async #writeToSublevel(level: Level, name: string, write: () => Promise<void>): Promise<void> {
    if (this.#failed) {
      const { cause } = this.#failed;
      throw storeFailed(
        `${name} could not be written: an earlier write failed (${causeOf(cause)}), and the database could lose ` +
          'what follows it. Close the root database and open it again, or restart the program',
        cause,
      );
    }
    await this.resume(level);
    try {
      await write();
    } catch (error) {
      // IndexedDB undoes a failed write, and a closed database has not begun it.
      if (this.db.type !== 'browser-level' && !hasCode(error, 'LEVEL_DATABASE_NOT_OPEN')) this.#noteFailure(error);
      throw error;
    }
  }

  #noteFailure(cause: unknown): void {
    this.#failed = { cause };
    this.db.once?.('open', () => (this.#failed = undefined));
  }
}
