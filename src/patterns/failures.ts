/** What the program's own functions throw. */
import { consoleLogger, type Logger } from '../core.js';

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

/** Prints failures that no call is left to throw, with repeats folded. The public API has no way to a client's logger. */
export class FailurePrinter {
  #logger: Logger | undefined;

  print(problem: string, err: unknown, facts: object): void {
    (this.#logger ??= consoleLogger()).error({ code: 'handler-failed', ...facts, err }, explained(problem, err));
  }
}
