/** The session gets its time from here, and has none of its own. */
export interface Clock {
  /** Monotonic milliseconds. */
  now(): number;
  /** Milliseconds since 1970. It can jump, so it is only for what must outlive the process. */
  wall(): number;
  /** Calls back after `delayMs`. Returns a function that cancels. */
  after(delayMs: number, callback: () => void): () => void;
  /** Calls back when the current burst of work is over, promise reactions included. */
  afterTick(callback: () => void): void;
  /** Calls back once pending input and timers have had their turn. Returns a function that cancels. */
  afterInput(callback: () => void): () => void;
}

/** A longer timeout would fire at once. */
const LONGEST_TIMEOUT_MS = 2 ** 31 - 1;

/** One timer for a deadline that keeps moving. Whoever it wakes looks at the time, and sets it again if need be. */
export class Alarm {
  #at = Infinity;
  #cancel: (() => void) | undefined;

  constructor(
    private readonly clock: Clock,
    private readonly ring: (lateMs: number) => void,
  ) {}

  noLaterThan(at: number): void {
    if (at >= this.#at) return;
    this.clear();
    this.#at = at;
    const delayMs = Math.min(Math.max(0, Math.ceil(at - this.clock.now())), LONGEST_TIMEOUT_MS);
    this.#cancel = this.clock.after(delayMs, () => {
      this.#at = Infinity;
      this.#cancel = undefined;
      const lateMs = this.clock.now() - at;
      if (lateMs < 0) this.noLaterThan(at);
      else this.ring(lateMs);
    });
  }

  within(delayMs: number): void {
    this.noLaterThan(this.clock.now() + delayMs);
  }

  clear(): void {
    this.#cancel?.();
    this.#cancel = undefined;
    this.#at = Infinity;
  }
}

/** A wait that doubles with each failure, less a random part of up to half. */
export function backoffMs(
  { minDelayMs, maxDelayMs }: { minDelayMs: number; maxDelayMs: number },
  failures: number,
): number {
  return Math.min(maxDelayMs, minDelayMs * 2 ** Math.min(failures, 64)) * (0.5 + Math.random() / 2);
}
