/**
 * Stores that keep a client's queue across restarts.
 *
 * @module holdfast-mqtt/store
 */
import { resolve } from 'node:path';
import { fileURLToPath } from 'node:url';
import { invalidArgument } from '../base/error.js';
import type { Store } from '../session/store.js';
import { storeOf } from './queue/store.js';
import { DiskMedium } from './disk/disk-medium.js';
import { storeName } from './disk/folder.js';
import { inspect } from './disk/inspect.js';
import type { StoreInspection } from './inspection.js';
import { LevelStorage } from './level-storage.js';

export type { Store } from '../session/store.js';
export { indexedDbStore } from './indexed-db-store.js';
export type { InspectedFlight, InspectedMessage, StoreInspection } from './inspection.js';
export { levelStore } from './level-store.js';
export type { LevelDatabase } from './level.js';

/**
 * Keeps a client's queue in a folder, where it survives a crash and a power failure. The folder is created if need be,
 * must hold nothing else, and serves one client id and one process at a time. Node only.
 *
 * @example
 * ```ts
 * const client = new MqttClient({ brokers: 'mqtt://localhost', clientId: 'gateway-1', store: diskStore('queue') });
 * await client.enqueue('readings', '21.5'); // on disk by now, connected or not
 * ```
 */
export function diskStore(directory: string | URL): Store {
  const path = pathOf(directory, 'diskStore');
  return storeOf(new LevelStorage(storeName(path), () => new DiskMedium(path)));
}

/**
 * Shows what the disk store in `directory` holds, even while a client is using it. It works on a temporary copy, and
 * changes nothing in the folder. It rejects with `'store-failed'` if there is no store. Node only.
 */
export async function inspectStore(directory: string | URL): Promise<StoreInspection> {
  return inspect(pathOf(directory, 'inspectStore'));
}

/** Absolute, so that a later change of the working directory does not move the store. */
function pathOf(directory: unknown, caller: string): string {
  if (typeof directory === 'string' && directory.trim() !== '' && !directory.includes('\0')) return resolve(directory);
  const url = directory as Partial<URL> | null | undefined;
  if (url?.protocol === 'file:' && url.href !== undefined) return resolve(fileURLToPath(url.href));
  throw invalidArgument(`${caller} needs the path or file: URL of a folder, such as ${caller}('./mqtt-queue')`);
}
