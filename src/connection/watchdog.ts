import type { Clock } from '../base/clock.js';
import { StallWatch } from '../base/stall-watch.js';
import type { Change } from '../session/inbound/filter-exchange.js';
import type { Session } from '../session/session.js';
import { platform } from '../transport/platform.js';

/** A timer that is later than this says more about the process than about the broker. */
const LATE_MS = 1_000;
const MOST_DOUBLINGS = 16;

/** A message at one of its two steps, a filter, or the name of another packet. */
type Awaited = number | Change | 'AUTH' | 'PINGREQ';

/** What earlier links have taught about how long to wait. */
export class Patience {
  /** How many links in a row fell silent with much still to go out. The silence may have been the upload. */
  silentUploads = 0;
  #key: number | string | undefined;
  #repeats = 0;

  factorFor(awaited: Awaited): number {
    return keyOf(awaited) === this.#key ? 2 ** Math.min(this.#repeats, MOST_DOUBLINGS) : 1;
  }

  ranOutFor(awaited: Awaited): void {
    this.#repeats = keyOf(awaited) === this.#key ? this.#repeats + 1 : 1;
    this.#key = keyOf(awaited);
  }
}

/** Gives up a link on which one packet stays unanswered. Resending on a live link is not allowed [MQTT-4.4.0-1]. */
export class Watchdog {
  readonly #messages: StallWatch<Awaited>;
  readonly #filters: StallWatch<Awaited>;
  readonly #others: StallWatch<Awaited>;
  #excused: Awaited | undefined;
  /** Pending input is read before any verdict. These cancel that. */
  readonly #lastLooks = new Set<() => void>();

  constructor(
    private readonly timeoutMs: number,
    clock: Clock,
    private readonly patience: Patience,
    private readonly bark: (what: string, waitedMs: number) => void,
  ) {
    const watch = (): StallWatch<Awaited> => {
      const made: StallWatch<Awaited> = new StallWatch(
        clock,
        (awaited) => timeoutMs * patience.factorFor(awaited),
        (awaited, lateMs) => this.#stalled(made, awaited, lateMs),
      );
      return made;
    };
    this.#messages = watch();
    this.#filters = watch();
    this.#others = watch();
  }

  /** When the message or filter that now waits was sent, or became the oldest. */
  get waitingSince(): number {
    return Math.max(this.#messages.since, this.#filters.since);
  }

  observe(session: Session, other: 'AUTH' | 'PINGREQ' | undefined): void {
    const entry = session.outbox.window.oldest;
    this.#messages.observe(entry && entry.seq * 2 + (entry.stage === 'released' ? 1 : 0));
    this.#filters.observe(session.subscriptions.exchange.oldest);
    this.#others.observe(other);
  }

  /** A packet has been coming in for this long, and any answer is behind it. */
  excuse(ms: number): void {
    for (const watch of [this.#messages, this.#filters, this.#others]) watch.excuse(ms);
  }

  /** The socket is draining, and what is awaited may not have left it yet. */
  progress(): void {
    for (const watch of [this.#messages, this.#filters, this.#others]) watch.restart();
  }

  stop(): void {
    for (const watch of [this.#messages, this.#filters, this.#others]) watch.stop();
    for (const cancel of this.#lastLooks) cancel();
  }

  #stalled(watch: StallWatch<Awaited>, awaited: Awaited, lateMs: number): void {
    if (lateMs > LATE_MS && awaited !== this.#excused) {
      this.#excused = awaited;
      watch.restart();
      return;
    }
    const { since } = watch;
    const cancel = platform.afterInput(() => {
      this.#lastLooks.delete(cancel);
      if (watch.head !== awaited || watch.since !== since) return;
      const waitedMs = this.timeoutMs * this.patience.factorFor(awaited);
      this.patience.ranOutFor(awaited);
      this.bark(nameOf(awaited), waitedMs);
    });
    this.#lastLooks.add(cancel);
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
