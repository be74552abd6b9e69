/** What a process must know of the connections before it, as the store keeps that. */
import type { Clock } from '../../base/clock.js';
import type { StoreHost } from '../../session/store.js';
import type { SessionNote } from './storage.js';

export function noteOf({ numbering, refusals }: StoreHost, clock: Clock): SessionNote {
  const { slots } = refusals.budget.deleted;
  const onWall = (at: number): number => Math.round(clock.wall() + at - clock.now());
  return {
    broker: numbering.broker,
    abandoned: [...numbering.abandoned.brokers].flatMap(([id, brokers]) =>
      [...brokers].map((one) => [id, one] as const),
    ),
    refusals: slots.length > 0 ? slots.map(([at, count]) => [onWall(at), count]) : undefined,
  };
}

export function restoreNote({ numbering, refusals }: StoreHost, clock: Clock, note: SessionNote): void {
  for (const [wallMs, count] of note.refusals ?? []) {
    refusals.budget.deleted.add(clock.now() - Math.max(0, clock.wall() - wallMs), count);
  }
  numbering.broker = note.broker;
  for (const [packetId, broker] of note.abandoned) numbering.abandoned.add(packetId, broker);
}
