import type { MqttError } from '../../base/error.js';
import type { Context } from '../context.js';
import type { Records } from '../records.js';
import { TIMERS } from '../timers.js';
import { State, type OutboundMessage } from './message.js';
import type { OutboxParts } from './parts.js';
import { mayBeDeleted, RefusalBudget, remedyFor } from './refusals.js';
import { Renewal } from './renewal.js';
import type { Refusal } from './settlement.js';
import type { Window } from './window.js';

/** Carries out the table in `refusals.ts`: a refused message is given up, goes back into its lane, or is held. */
export class RefusalHandler {
  readonly budget: RefusalBudget;
  /** The broker has hung up over the birth message, so the next link goes without it. */
  skipsBirth = false;
  /** The last call before a QoS 2 message was poison on MQTT 3.1.1, where nothing else shows that a broker lacks that QoS. */
  qos2PoisonSeq: number | undefined;
  readonly #renewal: Renewal;
  /** Since when brokers have said "not now", and taken no message. */
  #refusingSince: number | undefined;

  constructor(
    private readonly context: Context,
    private readonly outbox: OutboxParts,
    records: Records | undefined,
  ) {
    this.budget = new RefusalBudget(context, records);
    this.#renewal = new Renewal(context);
  }

  /** The broker has acknowledged a message, so it does not refuse them all. */
  brokerTook(): void {
    const { urgent, ordinary } = this.outbox.unsent;
    this.#renewal.passed();
    this.#refusingSince = undefined;
    urgent.holds?.brokerTook();
    ordinary.holds?.brokerTook();
  }

  refused(message: OutboundMessage, refusal: Refusal, window: Window): void {
    const { outbox } = this;
    const { latest } = outbox;
    const remedy = remedyFor(refusal.reasonCode);
    const isHangUp = refusal.code === 'poison';
    const isNotNow = remedy === 'retry' || (remedy === 'renew' && !isHangUp && this.#renewal.isPossible);
    const callerWaits = isHangUp && isNotNow;
    const error = (): MqttError => outbox.errorFor(message, refusal);
    if (message.owner === 'link') this.skipsBirth = isHangUp;
    if (isHangUp && message.qos === 2 && !window.outlet.abilities.properties)
      this.qos2PoisonSeq ??= outbox.totals.lastSeq;
    if (message.owner === 'queue' && !callerWaits && outbox.isAwaited(message)) latest.tell(message, error());

    const isFinal = !isNotNow && remedy !== 'hold' && (!isHangUp || outbox.unsent.holdsOf(message).hasProof(message));
    if (message.owner !== 'queue' && !(callerWaits && message.hasCaller)) {
      outbox.giveUp(message, error(), 'refused');
    } else if (latest.isSuperseded(message)) {
      outbox.numbering.forget(message);
      latest.replace(message);
    } else if (isFinal && mayBeDeleted(message, refusal) && this.budget.take(refusal)) {
      outbox.giveUp(message, error(), 'refused');
    } else {
      outbox.unsent.takeBack(message);
      if (isHangUp || !isNotNow || !this.#slowDown(message, refusal, window)) this.#hold(message, refusal, isFinal);
    }
    if (remedy === 'renew' && !isHangUp) this.#renewal.notAuthorized(window.outlet);
  }

  /** For "not now". Returns false if the topic is held, or that answer has lasted so long that it is to be. */
  #slowDown(message: OutboundMessage, refusal: Refusal, { throttle, sent }: Window): boolean {
    const { unsent } = this.outbox;
    if (unsent.isHeld(message)) return false;
    const now = this.context.clock.now();
    const refusingMs = now - (this.#refusingSince ??= now);
    if (refusingMs >= TIMERS.staysRefused) return false;
    unsent.putBack(message);
    throttle.slowDown(refusal, sent.size, refusingMs);
    return true;
  }

  #hold(message: OutboundMessage, refusal: Refusal, isFinal: boolean): void {
    this.outbox.unsent.holdsOf(message).add(message, refusal, isFinal);
    if (refusal.code === 'poison') this.#takeBackResends(message);
    this.outbox.changed();
  }

  /** Those that followed a message over which the broker has hung up join its hold, since each would cost a connection. */
  #takeBackResends({ topic, seq, isUrgent }: OutboundMessage): void {
    const { outbox } = this;
    for (const other of outbox.unsent.due.toArray()) {
      if (other.topic !== topic || other.seq < seq || other.isUrgent !== isUrgent) continue;
      if (other.owner !== 'queue' || outbox.isAwaited(other) || other.state >= State.Releasing) continue;
      outbox.numbering.abandon(other);
      outbox.numbering.forget(other);
      outbox.setExpiring(other, true);
      outbox.unsent.putBack(other);
    }
  }
}
