import { Alarm } from '../base/clock.js';
import type { Context } from '../session/context.js';
import type { Session } from '../session/session.js';

const LOOK_EVERY_MS = 100;
const LONGEST_CONFIRMATION_MS = 1_000;

/** Once a link has skipped messages, only a new one makes the broker send them again. This says when. */
export class Refetch {
  readonly #startedAt: number;
  readonly #alarm: Alarm;
  /** Set once the inbox has drained. */
  #dueAt: number | undefined;

  constructor(
    private readonly context: Context,
    private readonly session: Session,
    private readonly ping: () => void,
    look: () => void,
  ) {
    this.#startedAt = context.clock.now();
    this.#alarm = new Alarm(context.clock, look);
  }

  isDue(): boolean {
    const now = this.context.clock.now();
    if (this.#dueAt === undefined && this.#hasDrained(now)) {
      // The broker may close the link for a packet that it has not answered, and never read our acknowledgements behind
      // it. Leaving first would hide that, for ever. The answer to a ping shows that it has read them.
      const mustConfirm = this.session.awaitsBroker;
      if (mustConfirm) this.ping();
      this.#dueAt = mustConfirm ? now + LONGEST_CONFIRMATION_MS : now;
    }
    if (now >= (this.#dueAt ?? Infinity)) return true;
    this.#alarm.within(LOOK_EVERY_MS);
    return false;
  }

  pingAnswered(): void {
    if (this.#dueAt !== undefined) this.#dueAt = 0;
  }

  stop(): void {
    this.#alarm.clear();
  }

  /** If something in the inbox is stuck, the others are not kept waiting for ever. */
  #hasDrained(now: number): boolean {
    const { maxMessages, maxBytes, holdUnclaimedMs } = this.context.settings.inbox;
    const { inbox, receipts } = this.session.intake;
    const hasRoom = inbox.room.messages <= maxMessages / 2 && inbox.room.bytes <= maxBytes / 2;
    const isAcknowledged = receipts.owedOnLink === 0;
    if (hasRoom && isAcknowledged) return true;
    return now - this.#startedAt >= holdUnclaimedMs && (hasRoom || (isAcknowledged && !inbox.room.isFull));
  }
}
