import type { Context } from '../../session/context.js';
import type { Stream } from '../../session/inbound/message.js';

/** How long readers may keep the event loop to themselves. */
const SLICE_MS = 50;
/** Reading the clock costs a twentieth of a message. So while messages are this quick, it is read for one in so many. */
const QUICK = { ms: 1, stride: 8 };

/** A loop over waiting messages never leaves its tick. This makes it, so that acknowledgements go out and signals are heard. */
export class Pace {
  /** Resolves when the event loop has run. It is unset once that has happened. */
  #turn: Promise<void> | undefined;
  #turnAskedAt = -Infinity;
  #lookedAt = -Infinity;
  #skips = 0;

  constructor(
    private readonly context: Context,
    /** It ends with the client. */
    private readonly clientStream: Stream,
  ) {}

  /** Call before taking a message. If it returns a promise, await that and call again. */
  rest(): Promise<void> | undefined {
    return this.#skips-- > 0 ? undefined : this.#look();
  }

  #look(): Promise<void> | undefined {
    const now = this.context.clock.now();
    // Input has come, so the readers are not what holds up the event loop. A rest would only fill the inbox.
    if (this.#turn) this.#turnAskedAt = Math.max(this.#turnAskedAt, this.context.readAt);
    const busyMs = now - this.#turnAskedAt;
    this.#skips = 0;
    if (this.#turn && busyMs >= SLICE_MS) return this.#turn;
    if (!this.#turn && busyMs >= SLICE_MS / 2 && !this.clientStream.ending) this.#askForTurn(now);
    else if (now - this.#lookedAt < QUICK.ms) this.#skips = QUICK.stride - 1;
    this.#lookedAt = now;
    return undefined;
  }

  #askForTurn(now: number): void {
    this.#turnAskedAt = now;
    this.#turn = new Promise((resolve) => {
      const { onEnd } = this.clientStream;
      const end = (): void => {
        cancel();
        onEnd.delete(end);
        this.#turn = undefined;
        this.#skips = 0;
        resolve();
      };
      const cancel = this.context.clock.afterInput(end);
      onEnd.add(end);
    });
  }
}
