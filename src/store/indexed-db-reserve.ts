import { isDiskFull } from './queue/storage.js';
import type { IndexedDbConnection } from './indexed-db-connection.js';
import type { Growth } from './medium.js';

const KIB = 1024;
const MIN_BYTES = 64 * KIB;
const MAX_BYTES = 32 * KIB * KIB;

/** Chromium's own entries for a record and for its deletion, which it counts against the quota only afterwards. */
const MESSAGE_BYTES = 1.5 * KIB;

type Stored = Pick<Growth, 'storedBytes' | 'storedMessages'>;

/** To delete a record, Chromium first writes a copy of it. */
function reserveFor({ storedBytes, storedMessages }: Stored): number {
  return Math.min(MAX_BYTES, MIN_BYTES + Math.ceil(1.25 * storedBytes) + storedMessages * MESSAGE_BYTES);
}

/**
 * A Blob, since it is not compressed, and gives its room back as soon as it is deleted. It is made of plain bytes:
 * Chromium 156 crashes, with all its tabs, if it stores a Blob that it is still putting together from other Blobs.
 */
function filler(bytes: number): Blob {
  return new Blob([new Uint8Array(bytes)]);
}

function allPieces(): IDBKeyRange {
  return IDBKeyRange.bound(0, Infinity);
}

/**
 * Room that is kept for draining the queue. A browser does not tell how much of its quota is left, so the room is taken
 * up with filler, and given back when the quota is reached. The key of each piece is the size of the reserve up to its end.
 */
export class IndexedDbReserve {
  #heldBytes: number | undefined;
  #isFull = false;

  constructor(private readonly connection: IndexedDbConnection) {}

  /** Rejects unless the reserve is there. An exchange may use half of it. */
  async admit(growth: Growth): Promise<void> {
    const { addedBytes, isExchange } = growth;
    const wanted = Math.ceil(reserveFor(growth) / (this.#isFull && isExchange ? 2 : 1));
    const held = await this.#held();
    if (held >= wanted) return;
    // In steps, so that few commits have to wait for it.
    const end = Math.min(MAX_BYTES, Math.max(wanted + MIN_BYTES, Math.ceil(1.125 * held)));
    // In Chromium a refused record uses up room, and a refused Blob does not. So filler tries the messages' room first.
    const trialBytes = this.#isFull ? addedBytes : 0;
    try {
      await this.connection.transact((rows) => {
        rows.put(filler(end - held), end);
        if (trialBytes > 0) rows.put(filler(trialBytes), end + trialBytes);
      });
    } catch (error) {
      if (isDiskFull(error) && !this.#isFull) await this.release();
      throw error;
    }
    // Not in the same transaction, where Chromium would leave the Blob's file behind.
    if (trialBytes > 0) await this.#cutTo(end + 1);
    this.#heldBytes = end;
    this.#isFull &&= isExchange;
  }

  /** For when the quota is reached. Resolves with whether that has made room. */
  async release(): Promise<boolean> {
    this.#isFull = true;
    if ((await this.#held()) === 0) return false;
    await this.#cutTo(0);
    return true;
  }

  /** Gives back what a queue that has shrunk no longer needs. */
  async trim(stored: Stored): Promise<void> {
    const wanted = reserveFor(stored);
    if ((await this.#held()) > 4 * wanted + 16 * MIN_BYTES) await this.#cutTo(2 * wanted);
  }

  async #cutTo(bytes: number): Promise<void> {
    this.#heldBytes = undefined;
    await this.connection.transact((rows) => rows.delete(IDBKeyRange.bound(bytes, Infinity)));
  }

  async #held(): Promise<number> {
    if (this.#heldBytes !== undefined) return this.#heldBytes;
    const keys = await this.connection.transact((rows) => rows.getAllKeys(allPieces()), 'readonly');
    return (this.#heldBytes = (keys.result.at(-1) as number | undefined) ?? 0);
  }
}
