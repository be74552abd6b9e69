import type { Changes, SessionNote, Totals } from '../session/storage.js';
import { Damage } from './errors.js';
import { Kind, isCount, jsonRecord, parseObject, type StoreRecord } from './record.js';
import { runsOf, type Run } from './seq-set.js';

/** How far the store had come at some commit. */
export interface Progress {
  /** Commits are numbered without gaps, so a lost one shows. */
  readonly commit: number;
  /** The highest sequence number that was ever stored. The client may have handed out higher ones. */
  readonly lastAdded: number;
}

/** A delta is what one commit changed, without the messages themselves. A checkpoint is the delta from an empty store. */
export interface LedgerEntry extends Progress {
  readonly checkpoint: boolean;
  readonly totals: Totals;
  readonly added: readonly Run[];
  /** A sequence number alone deletes its flight. */
  readonly flights: readonly ([seq: number] | [seq: number, packetId: number, released: 0 | 1])[];
  readonly removed: readonly Run[];
  /** A packet id alone deletes it. */
  readonly received: readonly ([packetId: number] | [packetId: number, digest: number])[];
  readonly note: SessionNote | undefined;
}

export function deltaOf(before: Progress, changes: Changes): LedgerEntry {
  const { messages, bytes, lastSeq } = changes.totals;
  const added = runsOf(changes.added.map((message) => message.seq));
  return {
    checkpoint: false,
    commit: before.commit + 1,
    lastAdded: Math.max(before.lastAdded, added.at(-1)?.[1] ?? 0),
    totals: { messages, bytes, lastSeq },
    added,
    flights: Array.from(changes.flights, ([seq, flight]) =>
      flight ? [seq, flight.packetId, flight.released ? 1 : 0] : [seq],
    ),
    removed: runsOf(changes.removed),
    received: Array.from(changes.received, ([id, digest]) => (digest === undefined ? [id] : [id, digest])),
    note: changes.note,
  };
}

export function entryRecord({ checkpoint, ...fields }: LedgerEntry, tag: number): Uint8Array {
  return jsonRecord(checkpoint ? Kind.checkpoint : Kind.delta, tag, fields);
}

export function isEntry({ kind }: StoreRecord): boolean {
  return kind === Kind.checkpoint || kind === Kind.delta;
}

export function readEntry(record: StoreRecord): LedgerEntry {
  const { commit, lastAdded, totals, added, flights, removed, received, note } = parseObject(record.body);
  const valid =
    isEntry(record) &&
    isCount(commit) &&
    isCount(lastAdded) &&
    isTotals(totals) &&
    isRuns(added) &&
    isRuns(removed) &&
    isFlights(flights) &&
    isReceived(received) &&
    (note === undefined || isNote(note));
  if (!valid) throw new Damage('a ledger entry has impossible fields');
  const checkpoint = record.kind === Kind.checkpoint;
  return { checkpoint, commit, lastAdded, totals, added, flights, removed, received, note };
}

function isRows(value: unknown, ...lengths: number[]): value is number[][] {
  return (
    Array.isArray(value) &&
    value.every((row) => Array.isArray(row) && lengths.includes(row.length) && row.every(isCount))
  );
}

function isFlights(value: unknown): value is LedgerEntry['flights'] {
  return isRows(value, 1, 3);
}

function isReceived(value: unknown): value is LedgerEntry['received'] {
  return isRows(value, 1, 2);
}

function isRuns(value: unknown): value is Run[] {
  return isRows(value, 2) && value.every(([first, last]) => first <= last);
}

/** The counts are the client's, and may run below zero between a loss and its correction. */
function isTotals(value: unknown): value is Totals {
  const { messages, bytes, lastSeq } = (value ?? {}) as Record<string, unknown>;
  return Number.isFinite(messages) && Number.isFinite(bytes) && isCount(lastSeq);
}

function isNote(value: unknown): value is SessionNote {
  const { broker, abandoned } = (value ?? {}) as Record<string, unknown>;
  return (
    typeof broker === 'string' &&
    Array.isArray(abandoned) &&
    abandoned.every((pair) => Array.isArray(pair) && isCount(pair[0]) && typeof pair[1] === 'string')
  );
}
