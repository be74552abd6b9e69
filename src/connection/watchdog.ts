import { Alarm, type Clock } from '../base/clock.js';
import type { Change } from '../session/inbound/filter-exchange.js';
import type { Session } from '../session/session.js';
import { platform } from '../transport/platform.js';

/** A timer that is later than this says more about the process than about the broker. */
const LATE_MS = 1_000;
const MOST_DOUBLINGS = 16;

/** A message at one of its two steps, a filter, or the name of another packet. */
type Awaited = number | Change | 'AUTH' | 'PINGREQ';

interface Wait {
  readonly awaited: Awaited;
  since: number;
  mayBeExcused: boolean;
}

export interface WatchdogOwner {
  unanswered(what: string, waitedMs: number): void;
}

/** What earlier links have taught about how long to wait. */
export class Patience {
  /** How many links in a row fell silent with much still to go out. The silence may have been the upload. */
  silentUploads = 0;
  #key: number | string | undefined;
  #repeats = 0;

  factorFor(awaited: Awaited): number {
    return this.#repeats > 0 && keyOf(awaited) === this.#key ? 2 ** Math.min(this.#repeats, MOST_DOUBLINGS) : 1;
  }

  ranOutFor(awaited: Awaited): void {
    this.#repeats = keyOf(awaited) === this.#key ? this.#repeats + 1 : 1;
    this.#key = keyOf(awaited);
  }
}

/** Gives up a link on which one packet stays unanswered. Resending on a live link is not allowed [MQTT-4.4.0-1]. */
export class Watchdog {
  #message: Wait | undefined;
  #filter: Wait | undefined;
  #other: Wait | undefined;
  readonly #alarm: Alarm;
  #cancelLastLook: (() => void) | undefined;

  constructor(
    private readonly timeoutMs: number,
    private readonly clock: Clock,
    private readonly patience: Patience,
    private readonly owner: WatchdogOwner,
  ) {
    this.#alarm = new Alarm(clock, (lateMs) => this.#ring(lateMs));
  }

  /** When the message or filter that now waits was sent, or became the oldest. */
  get waitingSince(): number {
    return Math.max(this.#message?.since ?? -Infinity, this.#filter?.since ?? -Infinity);
  }

  /** Only the oldest of each kind is timed, from when it became the oldest, so no packet needs a time stamp. */
  observe(session: Session, other: 'AUTH' | 'PINGREQ' | undefined): void {
    const entry = session.outbox.window.oldest;
    this.#message = this.#follow(this.#message, entry && entry.seq * 2 + (entry.stage === 'released' ? 1 : 0));
    this.#filter = this.#follow(this.#filter, session.subscriptions.exchange.oldest);
    this.#other = this.#follow(this.#other, other);
  }

  /** That much of the wait does not count, since a large packet was moving and any answer is behind it. */
  excuse(ms: number): void {
    for (const wait of this.#waits) wait.since = Math.min(wait.since + ms, this.clock.now());
  }

  stop(): void {
    this.#alarm.clear();
    this.#cancelLastLook?.();
  }

  get #waits(): Wait[] {
    return [this.#message, this.#filter, this.#other].filter((wait) => wait !== undefined);
  }

  #follow(wait: Wait | undefined, awaited: Awaited | undefined): Wait | undefined {
    if (awaited === undefined) return undefined;
    if (awaited === wait?.awaited) return wait;
    const fresh = { awaited, since: this.clock.now(), mayBeExcused: true };
    this.#alarm.noLaterThan(this.#deadlineOf(fresh));
    return fresh;
  }

  #deadlineOf({ awaited, since }: Wait): number {
    return since + this.timeoutMs * this.patience.factorFor(awaited);
  }

  /** Sets the alarm for those that have time left. */
  #findOverdue(): Wait | undefined {
    const now = this.clock.now();
    const overdue = this.#waits.find((wait) => this.#deadlineOf(wait) <= now);
    if (!overdue) for (const wait of this.#waits) this.#alarm.noLaterThan(this.#deadlineOf(wait));
    return overdue;
  }

  #ring(lateMs: number): void {
    for (const wait of lateMs > LATE_MS ? this.#waits : []) {
      if (wait.mayBeExcused) wait.since = this.clock.now();
      wait.mayBeExcused = false;
    }
    if (!this.#findOverdue()) return;
    this.#cancelLastLook?.();
    this.#cancelLastLook = platform.afterInput(() => {
      const overdue = this.#findOverdue();
      if (!overdue) return;
      const waitedMs = this.timeoutMs * this.patience.factorFor(overdue.awaited);
      this.patience.ranOutFor(overdue.awaited);
      this.owner.unanswered(nameOf(overdue.awaited), waitedMs);
    });
  }
}

function keyOf(awaited: Awaited): number | string {
  return typeof awaited === 'object' ? `filter ${awaited.route.filter}` : awaited;
}

function nameOf(awaited: Awaited): string {
  if (typeof awaited === 'number') return awaited % 2 === 0 ? 'PUBLISH' : 'PUBREL';
  if (typeof awaited === 'string') return awaited;
  return awaited.kind === 'unsubscribe' ? 'UNSUBSCRIBE' : 'SUBSCRIBE';
}
