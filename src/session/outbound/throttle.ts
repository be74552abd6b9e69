import { Alarm } from '../../base/clock.js';
import type { Context } from '../context.js';
import { TIMERS } from '../timers.js';
import type { Refusal } from './settlement.js';

/** A pause is this part of the time for which nothing has got through. */
const PAUSE_SHARE = 1 / 8;

/**
 * Slows one link down when the broker says "not now", and speeds it up again as messages get through. Each refusal brings
 * a pause and halves what may be in flight. Each success allows one more.
 */
export class Throttle {
  #allowance = Infinity;
  #isPaused = false;
  /** Until when a refusal belongs to the spell that has been logged. */
  #spellEndsAt = -Infinity;
  readonly #pause: Alarm;

  constructor(private readonly context: Context) {
    this.#pause = new Alarm(context.clock, () => {
      this.#isPaused = false;
      context.wake();
    });
  }

  /** Whether a message may leave the queue while `underWay` have left it and have no answer. */
  allows(underWay: number): boolean {
    return !this.#isPaused && underWay < this.#allowance;
  }

  /** `isLast`: nothing else waits to be sent or answered. */
  passed(isLast: boolean): void {
    this.#allowance++;
    if (isLast) this.#spellEndsAt = -Infinity;
  }

  /** `refusingMs`: for how long the broker has refused all that it was sent. */
  slowDown({ reasonCode, broker, message }: Refusal, inflight: number, refusingMs: number): void {
    const { clock, log } = this.context;
    const isNewSpell = clock.now() >= this.#spellEndsAt;
    if (isNewSpell) log.warn({ reasonCode, broker }, `${message}. It stays in the queue, and the client slows down`);
    this.#spellEndsAt = clock.now() + TIMERS.spellEnd;
    if (this.#isPaused) return;
    this.#isPaused = true;
    this.#allowance = Math.max(1, Math.min(this.#allowance, inflight) >> 1);
    this.#pause.within(Math.max(TIMERS.throttlePause, refusingMs * PAUSE_SHARE));
  }

  stop(): void {
    this.#pause.clear();
  }
}
