import { MqttError, type MqttErrorDetails } from '../base/error.js';
import { Log } from '../base/log.js';
import { systemClock } from '../connection/system-clock.js';
import type { Context, Loss } from '../session/context.js';
import type { ClientSettings } from './checks/settings.js';
import type { Engine } from './engine.js';

/** The errors that an outage can explain. */
const OFFLINE_CODES: readonly MqttError['code'][] = ['aborted', 'timeout', 'closed', 'expired', 'queue-full'];

/** What the session and the connection get from the client. */
export class ClientContext implements Context {
  readonly clock = systemClock;
  readonly log: Log;

  constructor(
    readonly settings: ClientSettings,
    private readonly engine: Engine,
  ) {
    this.log = new Log(settings.logger, settings.clientId);
  }

  explain(code: MqttError['code'], message: string, details?: MqttErrorDetails): MqttError {
    const why = OFFLINE_CODES.includes(code) ? this.engine.shutdown.whyOffline : undefined;
    return new MqttError(code, why === undefined ? message : `${message}: not connected (${why})`, details);
  }

  /** Makes the error for a call whose signal has aborted. */
  aborted(call: string): (reason: unknown) => MqttError {
    return (cause) => this.explain('aborted', `${call} aborted`, { cause });
  }

  report(loss: Loss, told: boolean): void {
    this.engine.reporter.report(loss, told);
  }

  wake(): void {
    this.engine.manager.link?.wake();
  }
}
