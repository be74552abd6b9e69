import { Alarm, type Clock } from '../../base/clock.js';
import type { PublishPacket } from '../../wire/packets.js';
import type { Outlet } from '../context.js';
import { TIMERS } from '../timers.js';
import type { AckOrder } from './acks.js';

/**
 * Waits until a link has had what the session held for it: until a ping's round trip brings no QoS 1 or 2 message. Live
 * messages may never pause, so it is also enough that no retained one has come for a while, and that all before then is
 * acknowledged.
 */
export class CatchUp {
  #isQuiet = true;
  #lastReplayAt: number;
  #toAcknowledge: number | undefined;
  readonly #ping: Alarm;

  constructor(
    private readonly clock: Clock,
    outlet: Outlet,
    acks: AckOrder,
    then: () => void,
  ) {
    const ask = (): void => {
      this.#isQuiet = true;
      outlet.ping(() => (this.#hasCaughtUp(acks) ? then() : this.#ping.within(TIMERS.pingGap)));
    };
    this.#lastReplayAt = clock.now();
    this.#ping = new Alarm(clock, ask);
    ask();
  }

  /** For a QoS 1 or 2 message. `mayBeLive`: its retain flag says nothing. */
  arrived({ retain, dup }: PublishPacket, mayBeLive: boolean): void {
    this.#isQuiet = false;
    if (retain && (dup || !mayBeLive)) this.#lastReplayAt = this.clock.now();
  }

  stop(): void {
    this.#ping.clear();
  }

  /** A broker that waits for acknowledgements may have more to send. */
  #hasCaughtUp({ size, acknowledged }: AckOrder): boolean {
    if (this.#isQuiet && size === 0) return true;
    if (this.clock.now() - this.#lastReplayAt < TIMERS.replayEnd) this.#toAcknowledge = undefined;
    else this.#toAcknowledge ??= acknowledged + size;
    return acknowledged >= (this.#toAcknowledge ?? Infinity);
  }
}
