import type { Changes, SessionNote, StoredMessage, Totals } from './queue/storage.js';
import { Damage } from './errors.js';
import { Kind, isCount, jsonRecord, parseObject, type StoreRecord } from './record.js';
import { pack, runsOf, unpack, type PackedRuns, type Run } from './runs.js';

/** How far the store had come at some commit. */
export interface Progress {
  /** Commits are numbered without gaps, so a lost one shows. */
  readonly commit: number;
  /** The highest sequence number that was ever stored. The client may have handed out higher ones. */
  readonly lastAdded: number;
  /** How many messages were ever stored. With `late`, it says how many a lost commit took with it. */
  readonly stored: number;
  /** How many of them came after one with a higher number. */
  readonly late: number;
}

export const NO_PROGRESS: Progress = { commit: 0, lastAdded: 0, stored: 0, late: 0 };

export function progressOf({ commit, lastAdded, stored, late }: Progress): Progress {
  return { commit, lastAdded, stored, late };
}

/** Format 1 stored messages in order, and did not count them. */
export function readProgressFields({
  commit,
  lastAdded,
  stored = lastAdded,
  late = 0,
}: Record<string, unknown>): Progress {
  if (isCount(commit) && isCount(lastAdded) && isCount(stored) && isCount(late))
    return { commit, lastAdded, stored, late };
  throw new Damage('a record has impossible counts');
}

/** A delta is what one commit changed, without the messages themselves. A checkpoint is the delta from an empty store. */
export interface LedgerEntry extends Progress {
  readonly checkpoint: boolean;
  readonly totals: Totals;
  /** The new messages that are not urgent. */
  readonly added: PackedRuns;
  readonly urgent: PackedRuns;
  /** Those of both lists that are flagged so. */
  readonly replace: PackedRuns;
  /** A sequence number alone deletes its flight. */
  readonly flights: readonly ([seq: number] | [seq: number, packetId: number, released: 0 | 1])[];
  readonly removed: PackedRuns;
  /** A packet id alone deletes it. */
  readonly received: readonly ([packetId: number] | [packetId: number, digest: number])[];
  readonly note: SessionNote | undefined;
}

export function deltaOf(before: Progress, changes: Changes): LedgerEntry {
  const { messages, bytes, lastSeq } = changes.totals;
  const { added } = changes;
  const listed = (belongs: (message: StoredMessage) => boolean | undefined): PackedRuns =>
    pack(runsOf(added.filter(belongs).map(({ seq }) => seq)));
  return {
    checkpoint: false,
    commit: before.commit + 1,
    lastAdded: added.reduce((last, { seq }) => Math.max(last, seq), before.lastAdded),
    stored: before.stored + added.length,
    late: before.late + added.filter(({ seq }) => seq <= before.lastAdded).length,
    totals: { messages, bytes, lastSeq },
    added: listed(({ urgent }) => !urgent),
    urgent: listed(({ urgent }) => urgent),
    replace: listed(({ replace }) => replace),
    flights: Array.from(changes.flights, ([seq, flight]) =>
      flight ? [seq, flight.packetId, flight.released ? 1 : 0] : [seq],
    ),
    removed: pack(runsOf(changes.removed)),
    received: Array.from(changes.received, ([id, digest]) => (digest === undefined ? [id] : [id, digest])),
    note: changes.note,
  };
}

/** Empty lists are left out: a small commit has little else. */
export function entryRecord({ checkpoint, ...fields }: LedgerEntry, tag: number): Uint8Array {
  const filled = Object.entries(fields).filter(
    ([, value]) => value !== '' && !(Array.isArray(value) && value.length === 0),
  );
  return jsonRecord(checkpoint ? Kind.checkpoint : Kind.delta, tag, Object.fromEntries(filled));
}

export function isEntry({ kind }: StoreRecord): boolean {
  return kind === Kind.checkpoint || kind === Kind.delta;
}

export function readEntry(record: StoreRecord): LedgerEntry {
  const fields = parseObject(record.body);
  const { totals, flights = [], received = [], note } = fields;
  const valid =
    isEntry(record) &&
    isTotals(totals) &&
    isFlights(flights) &&
    isReceived(received) &&
    (note === undefined || isNote(note));
  if (!valid) throw new Damage('a ledger entry has impossible fields');
  const checkpoint = record.kind === Kind.checkpoint;
  const [added, urgent, replace, removed] = [fields.added, fields.urgent, fields.replace, fields.removed].map(readRuns);
  return {
    checkpoint,
    ...readProgressFields(fields),
    totals,
    added,
    urgent,
    replace,
    flights,
    removed,
    received,
    note,
  };
}

/** Format 1 has them as pairs. */
function readRuns(value: unknown = ''): PackedRuns {
  if (isRuns(value)) return pack(value);
  if (typeof value !== 'string') throw new Damage('a ledger entry has impossible fields');
  // Unpacking throws if they are garbled.
  for (const runs = unpack(value); !runs.next().done;);
  return value;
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
  return isRows(value, 2) && value.every(([first, last], i) => first <= last && (i === 0 || first > value[i - 1][1]));
}

/** The counts are the client's, and may run below zero between a loss and its correction. */
function isTotals(value: unknown): value is Totals {
  const { messages, bytes, lastSeq } = (value ?? {}) as Record<string, unknown>;
  return Number.isFinite(messages) && Number.isFinite(bytes) && isCount(lastSeq);
}

function isNote(value: unknown): value is SessionNote {
  const { broker, abandoned, refusals = [] } = (value ?? {}) as Record<string, unknown>;
  return (
    typeof broker === 'string' &&
    Array.isArray(abandoned) &&
    abandoned.every((pair) => Array.isArray(pair) && isCount(pair[0]) && typeof pair[1] === 'string') &&
    Array.isArray(refusals) &&
    refusals.every((pair) => Array.isArray(pair))
  );
}
