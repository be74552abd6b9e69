import { ignore } from '../base/abort.js';
import { Alarm } from '../base/clock.js';
import { messageOf, MqttError, type Delivery } from '../base/error.js';
import type { ConnectionManager } from '../connection/manager.js';
import type { Session } from '../session/session.js';
import { closeCall, type CloseCall } from './checks/calls.js';
import type { ClientContext } from './client-context.js';

/** Makes the error with which a call fails because the client is closed. */
export type ClosedError = (call: string, delivery?: Delivery) => MqttError;

/** The end of a client: by `close()`, or by an error that it cannot go on from. */
export class Shutdown {
  state: 'open' | 'closing' | 'closed' = 'open';
  readonly closed: Promise<MqttError | undefined>;
  #finished: (error: MqttError | undefined) => void = ignore;
  #error: MqttError | undefined;
  #cutDrainShort: (() => void) | undefined;
  /** Why the client was offline when it stopped connecting, if it was. */
  #lastWords: { readonly whyOffline: string | undefined } | undefined;

  constructor(
    private readonly context: ClientContext,
    private readonly session: Session,
    private readonly manager: ConnectionManager,
    private readonly stateChanged: () => void,
    /** Rejects the calls that wait outside the session. `cause` is the error that ended the client, if one did. */
    private readonly rejectCalls: (errorFor: ClosedError, cause: MqttError | undefined) => void,
  ) {
    this.closed = new Promise((resolve) => (this.#finished = resolve));
  }

  get whyOffline(): string | undefined {
    return (this.#lastWords ?? this.manager).whyOffline;
  }

  get lastError(): MqttError | undefined {
    return this.#error ?? this.manager.lastError;
  }

  /** Throws if the client takes no more calls. */
  refuseCall(call: string, delivery?: Delivery): void {
    if (this.state !== 'open') throw this.#errorFor(call, delivery);
  }

  /** A second call can only make the first one sooner. */
  async close(options: unknown): Promise<void> {
    const call = this.#check(options);
    if (this.state === 'open') void this.#run(call);
    else if (call.timeoutMs === 0) this.#cutDrainShort?.();
    await this.closed;
  }

  /** Unless `connect()` rejects with the error, it is logged: the program may only notice that its loops have ended. */
  fail(error: MqttError, isAnswered: boolean): void {
    if (this.#lastWords) return;
    this.#error = error;
    if (!isAnswered)
      this.context.log.error({ code: error.code, err: error }, `the client has closed: ${error.message}`);
    if (this.state === 'open') void this.#run({ ...this.#check(undefined), timeoutMs: 0 });
    else this.#cutDrainShort?.();
  }

  /** `close()` never rejects, and a client that stays open would be worse than an option that is ignored. */
  #check(options: unknown): CloseCall {
    const { context } = this;
    const { settings } = context;
    try {
      return closeCall(options, settings.endSessionOnClose);
    } catch (error) {
      context.log.error({ code: 'invalid-argument' }, `close() goes on with its defaults: ${messageOf(error)}`);
      return closeCall(undefined, settings.endSessionOnClose);
    }
  }

  async #run({ timeoutMs, disconnect, endSession }: CloseCall): Promise<void> {
    const { session, manager, context } = this;
    const journal = session.outbox.store?.journal;
    const deadline = context.clock.now() + timeoutMs;
    this.state = 'closing';
    this.stateChanged();
    this.#endCalls(endSession);
    if (timeoutMs > 0) await this.#drain(deadline);

    // A QoS 2 message gets its PUBREC only once the store knows of it.
    if (journal && manager.link) await journal.idle();
    else await Promise.resolve();
    this.#lastWords = { whyOffline: manager.whyOffline };
    const graceMs = Math.max(0, deadline - context.clock.now());
    const stopped = manager.stop(disconnect, graceMs, this.#errorFor('reauthenticate'));
    if (journal) await journal.finishOpening(manager.opened);
    session.outbox.seal();
    await journal?.idle();
    session.outbox.close((delivery) => this.#errorFor(delivery ? 'publish' : 'flush', delivery));
    await Promise.all([stopped, journal?.close()]);
    this.state = 'closed';
    this.stateChanged();
    context.log.info({ code: this.#error?.code }, 'closed');
    this.#finished(this.#error);
  }

  /** Ends all but the delivery of the queue. */
  #endCalls(endSession: boolean): void {
    const { session } = this;
    session.outbox.refuse(() => this.#errorFor('publish', 'not-sent'));
    this.rejectCalls((call, delivery) => this.#errorFor(call, delivery), this.#error);
    session.subscriptions.close(this.#errorFor('subscribe'), !session.outbox.isEmpty);
    session.dispatcher.close(endSession);
  }

  async #drain(deadline: number): Promise<void> {
    const { session, manager, context } = this;
    if (session.outbox.isEmpty) return;
    await new Promise<void>((resolve) => {
      const alarm = new Alarm(context.clock, () => done());
      const done = (): void => {
        alarm.clear();
        resolve();
      };
      alarm.noLaterThan(deadline);
      this.#cutDrainShort = done;
      session.outbox.flush({ resolve: done, reject: done });
      void Promise.resolve().then(() => manager.hurryAfresh());
    });
  }

  #errorFor(call: string, delivery?: Delivery): MqttError {
    const cause = this.#error;
    if (cause?.code === 'store-failed') return new MqttError(cause.code, cause.message, { delivery, cause });
    return this.context.explain('closed', `${call} failed: the client was closed`, { delivery, cause });
  }
}
