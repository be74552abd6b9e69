import type * as holdfast from '../core.js';
import type { Connection, Parts } from './connection.js';
import { pause } from './program.js';

/** How long `end()` goes on trying to deliver the queue without a connection, and how often it looks. */
const OFFLINE_PATIENCE_MS = 5_000;
const LOOK_MS = 2;

/** One `end()`: delivers what is queued, hands over what has come, and closes the client underneath. */
export class Ending {
  /** What to do once it is over: callbacks, and a `reconnect()` that was called meanwhile. */
  readonly afterwards: (() => void)[] = [];
  #isForced = false;
  #closing: holdfast.MqttClient | undefined;

  constructor(
    private readonly parts: Parts,
    private readonly connection: Connection,
  ) {}

  /** Leaves at once. The broker publishes the will, as it does when MQTT.js drops its socket. */
  force(): void {
    this.#isForced = true;
    void this.#closing?.close({ timeoutMs: 0 });
  }

  async run(options: holdfast.CloseOptions): Promise<void> {
    const { connection } = this;
    const { calls, delivery } = this.parts;
    if (!this.#isForced) await this.#deliverQueue();
    if (!this.#isForced) await delivery.caughtUp(true, () => this.#isForced);
    if (connection.replacing) await connection.replacing;
    const core = (this.#closing = connection.release());
    // The wait is for what the program has queued with the client underneath itself.
    const timeoutMs = this.#isForced || core?.state !== 'connected' ? 0 : undefined;
    await core?.close({ endSession: false, ...options, timeoutMs, sendWill: this.#isForced });
    await calls.end();
    connection.announcer.left();
  }

  async #deliverQueue(): Promise<void> {
    const { connection } = this;
    const { calls } = this.parts;
    const startedAt = performance.now();
    const hasWork = (): boolean => {
      const { core, isStopped, replacing } = connection;
      if (!core || core.state === 'closed') return replacing !== undefined;
      if (core.state === 'connected') return calls.publishes + calls.pending.filter > 0;
      const offlineMs = Math.min(core.stats().offlineMs, performance.now() - startedAt);
      return calls.publishes > 0 && !isStopped && offlineMs < OFFLINE_PATIENCE_MS;
    };
    // A listener that has called end() is followed by the decision whether to try again.
    await Promise.resolve();
    if (hasWork() && connection.core?.state === 'waiting') connection.core.reconnect();
    while (!this.#isForced && hasWork()) await pause(LOOK_MS);
  }
}
