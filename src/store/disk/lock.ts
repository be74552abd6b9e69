import { readdir, rm } from 'node:fs/promises';
import { join } from 'node:path';
import type { MqttError } from '../../base/error.js';
import { hasCode, storeFailed } from '../errors.js';
import { LOCK } from './folder.js';
import { openLevelDb, type LevelDb } from './leveldb.js';
import { isOpenInThisProcess, readProgress } from './progress-file.js';

/** The folders that this thread holds. Every copy of the package shares the set. */
const held = ((globalThis as Record<symbol, Set<string> | undefined>)[Symbol.for('holdfast-mqtt.locks')] ??= new Set());

function inUse(store: string, holder: string, cause?: unknown): MqttError {
  return storeFailed(`${store} is in use by ${holder}: close that one, or give each client a folder of its own`, cause);
}

/**
 * Locks the folder with the real path `directory`, and resolves with the function that unlocks it.
 *
 * Node has no file lock that ends with its process, and LevelDB has. The lock is an empty database of its own, so that
 * it stays held while the real one is reopened or rebuilt. A second attempt from the same process must be stopped
 * before it reaches LevelDB, where closing the lock file would give up the first one's lock too.
 */
export async function lockFolder(directory: string, store: string): Promise<() => Promise<void>> {
  if (held.has(directory)) throw inUse(store, 'another client of this process');
  held.add(directory);
  try {
    const db = await takeLock(directory, store);
    return () => db.close().finally(() => held.delete(directory));
  } catch (error) {
    held.delete(directory);
    throw error;
  }
}

async function takeLock(directory: string, store: string): Promise<LevelDb> {
  const note = await readProgress(directory);
  if (await isOpenInThisProcess(directory, note)) throw inUse(store, 'another thread of this process');
  try {
    return await openEmptyDatabase(join(directory, LOCK));
  } catch (error) {
    if (!hasCode(error, 'LEVEL_LOCKED')) throw error;
    throw inUse(store, note?.pid ? `another process (pid ${note.pid})` : 'another process', error);
  }
}

/** It holds nothing, so whatever is wrong with it is cured by starting it afresh. */
async function openEmptyDatabase(path: string): Promise<LevelDb> {
  try {
    return await openLevelDb(path);
  } catch (error) {
    if (hasCode(error, 'LEVEL_LOCKED') || !hasCode(error, 'LEVEL_DATABASE_NOT_OPEN')) throw error;
    for (const name of await readdir(path)) {
      if (!/^LO(CK|G)/.test(name)) await rm(join(path, name), { force: true });
    }
    return openLevelDb(path);
  }
}
