import { StallWatch } from '../../base/stall-watch.js';
import type { Context } from '../context.js';
import { inboxTimers, TIMERS } from '../timers.js';
import type { Inbox } from './inbox.js';
import type { Allowance, InboundMessage, Stream } from './message.js';

/** Says when a full inbox pauses the link, and what becomes of a message that comes while it cannot. */
export class Backpressure {
  #watches: StallWatch<number>[] | undefined;
  /** The budget's count of drained messages when the inbox had stood still briefly, and for long. */
  #briefStallAt = -1;
  #longStallAt = -1;

  constructor(
    private readonly context: Context,
    private readonly inbox: Inbox,
  ) {}

  /** Whether another message would cost one that somebody is reading, or go past the bound. */
  get isFull(): boolean {
    const { budget } = this.inbox;
    return budget.isFull && !budget.oldestUnread;
  }

  /** A reader that waits on an empty stream may be what keeps the inbox from draining, and only reading on can serve it. */
  get wantsPause(): boolean {
    if (!this.isFull) return false;
    const { budget, waitingReaders } = this.inbox;
    if (waitingReaders === 0) return true;
    return !(this.#longStallAt === budget.drained || (this.#isStalled && budget.canOverflow));
  }

  /** Call after each burst of work. */
  review(): void {
    const { isFull, drained } = this.inbox.budget;
    if (isFull) this.#watches ??= this.#makeWatches();
    if (this.#watches) for (const watch of this.#watches) watch.observe(isFull ? drained : undefined);
  }

  stop(): void {
    for (const watch of this.#watches ?? []) watch.stop();
  }

  /** Makes room by dropping QoS 0 messages if it must. Returns false if there is still none. */
  admit(message: InboundMessage, owners: readonly Stream[]): boolean {
    return (!this.inbox.budget.isFull && !message.packet.retain) || this.#findRoom(message, owners);
  }

  #findRoom(message: InboundMessage, owners: readonly Stream[]): boolean {
    const allowance = owners.every(({ onlyKeeps }) => onlyKeeps) ? 'inbox' : this.#allowanceFor(message, owners);
    message.allowance = allowance ?? 'inbox';
    return allowance !== undefined;
  }

  #allowanceFor(message: InboundMessage, owners: readonly Stream[]): Allowance | undefined {
    const { budget } = this.inbox;
    if (message.packet.retain && budget.hasRoomForRetained(message)) {
      if (budget.isFull || owners.some(({ readFrom }) => !readFrom.hasBeenRead)) return 'retained';
    }
    if (!budget.isFull) return 'inbox';
    // It goes straight to its reader, and never takes room.
    if (message.qos === 0 && owners.length === 1 && owners[0].readFrom.readyReader) return 'inbox';

    const mayOverflow = message.qos > 0 || this.#isStalled;
    const isWanted = message.qos > 0 || owners.some(({ readFrom }) => !readFrom.isUnread);
    for (let hasEvicted = false; this.inbox.budget.isFull; hasEvicted = true) {
      if ((hasEvicted || !budget.oldestUnread) && mayOverflow && budget.canOverflow) return 'overflow';
      const victim = budget.oldestUnread ?? (isWanted ? budget.oldestRead : undefined);
      if (!victim) return undefined;
      this.#evict(victim);
    }
    return 'inbox';
  }

  get #isStalled(): boolean {
    return this.#briefStallAt === this.inbox.budget.drained;
  }

  #evict(victim: InboundMessage): void {
    const { budget } = this.inbox;
    const { drained } = budget;
    const waiting = victim.entries().filter(({ isWaiting }) => isWaiting);
    this.inbox.discard(victim, waiting, 'inbox-full');
    budget.drained = drained; // No reader has moved.
  }

  #makeWatches(): StallWatch<number>[] {
    const { clock, settings } = this.context;
    const { stall } = inboxTimers(settings.inbox);
    return [
      new StallWatch(clock, Math.min(TIMERS.briefStall, stall), (drained) => {
        this.#briefStallAt = drained;
        this.context.wake();
      }),
      new StallWatch(clock, stall, (drained) => {
        const { inbox } = this;
        this.#longStallAt = drained;
        for (const { waiting, readFrom } of inbox.waitingReaders > 0 ? inbox.streams : []) {
          if (waiting.size > 0) inbox.setUnread(readFrom, true);
        }
        this.context.wake();
      }),
    ];
  }
}
