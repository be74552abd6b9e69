import type { Logger } from '../../core.js';
import { checkFunction } from '../checks.js';
import { logFailure } from '../failures.js';

/** Those who hear of a view's changes. None can disturb the view or another. */
export class Listeners {
  /** An entry for each call, so that one function can be added twice. */
  readonly #entries = new Set<{ readonly listener: () => unknown }>();
  #isDue = false;

  constructor(
    private readonly logger: Logger,
    private readonly filter: string,
  ) {}

  add(listener: () => unknown): () => void {
    checkFunction(listener, 'the listener');
    const entry = { listener };
    this.#entries.add(entry);
    return () => void this.#entries.delete(entry);
  }

  /** Changes that come together are told once, since a listener may pay for a copy of the map. */
  tellSoon(): void {
    if (this.#isDue) return;
    this.#isDue = true;
    void Promise.resolve().then(() => {
      this.#isDue = false;
      for (const entry of [...this.#entries]) if (this.#entries.has(entry)) this.#tell(entry.listener);
    });
  }

  #tell(listener: () => unknown): void {
    const failed = (error: unknown): void =>
      logFailure(this.logger, 'a listener of a view failed', error, { filter: this.filter });
    try {
      const result = listener();
      if (result) Promise.resolve(result).catch(failed);
    } catch (error) {
      failed(error);
    }
  }
}
