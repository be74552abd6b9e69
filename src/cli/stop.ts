import { constants } from 'node:os';
import { TIMED_OUT } from './failure.js';

const SIGNALS = ['SIGINT', 'SIGTERM'] as const;

/** What ends a command early: Ctrl-C, SIGTERM, or its time limit. A second signal hurries it, and a third kills it. */
export class Stop {
  cause: (typeof SIGNALS)[number] | 'timeout' | undefined;
  readonly #asked = new AbortController();
  readonly #hurried = new AbortController();
  readonly #waits = new Set<(nothing: undefined) => void>();

  constructor(limitSeconds?: number) {
    const onSignal = (name: (typeof SIGNALS)[number]): void => {
      if (this.cause === undefined) {
        this.#ask(name);
        return;
      }
      for (const each of SIGNALS) process.off(each, onSignal);
      this.#hurried.abort();
    };
    for (const name of SIGNALS) process.on(name, onSignal);
    if (limitSeconds !== undefined) setTimeout(() => this.#ask('timeout'), limitSeconds * 1000);
  }

  get signal(): AbortSignal {
    return this.#asked.signal;
  }

  get hurried(): AbortSignal {
    return this.#hurried.signal;
  }

  /** The exit status of work that was cut short. */
  get status(): number {
    if (this.cause === undefined) return 0;
    return this.cause === 'timeout' ? TIMED_OUT : 128 + constants.signals[this.cause];
  }

  /** What has happened, to start a sentence with. */
  get word(): string {
    return this.cause === 'timeout' ? 'timed out' : 'interrupted';
  }

  /** Settles as `work` does, or with undefined once a stop is asked for. Unlike a race, it may be called without end. */
  async during<T>(work: Promise<T>): Promise<T | undefined> {
    return new Promise((resolve, reject) => {
      if (this.cause === undefined) this.#waits.add(resolve);
      else resolve(undefined);
      void work.then(resolve, reject).finally(() => this.#waits.delete(resolve));
    });
  }

  #ask(cause: Stop['cause']): void {
    this.cause ??= cause;
    for (const resolve of this.#waits) resolve(undefined);
    this.#asked.abort();
  }
}
