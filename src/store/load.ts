import { Damage, storeFailed, unlessDamaged } from './errors.js';
import { checkOwner, newIdentity, readIdentity, type Identity } from './identity.js';
import { IDENTITY_KEY, LEDGER_KEYS, MESSAGE_KEYS } from './keys.js';
import { readEntry, type LedgerEntry } from './ledger-entry.js';
import { Ledger } from './ledger.js';
import { pagesOf, type Medium, type Opened } from './medium.js';
import { readRecord } from './record.js';

export interface Loaded {
  readonly identity: Identity;
  readonly ledger: Ledger;
  readonly ledgerKeys: readonly string[];
  /** The database is empty, and nothing says that it ever held anything. */
  readonly isNew: boolean;
  /** Why the ledger cannot be trusted, if it cannot. */
  readonly problem: string | undefined;
}

/** Reads the identity and the ledger, and refuses a database that is not this client's. It reads no queue and writes nothing. */
export async function load(medium: Medium, clientId: string, opened: Opened): Promise<Loaded> {
  try {
    return await loadIntact(medium, clientId, opened);
  } catch (error) {
    if (!(error instanceof Damage) || !opened.identity) throw error;
    return { identity: opened.identity, ledger: new Ledger(), ledgerKeys: [], isNew: false, problem: error.message };
  }
}

async function loadIntact(medium: Medium, clientId: string, opened: Opened): Promise<Loaded> {
  const stored = await storedIdentity(medium);
  if (stored) checkOwner(stored, clientId, medium.name);

  const { entries, ledgerKeys } = await readLedger(medium);
  const { ledger, complete } = Ledger.replay(entries);
  const identity = stored ?? opened.identity ?? newIdentity(clientId);
  const loaded = { identity, ledger, ledgerKeys, isNew: false };
  const synced = opened.progress?.commit ?? 0;

  if (!stored && entries.length === 0) {
    const isEmpty = (await medium.scan(undefined, 1, 1)).length === 0;
    if (isEmpty && synced === 0) return { ...loaded, isNew: true, problem: undefined };
    if (!opened.identity && !(await holdsMessages(medium))) {
      throw storeFailed(`${medium.name} holds other data: give the store an empty database, or a sublevel of its own`);
    }
  }

  let problem: string | undefined;
  if (entries.length < ledgerKeys.length) problem = 'a record of its state fails its checksum';
  else if (!complete) problem = 'records of its state are missing';
  else if (ledger.commit < synced) problem = 'its latest writes are missing';
  else if (!stored) problem = 'the record of its client id is lost';
  else if (ledger.queued.last > ledger.lastAdded) problem = 'a repair was interrupted';
  return { ...loaded, problem };
}

export async function storedIdentity(medium: Medium): Promise<Identity | undefined> {
  const row = (await medium.scan({ gte: IDENTITY_KEY, lte: IDENTITY_KEY }, 1, 1)).at(0);
  return row && unlessDamaged(() => readIdentity(readRecord(row[1]), medium.name));
}

export async function readLedger(medium: Medium): Promise<{ entries: LedgerEntry[]; ledgerKeys: string[] }> {
  const entries: LedgerEntry[] = [];
  const ledgerKeys: string[] = [];
  for await (const rows of pagesOf(medium, LEDGER_KEYS)) {
    for (const [key, value] of rows) {
      ledgerKeys.push(key);
      const entry = unlessDamaged(() => readEntry(readRecord(value)));
      if (entry) entries.push(entry);
    }
  }
  return { entries, ledgerKeys };
}

async function holdsMessages(medium: Medium): Promise<boolean> {
  const rows = await medium.scan(MESSAGE_KEYS, 16, 1024 * 1024);
  return rows.some(([, value]) => unlessDamaged(() => readRecord(value)));
}
