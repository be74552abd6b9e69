import type { Awaited } from '../../session/context.js';
import type { TimeoutHistory } from './timeout-history.js';

/** Messages that keep coming may be ahead of an answer. They make its wait at most this many times as long. */
const MOST_EXTENSION = 15;

export interface Wait {
  readonly awaited: Awaited;
  readonly began: number;
  /** How many pings the link had sent by then. */
  readonly pings: number;
  /** From when its time counts. */
  since: number;
  mayRestart: boolean;
}

/** Times the oldest unanswered packet of each kind, from when it became the oldest. So no packet needs a time stamp. */
export class UnansweredPackets {
  #waits: Wait[] = [];
  #pings = 0;
  #pingsAnswered = 0;

  constructor(
    private readonly ackTimeoutMs: number,
    private readonly history: TimeoutHistory,
  ) {}

  get first(): Awaited | undefined {
    return this.#waits.at(0)?.awaited;
  }

  /** When the first of them has waited too long. */
  get deadline(): number {
    let deadline = Infinity;
    for (const wait of this.#waits) deadline = Math.min(deadline, wait.since + this.timeoutFor(wait));
    return deadline;
  }

  /** Halfway to a timeout, a ping goes behind the packet. Its answer tells an ignored packet from a poor link. */
  get pingAt(): number {
    let at = Infinity;
    for (const wait of this.#waits)
      if (wait.pings === this.#pings) at = Math.min(at, wait.began + this.ackTimeoutMs / 2);
    return at;
  }

  pinged(): void {
    this.#pings++;
  }

  /** Returns the packets that a ping has passed. */
  pingAnswered(): Awaited[] {
    this.#pingsAnswered = Math.min(this.#pingsAnswered + 1, this.#pings);
    return this.#waits.filter((wait) => this.isPassed(wait)).map(({ awaited }) => awaited);
  }

  isPassed({ pings }: Wait): boolean {
    return this.#pingsAnswered > pings;
  }

  /** The link has brought a message. */
  extend(now: number): void {
    for (const wait of this.#waits) {
      wait.since = Math.max(wait.since, Math.min(now, wait.began + (MOST_EXTENSION - 1) * this.timeoutFor(wait)));
    }
  }

  observe(oldest: readonly Awaited[], now: number): void {
    this.#waits = oldest.map(
      (awaited) =>
        this.#waits.find((wait) => isSame(wait.awaited, awaited)) ?? {
          awaited,
          began: now,
          pings: this.#pings,
          since: now,
          mayRestart: true,
        },
    );
  }

  overdue(now: number): Wait | undefined {
    return this.#waits.find((wait) => wait.since + this.timeoutFor(wait) <= now);
  }

  timeoutFor({ awaited }: Wait): number {
    return this.ackTimeoutMs * this.history.factorFor(awaited);
  }

  /** That much time does not count, since a large packet was moving and any answer is behind it. */
  excuse(ms: number, now: number): void {
    for (const wait of this.#waits) wait.since = Math.min(wait.since + ms, now);
  }

  /** This process has stood still. Each wait starts afresh, but only once. */
  restart(now: number): void {
    for (const wait of this.#waits) {
      if (wait.mayRestart) wait.since = now;
      wait.mayRestart = false;
    }
  }
}

function isSame(a: Awaited, b: Awaited): boolean {
  return a.subject === b.subject && a.packet === b.packet && a.packetId === b.packetId;
}
