import { Alarm } from '../../base/clock.js';
import type { Context, Outlet } from '../context.js';
import { inboxTimers, TIMERS } from '../timers.js';
import type { AckOrder } from './acks.js';
import type { InboxBudget } from './budget.js';

/** Once a link has skipped messages, only a new connection makes the broker send them again. This says when to make one. */
export class Refetch {
  readonly #startedAt: number;
  readonly #alarm: Alarm;
  /** Set once the inbox has drained. */
  #dueAt = Infinity;

  constructor(
    private readonly context: Context,
    private readonly outlet: Outlet,
    private readonly budget: InboxBudget,
    private readonly acks: AckOrder,
  ) {
    this.#startedAt = context.clock.now();
    this.#alarm = new Alarm(context.clock, () => context.wake());
  }

  review(awaitsBroker: boolean): void {
    const now = this.context.clock.now();
    if (this.#dueAt === Infinity && this.#hasDrained(now)) {
      // A broker may close the link over a packet that it has not answered, and never read the acknowledgements behind
      // it. If we always left first, we would never find out. The answer to a ping shows that it has read them.
      if (awaitsBroker) this.outlet.ping(() => (this.#dueAt = 0));
      this.#dueAt = awaitsBroker ? now + TIMERS.refetch.confirmation : now;
    }
    if (now >= this.#dueAt) this.outlet.reconnect();
    else this.#alarm.within(TIMERS.refetch.look);
  }

  stop(): void {
    this.#alarm.clear();
  }

  /** If the program never acknowledges some message, the others do not wait for good. */
  #hasDrained(now: number): boolean {
    const { isHalfEmpty, isFull } = this.budget;
    const isAllAcknowledged = this.acks.size === 0;
    if (isHalfEmpty && isAllAcknowledged) return true;
    const hasWaited = now - this.#startedAt >= inboxTimers(this.context.settings.inbox).stall;
    return hasWaited && (isHalfEmpty || (isAllAcknowledged && !isFull));
  }
}
