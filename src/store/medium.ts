import type { Identity } from './identity.js';
import type { KeyRange } from './keys.js';
import type { Progress } from './ledger-entry.js';
import type { Ledger } from './ledger.js';
import type { Run } from './runs.js';

/** Without a value, it deletes the key. */
export interface Operation {
  readonly key: string;
  readonly value?: Uint8Array;
}

export type Row = [key: string, value: Uint8Array];

/** What a medium knows of the store without asking its database. */
export interface Opened {
  readonly identity?: Identity;
  /** A commit that is known to have been synced. */
  readonly progress?: Progress;
}

/** What a commit would add, for a medium that looks after its own space. */
export interface Growth {
  /** The size of its messages' records. */
  readonly addedBytes: number;
  /** It removes at least as many bytes as it adds. */
  readonly isExchange: boolean;
  /** Roughly, the size of all messages after it. */
  readonly storedBytes: number;
  readonly storedMessages: number;
}

/** One write, and what such a medium must know about it. */
export interface Batch {
  readonly operations: readonly Operation[];
  readonly progress: Progress;
  /** Roughly, the size of what it deletes, and of what it writes that the next checkpoint will. */
  readonly freedBytes: number;
  /** The sequence numbers of the messages that it deletes. */
  readonly freed: readonly Run[];
  /** Roughly, the size of all messages after it. */
  readonly storedBytes: number;
  readonly storedMessages: number;
}

/** A sorted key-value database, with whatever locking and repair it needs. Only one with `salvage` throws `Damage`. */
export interface Medium {
  /** For messages, as in "the store in /var/lib/queue". */
  readonly name: string;
  /** Takes the lock. If it rejects, it holds nothing. */
  open(clientId: string, onDamage: (problem: string) => void): Promise<Opened>;
  /** The first rows of `range`, or of the whole database. It may stop early, but returns none only if there are none. */
  scan(range: KeyRange | undefined, maxRows: number, maxBytes: number): Promise<Row[]>;
  /** Rejects if there is no room for new messages. Nothing has been written then. */
  admit?(growth: Growth): Promise<void>;
  /** All or nothing, and synced. */
  write(batch: Batch): Promise<void>;
  /** Deletes these keys, all or none and synced, even when there is no room for a `write`. */
  erase?(keys: readonly string[]): Promise<void>;
  /** Connects again. Only a medium with this throws `Disconnected`. */
  reopen?(): Promise<void>;
  /** Set by the medium's user, to hear at once that the database is being taken away. */
  onTaken?: ((why: string) => void) | undefined;
  /** Builds a sound database from the intact records of a damaged one. Without a ledger, it looks for that too. */
  salvage?(ledger: Ledger | undefined): Promise<Ledger>;
  /** `unused` says that opening the store failed, so the database may be someone else's. */
  close(unused?: boolean): Promise<void>;
}

const PAGE_ROWS = 1024;
const PAGE_BYTES = 1024 * 1024;

/** All rows of `range`, a page at a time. */
export async function* pagesOf(medium: Medium, range: KeyRange): AsyncGenerator<Row[], undefined> {
  let { gte } = range;
  while (gte <= range.lte) {
    const rows = await medium.scan({ gte, lte: range.lte }, PAGE_ROWS, PAGE_BYTES);
    if (rows.length === 0) return;
    yield rows;
    gte = rows[rows.length - 1][0] + '\0';
  }
}
