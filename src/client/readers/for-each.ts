import { ignore } from '../../base/abort.js';
import type { MqttError } from '../../base/error.js';
import { Slot } from '../../base/list.js';
import type { InboxEntry, Stream, WaitingReader } from '../../session/inbound/message.js';
import type { ForEachCall } from '../checks/handling.js';
import type { Message } from '../message.js';
import { messageFor, type ReaderHost } from './host.js';
import { KeyedReader } from './keyed.js';
import { Run } from './run.js';

/** A message is taken only when a handler is free for it, so stopping strands none. */
export function forEach(host: ReaderHost, stream: Stream, call: ForEachCall): Promise<void> {
  const run = new Run(host, stream, call);
  const { concurrency, key } = call;
  stream.capacity = concurrency;
  const reader = key && concurrency > 1 ? new KeyedReader(run, key) : new InOrderReader(run);
  return run.until(() => reader.read(concurrency));
}

/** Starts a handler for each message, in order. A wait makes little, since among many subscriptions that lives long. */
class InOrderReader implements WaitingReader {
  readonly #slot = new Slot<WaitingReader>(this);
  /** What the inbox has handed over during a wait. */
  #given: InboxEntry | undefined;
  #running = 0;
  #wake = ignore;

  constructor(private readonly run: Run<Message>) {}

  /** Resolves when the run has stopped, and its handlers have ended. */
  async read(concurrency: number): Promise<void> {
    const { run } = this;
    run.onStop.add(() => {
      run.host.inbox.stopWaiting(this.#slot);
      this.#wake();
    });
    while (!run.isStopped || this.#given !== undefined) await this.#step(concurrency);
    while (this.#running > 0) await this.#change();
  }

  give(entry: InboxEntry): void {
    this.#given = entry;
    this.#wake();
  }

  /** The client's stream does not end with a subscription that it stands for, though its reader hears of the refusal. */
  end(error: MqttError | undefined): void {
    if (!this.run.stream.ending) this.run.stop(error);
    this.#wake();
  }

  /** A function that waits keeps its variables, so the entry stays in this one: an idle reader must hold no payload. */
  #step(concurrency: number): Promise<void> | undefined {
    const { run } = this;
    const { inbox, pace } = run.host;
    let entry = this.#given;
    this.#given = undefined;
    if (entry === undefined) {
      // Stopping would cut retries short, so at the stream's end the handlers finish first.
      if (this.#slot.list !== undefined || this.#running >= (run.isDry ? 1 : concurrency)) return this.#change();
      const rest = pace.rest();
      if (rest !== undefined) return rest;
      entry = inbox.take(run.stream);
    }
    if (entry === undefined) {
      if (run.stopIfDry()) return undefined;
      const change = this.#change();
      inbox.wait(run.stream, this.#slot);
      return change;
    }
    const work = run.handle(messageFor(run.host, entry), [entry]);
    if (work === undefined || concurrency === 1) return work;
    this.#running++;
    void work.then(this.#handlerEnded);
    return undefined;
  }

  #change(): Promise<void> {
    return new Promise(this.#keepWake);
  }

  readonly #keepWake = (wake: () => void): void => void (this.#wake = wake);

  readonly #handlerEnded = (): void => {
    this.#running--;
    this.#wake();
  };
}
