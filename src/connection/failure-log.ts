import { ADVICE } from '../base/advice.js';
import type { MqttError } from '../base/error.js';
import type { Log } from '../base/log.js';

const MOST_REMEMBERED = 16;
const SHORT_LIVED = `. Connections keep ending soon after they open. ${ADVICE.ownClientId}. ${ADVICE.readBrokerLog}`;

/** Logs why attempts fail and links end, and keeps that to say why the client is offline. */
export class FailureLog {
  /** The latest failure of each broker since the last connection. */
  errors: readonly MqttError[] = [];
  /** What `beforeConnect` is told. */
  last: MqttError | undefined;
  #wasShortLived = false;

  constructor(
    private readonly log: Log,
    private readonly brokers: number,
  ) {}

  get summary(): string | undefined {
    return this.errors.length > 0 ? this.errors.map(({ message }) => message).join('; ') : undefined;
  }

  connected(): void {
    this.errors = [];
  }

  attemptFailed(error: MqttError, attempt: number): void {
    this.#wasShortLived = false;
    this.#add(error, attempt, `cannot connect to ${error.message}`);
  }

  /** `isShortLived`: the broker has hung up on a link that had not become stable. */
  linkLost(error: MqttError, attempt: number, isShortLived: boolean): void {
    const hint = isShortLived && this.#wasShortLived && error.reasonCode === undefined ? SHORT_LIVED : '';
    this.#wasShortLived = isShortLived;
    this.log.debug({ broker: error.broker, step: 'disconnect' }, `DISCONNECT: ${error.message}`);
    this.#add(error, attempt, `disconnected from ${error.message}${hint}`);
  }

  #add(error: MqttError, attempt: number, words: string): void {
    const { code, reasonCode, broker } = error;
    const others = this.errors.filter((other) => other.broker !== broker);
    this.errors = [...others, error].slice(-Math.max(MOST_REMEMBERED, this.brokers));
    this.last = error;
    this.log.warn({ code, reasonCode, broker, attempt }, words);
  }
}
