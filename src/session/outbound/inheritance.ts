import type { Journal } from '../journal.js';
import type { Snapshot } from '../storage.js';
import { entryOf, PAGE } from './backlog.js';
import type { Entry } from './entry.js';
import type { Queue } from './queue.js';
import type { Settlement } from './settlement.js';
import type { Window } from './window.js';

interface Heirs {
  readonly journal: Journal;
  readonly queue: Queue;
  readonly window: Window;
  readonly settlement: Settlement;
}

/** Takes over what an earlier process left in the store: the messages in flight, and the front of each lane. */
export async function inherit({ totals, flights, note }: Snapshot, heirs: Heirs): Promise<void> {
  const { journal, queue, window, settlement } = heirs;
  queue.messages = totals.messages;
  queue.bytes = totals.bytes;
  queue.stamps.inheritedSeq = totals.lastSeq;

  const inFlight = new Map<number, Entry>();
  const requests: Entry[] = [];
  if (flights.size > 0) {
    await journal.readAll('in-flight', PAGE, (message) => {
      const flight = flights.get(message.seq);
      if (!flight || message.qos === 0) return;
      const entry = entryOf(message);
      queue.stamps.apply(entry, message);
      window.adopt(entry, flight);
      inFlight.set(entry.seq, entry);
      if (message.transient) requests.push(entry);
    });
  }
  for (const seq of flights.keys()) if (!inFlight.has(seq)) journal.setFlight(seq, undefined);

  if (totals.messages > 0) {
    await journal.readAll('replace', PAGE, (message) => {
      const entry = inFlight.get(message.seq) ?? entryOf(message);
      if (message.transient) return;
      queue.noteReplaceable(entry);
      if (!entry.list) queue.laneOf(entry).backlog?.leaveOnDisk(entry);
    });
  }

  const alreadyRead = new Set(inFlight.keys());
  // A QoS 0 message has no packet id, and yet keeps its place among those that have.
  for (const lane of queue.lanes) {
    const numbered = [...inFlight.values()].findLast(({ isUrgent }) => !isUrgent || lane === queue.urgent)?.seq ?? 0;
    await lane.backlog?.open(totals.lastSeq, numbered, alreadyRead);
    window.takeAmongAdopted(lane.ready.toArray().filter(({ seq }) => seq < numbered));
  }
  // Nobody is left to hear the reply to these.
  for (const entry of requests) {
    window.numbering.abandon(entry, note?.broker ?? '');
    settlement.delivered(entry, undefined);
  }
  for (const { backlog } of queue.lanes) backlog?.start();
}
