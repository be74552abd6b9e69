import { Alarm } from '../base/clock.js';
import type { Context } from '../session/context.js';
import type { Intake } from '../session/inbound/intake.js';

const LOOK_EVERY_MS = 100;

/** Once a link has skipped messages, only a new one makes the broker send them again. This says when. */
export class Refetch {
  readonly #startedAt: number;
  readonly #alarm: Alarm;

  constructor(
    private readonly context: Context,
    private readonly intake: Intake,
    look: () => void,
  ) {
    this.#startedAt = context.clock.now();
    this.#alarm = new Alarm(context.clock, look);
  }

  /** When the inbox has drained. If something in it is stuck, the others are not kept waiting for ever. */
  isDue(): boolean {
    const { clock, settings } = this.context;
    const { maxMessages, maxBytes, holdUnclaimedMs } = settings.inbox;
    const { room } = this.intake.inbox;
    const hasRoom = room.messages <= maxMessages / 2 && room.bytes <= maxBytes / 2;
    const isAcknowledged = this.intake.receipts.owedOnLink === 0;
    if (hasRoom && isAcknowledged) return true;
    if (clock.now() - this.#startedAt >= holdUnclaimedMs && (hasRoom || (isAcknowledged && !room.isFull))) return true;
    this.#alarm.within(LOOK_EVERY_MS);
    return false;
  }

  stop(): void {
    this.#alarm.clear();
  }
}
