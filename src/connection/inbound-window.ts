import { Alarm, type Clock } from '../base/clock.js';

/** Links in a row that die in the midst of the broker's resending before it is asked to send less. */
const CUTS_BEFORE_NARROWING = 2;
const SHORTEST_NARROW_MS = 10_000;

/**
 * The Receive Maximum to announce. A broker resends a whole window at once, and a link that dies within that many bytes
 * never carries an acknowledgement back: the same messages would come for ever. One at a time gets through.
 */
export class InboundWindow {
  #cuts = 0;
  readonly #alarm: Alarm;

  constructor(
    private readonly settings: { readonly receiveMaximum: number; readonly reconnect: { stableAfterMs: number } },
    clock: Clock,
    /** Only a new CONNECT can widen it again. */
    reconnect: () => void,
  ) {
    this.#alarm = new Alarm(clock, () => {
      this.#cuts = 0;
      reconnect();
    });
  }

  get size(): number {
    return this.#cuts >= CUTS_BEFORE_NARROWING ? 1 : this.settings.receiveMaximum;
  }

  connected(): void {
    if (this.size === this.settings.receiveMaximum) return;
    this.#alarm.within(Math.max(this.settings.reconnect.stableAfterMs, SHORTEST_NARROW_MS));
  }

  linkEnded(cutWhileResending: boolean): void {
    this.#alarm.clear();
    if (this.#cuts < CUTS_BEFORE_NARROWING) this.#cuts = cutWhileResending ? this.#cuts + 1 : 0;
  }
}
