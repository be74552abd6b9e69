import { onAbort } from '../base/abort.js';
import type { Slot } from '../base/list.js';
import type { Parcel } from '../session/inbound/arrival.js';
import type { Stream, Taker } from '../session/inbound/stream.js';
import { fields } from './checks/names.js';
import * as check from './checks/values.js';
import type { Message, MessageHost } from './message.js';
import { messageFor } from './reading.js';

type Handler = (message: Message) => unknown;

export async function forEach(host: MessageHost, stream: Stream, handler: Handler, value: unknown): Promise<void> {
  if (typeof handler !== 'function') throw check.wrong('the handler', 'a function', handler);
  const options = fields(value, 'the options of forEach()', ['concurrency', 'signal']);
  const concurrency = check.integer(options.concurrency, 'concurrency', 1, Infinity) ?? 1;
  const signal = check.signal(options.signal);
  if (signal?.aborted) return;

  const run = new HandlerRun(host, stream, handler);
  const stopWatching = signal && onAbort(signal, () => run.stop());
  host.inbox.startReading(stream, 'loop');
  try {
    await (concurrency === 1 ? run.oneByOne() : run.concurrently(concurrency));
  } finally {
    stopWatching?.();
    host.inbox.stopLoop(stream);
  }
  if (run.failure) throw run.failure.thrown;
}

/** One `forEach`. A message is taken only when a handler is free for it, so stopping strands none. */
class HandlerRun {
  failure: { readonly thrown: unknown } | undefined;
  #stopped = false;
  #waiting: Slot<Taker> | undefined;

  constructor(
    private readonly host: MessageHost,
    private readonly stream: Stream,
    private readonly handler: Handler,
  ) {}

  stop(): void {
    this.#stopped = true;
    if (!this.#waiting?.list) return;
    this.#waiting.leave();
    this.#waiting.value.end(undefined);
  }

  async oneByOne(): Promise<void> {
    while (!this.#stopped) {
      const parcel = this.host.inbox.take(this.stream) ?? (await this.#next());
      if (parcel) await this.#handle(parcel);
    }
  }

  async concurrently(concurrency: number): Promise<void> {
    const { default: PQueue } = await import('p-queue');
    const handlers = new PQueue({ concurrency });
    while (!this.#stopped) {
      if (handlers.pending >= concurrency) {
        await new Promise<void>((resolve) => handlers.once('next', resolve));
        continue;
      }
      const parcel = this.host.inbox.take(this.stream) ?? (await this.#next());
      if (parcel) void handlers.add(() => this.#handle(parcel));
    }
    await handlers.onIdle();
  }

  /** Resolves with nothing once it has stopped. */
  #next(): Promise<Parcel | undefined> {
    return new Promise((resolve) => {
      this.#waiting = this.host.inbox.wait(this.stream, {
        give: resolve,
        end: (error) => {
          if (error) this.failure ??= { thrown: error };
          this.#stopped = true;
          resolve(undefined);
        },
      });
    });
  }

  async #handle(parcel: Parcel): Promise<void> {
    const { host, stream, handler } = this;
    try {
      await handler(messageFor(host, parcel));
      if (parcel.owner.ack === 'auto') host.inbox.finish(parcel);
    } catch (thrown) {
      this.failure ??= { thrown };
      this.stop();
      host.inbox.putBack(stream, parcel);
    }
  }
}
