import { Alarm } from '../../base/clock.js';
import type { MqttError } from '../../base/error.js';
import type { Context } from '../context.js';
import { TIMERS } from '../timers.js';
import type { Filter } from './filter.js';

const FEWEST_IN_ROUND = 16;

/** The filters that the broker of one link will not restore for now, and when they are tried again. */
export class Retries<S> {
  /** In the order in which they will be tried. */
  readonly #refused = new Set<Filter<S>>();
  readonly #warned = new Set<Filter<S>>();
  /** How many filters the broker has restored since the last round, and how many rounds in a row have restored none. */
  #granted: number;
  #failedRounds = 0;
  readonly #alarm: Alarm;

  constructor(
    private readonly context: Context,
    granted: number,
    private readonly restore: (filter: Filter<S>) => void,
  ) {
    this.#granted = granted;
    this.#alarm = new Alarm(context.clock, () => this.#tryAgain());
  }

  refused(filter: Filter<S>, { reasonCode, broker, message }: MqttError): void {
    const words = `${message}. The client will try again; until then, its messages may be missed`;
    if (!this.#warned.has(filter)) this.context.log.warn({ filter: filter.text, reasonCode, broker }, words);
    this.#warned.add(filter);
    this.#refused.add(filter);
  }

  granted(filter: Filter<S>): void {
    this.#granted++;
    if (this.#warned.delete(filter))
      this.context.log.info({ filter: filter.text }, `"${filter.text}" is subscribed again`);
  }

  schedule(): void {
    if (this.#refused.size === 0) return;
    if (this.#granted > 0) this.#failedRounds = 0;
    const delayMs = Math.min(TIMERS.restore.shortest * 2 ** this.#failedRounds, TIMERS.restore.longest);
    this.#alarm.within(delayMs * (1 + Math.random() / 4));
  }

  stop(): void {
    this.#alarm.clear();
  }

  /** Tries somewhat more filters than the broker took last time. */
  #tryAgain(): void {
    const filters = [...this.#refused].slice(0, Math.max(FEWEST_IN_ROUND, 2 * this.#granted));
    this.#granted = 0;
    this.#failedRounds++;
    for (const filter of filters) if (this.#refused.delete(filter)) this.restore(filter);
    this.schedule();
    this.context.wake();
  }
}
