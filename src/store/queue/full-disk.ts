import { seqOf, State } from '../../session/outbound/message.js';
import type { Settlement } from '../../session/outbound/settlement.js';
import { sizeOf, type RoomOffer } from './journal.js';
import type { StoredMessage } from './storage.js';
import type { StoredQueue } from './stored-queue.js';

/** Sets the oldest messages aside, to be dropped if a full disk takes some of the `added` ones in their place. */
export function offerOldest(
  added: readonly StoredMessage[],
  { ready, offered }: StoredQueue,
  settlement: Settlement,
): RoomOffer | undefined {
  let neededBytes = 0;
  let count = 0;
  while (count < added.length && neededBytes + sizeOf(added[count]) <= ready.bytes)
    neededBytes += sizeOf(added[count++]);
  if (count === 0) return undefined;

  for (let message = ready.first; message && offered.bytes < neededBytes; message = ready.first) offered.push(message);
  return {
    count,
    seqs: offered.toArray().map(seqOf),
    bytes: offered.bytes,
    end(wasTaken) {
      const victims = offered.toArray();
      ready.merge(victims, seqOf);
      for (const message of wasTaken ? victims : []) {
        // Giving one up lets in a waiting call, which may push out the next.
        if (message.state === State.Settled) continue;
        settlement.failed(message, 'queue-full', 'the oldest message was dropped: the disk is full');
      }
    },
  };
}
