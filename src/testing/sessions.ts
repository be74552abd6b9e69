import { NEVER_EXPIRES } from '../wire/packets.js';
import { ReasonCode } from '../wire/reason-codes.js';
import type { User } from './auth/rules.js';
import { MAX_SESSIONS } from './bounds.js';
import type { Log } from './log.js';
import type { Limits } from './options.js';
import type { Router } from './router.js';
import { Session, sessionKey } from './session.js';

/** Starts, resumes and ends sessions, and publishes their wills. */
export class Sessions {
  readonly #sessions = new Map<string, Session>();

  constructor(
    private readonly router: Router,
    private readonly limits: Limits,
    private readonly log: Log,
  ) {}

  /** Takes the session from whoever holds it. Returns undefined if it would be one too many. */
  open(user: User, clientId: string, cleanStart: boolean): { session: Session; resumed: boolean } | undefined {
    const key = sessionKey(user, clientId);
    const holder = this.#sessions.get(key)?.client;
    holder?.dismiss(ReasonCode.SessionTakenOver, 'another connection uses its client id', 'info'); // [MQTT-3.1.4-3]

    const earlier = this.#sessions.get(key);
    if (earlier && !cleanStart) {
      earlier.expiryTimer.stop();
      earlier.willTimer.stop(); // [MQTT-3.1.3-9]
      return { session: earlier, resumed: true };
    }
    if (earlier) this.#end(earlier, 'a clean start ended its session');
    if (this.#sessions.size >= MAX_SESSIONS) return undefined;
    const session = new Session(user, clientId, this.limits, this.log);
    this.#sessions.set(key, session);
    return { session, resumed: false };
  }

  /** The session's connection has ended. */
  leave(session: Session): void {
    session.client = undefined;
    session.stallTimer.stop();
    session.outbox.detach();
    if (this.#sessions.get(session.key) !== session) return;
    if (session.expirySeconds === 0) {
      this.#end(session, 'its session ended with its connection');
      return;
    }

    if (session.expirySeconds !== NEVER_EXPIRES) {
      session.expiryTimer.start(session.expirySeconds * 1000, () => this.#end(session, 'its session expired'));
    }
    const willDelay = session.will?.delaySeconds ?? 0;
    if (willDelay === 0) this.#publishWill(session);
    else session.willTimer.start(willDelay * 1000, () => this.#publishWill(session));
  }

  /** Forgets every session, as a process that dies would: no will is published, and no message moves elsewhere. */
  clear(why: string): void {
    for (const session of this.#sessions.values()) {
      this.#remove(session);
      const { sent, unsent } = session.outbox.abandon();
      for (const { message } of [...sent, ...unsent]) this.log.dropped('info', session.clientId, message.topic, why);
    }
  }

  #end(session: Session, why: string): void {
    this.#remove(session);
    const { sent, unsent } = session.outbox.abandon();
    for (const [index, delivery] of [...sent, ...unsent].entries()) {
      // The client may already have a QoS 2 message that was sent, so no other member of its group may get it.
      const mayMove = index >= sent.length || delivery.qos === 1;
      if (mayMove && this.router.reassign(delivery)) continue;
      this.log.dropped('info', session.clientId, delivery.message.topic, why);
    }
    this.#publishWill(session); // [MQTT-3.1.2-8]
  }

  #remove(session: Session): void {
    this.#sessions.delete(session.key);
    session.expiryTimer.stop();
    session.willTimer.stop();
    for (const filter of session.subscriptions.keys()) this.router.unsubscribe(session, filter);
  }

  #publishWill(session: Session): void {
    const { will } = session;
    if (!will) return;
    session.will = undefined;
    const now = performance.now();
    this.router.publish({ ...will.message, expiresAt: now + will.message.expiresAt }, session.clientId, now);
  }
}
