import { SlidingWindow } from '../../base/sliding-window.js';
import { ReasonCode } from '../../wire/reason-codes.js';
import type { Context } from '../context.js';
import type { Records } from '../records.js';
import type { OutboundMessage } from './message.js';
import type { Refusal } from './settlement.js';

/**
 * `'renumber'`: it is sent again under another packet id. `'retry'`: it goes back to its place, and the client slows down.
 * `'renew'`: the same, if the client can fetch fresh credentials. `'hold'`: it is held with its topic. `'give-up'`: it is dropped while `queue.maxRefusedPerHour`
 * lasts, and held after that. But for `'renumber'`, a `publish()` rejects instead, since its caller is there to decide.
 */
export type Remedy = 'renumber' | 'retry' | 'renew' | 'hold' | 'give-up';

/** What each refusal does to a message. One that is not listed gives it up, as do 'unsupported', 'too-large' and proven 'poison'. */
const REMEDIES: Partial<Record<number, Remedy>> = {
  [ReasonCode.PacketIdentifierInUse]: 'renumber',
  [ReasonCode.ServerBusy]: 'retry',
  [ReasonCode.ReceiveMaximumExceeded]: 'retry',
  [ReasonCode.MessageRateTooHigh]: 'retry',
  [ReasonCode.QuotaExceeded]: 'retry',
  [ReasonCode.NotAuthorized]: 'renew',
  [ReasonCode.NoMatchingSubscribers]: 'hold',
};

const HOUR_MS = 3_600_000;

export function remedyFor(reasonCode: number | undefined): Remedy {
  return REMEDIES[reasonCode ?? 0] ?? 'give-up';
}

/** A forwarded message has no sender to tell, so it stays in the queue for as long as a change of the broker's rules can help. */
export function mayBeDeleted({ extras }: OutboundMessage, { code, reasonCode }: Refusal): boolean {
  return !extras?.isForwarded || code === 'too-large' || reasonCode === ReasonCode.PacketTooLarge;
}

/** How many more messages refusals may delete. A store keeps the count, so that a crash loop cannot start it afresh. */
export class RefusalBudget {
  /** Whether the present broker is not the first of the list. What it lacks, the first may have. */
  isOnFallback = false;
  readonly deleted: SlidingWindow;

  constructor(
    private readonly context: Context,
    private readonly records: Records | undefined,
  ) {
    this.deleted = new SlidingWindow(context.settings.queue.maxRefusedPerHour, HOUR_MS);
  }

  /** Returns whether this message may be deleted, and counts it if so. */
  take({ code }: Refusal): boolean {
    if (this.isOnFallback && (code === 'unsupported' || code === 'too-large')) return false;
    if (this.context.settings.queue.maxRefusedPerHour === Infinity) return true;
    const now = this.context.clock.now();
    if (this.deleted.nextAt(now) > now) return false;
    this.deleted.add(now);
    this.records?.noteChanged();
    return true;
  }
}
