import { invalidArgument } from '../base/error.js';
import type { Store } from '../session/store.js';
import { storeOf } from './queue/store.js';
import { IndexedDbMedium } from './indexed-db-medium.js';
import { LevelStorage } from './level-storage.js';

/**
 * Keeps a client's queue in the browser's IndexedDB, where it survives a reload. It serves one client id, and one tab
 * or worker at a time. The page must come from https or localhost. Browsers only.
 */
export function indexedDbStore(name: string): Store {
  if (typeof name !== 'string' || name === '') {
    throw invalidArgument("indexedDbStore needs a name for its database, such as indexedDbStore('outbox')");
  }
  if (typeof indexedDB === 'undefined') {
    throw invalidArgument('indexedDbStore needs the IndexedDB of a browser; in Node, use diskStore(directory)');
  }
  const label = `the IndexedDB store ${JSON.stringify(name)}`;
  return storeOf(new LevelStorage(label, () => new IndexedDbMedium(label, name)));
}
