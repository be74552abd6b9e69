import type { StoredMessage } from '../session/storage.js';
import { unlessDamaged } from './errors.js';
import { MESSAGE_KEYS, messageKey } from './keys.js';
import { pagesOf, type Medium, type Row } from './medium.js';
import { messageBytes, readMessage } from './message-record.js';
import { readRecord } from './record.js';
import { SeqSet } from './seq-set.js';

/** A database walks over deleted keys one by one. Past a longer hole than this, a new scan is cheaper. */
const MAX_HOLE = 256;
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

function nextStretch(queued: SeqSet, afterSeq: number, maxMessages: number): number[] {
  const seqs: number[] = [];
  for (const [first, last] of queued.runs(afterSeq + 1)) {
    if (seqs.length > 0 && first - seqs[seqs.length - 1] > MAX_HOLE) break;
    for (let seq = first; seq <= last; seq++) {
      if (seqs.push(seq) >= maxMessages) return seqs;
    }
  }
  return seqs;
}

/** Reads the next queued messages that lie close together, in one scan. Undefined at the end of the queue. */
export async function readStretch(
  medium: Medium,
  queued: SeqSet,
  afterSeq: number,
  limits: { messages: number; bytes: number },
): Promise<Stretch | undefined> {
  const wanted = nextStretch(queued, afterSeq, Math.min(limits.messages, MAX_STRETCH));
  if (wanted.length === 0) return undefined;
  const keys = wanted.map(messageKey);
  const rows = await medium.scan({ gte: keys[0], lte: keys[keys.length - 1] }, wanted.length, limits.bytes);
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
  readonly found: SeqSet;
  readonly messages: number;
  readonly bytes: number;
  /** The keys of damaged records, and of messages that are no longer queued. */
  readonly strays: string[];
}

/** Reads the whole queue to learn which of the `expected` messages are there. Only damage is worth that. */
export async function takeCensus(medium: Medium, expected: SeqSet): Promise<Census> {
  const census = { found: new SeqSet(), messages: 0, bytes: 0, strays: [] as string[] };
  for await (const rows of pagesOf(medium, MESSAGE_KEYS)) {
    for (const row of rows) {
      const message = intactMessage(row);
      if (message && expected.has(message.seq)) {
        census.found.add(message.seq, message.seq);
        census.messages++;
        census.bytes += messageBytes(message);
      } else {
        census.strays.push(row[0]);
      }
    }
  }
  return census;
}
