import type { Clock } from '../base/clock.js';
import type { Session } from '../session/session.js';
import { KeepAlive, type KeepAliveOwner } from './keep-alive.js';
import type { Channel } from './channel.js';
import { Watchdog, type Patience, type WatchdogOwner } from './watchdog.js';

/** With more than this under way, silence may be an upload that the system has buffered. */
const LARGE_UPLOAD_BYTES = 64 * 1024;
const MOST_SILENT_UPLOADS = 8;

export interface HealthOwner {
  ping(): void;
  /** Nothing comes in any more. */
  fellSilent(words: string): void;
  /** It is alive, and yet one packet gets no answer. */
  stalled(words: string): void;
}

/** Tells a slow link from a dead one: it says what counts as life for the keep-alive, and as progress for the watchdog. */
export class LinkHealth implements KeepAliveOwner, WatchdogOwner {
  readonly keepAlive: KeepAlive;
  readonly watchdog: Watchdog;
  #wasMidPacket = false;

  constructor(
    timing: { readonly keepAliveMs: number; readonly ackTimeoutMs: number; readonly clock: Clock },
    private readonly channel: Channel,
    private readonly session: Session,
    private readonly history: Patience,
    private readonly owner: HealthOwner,
  ) {
    this.keepAlive = new KeepAlive(timing.keepAliveMs, timing.clock, this);
    this.watchdog = new Watchdog(timing.ackTimeoutMs, timing.clock, history, this);
  }

  /** Bytes have come. `isMidPacket` is whether they completed no packet. */
  heard(isMidPacket: boolean): void {
    const silentMs = this.keepAlive.heard();
    if (isMidPacket && this.#wasMidPacket) this.watchdog.excuse(silentMs);
    this.#wasMidPacket = isMidPacket || this.channel.unreadBytes > 0;
  }

  /** A socket that was backed up has moved on, so the peer is reading. */
  drained(): void {
    this.keepAlive.heard();
    this.watchdog.excuse(Infinity);
  }

  /** A message has got through, or there is none left to send. */
  uploaded(): void {
    this.history.silentUploads = 0;
  }

  stop(): void {
    this.keepAlive.stop();
    this.watchdog.stop();
  }

  ping(): void {
    this.owner.ping();
  }

  isPaused(): boolean {
    return this.channel.isPaused;
  }

  stretch(): number {
    return this.#isUploading ? 2 ** this.history.silentUploads : 1;
  }

  dead(silentMs: number): void {
    const { history } = this;
    if (this.#isUploading) history.silentUploads = Math.min(history.silentUploads + 1, MOST_SILENT_UPLOADS);
    const seconds = Math.round(silentMs / 100) / 10;
    this.owner.fellSilent(`nothing came for ${seconds} s, not even the answer to a keep-alive ping`);
  }

  unanswered(what: string, waitedMs: number): void {
    this.owner.stalled(`the broker left a ${what} unanswered for ${waitedMs} ms (ackTimeoutMs)`);
  }

  get #isUploading(): boolean {
    return this.session.outbox.window.bytes > LARGE_UPLOAD_BYTES;
  }
}
