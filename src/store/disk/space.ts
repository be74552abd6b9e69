import { rm, stat, statfs } from 'node:fs/promises';
import { join } from 'node:path';
import { storeFailed } from '../errors.js';
import { messageKey } from '../keys.js';
import type { Batch } from '../medium.js';
import { writeSynced } from './files.js';
import { PROBE, dataFiles } from './folder.js';
import type { LevelDb } from './leveldb.js';

const MIB = 1024 * 1024;

/** The room that new messages leave free: this much, and as much again as the queue takes, up to the maximum. */
const MIN_RESERVE_BYTES = 8 * MIB;
const MAX_RESERVE_BYTES = 64 * MIB;

/** Other programs write to the disk too, so its free space is looked up again after this much. */
const RECHECK_BYTES = MIB;

/** Deleted messages are cleared away once they take this much, and a quarter as much as the queue. */
const MIN_GARBAGE_BYTES = 4 * MIB;
/** In place of that when the disk is full, and when an empty queue is closed. */
const LITTLE_GARBAGE_BYTES = MIB / 16;

/** Keeps a store from filling its disk, and gives space back as the queue drains. */
export class Space {
  #allowance = 0;
  #isFull = false;
  #garbageBytes = 0;
  #storedBytes = 0;
  #lastFreed = 0;
  #compaction: Promise<void> | undefined;

  constructor(
    private readonly directory: string,
    private readonly store: string,
  ) {}

  /** Deleting a message is a write too, so a queue that had taken the last byte could never drain. */
  async admit({ addedBytes, storedBytes }: Batch): Promise<void> {
    if (addedBytes > this.#allowance) {
      const disk = await statfs(this.directory).catch(() => undefined);
      const free = disk?.blocks ? disk.bavail * disk.bsize : Infinity;
      const reserve = Math.min(MAX_RESERVE_BYTES, MIN_RESERVE_BYTES + storedBytes);
      this.#isFull = free - reserve < addedBytes;
      if (this.#isFull) {
        throw storeFailed(
          `${this.store} takes no more messages: its disk is full, with ${(free / MIB).toFixed(1)} MiB left, ` +
            `and it needs ${(reserve / MIB).toFixed(1)} MiB to deliver what it holds`,
        );
      }
      this.#allowance = Math.min(free - reserve, addedBytes + RECHECK_BYTES);
    }
    this.#allowance -= addedBytes;
  }

  /** Throws unless the disk takes what reopening the database writes: a table as large as its logs. */
  async probe(): Promise<void> {
    this.#allowance = 0;
    let bytes = 64 * 1024;
    for (const path of await dataFiles(this.directory)) if (path.endsWith('.log')) bytes += (await stat(path)).size;
    const probe = join(this.directory, PROBE);
    try {
      await writeSynced(probe, new Uint8Array(bytes));
    } finally {
      await rm(probe, { force: true });
    }
  }

  /** LevelDB clears deleted keys away only as new writes push it to, and a queue that drains writes little. */
  written(db: LevelDb, { freedBytes, storedBytes, lastFreed }: Batch): void {
    this.#garbageBytes += freedBytes;
    this.#storedBytes = storedBytes;
    this.#lastFreed = Math.max(this.#lastFreed, lastFreed);
    this.#compactIfDue(db, this.#isFull ? LITTLE_GARBAGE_BYTES : MIN_GARBAGE_BYTES);
  }

  async settled(): Promise<void> {
    while (this.#compaction) await this.#compaction;
  }

  async beforeClosing(db: LevelDb): Promise<void> {
    await this.settled();
    if (this.#storedBytes === 0) this.#compactIfDue(db, LITTLE_GARBAGE_BYTES);
    await this.settled();
  }

  #compactIfDue(db: LevelDb, minBytes: number): void {
    if (this.#compaction || this.#garbageBytes < Math.max(minBytes, this.#storedBytes / 4)) return;
    const last = messageKey(this.#lastFreed);
    this.#garbageBytes = this.#lastFreed = 0;
    // If it fails, so does the next write, which reports it.
    this.#compaction = db
      .compactRange(messageKey(0), last)
      .catch(() => undefined)
      .then(() => {
        this.#compaction = undefined;
        this.#compactIfDue(db, MIN_GARBAGE_BYTES);
      });
  }
}
