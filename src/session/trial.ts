import { Alarm, type Clock } from '../base/clock.js';
import type { Outlet } from './context.js';
import { TIMERS } from './timers.js';

/** One link's trial of a suspect packet. The link first shows that it is sound, by answering pings at uneven gaps. */
export class PoisonTrial {
  awaitsPingresp = false;
  /** How long the pings took, once the link has passed. */
  #passedAfterMs: number | undefined;
  #lastSentAt = -Infinity;
  readonly #startedAt: number;
  readonly #alarm: Alarm;

  constructor(
    private pingsLeft: number,
    private readonly clock: Clock,
    outlet: Outlet,
  ) {
    this.#startedAt = clock.now();
    this.#alarm = new Alarm(clock, () => {
      this.awaitsPingresp = true;
      outlet.ping(() => this.#pingAnswered());
    });
    this.#pingSoon();
  }

  get hasPassed(): boolean {
    return this.#passedAfterMs !== undefined;
  }

  /** Whether the last packet was sent a moment ago, compared with how long the link stayed up without any. */
  get hasJustSent(): boolean {
    return this.clock.now() - this.#lastSentAt < (this.#passedAfterMs ?? 0) / 2;
  }

  sent(): void {
    this.#lastSentAt = this.clock.now();
  }

  stop(): void {
    this.#alarm.clear();
  }

  #pingAnswered(): void {
    this.awaitsPingresp = false;
    if (--this.pingsLeft > 0) this.#pingSoon();
    else this.#passedAfterMs = this.clock.now() - this.#startedAt;
  }

  #pingSoon(): void {
    this.#alarm.within(TIMERS.pingGap * (1 + Math.random()));
  }
}
