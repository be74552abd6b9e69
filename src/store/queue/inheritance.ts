import type { OutboundMessage } from '../../session/outbound/message.js';
import type { Snapshot } from './storage.js';
import type { StoredQueue } from './stored-queue.js';

/** Takes over what an earlier process left in the store: the messages in flight, and the front of each queue. */
export async function inherit(
  { totals, flights }: Snapshot,
  urgent: StoredQueue,
  ordinary: StoredQueue,
): Promise<void> {
  const { journal, stamps, host } = ordinary.shared;
  const inFlight = new Map<number, OutboundMessage>();
  const requests: OutboundMessage[] = [];
  if (flights.size > 0) {
    await journal.readAll('in-flight', (stored) => {
      const flight = flights.get(stored.seq);
      if (!flight || stored.qos === 0) return;
      const message = ordinary.diskOnly.revive(stored);
      stamps.apply(message, stored);
      host.unsent.inherit(message);
      host.numbering.inherit(message, flight);
      inFlight.set(stored.seq, message);
      if (stored.transient) requests.push(message);
    });
  }
  for (const seq of flights.keys()) if (!inFlight.has(seq)) journal.setFlight(seq, undefined);

  if (totals.messages > 0) {
    await journal.readAll('replace', (stored) => {
      const { diskOnly, stubs } = stored.urgent ? urgent : ordinary;
      const message = inFlight.get(stored.seq) ?? diskOnly.revive(stored);
      host.latest.inherit(message);
      if (!inFlight.has(stored.seq)) diskOnly.leave(message, stubs);
    });
  }

  const alreadyRead = new Set(inFlight.keys());
  // A QoS 0 message has no packet id, and yet keeps its place among those that have.
  for (const queue of [urgent, ordinary]) {
    const numberedSeq = [...inFlight.values()].findLast(({ isUrgent }) => !isUrgent || queue === urgent)?.seq ?? 0;
    await queue.readFront(totals.lastSeq, numberedSeq, alreadyRead);
    for (const message of queue.ready.toArray()) if (message.seq < numberedSeq) host.unsent.inherit(message);
  }
  // Nobody is left to hear the reply to these.
  for (const message of requests) host.dismissed(message);
  urgent.isOpen = ordinary.isOpen = true;
}
