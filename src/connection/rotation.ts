import { redirectTarget, type BrokerAddress } from '../base/broker-url.js';
import { backoffMs } from '../base/clock.js';
import type { Endpoint, ReconnectSettings } from './settings.js';

/** Redirects that are followed in a row before the list is taken up again. */
const MOST_REDIRECTS = 5;

/** One place in the list of brokers. */
export class Candidate {
  /** Where this broker has sent us instead, until that fails. */
  redirect: Endpoint | undefined;

  constructor(readonly listed: Endpoint) {}

  get endpoint(): Endpoint {
    return this.redirect ?? this.listed;
  }
}

/** Which broker to try next, and when. Jitter keeps a fleet from returning all at once. */
export class Rotation {
  /** The number of the next attempt since the last good connection. */
  attempt = 1;
  /** The brokers that have not failed in this pass, the next first. It is never empty. */
  untried: readonly Candidate[];
  readonly #all: readonly Candidate[];
  /** Where a pass starts: at the broker that last gave a good connection. */
  #home = 0;
  #failedPasses = 0;
  #redirects = 0;

  constructor(
    endpoints: readonly Endpoint[],
    private readonly settings: ReconnectSettings,
  ) {
    this.untried = this.#all = endpoints.map((endpoint) => new Candidate(endpoint));
  }

  get current(): Candidate {
    return this.untried[0];
  }

  get first(): Candidate {
    return this.#all[0];
  }

  /** Every broker, starting with the current one. */
  get all(): Candidate[] {
    return this.#startingAt(this.#all.indexOf(this.current));
  }

  /** Whether the last failure was that of the last broker in a pass. */
  get passEnded(): boolean {
    return this.untried.length === this.#all.length && this.#failedPasses > 0 && !this.current.redirect;
  }

  /** Makes it the current broker. Those that it has overtaken have not failed. */
  choose(candidate: Candidate): void {
    this.untried = [candidate, ...this.untried.filter((other) => other !== candidate)];
  }

  /** Moves on, and returns how long to wait first. Undefined means not at all. */
  failed(candidate: Candidate): number | undefined {
    this.attempt++;
    this.#redirects = 0;
    candidate.redirect = undefined;
    this.untried = this.untried.filter((other) => other !== candidate);
    if (this.untried.length > 0) return undefined;
    this.untried = this.#startingAt(this.#home);
    return this.#backOff();
  }

  /**
   * Returns how long to wait before the current broker is tried again, after a link that lasted `linkMs`. A link and that
   * wait take twice `minDelayMs` at least, so that two clients with one id do not take over from each other any faster.
   */
  stay(linkMs: number): number {
    const { minDelayMs } = this.settings;
    return Math.max(Math.random() * minDelayMs, 2 * minDelayMs - linkMs);
  }

  /** Starts the backoff afresh, and the next pass at the current broker. */
  reset(): void {
    this.attempt = 1;
    this.#failedPasses = this.#redirects = 0;
    this.#home = this.#all.indexOf(this.current);
    this.untried = this.#startingAt(this.#home);
  }

  /** Like `failed`, but to the broker's own suggestion if that may be followed. Only the first in a row goes at once. */
  redirected(candidate: Candidate, serverReference: string, from: BrokerAddress): number | undefined {
    const address = redirectTarget(from, serverReference);
    if (!address || ++this.#redirects > MOST_REDIRECTS) return this.failed(candidate);
    this.attempt++;
    candidate.redirect = { ...candidate.endpoint, address };
    this.choose(candidate);
    return this.#redirects === 1 ? undefined : this.#backOff();
  }

  #startingAt(index: number): Candidate[] {
    return [...this.#all.slice(index), ...this.#all.slice(0, index)];
  }

  #backOff(): number {
    return backoffMs(this.settings, this.#failedPasses++);
  }
}
