import { redirectTarget, type BrokerAddress } from '../base/broker-url.js';
import type { Endpoint, ReconnectSettings } from './settings.js';

/** Redirects that are followed in a row before the list is taken up again. */
const MOST_REDIRECTS = 5;

/** Which broker to try next, and when. Jitter keeps a fleet from returning all at once. */
export class Rotation {
  /** The number of the next attempt since the last stable connection. */
  attempt = 1;
  #index = 0;
  #failedInPass = 0;
  #failedPasses = 0;
  #redirect: Endpoint | undefined;
  #redirects = 0;

  constructor(
    private readonly endpoints: readonly Endpoint[],
    private readonly settings: ReconnectSettings,
  ) {}

  get current(): Endpoint {
    return this.#redirect ?? this.endpoints[this.#index];
  }

  /** Whether the last failure was that of the last broker in a pass. */
  get passEnded(): boolean {
    return this.#failedInPass === 0 && this.#failedPasses > 0 && !this.#redirect;
  }

  /** Moves on, and returns how long to wait first. Undefined means not at all. */
  failed(): number | undefined {
    this.attempt++;
    this.#redirect = undefined;
    this.#redirects = 0;
    this.#index = (this.#index + 1) % this.endpoints.length;
    if (++this.#failedInPass < this.endpoints.length) return undefined;
    this.#failedInPass = 0;
    return this.#backOff();
  }

  /** The same broker is tried first, since it has the session. */
  stableEnded(): number {
    this.reset();
    return Math.random() * this.settings.minDelayMs;
  }

  reset(): void {
    this.attempt = 1;
    this.#failedInPass = this.#failedPasses = this.#redirects = 0;
  }

  /** Like `failed`, but to the broker's own suggestion if that may be followed. Only the first in a row goes at once. */
  redirected(serverReference: string, from: BrokerAddress = this.current.address): number | undefined {
    const { current } = this;
    const address = redirectTarget(from, serverReference);
    if (!address || ++this.#redirects > MOST_REDIRECTS) return this.failed();
    this.attempt++;
    this.#redirect = { ...current, address };
    return this.#redirects === 1 ? undefined : this.#backOff();
  }

  #backOff(): number {
    const { minDelayMs, maxDelayMs } = this.settings;
    const ceiling = Math.min(maxDelayMs, minDelayMs * 2 ** Math.min(this.#failedPasses++, 64));
    return ceiling * (0.5 + Math.random() / 2);
  }
}
