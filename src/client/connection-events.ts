import { abortable, type Settler } from '../base/abort.js';
import { MqttError } from '../base/error.js';
import { List, Slot } from '../base/list.js';
import type { ManagerListener } from '../connection/manager.js';
import type { NextAttempt } from '../connection/settings.js';
import type { ConnectionInfo } from '../session/context.js';
import type { ClientContext } from './client-context.js';
import type { ClientState } from './events.js';
import type { Reporter } from './reporter.js';

export interface ConnectionObserver {
  state(): ClientState;
  /** A connection is up. Nothing has been sent on it, and no listener has heard of it. */
  connected(): void;
  /** There will be no more connections. `isAnswered`: `connect()` rejects with the error, so it need not be logged. */
  failed(error: MqttError, isAnswered: boolean): void;
}

/** Passes the connection's ups and downs on to the program: to its listeners, and to the calls that wait for one. */
export class ConnectionEvents implements ManagerListener {
  /** For `connect()`: close, and do not go on, if every broker fails before one has accepted. */
  failFast = false;
  #state: ClientState = 'connecting';
  readonly #waiting = new List<Slot<Settler<ConnectionInfo>>>();

  constructor(
    private readonly context: ClientContext,
    private readonly reporter: Reporter,
    private readonly observer: ConnectionObserver,
  ) {}

  /** Resolves with the `present` connection, or else with the next. */
  ready(present: ConnectionInfo | undefined, signal: AbortSignal | undefined, call: string): Promise<ConnectionInfo> {
    return abortable(signal, this.context.aborted(call), (settler) => {
      const slot = new Slot(settler);
      if (present) settler.resolve(present);
      else this.#waiting.push(slot);
      return () => slot.leave();
    });
  }

  close(error: MqttError): void {
    for (const { value } of this.#waiting.takeAll()) value.reject(error);
  }

  stateChanged(): void {
    const state = this.observer.state();
    if (state !== this.#state) this.reporter.emitSoon('state', (this.#state = state));
  }

  connected(info: ConnectionInfo, sessionLost: boolean): void {
    const { reporter } = this;
    this.failFast = false;
    this.observer.connected();
    for (const { value } of this.#waiting.takeAll()) value.resolve(info);
    reporter.emit('connected', info);
    if (sessionLost) reporter.emit('sessionLost');
  }

  disconnected(error: MqttError | undefined): void {
    this.reporter.emit('disconnected', error);
  }

  connectFailed(error: MqttError): void {
    this.reporter.emit('connectFailed', error);
  }

  reconnecting(next: NextAttempt): void {
    this.reporter.emit('reconnecting', next);
  }

  passFailed(errors: readonly MqttError[]): boolean {
    if (this.failFast) this.gaveUp(connectFailure(errors));
    return !this.failFast;
  }

  gaveUp(error: MqttError): void {
    this.observer.failed(error, this.failFast);
  }
}

function connectFailure(errors: readonly MqttError[]): MqttError {
  const telling = errors.findLast((error) => error.reasonCode) ?? errors[errors.length - 1];
  const { reasonCode, reasonString, broker } = telling;
  const message = `cannot connect to ${errors.map((error) => error.message).join('; nor to ')}`;
  const cause = errors.length === 1 ? errors[0].cause : new AggregateError(errors, 'every broker failed');
  const code = errors.every((error) => error.code === 'unsupported') ? 'unsupported' : 'connect-failed';
  return new MqttError(code, message, { reasonCode, reasonString, broker, cause });
}
