/** What the program's own functions throw. */
import type { Logger } from '../core.js';

/** Its message, if it has one. An error from another realm fails `instanceof`. */
export function messageOf(thrown: unknown): string | undefined {
  const { message = thrown } = Object(thrown) as { message?: unknown };
  return typeof message === 'string' ? message : undefined;
}

/** `problem`, and then what the error says of it. */
export function explained(problem: string, thrown: unknown): string {
  const words = messageOf(thrown);
  return words ? `${problem}: ${words}` : problem;
}

/** For a failure that no call is left to throw. */
export function logFailure(logger: Logger, problem: string, err: unknown, facts: object): void {
  logger.error({ code: 'handler-failed', ...facts, err }, explained(problem, err));
}
