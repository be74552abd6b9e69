import { callAll } from '../../base/abort.js';
import { Alarm } from '../../base/clock.js';
import type { MqttError } from '../../base/error.js';
import type { Context } from '../context.js';
import type { Subscriptions } from '../subscriptions/subscriptions.js';
import { TIMERS } from '../timers.js';
import type { Dispatcher } from './dispatcher.js';
import type { Intake } from './intake.js';
import type { Stream } from './message.js';

/** More unfinished messages than this may be a broker's whole window, with a backlog behind it. That of NATS is 1,024. */
const MOST_IN_BURST = 64;

/** A time in which the subscription has had nothing to do, on one link. */
interface Lull {
  readonly intake: Intake;
  readonly lastSeq: number;
  readonly since: number;
  isBeingConfirmed: boolean;
}

/**
 * Ends a subscription without leaving work behind. A broker goes on sending what it had queued before the UNSUBSCRIBE,
 * and does not say when that is over. So this waits for a lull, and then asks the link whether the broker has more.
 */
export class Drain {
  #lull: Lull | undefined;
  #hasEnded = false;
  /** Set until it may leave its filters: the last message that it was seen to have, and since when it has kept up. */
  #backlog: { lastSeq: number; at: number; keptUpSince: number } | undefined = {
    lastSeq: -1,
    at: 0,
    keptUpSince: Infinity,
  };
  readonly #alarm: Alarm;

  constructor(
    private readonly context: Context,
    private readonly session: {
      readonly subscriptions: Subscriptions<Stream>;
      readonly dispatcher: Dispatcher;
      readonly intake: Intake | undefined;
    },
    private readonly stream: Stream,
    /** It ends with the client. */
    private readonly clientStream: Stream,
    /** Called once. It gets an error if the drain was cut short, or the broker has refused to unsubscribe. */
    private readonly ended: (error: MqttError | undefined) => void,
  ) {
    this.#alarm = new Alarm(context.clock, () => this.#look());
    stream.onEnd.add(this.#unsubscribed);
    clientStream.onEnd.add(this.#closed);
    stream.isDraining = true;
    callAll(stream.watchers);
    this.#look();
  }

  /** Its readers end. What they have not finished waits, unacknowledged, for whoever subscribes next. */
  end(error: MqttError | undefined): void {
    if (!this.#stop(error)) return;
    for (const filter of error ? this.stream.memberships.keys() : []) {
      if (filter.some(({ subscriber, isPassive }) => !isPassive && subscriber !== this.stream)) continue;
      // Where it has not left the filter yet, an UNSUBSCRIBE could discard its backlog, and so could a tap.
      filter.isInherited = this.#backlog !== undefined || filter.members.size > 1;
      if (error?.code === 'aborted') this.session.dispatcher.unclaimed.heldForGood.add(filter.identifier);
    }
    this.session.subscriptions.handBack(this.stream);
  }

  readonly #unsubscribed = (): void => void this.#stop(undefined);
  readonly #closed = (): void => void this.#stop(this.context.explain('closed', 'drain failed: the client was closed'));

  #stop(error: MqttError | undefined): boolean {
    if (this.#hasEnded) return false;
    this.#hasEnded = true;
    this.#alarm.clear();
    this.stream.onEnd.delete(this.#unsubscribed);
    this.clientStream.onEnd.delete(this.#closed);
    this.ended(error);
    return true;
  }

  #look(): void {
    const now = this.context.clock.now();
    const lull = this.#presentLull();
    this.#alarm.within(TIMERS.drain.look);
    if (!lull || lull.isBeingConfirmed || now - lull.since < TIMERS.drain.lull) return;
    if (!lull.intake.acks.hasPassed(lull.lastSeq)) return;
    lull.isBeingConfirmed = true;
    lull.intake.askForRest((isAllHere) => {
      lull.isBeingConfirmed = false;
      if (this.#hasEnded || this.#presentLull() !== lull) return;
      // Where other subscriptions have all of its filters, what the broker still holds is theirs.
      if (isAllHere || this.stream.memberships.size === 0) this.end(undefined);
    });
  }

  /**
   * NATS discards a filter's backlog at the UNSUBSCRIBE. So a filter that is not shared, and has no identifier as on MQTT
   * 3.1.1, is left only after a lull, or once its readers have had no more than bursts for a while, and no message waits for them.
   */
  #mustWorkOffBacklog(): boolean {
    const backlog = this.#backlog;
    const { intake, subscriptions } = this.session;
    const { lastSeq, unfinished, memberships, readFrom } = this.stream;
    const now = this.context.clock.now();
    if (!backlog) return false;
    if (!intake || unfinished > 0 || lastSeq !== backlog.lastSeq) Object.assign(backlog, { lastSeq, at: now });
    backlog.keptUpSince = intake && unfinished <= MOST_IN_BURST ? Math.min(backlog.keptUpSince, now) : Infinity;
    const isAtRisk = [...memberships.keys()].some((one) => subscriptions.table.unnamed.has(one) && !one.mayBeShared);
    const { lull, keptUp } = TIMERS.drain;
    const hasKeptUp = now - backlog.keptUpSince >= keptUp && unfinished <= readFrom.capacity;
    if (!isAtRisk || now - backlog.at >= lull || hasKeptUp) this.#backlog = undefined;
    return this.#backlog !== undefined;
  }

  #presentLull(): Lull | undefined {
    const { stream } = this;
    const { subscriptions, intake } = this.session;
    const { lastSeq } = stream;
    if (this.#mustWorkOffBacklog()) return undefined;
    const hasLeft = subscriptions.leave(stream, (error) => this.end(error));
    if (!intake || !hasLeft || stream.unfinished + stream.handlers > 0) return (this.#lull = undefined);
    if (this.#lull?.intake === intake && this.#lull.lastSeq === lastSeq) return this.#lull;
    return (this.#lull = { intake, lastSeq, since: this.context.clock.now(), isBeingConfirmed: false });
  }
}
