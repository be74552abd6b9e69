import type { Selection, StoredMessage } from './queue/storage.js';
import { unlessDamaged } from './errors.js';
import { MESSAGE_KEYS, messageKey } from './keys.js';
import { Latecomers } from './latecomers.js';
import type { Ledger } from './ledger.js';
import { pagesOf, type Medium, type Row } from './medium.js';
import { messageBytes, readMessage } from './message-record.js';
import { Queued } from './queued.js';
import { readRecord } from './record.js';
import type { Run } from './runs.js';

/** A database walks over deleted keys one by one. Past a longer hole than this, a new scan is cheaper. */
const MAX_HOLE = 256;
/** And so it is past more messages than this that are not asked for. */
const MAX_UNWANTED = 3;
const MAX_STRETCH = 4096;

export interface Stretch {
  readonly messages: StoredMessage[];
  /** Numbers whose records fail their checksum. */
  readonly garbled: number[];
  /** Numbers that the ledger lists and the database does not have. */
  readonly missing: number[];
  /** The last number that was dealt with. */
  readonly lastSeq: number;
}

function intactMessage([key, value]: Row): StoredMessage | undefined {
  const message = unlessDamaged(() => readMessage(readRecord(value)));
  return message && messageKey(message.seq) === key ? message : undefined;
}

/** The first numbers of `runs` that lie close together, and how many rows a scan of them meets. */
function nextStretch(runs: Iterable<Run>, queued: Queued, maxMessages: number): { wanted: number[]; rowCount: number } {
  const wanted: number[] = [];
  let unwanted = 0;
  for (const [first, last] of runs) {
    const previous = wanted.at(-1);
    if (previous !== undefined) {
      if (wanted.length >= maxMessages || first - previous > MAX_HOLE) break;
      const between = queued.count(previous + 1, first - 1);
      if (between > MAX_UNWANTED) break;
      unwanted += between;
    }
    for (let seq = first; seq <= last && wanted.length < maxMessages; seq++) wanted.push(seq);
  }
  return { wanted, rowCount: wanted.length + unwanted };
}

/** Reads the next messages of `selection` that lie close together, in one scan. Undefined at its end. */
export async function readStretch(
  medium: Medium,
  ledger: Ledger,
  selection: Selection,
  afterSeq: number,
  limits: { messages: number; bytes: number },
): Promise<Stretch | undefined> {
  const runs = ledger.select(selection, afterSeq + 1);
  const { wanted, rowCount } = nextStretch(runs, ledger.queued, Math.min(limits.messages, MAX_STRETCH));
  if (wanted.length === 0) return undefined;
  const keys = wanted.map(messageKey);
  const rows = await medium.scan({ gte: keys[0], lte: keys[keys.length - 1] }, rowCount, limits.bytes);
  if (rows.length === 0) return { messages: [], garbled: [], missing: wanted, lastSeq: wanted[wanted.length - 1] };

  const messages: StoredMessage[] = [];
  const garbled: number[] = [];
  const missing: number[] = [];
  let next = 0;
  let bytes = 0;
  for (const row of rows) {
    while (next < wanted.length && keys[next] < row[0]) missing.push(wanted[next++]);
    if (keys[next] !== row[0]) continue;
    const message = intactMessage(row);
    if (message) messages.push(message);
    else garbled.push(wanted[next]);
    next++;
    if (message && (bytes += messageBytes(message)) >= limits.bytes) break;
  }
  // The scan starts at a wanted key, so even rows that are all strangers have shown that one to be missing.
  if (next === 0) missing.push(wanted[next++]);
  return { messages, garbled, missing, lastSeq: wanted[next - 1] };
}

export interface Census {
  readonly found: Queued;
  readonly messages: number;
  readonly bytes: number;
  /** The keys of damaged records, and of messages that are no longer queued. */
  readonly strays: string[];
}

/** Reads the whole queue to learn which of the `expected` messages are there. Only damage is worth that. */
export async function takeCensus(medium: Medium, expected: Queued): Promise<Census> {
  const census = { found: new Queued(), messages: 0, bytes: 0, strays: [] as string[] };
  for await (const rows of pagesOf(medium, MESSAGE_KEYS)) {
    for (const row of rows) {
      const message = intactMessage(row);
      if (message && expected.has(message.seq)) {
        census.found.add(message);
        census.messages++;
        census.bytes += messageBytes(message);
      } else {
        census.strays.push(row[0]);
      }
    }
  }
  return census;
}

export async function findLatecomers(medium: Medium): Promise<Latecomers> {
  const latecomers = new Latecomers();
  for await (const rows of pagesOf(medium, MESSAGE_KEYS)) {
    for (const [, value] of rows) unlessDamaged(() => latecomers.consider(readRecord(value)));
  }
  return latecomers;
}
