import { messageOf } from '../base/error.js';
import type { Log } from '../base/log.js';
import type { Loss } from '../session/context.js';
import { emitGuarded, type ClientEmitter, type ClientEvents } from './events.js';

/** Tells the program what happens, through its listeners and its logger. */
export class Reporter {
  /** How many `dropped` events there have been. */
  dropped = 0;
  #losses: { loss: Loss; told: boolean }[] = [];

  constructor(
    private readonly emitter: ClientEmitter,
    private readonly log: Log,
  ) {}

  emit<T extends keyof ClientEvents>(event: T, ...values: Parameters<ClientEvents[T]>): void {
    emitGuarded(this.emitter, (listener) => this.#guard(listener, event), event, ...values);
  }

  /** Losses are found in the midst of moving messages. A listener may publish, so it is called just after. */
  report(loss: Loss, told: boolean): void {
    if (!told) this.dropped++;
    if (this.#losses.push({ loss, told }) === 1) void Promise.resolve().then(() => this.#announceLosses());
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
      const result = listener();
      if (result) Promise.resolve(result).catch(complain);
    } catch (thrown) {
      complain(thrown);
    }
  }
}
