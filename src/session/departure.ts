import { Alarm, type Clock } from '../base/clock.js';
import type { Intake } from './inbound/intake.js';
import { TIMERS } from './timers.js';

/** What a link that is left by choice first finishes: what it has sent at QoS 0 and 2, or all exchanges both ways. */
export type Exchanges = 'sent' | 'all';

/** One link's wait for its exchanges. */
export class Departure {
  /** Whether the broker had no more to send when it was last asked. */
  hasCaughtUp = false;
  #askedAtAck = -1;
  #isAsking = false;
  #hasEnded = false;
  readonly #cutOffAt: number;
  readonly #alarm: Alarm;

  constructor(
    private readonly clock: Clock,
    private readonly intake: Intake,
    readonly exchanges: Exchanges,
    private readonly isDone: () => boolean,
    /** Called when they are done, or have had their time. */
    private readonly then: () => void,
  ) {
    this.#cutOffAt = clock.now() + TIMERS.departure.cutOff;
    this.#alarm = new Alarm(clock, () => this.#finish());
    this.#alarm.within(TIMERS.departure.longest);
  }

  /**
   * A message that the broker sends in answer to one of ours may be just behind its acknowledgement, so a ping goes last.
   * Live messages may never pause, so once there is no backlog, new ones are left to the broker.
   */
  review(): void {
    const { intake } = this;
    const wasDone = this.isDone();
    if (this.exchanges === 'sent') {
      if (wasDone) this.#finish();
      return;
    }
    if (this.#isAsking || !(wasDone || this.#askedAtAck < intake.acks.acknowledged)) return;
    this.#isAsking = true;
    this.#askedAtAck = intake.acks.acknowledged;
    intake.askForRest((isAllHere) => {
      this.#isAsking = false;
      if (this.#hasEnded) return;
      this.hasCaughtUp = isAllHere || intake.putOff !== undefined;
      // A link that skips messages never catches up, so there is no point in asking again.
      if ((this.hasCaughtUp || intake.isSkipping) && wasDone && this.isDone()) this.#finish();
      else if (isAllHere && this.clock.now() >= this.#cutOffAt) intake.putOff ??= [];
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
