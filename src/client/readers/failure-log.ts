import { messageOf } from '../../base/error.js';
import { Repeats } from '../../base/repeats.js';
import type { Context } from '../../session/context.js';

/** Logs the failed attempts of one reader's handler. An outage fails them all alike, so repeats are folded for any logger. */
export class FailureLog {
  readonly #repeats = new Repeats();

  constructor(private readonly context: Context) {}

  add(topic: string, err: unknown, attempt: number, triesAgain: boolean): void {
    const { clock, log } = this.context;
    const words = messageOf(err);
    const count = this.#repeats.note(`${triesAgain} ${words}`, clock.now());
    if (count === undefined) return;
    const fields = { code: 'handler-failed', topic, attempt, err };
    if (triesAgain) log.warn(fields, `a handler failed on "${topic}", and will try again: ${words}${count}`);
    else log.error(fields, `a handler failed on "${topic}": ${words}${count}`);
  }
}
