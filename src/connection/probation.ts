import { Alarm, type Clock } from '../base/clock.js';

const SHORTEST_GAP_MS = 100;

/** Has a link prove itself with pings, at uneven gaps, before it is trusted to judge a suspect packet. */
export class Probation {
  /** How long it took, once the link has passed. */
  passedAfterMs: number | undefined;
  awaitsAnswer = false;
  readonly #startedAt: number;
  readonly #alarm: Alarm;

  constructor(
    private pingsLeft: number,
    private readonly clock: Clock,
    ping: () => void,
  ) {
    this.#startedAt = clock.now();
    this.#alarm = new Alarm(clock, () => {
      this.awaitsAnswer = true;
      ping();
    });
    this.#pingSoon();
  }

  answered(): void {
    if (!this.awaitsAnswer) return;
    this.awaitsAnswer = false;
    if (--this.pingsLeft > 0) this.#pingSoon();
    else this.passedAfterMs = this.clock.now() - this.#startedAt;
  }

  stop(): void {
    this.#alarm.clear();
  }

  #pingSoon(): void {
    this.#alarm.within(SHORTEST_GAP_MS * (1 + Math.random()));
  }
}
