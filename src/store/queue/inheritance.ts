import type { Latest } from '../../session/outbound/latest.js';
import { State, turnOf, type OutboundMessage } from '../../session/outbound/message.js';
import type { StoreHost } from '../../session/store.js';
import { MAX_PACKET_ID } from '../../wire/packets.js';
import type { Flight, Snapshot, Totals } from './storage.js';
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
  putInFront(host, totals);
  if (flights.size > 0) {
    await journal.readAll('in-flight', (stored) => {
      const flight = flights.get(stored.seq);
      if (!flight || stored.qos === 0) return;
      const message = ordinary.diskOnly.revive(stored);
      stamps.apply(message, stored);
      makeDue(host, message);
      resume(host, message, flight, inFlight.size === 0);
      inFlight.set(stored.seq, message);
      if (stored.transient) requests.push(message);
    });
  }
  for (const seq of flights.keys()) if (!inFlight.has(seq)) journal.setFlight(seq, undefined);

  if (totals.messages > 0) {
    await journal.readAll('replace', (stored) => {
      const { diskOnly, stubs } = stored.urgent ? urgent : ordinary;
      const message = inFlight.get(stored.seq) ?? diskOnly.revive(stored);
      joinLatest(host, message);
      if (!inFlight.has(stored.seq)) diskOnly.leave(message, stubs);
    });
  }

  const alreadyRead = new Set(inFlight.keys());
  // A QoS 0 message has no packet id, and yet keeps its place among those that have.
  for (const queue of [urgent, ordinary]) {
    const numberedSeq = [...inFlight.values()].findLast(({ isUrgent }) => !isUrgent || queue === urgent)?.seq ?? 0;
    await queue.readFront(totals.lastSeq, numberedSeq, alreadyRead);
    for (const message of queue.ready.toArray()) if (message.seq < numberedSeq) makeDue(host, message);
  }
  // Nobody is left to hear the reply to these.
  for (const message of requests) host.dismissed(message);
  urgent.isOpen = ordinary.isOpen = true;
}

/** What the store holds goes before the calls that were made while it was opening. */
function putInFront({ unsent, flushes, totals }: StoreHost, { messages, bytes, lastSeq }: Totals): void {
  for (const { waiting } of unsent.lanes) for (const message of waiting.toArray()) message.seq += lastSeq;
  for (const { value } of flushes.toArray()) value.lastSeq += lastSeq;
  Object.assign(totals, { messages, bytes, lastSeq: totals.lastSeq + lastSeq });
}

/** For a message that an earlier process had taken out of the queue. Those go in the order of their calls. */
function makeDue({ unsent }: StoreHost, message: OutboundMessage): void {
  message.turn = message.seq;
  unsent.turns = Math.max(unsent.turns, message.turn);
  unsent.due.insert(message, turnOf);
}

/** For a message that may have been sent. The turn of the ids goes on from the latest, so that these are the last to be used again. */
function resume({ ids }: StoreHost, message: OutboundMessage, { packetId, released }: Flight, isFirst: boolean): void {
  if (isFirst || ((packetId - ids.last) & MAX_PACKET_ID) < MAX_PACKET_ID / 2) ids.last = packetId;
  ids.hold(packetId, message);
  message.packetId = packetId;
  message.state = released ? State.Released : State.Sent;
  message.wasSent = true;
}

/** For a `replace` message. It is older than the calls that were made while the store was opening. */
function joinLatest({ latest: values }: StoreHost, message: OutboundMessage): void {
  message.ensureExtras().replaces = true;
  const calls = [...(values.of(message)?.replaceable ?? [])].filter(({ seq }) => seq > message.seq);
  values.add(message);
  const latest = values.of(message) as Latest;
  if (!message.isUnsent) latest.lastSent = message;
  for (const call of calls) if (latest.replaceable.delete(call)) latest.replaceable.add(call);
  values.replaceOlder(message, true);
}
