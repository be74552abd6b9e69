import type { Flight, Selection, SessionNote, Snapshot, Totals } from './queue/storage.js';
import type { Latecomers } from './latecomers.js';
import { progressOf, type LedgerEntry } from './ledger-entry.js';
import { Queued } from './queued.js';
import { pack, runsOf, unpack, type Run } from './runs.js';

/**
 * All that a store knows besides the messages themselves. It says exactly which of them must be there, which is how
 * a loss is noticed, and how a read steps over what was deleted.
 */
export class Ledger {
  commit = 0;
  lastAdded = 0;
  stored = 0;
  late = 0;
  totals: Totals = { messages: 0, bytes: 0, lastSeq: 0 };
  queued = new Queued();
  readonly #flights = new Map<number, Flight>();
  readonly #received = new Map<number, number>();
  #note: SessionNote | undefined;

  /**
   * Replays the newest checkpoint among `entries` and the deltas after it. Where commits are missing, `complete` is
   * false, and every message that they may have added counts as queued. Its kind is known only once it is read.
   */
  static replay(entries: readonly LedgerEntry[], latecomers?: Latecomers): { ledger: Ledger; complete: boolean } {
    const ordered = entries.toSorted((a, b) => a.commit - b.commit || Number(a.checkpoint) - Number(b.checkpoint));
    const start = ordered.findLastIndex((entry) => entry.checkpoint);
    const ledger = new Ledger();
    let complete = start >= 0;
    if (complete) ledger.apply(ordered[start]);
    for (const delta of ordered.slice(start + 1)) {
      if (delta.commit === ledger.commit) continue;
      if (delta.commit > ledger.commit + 1) {
        complete = false;
        ledger.#expect(delta.commit, delta.lastAdded, latecomers);
      }
      ledger.apply(delta);
    }
    return { ledger, complete };
  }

  /** The last commits may be lost and their messages not, so every later number counts as queued until it is looked for. */
  static replayDamaged(entries: readonly LedgerEntry[], latecomers: Latecomers): Ledger {
    const { ledger } = Ledger.replay(entries, latecomers);
    ledger.#expect(Infinity, Number.MAX_SAFE_INTEGER, latecomers);
    // No commit number that a record names is used again.
    ledger.commit = Math.max(ledger.commit, latecomers.lastCommit);
    return ledger;
  }

  apply(entry: LedgerEntry): void {
    for (const [first, last] of unpack(entry.added)) this.queued.ordinary.add(first, last);
    for (const [first, last] of unpack(entry.urgent)) this.queued.urgent.add(first, last);
    for (const [first, last] of unpack(entry.replace)) this.queued.replace.add(first, last);
    for (const row of entry.flights) {
      if (row.length === 1) this.#flights.delete(row[0]);
      else if (this.queued.has(row[0])) this.#flights.set(row[0], { packetId: row[1], released: row[2] === 1 });
    }
    for (const [first, last] of unpack(entry.removed)) this.remove(first, last);
    for (const row of entry.received) {
      if (row.length === 1) this.#received.delete(row[0]);
      else this.#received.set(row[0], row[1]);
    }
    this.#note = entry.note ?? this.#note;
    Object.assign(this, progressOf(entry));
    this.totals = entry.totals;
  }

  /** The numbers of a selection, from `seq` on. */
  select(selection: Selection, seq: number): Iterable<Run> {
    if (selection !== 'in-flight') return this.queued[selection].runs(seq);
    return runsOf([...this.#flights.keys()].filter((flying) => flying >= seq));
  }

  remove(first: number, last: number): void {
    this.queued.delete(first, last);
    if (last - first < this.#flights.size) {
      for (let seq = first; seq <= last; seq++) this.#flights.delete(seq);
    } else {
      for (const seq of this.#flights.keys()) if (seq >= first && seq <= last) this.#flights.delete(seq);
    }
  }

  #expect(beforeCommit: number, lastAdded: number, latecomers: Latecomers | undefined): void {
    this.queued.ordinary.add(this.lastAdded + 1, lastAdded);
    for (const seq of latecomers?.between(this.commit, beforeCommit) ?? []) this.queued.ordinary.add(seq, seq);
  }

  /** Makes `found` the queue. A lost commit may have freed a packet id that is in use again: the later flight keeps it. */
  keepOnly(found: Queued): void {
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
      ...progressOf(this),
      totals: this.totals,
      added: pack(this.queued.ordinary.runs()),
      urgent: pack(this.queued.urgent.runs()),
      replace: pack(this.queued.replace.runs()),
      flights: Array.from(this.#flights, ([seq, { packetId, released }]) => [seq, packetId, released ? 1 : 0]),
      removed: '',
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
