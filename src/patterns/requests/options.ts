/** What `requestMany()` and `ask()` check alike. */
import type { Message } from '../../core.js';
import { checkFunction, checkOptions, checkSignal, invalid, isPromise, wrong } from '../checks.js';

const SHARED_OPTIONS = [
  'timeoutMs',
  'match',
  'signal',
  'qos',
  'retain',
  'urgent',
  'requireSubscriber',
  'messageExpirySeconds',
  'contentType',
  'utf8',
  'responseTopic',
  'correlationData',
  'userProperties',
];

/** The values of a message's own options are left to the client. */
export function checkCallOptions(options: unknown, call: string, ownNames: readonly string[]): void {
  checkOptions(options, call, [...ownNames, ...SHARED_OPTIONS]);
  const { timeoutMs, match, signal } = (options ?? {}) as Record<string, unknown>;
  if (timeoutMs !== undefined && !(typeof timeoutMs === 'number' && timeoutMs >= 1))
    throw wrong('timeoutMs', 'a number of milliseconds, 1 or more', timeoutMs);
  if (match !== undefined) checkFunction(match, 'match');
  checkSignal(signal);
}

/** Whether the program's `match`, if it has one, takes this reply. A promise would count as true for any. */
export function isMatch(match: ((reply: Message) => unknown) | undefined, reply: Message): boolean {
  const verdict = match ? match(reply) : true;
  if (!isPromise(verdict)) return Boolean(verdict);
  Promise.resolve(verdict).catch(() => undefined);
  throw invalid('match must return true or false, not a promise: leave out async');
}
