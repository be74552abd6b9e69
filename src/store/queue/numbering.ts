/** A packet id is used only once it is on disk. So ids are given out ahead of need, and many share one sync. */
import { State, type OutboundMessage } from '../../session/outbound/message.js';
import { MEMORY_BOUNDS } from '../../session/outbound/settlement.js';
import type { Window } from '../../session/outbound/window.js';
import type { StoreHost } from '../../session/store.js';

/** How many messages may wait at once for their packet ids to be synced. */
const MOST_NUMBERING = 2_000;

/** Makes the front of the queue due, as far as the window has `places` for it. */
export function numberAhead({ unsent, numbering }: StoreHost, window: Window, places: number): void {
  const { due } = unsent;
  const { sent, writing } = window;
  while (due.size < MOST_NUMBERING && due.bytes + sent.bytes + writing.bytes < MEMORY_BOUNDS.maxBytes) {
    const underWay = due.size + sent.size;
    const message = window.nextQueued(underWay);
    if (!message || (underWay >= places && (message.qos > 0 || due.size > 0))) return;
    if (!window.canGo(message)) continue;
    if (message.qos > 0 && message.state === State.Queued && !numbering.number(message)) return;
    message.turn = ++unsent.turns;
    due.push(message);
  }
}

/** A new message that will be sent as soon as it is on disk gets its packet id in the same write. */
export function numberIfFirst({ unsent, numbering, window }: StoreHost, message: OutboundMessage): void {
  const { queue, holds } = unsent.laneOf(message);
  if (!window || message.qos === 0 || unsent.due.size > 0 || queue.oldest !== message) return;
  if (holds?.isEmpty !== false && !unsent.hasUpTo(unsent.urgent, message.seq - 1)) numbering.number(message);
}
