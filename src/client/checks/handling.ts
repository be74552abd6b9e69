/** The arguments of `forEach()`, `forEachBatch()` and `listen()`. */
import { invalidArgument } from '../../base/error.js';
import type { Message } from '../message.js';
import type { ForEachOptions } from '../readers/options.js';
import { SUBSCRIBE_OPTIONS, subscribeCall } from './calls.js';
import { fields, type Fields } from './names.js';
import * as check from './values.js';

const HANDLING_OPTIONS = ['retry', 'onFailure', 'signal'] as const;
const FOR_EACH_OPTIONS = ['concurrency', 'key', ...HANDLING_OPTIONS] as const;
const BATCH_OPTIONS = ['maxMessages', 'maxWaitMs', ...HANDLING_OPTIONS] as const;

export interface HandlingCall<T> {
  readonly handler: (subject: T) => unknown;
  readonly retry: {
    readonly attempts: number;
    readonly minDelayMs: number;
    readonly maxDelayMs: number;
    readonly if: (error: unknown) => unknown;
  };
  readonly onFailure: ((error: unknown, failed: T) => unknown) | undefined;
  readonly signal: AbortSignal | undefined;
}

export interface ForEachCall extends HandlingCall<Message> {
  readonly concurrency: number;
  readonly key: ((message: Message) => unknown) | undefined;
}

export interface BatchCall extends HandlingCall<Message[]> {
  readonly maxMessages: number;
  readonly maxWaitMs: number;
}

export function forEachCall(handler: unknown, value: unknown): ForEachCall {
  const options = fields(value, 'the options of forEach()', FOR_EACH_OPTIONS);
  check.callback(options.key, 'key');
  return {
    ...handlingOf(handler, options),
    concurrency: check.integer(options.concurrency, 'concurrency', 1, Infinity) ?? 1,
    key: options.key as ForEachCall['key'],
  };
}

export function batchCall(handler: unknown, value: unknown): BatchCall {
  const options = fields(value, 'the options of forEachBatch()', BATCH_OPTIONS);
  return {
    ...handlingOf(handler, options),
    maxMessages: check.integer(options.maxMessages, 'maxMessages', 1, Infinity) ?? 100,
    maxWaitMs: check.milliseconds(options.maxWaitMs, 'maxWaitMs') ?? 1_000,
  };
}

/** Splits the options, and checks those of the handler before anything is subscribed. Calls of one `name` subscribe alike. */
export function listenCall(
  filters: unknown,
  handler: unknown,
  value: unknown,
): { subscribing: object; handling: ForEachOptions; signal: AbortSignal | undefined; name: string } {
  const options = fields(value, 'the options of listen()', [...SUBSCRIBE_OPTIONS, ...FOR_EACH_OPTIONS]);
  const pick = (names: readonly (keyof typeof options)[]): object =>
    Object.fromEntries(names.filter((name) => options[name] !== undefined).map((name) => [name, options[name]]));
  const handling = pick(FOR_EACH_OPTIONS);
  const { signal } = forEachCall(handler, handling);
  const { requests, ack } = subscribeCall(filters, pick(SUBSCRIBE_OPTIONS.filter((one) => one !== 'userProperties')));
  return { subscribing: pick(SUBSCRIBE_OPTIONS), handling, signal, name: JSON.stringify([requests, ack]) };
}

function handlingOf<T>(handler: unknown, options: Fields<(typeof HANDLING_OPTIONS)[number]>): HandlingCall<T> {
  if (typeof handler !== 'function') throw check.wrong('the handler', 'a function', handler);
  check.callback(options.onFailure, 'onFailure');
  const retry = fields(options.retry, 'the options of retry', ['attempts', 'minDelayMs', 'maxDelayMs', 'if']);
  check.callback(retry.if, 'retry.if');
  const mayRetry = (retry.if as ((error: unknown) => unknown) | undefined)?.bind(retry);
  const attempts = check.integer(retry.attempts, 'retry.attempts', 1, Infinity) ?? (mayRetry && Infinity);
  if (options.retry !== undefined && attempts === undefined) {
    throw invalidArgument(
      'retry.attempts is missing: it counts the first attempt too, as in { attempts: 3 }. Or give retry.if',
    );
  }
  return {
    handler: handler as HandlingCall<T>['handler'],
    retry: { attempts: attempts ?? 1, ...check.delays(retry, 'retry', 100, 5_000), if: mayRetry ?? (() => true) },
    onFailure: options.onFailure as HandlingCall<T>['onFailure'],
    signal: check.signal(options.signal),
  };
}
