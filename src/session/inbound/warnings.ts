/** The words of the warnings about how a program reads. */
import { EntryState, type InboxEntry, type Stream } from './message.js';

export const SKIPS_WHILE_PUBLISHING =
  'the broker sends more than the inbox can hold, and the answers to what this client publishes are behind it, so the ' +
  'rest is read, skipped and fetched again. To fetch it once, publish with a second client';

/** Says which message holds up all the others, and what to change. */
export function blockageWarning({ owner, list, state, timesLeft }: InboxEntry, waitedMs: number): string {
  const start = `a message ${whose(owner)} has held up those after it for ${waitedMs / 1000} s`;
  if (state === EntryState.PutBack && timesLeft > 0) {
    return `${start}, because a loop was left with it: call message.ack() before break, read on, or unsubscribe`;
  }
  if (list && (!owner.readFrom.hasBeenRead || state === EntryState.PutBack)) {
    const cure =
      owner.name === undefined ? 'the client with for await' : 'the subscription with for await, or unsubscribe';
    return `${start}, because nobody reads it: read ${cure}`;
  }
  if (!list && owner.ack === 'manual') {
    return `${start}, because it is not acknowledged: with ack: 'manual', call message.ack() for every message`;
  }
  return (
    `${start}, because its reader has not asked for the next one. If it has stopped reading, unsubscribe; ` +
    `if its handler is slow, shorten it, or subscribe with ack: 'on-arrival'`
  );
}

export function leftByLoopWarning(owner: Stream): string {
  return (
    `a for await loop was left with a message ${whose(owner)}, and the next reader now gets that message again, since a ` +
    'break looks the same as a throw. If you left by break or return, call message.ack() first, or use receive()'
  );
}

export function keptWarning(topic: string, keptMs: number): string {
  return (
    `a message on "${topic}" matches no subscription of this process, and is now acknowledged so that others can flow. ` +
    `It is kept for ${keptMs / 1000} s: subscribe to it, or end the filter that an earlier process left with client.unsubscribe()`
  );
}

function whose({ name }: Stream): string {
  return name === undefined ? 'that matches no subscription' : `of the subscription to ${name}`;
}
