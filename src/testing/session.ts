import type { FilterRequest } from '../wire/packets.js';
import { ReasonCode } from '../wire/reason-codes.js';
import type { User } from './auth/rules.js';
import { STALL_TIMEOUT_MS } from './bounds.js';
import type { Level, Log } from './log.js';
import type { Will } from './message.js';
import type { Limits } from './options.js';
import { Outbox } from './outbox.js';
import { Timer } from './timer.js';

/** What a session may ask of its connection. */
export interface Client {
  readonly frozen: boolean;
  dismiss(reasonCode: number, why: string, level?: Level): void;
}

export interface Subscription extends FilterRequest {
  readonly session: Session;
  readonly identifier: number | undefined;
}

/** Neither part can hold U+0000, so no two pairs share a key. */
export function sessionKey(user: User, clientId: string): string {
  return `${user.name}\0${clientId}`;
}

/** What the broker remembers about one client id of one user. */
export class Session {
  readonly key: string;
  readonly outbox: Outbox;
  readonly subscriptions = new Map<string, Subscription>();
  /** The identifiers of QoS 2 messages from the client that were passed on and await their PUBREL, each with its answer. */
  readonly received = new Map<number, number>();
  readonly expiryTimer = new Timer();
  readonly willTimer = new Timer();
  readonly stallTimer = new Timer();
  client: Client | undefined;
  will: Will | undefined;
  expirySeconds = 0;
  filterBytes = 0;

  constructor(
    readonly user: User,
    readonly clientId: string,
    limits: Limits,
    log: Log,
  ) {
    this.key = sessionKey(user, clientId);
    this.outbox = new Outbox(limits, {
      dropped: (level, { message }, why) => log.dropped(level, clientId, message.topic, why),
      overflowed: () => this.#watchForStall(),
      advanced: () => this.stallTimer.stop(),
    });
  }

  /** A client that is merely slow keeps its link. One that has stopped is cut off, unless the broker is the cause. */
  #watchForStall(): void {
    const { client } = this;
    if (!client || client.frozen || this.stallTimer.running) return;
    this.stallTimer.start(STALL_TIMEOUT_MS, () => {
      if (client.frozen || !this.outbox.awaitsClient) return;
      client.dismiss(ReasonCode.QuotaExceeded, 'its queue is full and it takes nothing from it');
    });
  }
}
