import { MqttError, type MqttClient } from '../../index.js';
import { messageOf } from '../failure.js';
import type { Step } from './cures.js';
import type { Findings } from './report.js';

/** Times the steps that follow connecting, and reports the one that fails. */
export class Steps {
  #step: Step = 'subscribe';
  #startedAt = 0;
  #limit: AbortSignal | undefined;

  constructor(
    private readonly findings: Findings,
    private readonly limitSeconds: number,
    private readonly stopped: AbortSignal,
  ) {}

  /** Starts the clock and the time limit anew. */
  start(step: Step): AbortSignal {
    this.#step = step;
    this.#startedAt = performance.now();
    return (this.#limit = AbortSignal.timeout(this.limitSeconds * 1000));
  }

  /** The next step goes on under the same clock and limit. */
  next(step: Step): void {
    this.#step = step;
  }

  passed(outcome: string): void {
    this.findings.passed(this.#step, performance.now() - this.#startedAt, outcome);
  }

  /** `client` is the one whose call has failed. `cure` goes where the cause brings none. */
  async failed(error: unknown, client: MqttClient, cure?: string): Promise<false> {
    if (this.stopped.aborted) return false;
    if (error instanceof MqttError && error.code === 'invalid-argument') throw error;
    const cause = client.connection ? error : ((await client.closed) ?? error);
    const words = this.#limit?.aborted ? `nothing came within ${this.limitSeconds} s` : messageOf(cause);
    this.findings.failed(this.#step, performance.now() - this.#startedAt, words, cure);
    return false;
  }
}
