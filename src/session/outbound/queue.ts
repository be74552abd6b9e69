import type { MessageList, OutboundMessage } from './message.js';

/** How a message has ended: the broker took it or refused it, the store could not write it, or none of these. */
export type Ending = 'passed' | 'refused' | 'unwritten' | 'otherwise';

/** Unsent messages in the order of their calls: in memory, or in a store. */
export interface Queue {
  /** The front of it: in memory, synced if there is a store, and next to go. */
  readonly ready: MessageList;
  /** The first of those, unless none may go just now. */
  readonly next: OutboundMessage | undefined;
  /** The oldest that is not held, or `'reading'` while that is being fetched. */
  readonly oldest: OutboundMessage | 'reading' | undefined;
  /** No message that is not held is older than this. */
  readonly firstSeq: number;
  /** False while the disk is too far behind the callers. */
  readonly isAccepting: boolean;
  /** Calls the settlement's `queued` once the message is in. */
  add(message: OutboundMessage): void;
  /** One of its messages is settled, here or under way. */
  remove(message: OutboundMessage, ending: Ending): void;
  /** Makes a place for the held messages of a topic. With the empty topic, it is for all that have no place of their own. */
  hold(topic: string): HeldMessages;
  /** Fetches more of what is on disk only, if need be. */
  refill(): void;
  /** Its messages that are in memory, and those that a caller may wait for. */
  messages(): OutboundMessage[];
}

/** Messages that are kept back, in order. */
export interface HeldMessages {
  /** The oldest of them; without a store, all. */
  readonly inMemory: MessageList;
  readonly size: number;
  /** None of them is older than this. */
  readonly firstSeq: number;
  add(message: OutboundMessage): void;
  /** Asks for this many to be brought into memory. Calls back after a page, which may have brought none. */
  fetch(count: number, then: () => void): void;
  /** It is empty, and will not be used again. */
  end(): void;
}
