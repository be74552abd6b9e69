import { ignore } from '../base/abort.js';
import { MqttError, type MqttErrorDetails } from '../base/error.js';
import type { Log } from '../base/log.js';
import { systemClock } from '../connection/system-clock.js';
import type { Context, Loss } from '../session/context.js';
import { NO_BYTES } from '../wire/bytes.js';
import type { ClientSettings } from './checks/settings.js';
import type { Reporter } from './reporter.js';
import type { Observer } from './telemetry.js';

/** The errors that an outage can explain. */
const OFFLINE_CODES: readonly MqttError['code'][] = ['aborted', 'timeout', 'closed', 'expired', 'queue-full'];

/** What the context needs of the connection, which is made after it. */
export interface ConnectionView {
  whyOffline(): string | undefined;
  wake(): void;
  sendNow(): void;
}

/** What the session and the connection get from the client. */
export class ClientContext implements Context {
  readonly clock = systemClock;
  readAt = 0;
  /** Set if the client has `telemetry`. */
  observer: Observer | undefined;
  /** A whole queue can fail alike in one tick, and an error costs more than ten messages. So they share it. */
  #lastError: MqttError | undefined;

  constructor(
    readonly settings: ClientSettings,
    readonly log: Log,
    private readonly reporter: Reporter,
    private readonly connection: ConnectionView,
  ) {}

  explain(code: MqttError['code'], message: string, details?: MqttErrorDetails): MqttError {
    if (!OFFLINE_CODES.includes(code)) return new MqttError(code, message, details);
    const why = this.connection.whyOffline();
    if (why !== undefined) message += `: not connected (${why})`;
    const last = this.#lastError;
    if (last?.message === message && last.delivery === details?.delivery && last.cause === details?.cause) return last;
    if (!last) this.clock.afterTick(() => (this.#lastError = undefined));
    return (this.#lastError = new MqttError(code, message, details));
  }

  /** Makes the error for a call whose signal has aborted. */
  aborted(call: string): (reason: unknown) => MqttError {
    return (cause) => this.explain('aborted', `${call} aborted`, { cause });
  }

  /** For a message that cannot even be queued. Topics come from data, so that is logged, and ends no process that does not await it. */
  refusePublish(topic: unknown, error: MqttError): Promise<never> {
    const rejection = Promise.reject(error);
    rejection.catch(ignore);
    this.report({ direction: 'out', topic: typeof topic === 'string' ? topic : '', payload: NO_BYTES, error }, true);
    return rejection;
  }

  report(loss: Loss, told: boolean): void {
    this.reporter.report(loss, told);
  }

  subscriptionLost(filter: string, error: MqttError): void {
    this.reporter.emitSoon('subscriptionLost', { filter, error });
  }

  wake(): void {
    this.connection.wake();
  }

  sendNow(): void {
    this.connection.sendNow();
  }
}
