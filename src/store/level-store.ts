import { invalidArgument } from '../base/error.js';
import type { Store } from '../session/store.js';
import { storeOf } from './queue/store.js';
import { LevelMedium } from './level-medium.js';
import { LevelStorage } from './level-storage.js';
import type { LevelDatabase } from './level.js';

/**
 * Keeps a client's queue in any abstract-level database, or in a sublevel of one. It must be empty or hold this
 * client's store. The client opens and closes it. It is as durable as the database's `batch` with `sync: true`.
 *
 * @example
 * ```ts
 * const store = levelStore(db.sublevel('mqtt'));
 * ```
 */
export function levelStore(db: LevelDatabase): Store {
  const fields = db as unknown as Record<string, unknown> | null | undefined;
  if (!['open', 'close', 'batch', 'iterator'].every((method) => typeof fields?.[method] === 'function')) {
    throw invalidArgument(
      'levelStore needs an abstract-level database, such as new MemoryLevel(); for a folder, use diskStore(directory)',
    );
  }
  const name = 'the level store';
  return storeOf(new LevelStorage(name, () => new LevelMedium(name, db)));
}
