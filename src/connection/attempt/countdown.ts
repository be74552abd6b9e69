import { Alarm, type Clock } from '../../base/clock.js';

/** More than the turns of the event loop that a handshake takes. */
const SLICES = 20;

/**
 * A wait that leaves out the time that this process spends on other work. It runs in slices, and each starts when the
 * one before has rung. So a busy stretch of any length uses up one slice, and a wait in a busy process still ends.
 */
export class Countdown {
  readonly #alarm: Alarm;
  #sliceMs = 0;
  #leftMs = 0;

  constructor(clock: Clock, ring: () => void) {
    this.#alarm = new Alarm(clock, () => (this.#leftMs > 0 ? this.#runSlice() : ring()));
  }

  /** Starts it afresh. */
  start(ms: number): void {
    this.clear();
    this.#sliceMs = Math.ceil(ms / SLICES);
    this.#leftMs = ms;
    this.#runSlice();
  }

  clear(): void {
    this.#alarm.clear();
  }

  #runSlice(): void {
    this.#alarm.within(Math.min(this.#sliceMs, this.#leftMs));
    this.#leftMs -= this.#sliceMs;
  }
}
