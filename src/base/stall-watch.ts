import { Alarm, type Clock } from './clock.js';

/** Notices when the head of some line has stayed the same for too long. It needs no time stamp on each item. */
export class StallWatch<T> {
  /** When the present head became the head, or last showed progress. */
  since = 0;
  #head: T | undefined;
  readonly #alarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly patienceMs: (head: T) => number,
    stalled: (head: T, lateMs: number) => void,
  ) {
    this.#alarm = new Alarm(clock, (lateMs) => {
      if (this.#head === undefined) return;
      const deadline = this.since + patienceMs(this.#head);
      if (clock.now() >= deadline) stalled(this.#head, lateMs);
      else this.#alarm.noLaterThan(deadline);
    });
  }

  get head(): T | undefined {
    return this.#head;
  }

  observe(head: T | undefined): void {
    if (head === this.#head) return;
    this.#head = head;
    this.restart();
  }

  restart(): void {
    if (this.#head === undefined) return;
    this.since = this.clock.now();
    this.#alarm.noLaterThan(this.since + this.patienceMs(this.#head));
  }

  /** That much of the wait does not count. */
  excuse(ms: number): void {
    this.since = Math.min(this.since + ms, this.clock.now());
    if (this.#head !== undefined) this.#alarm.noLaterThan(this.since + this.patienceMs(this.#head));
  }

  stop(): void {
    this.#head = undefined;
    this.#alarm.clear();
  }
}
