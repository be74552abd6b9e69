import type { Hook } from '../base/hook.js';
import type { Message } from './message.js';
import type { PublishOptions } from './options.js';

/** The options of `request()`. */
export interface RequestOptions extends Omit<PublishOptions, 'replace' | 'forwarded'> {
  /** Counts from the call, and is the request's expiry unless it has its own. Default 30,000. */
  timeoutMs?: number | undefined;
  /** Default 0. With 1 a reply survives a cut, but may wait behind messages that the program has not acknowledged. */
  replyQos?: 0 | 1 | undefined;
  /** Sees each reply. After false the request goes on waiting, as for a reply that only tells of progress. A throw rejects it. */
  match?: Hook<[reply: Message], boolean> | undefined;
}
