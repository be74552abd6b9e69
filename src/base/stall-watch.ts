import { Alarm, type Clock } from './clock.js';

/** Notices when the head of some line has stayed the same for too long. It needs no time stamp on each item. */
export class StallWatch<T> {
  #head: T | undefined;
  #deadline = 0;
  readonly #alarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly patienceMs: number,
    stalled: (head: T) => void,
  ) {
    this.#alarm = new Alarm(clock, () => {
      if (this.#head === undefined) return;
      if (clock.now() >= this.#deadline) stalled(this.#head);
      else this.#alarm.noLaterThan(this.#deadline);
    });
  }

  observe(head: T | undefined): void {
    if (head === this.#head) return;
    this.#head = head;
    if (head === undefined) return;
    this.#deadline = this.clock.now() + this.patienceMs;
    this.#alarm.noLaterThan(this.#deadline);
  }

  stop(): void {
    this.#head = undefined;
    this.#alarm.clear();
  }
}
