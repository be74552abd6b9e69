import { Alarm } from '../../base/clock.js';
import type { MqttError } from '../../base/error.js';
import type { Context } from '../context.js';
import type { Subscriptions } from '../subscriptions/subscriptions.js';
import { TIMERS } from '../timers.js';
import type { Intake } from './intake.js';
import type { Stream } from './message.js';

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
  readonly #alarm: Alarm;

  constructor(
    private readonly context: Context,
    private readonly session: { readonly subscriptions: Subscriptions<Stream>; readonly intake: Intake | undefined },
    private readonly stream: Stream,
    /** It ends with the client. */
    private readonly clientStream: Stream,
    /** Called once. It gets an error if the drain was cut short, or the broker has refused to unsubscribe. */
    private readonly ended: (error: MqttError | undefined) => void,
  ) {
    this.#alarm = new Alarm(context.clock, () => this.#look());
    stream.onEnd.add(this.#unsubscribed);
    clientStream.onEnd.add(this.#closed);
    this.#look();
  }

  /** Its readers end. What they have not finished waits, unacknowledged, for whoever subscribes next. */
  end(error: MqttError | undefined): void {
    if (this.#stop(error)) this.session.subscriptions.handBack(this.stream);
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
    lull.intake.countUnacknowledged((count) => {
      // A broker has sent all that it had if it answers with fewer unacknowledged than this link has once seen.
      const isAllHere = !lull.intake.isSkipping && count < lull.intake.acks.widest;
      lull.isBeingConfirmed = false;
      if (this.#hasEnded || this.#presentLull() !== lull) return;
      // Where other subscriptions have all of its filters, what the broker still holds is theirs.
      if (isAllHere || this.stream.memberships.size === 0) this.end(undefined);
    });
  }

  #presentLull(): Lull | undefined {
    const { stream } = this;
    const { subscriptions, intake } = this.session;
    const { lastSeq } = stream;
    const hasLeft = subscriptions.leave(stream, (error) => this.end(error as MqttError));
    if (!intake || !hasLeft || stream.unfinished > 0) return (this.#lull = undefined);
    if (this.#lull?.intake === intake && this.#lull.lastSeq === lastSeq) return this.#lull;
    return (this.#lull = { intake, lastSeq, since: this.context.clock.now(), isBeingConfirmed: false });
  }
}
