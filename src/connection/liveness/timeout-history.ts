import type { Awaited } from '../../session/context.js';

const MOST_DOUBLINGS = 16;
const MOST_SILENT_UPLOADS = 8;
/** Of `suspectAfterMs`, the part that an attempt has to itself. */
const HEAD_START = 0.6;

interface TimedOut {
  readonly subject: Awaited['subject'];
  readonly times: number;
  readonly timesIgnored: number;
}

/** What earlier links have shown about how long to wait. A wait that ran out is doubled for the next link. */
export class TimeoutHistory {
  /** The time that an answer takes. It follows a slow one at once, and quick ones by and by. */
  roundTripMs = 0;
  #attemptMs = 0;
  /** How many times in a row a link was replaced, with no prompt answer since. */
  #moves = 0;
  /** How many links in a row fell silent with much still to go out. The silence may have been the upload. */
  #silentUploads = 0;
  /** The last packet of each kind that timed out: how often in a row, and how often of late though a ping had passed it. */
  #timedOut: Map<Awaited['packet'], TimedOut> | undefined;

  constructor(readonly suspectAfterMs: number) {}

  /** How long a link may be silent while an answer is due. */
  get patienceMs(): number {
    return this.suspectAfterMs * 2 ** Math.min(this.#moves, MOST_DOUBLINGS) + 2 * this.roundTripMs;
  }

  /** In a cluster, a CONNECT that loses the race may yet take over from the winner. So a slow broker is raced only once. */
  get headStartMs(): number {
    return Math.max(HEAD_START * this.suspectAfterMs, 1.5 * this.#attemptMs);
  }

  get uploadFactor(): number {
    return 2 ** this.#silentUploads;
  }

  connected(attemptMs: number, connackMs: number): void {
    this.#attemptMs = attemptMs;
    this.roundTripMs = connackMs;
  }

  /** The link has broken its silence, this long after an answer became due. */
  answered(afterMs: number): void {
    this.roundTripMs = Math.max(afterMs, (3 * this.roundTripMs + afterMs) / 4);
    if (afterMs < this.suspectAfterMs) this.#moves = 0;
  }

  moved(): void {
    this.#moves++;
  }

  fellSilentInUpload(): void {
    this.#silentUploads = Math.min(this.#silentUploads + 1, MOST_SILENT_UPLOADS);
  }

  /** A message has got through, or there is none left to send. */
  uploaded(): void {
    this.#silentUploads = 0;
  }

  factorFor(awaited: Awaited): number {
    return 2 ** Math.min(this.#earlier(awaited)?.times ?? 0, MOST_DOUBLINGS);
  }

  /** Returns on how many links in a row the broker has ignored it. */
  ranOutFor(awaited: Awaited, wasIgnored: boolean): number {
    const earlier = this.#earlier(awaited);
    const times = (earlier?.times ?? 0) + 1;
    const timesIgnored = wasIgnored ? (earlier?.timesIgnored ?? 0) + 1 : 0;
    (this.#timedOut ??= new Map()).set(awaited.packet, { subject: awaited.subject, times, timesIgnored });
    return timesIgnored;
  }

  #earlier({ packet, subject }: Awaited): TimedOut | undefined {
    const last = this.#timedOut?.get(packet);
    return last?.subject === subject ? last : undefined;
  }
}
