import type { Parcel } from './arrival.js';
import type { Stream } from './stream.js';

/** Tells the user which message holds up all the others, and what to change. */
export function blockageAdvice({ owner, waiting }: Parcel, rest: Stream, waitedMs: number): string {
  const whose = owner === rest ? 'that matches no subscription' : `of the subscription to ${owner.name ?? ''}`;
  const start = `a message ${whose} has held up those after it for ${waitedMs / 1000} s`;
  if (waiting && !(owner.claim === 'unread' ? rest : owner).attended) {
    const cure =
      owner === rest ? 'read the client with for await' : 'read the subscription with for await, or unsubscribe';
    return `${start}, because nobody reads it: ${cure}`;
  }
  if (!waiting && owner.ack === 'manual') {
    return `${start}, because it is not acknowledged: with ack: 'manual', call message.ack() for every message`;
  }
  return (
    `${start}, because its reader has not asked for the next one. If its loop was left, call message.ack() first, ` +
    `or unsubscribe; if its handler is slow, shorten it, or subscribe with ack: 'on-arrival'`
  );
}
