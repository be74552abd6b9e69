import type { Parcel } from './arrival.js';

/** Tells the user which message holds up all the others, and what to change. */
export function blockageAdvice({ owner: { name, ack }, waitsIn }: Parcel, waitedMs: number): string {
  const whose = name === undefined ? 'that matches no subscription' : `of the subscription to ${name}`;
  const start = `a message ${whose} has held up those after it for ${waitedMs / 1000} s`;
  if (waitsIn && !waitsIn.attended) {
    const cure = name === undefined ? 'the client with for await' : 'the subscription with for await, or unsubscribe';
    return `${start}, because nobody reads it: read ${cure}`;
  }
  if (!waitsIn && ack === 'manual') {
    return `${start}, because it is not acknowledged: with ack: 'manual', call message.ack() for every message`;
  }
  return (
    `${start}, because its reader has not asked for the next one. If its loop was left, call message.ack() first, ` +
    `or unsubscribe; if its handler is slow, shorten it, or subscribe with ack: 'on-arrival'`
  );
}
