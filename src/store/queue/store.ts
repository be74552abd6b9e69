import { STORE_MAKER, type Store, type StoreMaker } from '../../session/store.js';
import type { Storage } from './storage.js';
import { StoredSession } from './stored-session.js';

const STORAGE = Symbol.for('holdfast-mqtt.storage');

export function storeOf(storage: Storage): Store {
  const store: Store = { kind: 'holdfast-mqtt store' };
  const make: StoreMaker = (context, host) => new StoredSession(context, storage, host);
  return Object.defineProperties(store, { [STORE_MAKER]: { value: make }, [STORAGE]: { value: storage } });
}

/** The storage inside a store. */
export function storageOf(store: Store): Storage {
  return (store as Store & { [STORAGE]: Storage })[STORAGE];
}
