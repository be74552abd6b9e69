import type { Hook } from '../../base/hook.js';
import type { Message } from '../message.js';
import type { Abortable } from '../options.js';

/** When a handler that has failed runs again. It needs `attempts`, `if` or both. */
export interface RetryOptions {
  /** Counts the first. With `if`, the default is `Infinity`. */
  attempts?: number | undefined;
  /** The wait between two attempts starts at this and doubles, less a random part of up to half. Default 100. */
  minDelayMs?: number | undefined;
  /** Default 5,000. */
  maxDelayMs?: number | undefined;
  /** Whether this error may pass, as an outage does. False goes straight to `onFailure`. */
  if?: Hook<[error: unknown], boolean | PromiseLike<boolean>> | undefined;
}

/**
 * What to do when a handler fails. Aborting makes the call resolve, once its running handlers have ended. One that then
 * throws an `AbortError` has not failed, and its message stays unacknowledged.
 */
export interface Handling<T> extends Abortable {
  /** Each failed attempt is logged with its error. An abort or `close()` ends a wait, and the message stays unacknowledged. */
  retry?: RetryOptions | undefined;
  /**
   * Runs after the last attempt: the place for a dead letter. Once it resolves, the message is acknowledged, in any ack
   * mode, and reading goes on. Without it, or if it throws, the call rejects and the message is next in line.
   */
  onFailure?: Hook<[error: unknown, failed: T], unknown> | undefined;
}

/** The options of `forEach()`. */
export interface ForEachOptions extends Handling<Message> {
  /** How many handlers may run at once. Default 1, which keeps the order. */
  concurrency?: number | undefined;
  /** Messages of one key run one at a time and in order, through retries too. If it throws, the message has failed. */
  key?: Hook<[message: Message], string | number | undefined> | undefined;
}

/** The options of `forEachBatch()`. */
export interface BatchOptions extends Handling<Message[]> {
  /** Default 100. */
  maxMessages?: number | undefined;
  /** Counts from the batch's first message. Default 1,000. */
  maxWaitMs?: number | undefined;
}
