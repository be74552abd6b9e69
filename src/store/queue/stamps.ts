import type { Clock } from '../../base/clock.js';
import type { OutboundMessage } from '../../session/outbound/message.js';
import type { StoredMessage } from './storage.js';

/** A machine without a real-time clock starts before this. */
const PLAUSIBLE_FROM = Date.UTC(2025, 0, 1);
/** A smaller change of the wall clock is drift. */
const STEP_MS = 1_000;
const MOST_STEPS = 1_000;

/** Turns expiries into the wall-clock stamps that a store keeps, and back, on a machine whose clock may be wrong or step. */
export class ExpiryStamps {
  /** The messages up to this one are from earlier processes. */
  inheritedSeq = 0;
  /** From each of these messages on, by how much the wall clock was ahead of the monotonic one. */
  readonly #offsets: { readonly fromSeq: number; readonly ms: number }[] = [];
  #lastSeq = 0;
  /** Inherited messages that wait for a broker to be reached. By then the clock has had its chance to be set. */
  #undecided: Map<OutboundMessage, StoredMessage> | undefined = new Map();

  constructor(private readonly clock: Clock) {}

  /** 0 for never. */
  stampOf({ seq, extras }: OutboundMessage): number {
    if (!extras || extras.expiresAt === Infinity) return 0;
    const ms = this.clock.wall() - this.clock.now();
    const last = this.#offsets.at(-1);
    const hasStepped = !last || Math.abs(ms - last.ms) > STEP_MS;
    if (hasStepped && seq > this.#lastSeq && this.#offsets.length < MOST_STEPS)
      this.#offsets.push({ fromSeq: seq, ms });
    this.#lastSeq = Math.max(this.#lastSeq, seq);
    return Math.max(1, Math.round(extras.expiresAt + this.#offsetAt(seq)));
  }

  /** Gives a message that was read from the store its expiry. */
  apply(message: OutboundMessage, stored: StoredMessage): void {
    const { seq, expiresAt: stamp, expirySeconds } = stored;
    if (stamp === 0) return;
    const extras = message.ensureExtras();
    extras.expirySeconds = expirySeconds ?? extras.expirySeconds;
    if (seq > this.inheritedSeq) extras.expiresAt = stamp - this.#offsetAt(seq);
    else if (this.#undecided) this.#undecided.set(message, stored);
    else extras.expiresAt = this.clock.now() + this.#msLeft(stored);
  }

  forget(message: OutboundMessage): void {
    this.#undecided?.delete(message);
  }

  /** Returns the messages that can expire from now on. */
  brokerReached(): OutboundMessage[] {
    const undecided = [...(this.#undecided ?? [])];
    this.#undecided = undefined;
    for (const [message, stored] of undecided) this.apply(message, stored);
    return undecided.map(([message]) => message);
  }

  #offsetAt(seq: number): number {
    return (this.#offsets.findLast(({ fromSeq }) => fromSeq <= seq) ?? this.#offsets[0]).ms;
  }

  /** If either clock is implausible, the age is unknown, and the message gets all of its time again. */
  #msLeft({ expiresAt: stamp, expirySeconds }: StoredMessage): number {
    const askedMs = expirySeconds === undefined ? Infinity : expirySeconds * 1000;
    const queuedAt = stamp - (expirySeconds ?? 0) * 1000;
    const wall = this.clock.wall();
    return queuedAt < PLAUSIBLE_FROM || wall < PLAUSIBLE_FROM ? askedMs : Math.min(stamp - wall, askedMs);
  }
}
