import { callAll } from '../base/abort.js';
import { messageOf } from '../base/error.js';
import type { Log } from '../base/log.js';
import type { Loss } from '../session/context.js';
import { NO_BYTES } from '../wire/bytes.js';
import { emitGuarded, type ClientEmitter, type ClientEvents } from './events.js';
import type { Observer } from './telemetry.js';

/** Past this, a loss from before `connect()` resolved is only logged. */
const MOST_HELD = 10_000;

/** Tells the program what happens, through its listeners and its logger. */
export class Reporter {
  /** How many `dropped` events there have been. */
  dropped = 0;
  /** Set if the client has `telemetry`. */
  observer: Observer | undefined;
  #held: (() => void)[] | undefined;
  #losses: { loss: Loss; told: boolean }[] = [];

  constructor(
    private readonly emitter: ClientEmitter,
    private readonly log: Log,
  ) {}

  emit<T extends keyof ClientEvents>(event: T, ...values: Parameters<ClientEvents[T]>): void {
    const announce = (): void =>
      emitGuarded(this.emitter, (listener) => this.#guard(listener, event), event, ...values);
    if (!this.#held || (event !== 'dropped' && event !== 'sessionLost')) announce();
    else if (this.#held.length < MOST_HELD) this.#held.push(announce);
  }

  /** For what happens in the midst of the client's work, which a listener must not disturb. The order is kept. */
  emitSoon<T extends keyof ClientEvents>(event: T, ...values: Parameters<ClientEvents[T]>): void {
    void Promise.resolve().then(() => this.emit(event, ...values));
  }

  /** Keeps news of losses for listeners that cannot be attached yet. Returns a function that lets it out. */
  hold(): () => void {
    const held: (() => void)[] = (this.#held = []);
    return () => {
      this.#held = undefined;
      callAll(held);
    };
  }

  /** Losses are found in the midst of moving messages. A listener may publish, so it is called just after. */
  report(loss: Loss, told: boolean): void {
    if (!told) this.dropped++;
    // A loop of calls that fail must not keep all their payloads until it ends.
    const isHeard = !told && (this.#held !== undefined || this.emitter.listenerCount('dropped') > 0);
    if (!isHeard) loss = { ...loss, payload: NO_BYTES };
    if (this.#losses.push({ loss, told: !isHeard }) === 1) void Promise.resolve().then(() => this.#announceLosses());
  }

  #announceLosses(): void {
    const losses = this.#losses;
    this.#losses = [];
    for (const { loss, told } of losses) {
      const { code, reasonCode, delivery, message } = loss.error;
      this.log.warn({ code, reasonCode, delivery, direction: loss.direction, topic: loss.topic }, message);
      if (told) continue;
      // An outbound payload shares its memory with messages that are still queued.
      this.emit('dropped', loss.direction === 'in' ? loss : { ...loss, payload: Buffer.concat([loss.payload]) });
    }
  }

  #guard(listener: () => unknown, event: string): void {
    const complain = (thrown: unknown): void => {
      this.log.error({ event, err: thrown }, `a '${event}' listener threw: ${messageOf(thrown)}`);
    };
    try {
      const result = this.observer ? this.observer.detached(listener) : listener();
      if (result) Promise.resolve(result).catch(complain);
    } catch (thrown) {
      complain(thrown);
    }
  }
}
