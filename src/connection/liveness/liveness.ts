import { Alarm, type Clock } from '../../base/clock.js';
import type { Awaited, Ignored } from '../../session/context.js';
import { lowerQosAdvice } from '../../session/refusal.js';
import type { TimeoutHistory } from './timeout-history.js';
import { UnansweredPackets } from './unanswered.js';

/** A timer that is later than this says more about the process than about the broker. */
const LATE_MS = 1_000;
/** How long a link may be silent, beyond its round trips, when the network has just changed. */
const TEST_MS = 1_000;
/** With more than this under way, silence may be an upload that the system has buffered. */
const LARGE_UPLOAD_BYTES = 64 * 1024;
/** The slowest uplink that is given time to carry what was written: 2 KB/s. */
const BYTES_PER_MS = 2;

/** Why a link is suspect, and how long the search for another may wait. */
export interface Suspicion {
  readonly silentMs: number;
  readonly packet: Awaited['packet'];
  /** How long the link may still speak once another transport is up. */
  readonly lastChanceMs: number;
  readonly retryMs: number;
}

export interface LivenessOwner {
  /** While the link is not being read, silence says nothing. */
  readonly isPaused: boolean;
  readonly bytesUnderWay: number;
  /** How many bytes the broker may have to read before it can give the next answer. */
  readonly bytesBeforeAnswer: number;
  /** The oldest packet of each kind that the broker has yet to answer. */
  oldestUnanswered(): readonly Awaited[];
  ping(): void;
  /** An answer is overdue and nothing comes in. The link may yet be sound, so it must be kept. */
  suspect(suspicion: Suspicion): void;
  recovered(): void;
  /** Nothing comes in any more. */
  dead(words: string): void;
  /** The broker may be alive, and yet leaves one packet unanswered. */
  timedOut(words: string, ignored: Ignored | undefined): void;
}

export interface LivenessTimes {
  /** 0 for no keep-alive. */
  readonly keepAliveMs: number;
  readonly ackTimeoutMs: number;
}

/**
 * The one place that says whether a link is alive, suspect or dead.
 *
 * It pings when either direction has been quiet for the keep-alive, and halfway to a suspicion. A link is suspect when an
 * answer is due and no byte comes in. It is dead when that goes on past the keep-alive, or when one packet stays
 * unanswered for `ackTimeoutMs`: resending on a live link is not allowed [MQTT-4.4.0-1].
 */
export class Liveness {
  /** Set when a PUBLISH comes, since reading the clock for each would cost too much. */
  hasNewMessage = false;
  #heardAt: number;
  #wroteAt: number;
  #pingedAt = -Infinity;
  /** When the ping went out that has had no byte after it. */
  #askedAt: number | undefined;
  /** Since when an answer has been due, with no byte in. */
  #dueSince: number | undefined;
  /** When the slowest uplink would have carried all that was written. */
  #carriedAt = 0;
  #isSuspect = false;
  #isTested = false;
  #hasAskedAgain = false;
  #wasMidPacket = false;
  readonly #intervalMs: number;
  readonly #unanswered: UnansweredPackets;
  readonly #alarm: Alarm;
  #cancelLastLook: (() => void) | undefined;

  constructor(
    { keepAliveMs, ackTimeoutMs }: LivenessTimes,
    private readonly clock: Clock,
    private readonly history: TimeoutHistory,
    private readonly owner: LivenessOwner,
  ) {
    this.#intervalMs = keepAliveMs || Infinity;
    this.#heardAt = this.#wroteAt = clock.now();
    this.#unanswered = new UnansweredPackets(ackTimeoutMs, history);
    this.#alarm = new Alarm(clock, (lateMs) => this.#check(lateMs));
    this.#setAlarm();
  }

  /** Bytes have come, which may have completed no packet, and may leave part of one to come. */
  read(completedNone: boolean, leftPart: boolean): void {
    const before = this.#heardAt;
    const since = this.#dueSince;
    this.#heard();
    if (since !== undefined) this.history.answered(this.#heardAt - since);
    if (completedNone && this.#wasMidPacket) this.#unanswered.excuse(this.#heardAt - before, this.#heardAt);
    this.#wasMidPacket = completedNone || leftPart;
  }

  /** Call for every ping of the link, whoever has asked for it. */
  pinged(): void {
    this.#unanswered.pinged();
  }

  /** Returns the packets that were sent before that ping, and had no answer at the last review. */
  pingAnswered(): Awaited[] {
    // If the ping is what gets an answer, the wait before it was for a busy broker, and says nothing of the round trip.
    this.#dueSince = this.#askedAt ?? this.#dueSince;
    return this.#unanswered.pingAnswered();
  }

  /** Reading goes on after a pause. */
  resumed(): void {
    this.#heard();
  }

  /** That the socket takes bytes proves nothing, but it spares a ping. */
  wrote(bytes: number): void {
    this.#wroteAt = this.clock.now();
    this.#carriedAt = Math.max(this.#carriedAt, this.#wroteAt) + bytes / BYTES_PER_MS;
  }

  /** A socket that was backed up has moved on, so the peer is reading. */
  drained(): void {
    this.#heard();
    this.#unanswered.excuse(Infinity, this.#heardAt);
  }

  /** Pings at once, and has little patience until a byte comes. */
  test(): void {
    this.#isTested = true;
    this.#isSuspect = false;
    this.#ping(this.clock.now());
    this.#setAlarm();
  }

  /** Call after each burst of work. */
  review(): void {
    this.#observe(this.clock.now());
    this.#setAlarm();
  }

  stop(): void {
    this.#alarm.clear();
    this.#cancelLastLook?.();
  }

  get #isUploading(): boolean {
    return this.owner.bytesUnderWay > LARGE_UPLOAD_BYTES;
  }

  get #pingAt(): number {
    const keepAliveAt = Math.max(Math.min(this.#wroteAt, this.#heardAt), this.#pingedAt) + this.#intervalMs;
    if (this.#askedAt !== undefined) return keepAliveAt;
    return Math.min(keepAliveAt, this.#answerableAt + this.history.patienceMs / 2, this.#unanswered.pingAt);
  }

  /** When the broker should have had the packet that it has yet to answer. */
  get #answerableAt(): number {
    const since = this.#dueSince;
    if (since === undefined) return Infinity;
    return Math.min(since + this.owner.bytesBeforeAnswer / BYTES_PER_MS, Math.max(since, this.#carriedAt));
  }

  /** A ping always gets half of the time, however late it went out. The same holds for the next. */
  get #suspectAt(): number {
    if (this.#askedAt === undefined || this.#isSuspect) return Infinity;
    const { patienceMs: usualMs, roundTripMs } = this.history;
    const patienceMs = this.#isTested && usualMs < Infinity ? Math.min(usualMs, TEST_MS + 2 * roundTripMs) : usualMs;
    return Math.max(this.#answerableAt + patienceMs, this.#askedAt + patienceMs / 2);
  }

  get #silentAt(): number {
    if (this.#askedAt === undefined) return Infinity;
    const allowedMs = 1.5 * this.#intervalMs * (this.#isUploading ? this.history.uploadFactor : 1);
    return Math.max(this.#heardAt + allowedMs, this.#askedAt + this.#intervalMs / 2);
  }

  get #verdictAt(): number {
    return Math.min(this.#suspectAt, this.#silentAt, this.#unanswered.deadline);
  }

  #heard(): void {
    this.#heardAt = this.clock.now();
    this.#askedAt = this.#dueSince = undefined;
    this.#hasAskedAgain = this.#isTested = false;
    if (!this.#isSuspect) return;
    this.#isSuspect = false;
    this.owner.recovered();
  }

  #observe(now: number): void {
    if (this.owner.bytesUnderWay === 0) this.history.uploaded();
    this.#unanswered.observe(this.owner.oldestUnanswered(), now);
    if (this.hasNewMessage) this.#unanswered.extend(now);
    this.hasNewMessage = false;
    if (this.#unanswered.first) this.#dueSince ??= now;
    else this.#dueSince = this.#askedAt;
  }

  #setAlarm(): void {
    if (!this.#cancelLastLook) this.#alarm.noLaterThan(Math.min(this.#pingAt, this.#verdictAt));
  }

  #check(lateMs: number): void {
    const now = this.clock.now();
    if (this.owner.isPaused) this.#heard();
    this.#observe(now);
    if (lateMs > LATE_MS) this.#unanswered.restart(now);
    const stoodStill = lateMs > Math.min(this.#intervalMs, this.history.patienceMs) / 4;
    if (stoodStill && now >= Math.min(this.#suspectAt, this.#silentAt) && !this.#hasAskedAgain) {
      // This process stood still, and so may whatever lies between it and the broker. Ask once more.
      this.#hasAskedAgain = true;
      this.#askedAt = undefined;
      this.#ping(now);
    } else if (now >= this.#pingAt && now < this.#silentAt) {
      this.#ping(now);
    }
    // The answer may be waiting unread, so input has its turn before the verdict.
    if (now >= this.#verdictAt) this.#cancelLastLook = this.clock.afterInput(() => this.#judge());
    this.#setAlarm();
  }

  #judge(): void {
    const now = this.clock.now();
    this.#cancelLastLook = undefined;
    this.#observe(now);
    const overdue = this.#unanswered.overdue(now);
    if (now >= this.#silentAt) {
      if (this.#isUploading) this.history.fellSilentInUpload();
      const seconds = Math.round((now - this.#heardAt) / 100) / 10;
      this.owner.dead(`nothing came for ${seconds} s, not even the answer to a keep-alive ping`);
    } else if (overdue) {
      const { awaited } = overdue;
      const waitedMs = this.#unanswered.timeoutFor(overdue);
      const times = this.history.ranOutFor(awaited, this.#unanswered.isPassed(overdue));
      const words = `the broker left a ${awaited.packet} unanswered for ${waitedMs} ms (ackTimeoutMs)`;
      if (times === 0) this.owner.timedOut(words, undefined);
      else this.owner.timedOut(`${words}, though it answers pings${cureFor(awaited)}`, { awaited, times });
    } else {
      const isSuspect = now >= this.#suspectAt;
      this.#isSuspect ||= isSuspect;
      this.#setAlarm();
      if (isSuspect) this.owner.suspect(this.#suspicion(now));
    }
  }

  #suspicion(now: number): Suspicion {
    const { suspectAfterMs, roundTripMs, patienceMs } = this.history;
    return {
      silentMs: Math.round(now - (this.#dueSince ?? now)),
      packet: this.#unanswered.first?.packet ?? 'PINGREQ',
      lastChanceMs: Math.min(suspectAfterMs / 10, this.#isTested ? TEST_MS / 2 : Infinity) + roundTripMs,
      retryMs: patienceMs / 2,
    };
  }

  #ping(now: number): void {
    this.#pingedAt = now;
    this.#askedAt ??= now;
    this.#dueSince ??= now;
    this.owner.ping();
  }
}

function cureFor({ packet, qos }: Awaited): string {
  return packet === 'PUBLISH' && qos ? `. ${lowerQosAdvice(qos)}` : '';
}
