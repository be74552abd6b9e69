import type { Flight, SessionNote, Snapshot, Totals } from '../session/storage.js';
import type { LedgerEntry } from './ledger-entry.js';
import { SeqSet } from './seq-set.js';

/**
 * All that a store knows besides the messages themselves. It says exactly which of them must be there, which is how
 * a loss is noticed, and how a read steps over what was deleted.
 */
export class Ledger {
  commit = 0;
  lastAdded = 0;
  totals: Totals = { messages: 0, bytes: 0, lastSeq: 0 };
  queued = new SeqSet();
  readonly #flights = new Map<number, Flight>();
  readonly #received = new Map<number, number>();
  #note: SessionNote | undefined;

  /**
   * Replays the newest checkpoint among `entries` and the deltas after it. Where commits are missing, `complete` is
   * false, and every message that they may have added counts as queued.
   */
  static replay(entries: readonly LedgerEntry[]): { ledger: Ledger; complete: boolean } {
    const ordered = entries.toSorted((a, b) => a.commit - b.commit || Number(a.checkpoint) - Number(b.checkpoint));
    const start = ordered.findLastIndex((entry) => entry.checkpoint);
    const ledger = new Ledger();
    let complete = start >= 0;
    if (complete) ledger.apply(ordered[start]);
    for (const delta of ordered.slice(start + 1)) {
      if (delta.commit === ledger.commit) continue;
      if (delta.commit > ledger.commit + 1) {
        complete = false;
        ledger.queued.add(ledger.lastAdded + 1, delta.lastAdded);
      }
      ledger.apply(delta);
    }
    return { ledger, complete };
  }

  apply(entry: LedgerEntry): void {
    for (const [first, last] of entry.added) this.queued.add(first, last);
    for (const row of entry.flights) {
      if (row.length === 1) this.#flights.delete(row[0]);
      else if (this.queued.has(row[0])) this.#flights.set(row[0], { packetId: row[1], released: row[2] === 1 });
    }
    for (const [first, last] of entry.removed) this.remove(first, last);
    for (const row of entry.received) {
      if (row.length === 1) this.#received.delete(row[0]);
      else this.#received.set(row[0], row[1]);
    }
    this.#note = entry.note ?? this.#note;
    this.commit = entry.commit;
    this.lastAdded = entry.lastAdded;
    this.totals = entry.totals;
  }

  remove(first: number, last: number): void {
    this.queued.delete(first, last);
    if (last - first < this.#flights.size) {
      for (let seq = first; seq <= last; seq++) this.#flights.delete(seq);
    } else {
      for (const seq of this.#flights.keys()) if (seq >= first && seq <= last) this.#flights.delete(seq);
    }
  }

  /** The last commits may be lost and their messages not, so every later number counts as queued until it is looked for. */
  expectLaterMessages(): void {
    this.queued.add(this.lastAdded + 1, Number.MAX_SAFE_INTEGER);
  }

  /** Makes `found` the queue. A lost commit may have freed a packet id that is in use again: the later flight keeps it. */
  keepOnly(found: SeqSet): void {
    this.queued = found;
    const ids = new Set<number>();
    for (const [seq, { packetId }] of [...this.#flights].sort(([a], [b]) => b - a)) {
      if (found.has(seq) && !ids.has(packetId)) ids.add(packetId);
      else this.#flights.delete(seq);
    }
  }

  checkpoint(): LedgerEntry {
    return {
      checkpoint: true,
      commit: this.commit,
      lastAdded: this.lastAdded,
      totals: this.totals,
      added: [...this.queued.runs()],
      flights: Array.from(this.#flights, ([seq, { packetId, released }]) => [seq, packetId, released ? 1 : 0]),
      removed: [],
      received: [...this.#received],
      note: this.#note,
    };
  }

  snapshot(): Snapshot {
    const flights = new Map([...this.#flights].sort(([a], [b]) => a - b));
    const totals = { ...this.totals, lastSeq: Math.max(this.totals.lastSeq, this.lastAdded) };
    return { totals, flights, received: new Map(this.#received), note: this.#note };
  }
}
