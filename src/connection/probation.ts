import { Alarm, type Clock } from '../base/clock.js';
import type { ProbationTerms } from '../session/outbound/quarantine.js';

const SHORTEST_GAP_MS = 100;
const PINGREQ_BYTES = 2;

/** Has a link prove itself with pings, at uneven gaps, before it is trusted to judge a suspect packet. */
export class Probation {
  /** How long it took, once the link has passed. */
  passedAfterMs: number | undefined;
  #rounds = 0;
  #unanswered = 0;
  readonly #startedAt: number;
  readonly #alarm: Alarm;

  constructor(
    private readonly terms: ProbationTerms,
    private readonly clock: Clock,
    ping: () => void,
  ) {
    this.#startedAt = clock.now();
    this.#alarm = new Alarm(clock, () => {
      this.#unanswered = this.#rounds === 0 ? Math.max(1, Math.ceil(terms.bytes / PINGREQ_BYTES)) : 1;
      for (let left = this.#unanswered; left > 0; left--) ping();
    });
    this.#pingSoon();
  }

  get awaitsAnswer(): boolean {
    return this.#unanswered > 0;
  }

  get ageMs(): number {
    return this.clock.now() - this.#startedAt;
  }

  answered(): void {
    if (this.#unanswered === 0 || --this.#unanswered > 0) return;
    if (++this.#rounds < this.terms.rounds || this.ageMs < this.terms.leastMs) this.#pingSoon();
    else this.passedAfterMs = this.ageMs;
  }

  stop(): void {
    this.#alarm.clear();
  }

  #pingSoon(): void {
    this.#alarm.within(SHORTEST_GAP_MS * (1 + Math.random()));
  }
}
