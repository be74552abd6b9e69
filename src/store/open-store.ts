import {
  HAS_REMOVED,
  isDiskFull,
  type Changes,
  type Selection,
  type Snapshot,
  type StoredMessage,
  type Totals,
} from './queue/storage.js';
import { Damage, Disconnected, storeFailed } from './errors.js';
import { FORMAT, identityRecord, type Identity } from './identity.js';
import { IDENTITY_KEY, UP_TO_DATE_KEY, messageKey } from './keys.js';
import { NO_PROGRESS, deltaOf, progressOf, type LedgerEntry } from './ledger-entry.js';
import { LedgerWriter } from './ledger-writer.js';
import { Ledger } from './ledger.js';
import { load, readLedger, storedIdentity, type Loaded } from './load.js';
import type { Medium, Opened, Operation } from './medium.js';
import { messageBytes, messageRecords } from './message-record.js';
import { findLatecomers, readStretch, takeCensus } from './queue-reader.js';
import { unpack } from './runs.js';

/** What a small message takes in a database besides its own bytes: its key, its frame and the database's share. */
const OVERHEAD_BYTES = 48;
/** What the deletion of a key takes until it is cleared away. */
const TOMBSTONE_BYTES = 24;

function storedOf({ messages, bytes }: Totals): { storedBytes: number; storedMessages: number } {
  return { storedBytes: bytes + messages * OVERHEAD_BYTES, storedMessages: messages };
}

function plural(count: number): string {
  return count === 1 ? '1 message' : `${count} messages`;
}

/** Whether deleting the removed messages is all that there is to do. */
function onlyRemoves({ flights, removed, received, note }: Changes): boolean {
  return received.size === 0 && !note && [...flights.keys()].every((seq) => removed.has(seq));
}

/** A store from the moment that it is open until it is closed. */
export class OpenStore {
  readonly #identity: Identity;
  #ledger: Ledger;
  #writer: LedgerWriter;
  /** Keys of messages that may be in the database and are not in the queue. The next write deletes them. */
  readonly #strays = new Set<string>();
  #hasDeltas = false;
  #isDisconnected = false;
  /** The database was deleted while the store was open. The next write makes the new one this store's. */
  #lacksIdentity = false;

  private constructor(
    private readonly medium: Medium,
    private readonly onDamage: (problem: string) => void,
    loaded: Loaded,
  ) {
    this.#identity = { ...loaded.identity, format: FORMAT };
    this.#ledger = loaded.ledger;
    this.#writer = new LedgerWriter(loaded.identity.tag, loaded.ledgerKeys);
    // The page may be gone before the store is next used, and the next page finds no trace of what was there.
    medium.onTaken = (why) => {
      const { size } = this.#ledger.queued;
      if (size > 0) onDamage(`${medium.name} may lose ${plural(size)}: ${why}`);
    };
  }

  static async open(medium: Medium, clientId: string, onDamage: (problem: string) => void): Promise<OpenStore> {
    const opened = await medium.open(clientId, onDamage);
    try {
      const loaded = await load(medium, clientId, opened);
      const store = new OpenStore(medium, onDamage, loaded);
      if (loaded.problem !== undefined) await store.#recover(loaded.problem, opened);
      // The records of format 1 are valid in format 2, so this one write is the whole migration.
      else if (loaded.isNew || loaded.identity.format < FORMAT) await store.#writeCheckpoint();
      else if (medium.erase && !loaded.ledgerKeys.includes(UP_TO_DATE_KEY)) await store.#catchUp();
      return store;
    } catch (error) {
      await medium.close(true).catch(() => undefined);
      throw error;
    }
  }

  snapshot(): Snapshot {
    return this.#ledger.snapshot();
  }

  read(afterSeq: number, maxMessages: number, maxBytes: number, selection: Selection): Promise<StoredMessage[]> {
    return this.#repairing(() => this.#read(afterSeq, maxMessages, maxBytes, selection));
  }

  commit(changes: Changes): Promise<void> {
    return this.#repairing(() => this.#commit(changes));
  }

  async close(): Promise<void> {
    // Everything is stored without it. The checkpoint only gives a store at rest two copies of all its state.
    if (this.#hasDeltas && !this.#isDisconnected) await this.#writeCheckpoint().catch(() => undefined);
    await this.medium.close();
  }

  async #read(afterSeq: number, maxMessages: number, maxBytes: number, selection: Selection): Promise<StoredMessage[]> {
    const messages: StoredMessage[] = [];
    const lost: number[] = [];
    const limits = { messages: Math.max(1, maxMessages), bytes: Math.max(1, maxBytes) };
    while (limits.messages > 0 && limits.bytes > 0) {
      const stretch = await readStretch(this.medium, this.#ledger, selection, afterSeq, limits);
      if (!stretch) break;
      if (stretch.missing.length > 0 && this.medium.salvage) throw new Damage('its database has mislaid messages');
      lost.push(...stretch.missing, ...stretch.garbled);
      for (const message of stretch.messages) {
        messages.push(message);
        limits.messages--;
        limits.bytes -= messageBytes(message);
      }
      afterSeq = stretch.lastSeq;
    }
    for (const seq of lost) {
      this.#ledger.remove(seq, seq);
      this.#strays.add(messageKey(seq));
    }
    if (lost.length > 0) {
      this.#writer.checkpointNext();
      this.#report('records are missing or fail their checksum', lost.length);
    }
    return messages;
  }

  async #commit(changes: Changes): Promise<void> {
    const { removed, totals } = changes;
    const added = removed.size === 0 ? changes.added : changes.added.filter(({ seq }) => !removed.has(seq));
    const delta = deltaOf(this.#ledger, { ...changes, added });
    const operations: Operation[] = [];
    let addedBytes = 0;
    for (const [i, value] of messageRecords(
      added,
      this.#identity.tag,
      delta.commit,
      this.#ledger.lastAdded,
    ).entries()) {
      operations.push({ key: messageKey(added[i].seq), value });
      addedBytes += value.length;
    }
    for (const seq of removed) operations.push({ key: messageKey(seq) });

    const shrunkBy = this.#ledger.totals.bytes - totals.bytes;
    const isExchange = removed.size > 0 && shrunkBy >= 0;
    if (added.length > 0) await this.medium.admit?.({ addedBytes, isExchange, ...storedOf(totals) });
    const removedBytes = removed.size === 0 ? 0 : added.reduce((sum, message) => sum + messageBytes(message), shrunkBy);
    try {
      await this.#write(
        operations,
        delta,
        Math.max(0, removedBytes) + removed.size * (OVERHEAD_BYTES + TOMBSTONE_BYTES),
      );
    } catch (error) {
      // A failed write may have left its messages behind. One group is remembered, however long the disk fails.
      for (const { seq } of this.#strays.size === 0 ? added : []) {
        if (!this.#ledger.queued.has(seq)) this.#strays.add(messageKey(seq));
      }
      const wasErased = added.length === 0 && isDiskFull(error) && (await this.#erase(changes));
      if (!wasErased) throw error;
      if (!onlyRemoves(changes)) throw Object.defineProperty(error, HAS_REMOVED, { value: true });
    }
    this.#ledger.apply(delta);
    this.#hasDeltas = true;
  }

  /**
   * With no room even for the ledger, deletes the removed messages alone, so that they are not sent again. Resolves
   * with whether it could. The next write that succeeds is a checkpoint. Before that, an opening has to catch up.
   */
  async #erase({ removed, note, totals }: Changes): Promise<boolean> {
    if (!this.medium.erase) return false;
    // A packet id that is given up must stay known: by its message, until the note is written.
    if (note?.abandoned.length && [...this.snapshot().flights.keys()].some((seq) => removed.has(seq))) return false;
    const seqs = [...removed].filter((seq) => this.#ledger.queued.has(seq));
    if (seqs.length > 0) await this.medium.erase([UP_TO_DATE_KEY, ...seqs.map(messageKey)]);
    for (const seq of seqs) this.#ledger.remove(seq, seq);
    this.#ledger.totals = totals;
    return true;
  }

  /** Takes the messages that were erased out of the ledger. It writes nothing, since there may still be no room. */
  async #catchUp(): Promise<void> {
    const { messages, bytes } = await this.#reconcile();
    this.#ledger.totals = { messages, bytes, lastSeq: this.#ledger.totals.lastSeq };
  }

  #writeCheckpoint(): Promise<void> {
    return this.#write([]);
  }

  async #write(rows: Operation[], delta?: LedgerEntry, freedBytes = 0): Promise<void> {
    const entries = this.#writer.operations(this.#ledger, delta);
    const strays = Array.from(this.#strays, (key): Operation => ({ key }));
    const state = delta ?? this.#ledger;
    if (!delta || this.#lacksIdentity) rows.push({ key: IDENTITY_KEY, value: identityRecord(this.#identity) });
    try {
      await this.medium.write({
        // The ledger goes first, so that what is left of a write that was cut short says which commit it was.
        operations: entries.concat(strays, rows),
        progress: progressOf(state),
        freedBytes: entries.reduce((sum, { value }) => sum + TOMBSTONE_BYTES + (value?.length ?? 0), freedBytes),
        freed: [...unpack(delta?.removed ?? '')],
        ...storedOf(state.totals),
      });
    } catch (error) {
      // It may have reached the disk all the same. A checkpoint under its number overrules it.
      this.#ledger.commit = state.commit;
      this.#writer.checkpointNext();
      throw error;
    }
    this.#writer.written(entries);
    this.#strays.clear();
    this.#lacksIdentity = false;
  }

  /** Opens the database again, and learns whether it is still the same. */
  async #reconnect(): Promise<void> {
    const { medium } = this;
    this.#isDisconnected = true;
    await medium.reopen?.();
    const identity = await storedIdentity(medium);
    if (identity && identity.tag !== this.#identity.tag) {
      throw storeFailed(`${medium.name} has been replaced by another store: close this client, and start a new one`);
    }
    if (!identity) {
      const expected = this.#ledger.queued.size;
      const lost = expected - (await this.#reconcile()).messages;
      this.#lacksIdentity = true;
      if (lost > 0) {
        this.onDamage(
          `${medium.name} was deleted with ${plural(lost)}, and starts again empty. ` +
            'Those that the client has in memory are still sent, unless the page ends first. The others are lost',
        );
      }
    }
    this.#isDisconnected = false;
  }

  /** If `action` meets damage or a closed database, repairs the store and runs it once more. The ledger in memory is sound. */
  async #repairing<T>(action: () => Promise<T>): Promise<T> {
    if (this.#isDisconnected) await this.#reconnect();
    try {
      return await action();
    } catch (error) {
      if (error instanceof Disconnected) return this.#reconnect().then(action);
      if (!(error instanceof Damage)) throw error;
      await this.medium.salvage?.(this.#ledger);
      const expected = this.#ledger.queued.size;
      const { messages } = await this.#reconcile();
      this.#report(error.message, expected - messages);
      await this.#writeCheckpoint();
      return action();
    }
  }

  /** For damage found while opening, when the ledger itself may lack commits. */
  async #recover(problem: string, { progress = NO_PROGRESS }: Opened): Promise<void> {
    const ledger = (this.#ledger = await (this.medium.salvage?.(undefined) ?? this.#replayDamaged()));
    const before = ledger.totals;
    const { messages, bytes } = await this.#reconcile();
    const accountedFor = Math.max(ledger.lastAdded, ledger.queued.last);
    const ahead = (field: keyof typeof progress): number => Math.max(0, progress[field] - ledger[field]);
    // Both may be too high: the first by messages that were delivered and cleared away, the second by unused numbers.
    const byCount = before.messages + ahead('stored') - messages;
    const byNumber =
      Math.max(0, before.messages - messages) + Math.max(0, progress.lastAdded - accountedFor) + ahead('late');
    ledger.lastAdded = Math.max(accountedFor, progress.lastAdded);
    ledger.stored += ahead('stored');
    ledger.late += ahead('late');
    ledger.totals = { messages, bytes, lastSeq: before.lastSeq };
    ledger.commit += ahead('commit') + 1;
    this.#report(problem, Math.min(byCount, byNumber));
    await this.#writeCheckpoint();
  }

  async #replayDamaged(): Promise<Ledger> {
    const latecomers = await findLatecomers(this.medium);
    return Ledger.replayDamaged((await readLedger(this.medium)).entries, latecomers);
  }

  /** Makes the ledger list just the messages that are there. */
  async #reconcile(): Promise<{ messages: number; bytes: number }> {
    const census = await takeCensus(this.medium, this.#ledger.queued);
    this.#ledger.keepOnly(census.found);
    for (const key of census.strays) this.#strays.add(key);
    this.#writer = new LedgerWriter(this.#identity.tag, (await readLedger(this.medium)).ledgerKeys);
    return census;
  }

  #report(problem: string, lost: number): void {
    const outcome = lost > 0 ? `${plural(lost)} lost, the rest kept` : 'no message is known to be lost';
    this.onDamage(`${this.medium.name} is damaged (${problem}): ${outcome}`);
  }
}
