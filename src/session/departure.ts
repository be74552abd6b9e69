import { Alarm, type Clock } from '../base/clock.js';
import type { Outlet } from './context.js';
import { TIMERS } from './timers.js';

/** What a link that is left by choice first finishes: the QoS 2 messages that it has sent, or all exchanges both ways. */
export type Exchanges = 'qos-2' | 'all';

/** One link's wait for its exchanges. It sends no new message meanwhile. */
export class Departure {
  #isAsking = false;
  #hasEnded = false;
  readonly #alarm: Alarm;

  constructor(
    clock: Clock,
    private readonly outlet: Outlet,
    readonly exchanges: Exchanges,
    private readonly isDone: () => boolean,
    /** Called when they are done, or have had their time. */
    private readonly then: () => void,
  ) {
    this.#alarm = new Alarm(clock, () => this.#finish());
    this.#alarm.within(TIMERS.lastExchanges);
  }

  /** A message that the broker sends in answer to one of ours may be just behind its acknowledgement, so a ping goes last. */
  review(): void {
    if (this.#isAsking || !this.isDone()) return;
    if (this.exchanges === 'qos-2') {
      this.#finish();
      return;
    }
    this.#isAsking = true;
    this.outlet.ping(() => {
      this.#isAsking = false;
      if (this.isDone()) this.#finish();
    });
  }

  stop(): void {
    this.#hasEnded = true;
    this.#alarm.clear();
  }

  #finish(): void {
    if (this.#hasEnded) return;
    this.stop();
    this.then();
  }
}
