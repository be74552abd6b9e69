import { Alarm, type Clock } from '../base/clock.js';
import { platform } from '../transport/platform.js';

export interface KeepAliveOwner {
  ping(): void;
  /** While it has stopped reading, silence says nothing. */
  isPaused(): boolean;
  /** By how much to stretch the wait for an answer. */
  stretch(): number;
  dead(silentMs: number): void;
}

/** Pings when either direction has been quiet, and calls a link dead when nothing comes in. Writes prove nothing. */
export class KeepAlive {
  #heardAt: number;
  #wroteAt: number;
  #pingedAt = -Infinity;
  /** When the ping went out that has had no byte after it. */
  #askedAt: number | undefined;
  #askedAgain = false;
  readonly #alarm: Alarm;
  #cancelLastLook: (() => void) | undefined;

  constructor(
    private readonly intervalMs: number,
    private readonly clock: Clock,
    private readonly owner: KeepAliveOwner,
  ) {
    this.#heardAt = this.#wroteAt = clock.now();
    this.#alarm = new Alarm(clock, (lateMs) => this.#check(lateMs));
    if (intervalMs > 0) this.#alarm.within(intervalMs);
  }

  /** Returns how long it had been silent. */
  heard(): number {
    const before = this.#heardAt;
    this.#heardAt = this.clock.now();
    this.#askedAt = undefined;
    this.#askedAgain = false;
    return this.#heardAt - before;
  }

  wrote(): void {
    this.#wroteAt = this.clock.now();
  }

  stop(): void {
    this.#alarm.clear();
    this.#cancelLastLook?.();
  }

  get #pingAt(): number {
    const wroteAt = Math.max(this.#wroteAt, this.#pingedAt);
    return Math.min(wroteAt, Math.max(this.#heardAt, this.#pingedAt)) + this.intervalMs;
  }

  /** A ping always gets half an interval, however late it went out. */
  get #deadAt(): number {
    if (this.#askedAt === undefined) return Infinity;
    const { intervalMs } = this;
    return Math.max(this.#heardAt + 1.5 * intervalMs * this.owner.stretch(), this.#askedAt + intervalMs / 2);
  }

  #check(lateMs: number): void {
    const now = this.clock.now();
    if (this.owner.isPaused()) this.heard();
    if (now >= this.#deadAt && lateMs > this.intervalMs / 4 && !this.#askedAgain) {
      // This process stood still, and so may whatever lies between it and the broker. Ask once more.
      this.#askedAgain = true;
      this.#askedAt = undefined;
      this.#ping(now);
    } else if (now >= this.#deadAt) {
      this.#cancelLastLook = platform.afterInput(() => this.#lookOnceMore());
      return;
    } else if (now >= this.#pingAt) {
      this.#ping(now);
    }
    this.#alarm.noLaterThan(Math.min(this.#pingAt, this.#deadAt));
  }

  #lookOnceMore(): void {
    const now = this.clock.now();
    if (now >= this.#deadAt) this.owner.dead(now - this.#heardAt);
    else this.#check(0);
  }

  #ping(now: number): void {
    this.#pingedAt = now;
    this.#askedAt ??= now;
    this.owner.ping();
  }
}
