import type { Command } from 'commander';
import type { InspectedMessage, StoreInspection } from '../store/index.js';
import { Failure } from './failure.js';
import { filled } from './flags.js';
import { jsonLine } from './json.js';
import type { Output } from './output.js';
import { Stop } from './stop.js';
import { counted, numeral, preview, size } from './words.js';

export interface QueueFlags {
  json?: boolean;
}

type State = 'waiting' | 'in flight' | 'released' | 'expired' | 'stale request';

const MOST_SHOWN = 10;
/** Topics beyond this many are counted together. */
const MOST_TOPICS = 10_000;

export function addQueueFlags(command: Command): Command {
  return command
    .argument('<dir>', "the store's folder, which may be in use", filled)
    .option('--json', 'print every message, as a JSON object on a line');
}

/** Resolves with the exit status. */
export async function queue(directory: string, { json }: QueueFlags, output: Output): Promise<number> {
  const { inspectStore } = await import('../store/index.js');
  // From here on, Ctrl-C waits for the inspection's temporary files to be removed.
  const stop = new Stop();
  const store = await inspectStore(directory);
  try {
    await (json ? list : summarize)(store, output, stop);
  } finally {
    await store.close();
  }
  if (stop.cause !== undefined) await output.abandon();
  if (store.problems.length > 0) throw new Failure(store.problems.join('; '));
  return stop.status;
}

function stateOf({ seq, expiresAt = Infinity, request }: InspectedMessage, { flights }: StoreInspection): State {
  const flight = flights.get(seq);
  if (flight) return flight.released ? 'released' : 'in flight';
  if (request) return 'stale request';
  return expiresAt <= Date.now() ? 'expired' : 'waiting';
}

async function list(store: StoreInspection, output: Output, stop: Stop): Promise<void> {
  for await (const message of store.messages()) {
    const { seq, topic, qos, retain, payload, expiresAt, urgent, replace } = message;
    const expires = expiresAt === undefined ? undefined : new Date(expiresAt).toISOString();
    const fields = {
      seq,
      state: stateOf(message, store),
      topic,
      qos,
      retain,
      urgent: urgent || undefined,
      replace: replace || undefined,
      payload,
      expires,
    };
    if (!output.write(jsonLine(fields))) await stop.during(output.idle());
    if (stop.cause !== undefined || output.broken.aborted) return;
  }
  await stop.during(output.idle());
}

async function summarize(store: StoreInspection, output: Output, stop: Stop): Promise<void> {
  const { totals } = store;
  output.line(`Client id  ${store.clientId}`);
  output.line(`Format     ${store.format}`);
  output.line(
    `Queue      ${totals.messages === 0 ? 'empty' : `${counted(totals.messages, 'message')}, ${size(totals.bytes)}`}`,
  );
  if (store.received.length > 0)
    output.line(`Inbound    ${counted(store.received.length, 'QoS 2 exchange')} not yet complete`);

  const states = new Map<string, number>();
  const topics = new Map<string, number>();
  const oldest: string[] = [];
  let total = 0;
  for await (const message of store.messages()) {
    if (stop.cause !== undefined || output.broken.aborted) return;
    const { topic, qos, retain, payload, urgent, replace } = message;
    const state = stateOf(message, store);
    const label = urgent ? `${state}, urgent` : state;
    states.set(label, (states.get(label) ?? 0) + 1);
    if (topics.size < MOST_TOPICS || topics.has(topic)) topics.set(topic, (topics.get(topic) ?? 0) + 1);
    if (total++ < MOST_SHOWN)
      oldest.push(
        `  ${label}, QoS ${qos}${retain ? ', retained' : ''}${replace ? ', replace' : ''}  ${topic}  ${preview(payload)}`,
      );
  }
  if (total === 0) return;
  const sections = { 'By state': ranking(states, total), 'By topic': ranking(topics, total), 'Oldest first': oldest };
  for (const [title, rows] of Object.entries(sections)) for (const row of ['', title, ...rows]) output.line(row);
}

function ranking(counts: Map<string, number>, total: number): string[] {
  const rows = [...counts].sort((a, b) => b[1] - a[1]).slice(0, MOST_SHOWN);
  const others = rows.reduce((left, [, count]) => left - count, total);
  if (others > 0) rows.push(['(others)', others]);
  return rows.map(([name, count]) => `  ${numeral(count).padStart(numeral(total).length)}  ${name}`);
}
