import type { Context, Outlet } from '../context.js';
import { TIMERS } from '../timers.js';

const REFUSALS_IN_A_ROW = 3;

/** Some brokers keep the link when a token expires, and answer each message with "not authorized". This connects again. */
export class Renewal {
  #inARow = 0;
  #renewedAt = -Infinity;
  #waitMs: number = TIMERS.renewal.shortest;
  /** From a renewal until the first answer after it, which shows whether it has helped. */
  #isOnTrial = false;

  constructor(private readonly context: Context) {}

  /** Whether there are fresh credentials to be had, and it is not too soon after the last. */
  get isPossible(): boolean {
    const { settings, clock } = this.context;
    return settings.renewsCredentials && !this.#isOnTrial && clock.now() >= this.#renewedAt + this.#waitMs;
  }

  passed(): void {
    if (this.#isOnTrial) this.#waitMs = TIMERS.renewal.shortest;
    this.#isOnTrial = false;
    this.#inARow = 0;
  }

  /** This may end the link. */
  notAuthorized(outlet: Outlet): void {
    if (this.#isOnTrial) this.#waitMs = Math.min(4 * this.#waitMs, TIMERS.renewal.longest);
    this.#isOnTrial = false;
    if (++this.#inARow < REFUSALS_IN_A_ROW || !this.isPossible) return;
    const { broker } = outlet.info;
    const words = `${broker} says "not authorized" to each message: connecting again, for fresh credentials`;
    this.context.log.warn({ broker }, words);
    this.#inARow = 0;
    this.#isOnTrial = true;
    this.#renewedAt = this.context.clock.now();
    outlet.reconnect();
  }
}
