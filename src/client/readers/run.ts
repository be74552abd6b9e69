import { callAll, ignore, onAbort } from '../../base/abort.js';
import { Alarm, backoffMs } from '../../base/clock.js';
import { messageOf, MqttError } from '../../base/error.js';
import type { Loss } from '../../session/context.js';
import type { InboxEntry, Stream } from '../../session/inbound/message.js';
import type { HandlingCall } from '../checks/handling.js';
import type { Message } from '../message.js';
import { FailureLog } from './failure-log.js';
import { filterOf, type ReaderHost } from './host.js';

/** What `forEach`, `forEachBatch` and `listen` share: the retries, `onFailure`, and how a run stops. */
export class Run<T extends Message | Message[]> {
  isStopped = false;
  #failure: { readonly thrown: unknown } | undefined;
  #failures: FailureLog | undefined;
  /** Each ends one wait. */
  readonly onStop = new Set<() => void>();
  /** Ends the present `change()`, if there is one. */
  lookAgain: () => void = ignore;

  readonly host: ReaderHost;

  constructor(
    host: ReaderHost,
    readonly stream: Stream,
    private readonly call: HandlingCall<T>,
  ) {
    this.host = { ...host, catchesFailures: call.onFailure !== undefined || call.retry.attempts > 1 };
  }

  /** `read` takes messages until the run has stopped, and resolves when its handlers have ended. */
  async until(read: () => Promise<void>): Promise<void> {
    const { inbox, context } = this.host;
    const { signal } = this.call;
    if (signal?.aborted) return;
    const stop = (): void => this.stop();
    const stopWatching = signal && onAbort(signal, stop);
    // A subscription that the broker has revoked hears nothing of `close()`.
    const ends = [this.stream.onEnd, inbox.clientStream.onEnd];
    for (const onEnd of ends) onEnd.add(stop);
    inbox.startReading(this.stream);
    try {
      await read();
      if (!this.#failure) return;
      // A program may catch this and read again at once, only to fail again. Input and timers must get their turn.
      await new Promise<void>((resolve) => context.clock.afterInput(resolve));
      throw this.#failure.thrown;
    } finally {
      stopWatching?.();
      for (const onEnd of ends) onEnd.delete(stop);
    }
  }

  /** With an error, the call rejects. */
  stop(thrown?: unknown): void {
    if (thrown !== undefined) this.#failure ??= { thrown };
    this.isStopped = true;
    callAll(this.onStop);
  }

  /** Whether the stream has ended, and is empty. */
  get isDry(): boolean {
    return this.stream.ending !== undefined && this.stream.next === undefined;
  }

  /** Call before a wait for messages. Returns whether the run has stopped. */
  stopIfDry(): boolean {
    const ending = this.isDry ? this.stream.ending : this.host.inbox.takeRefusal(this.stream);
    if (ending) this.stop(ending.error);
    return this.isStopped;
  }

  /** Waits for what `start` begins, which returns how to cancel it. Resolves with nothing if the run stops first. */
  wait<V>(start: (resolve: (value?: V) => void) => () => void): Promise<V | undefined> {
    return new Promise((resolve) => {
      if (this.isStopped) {
        resolve(undefined);
        return;
      }
      let cancel: (() => void) | undefined = undefined;
      const end = (value?: V): void => {
        this.onStop.delete(end);
        cancel?.();
        resolve(value);
      };
      this.onStop.add(end);
      cancel = start(end);
    });
  }

  /**
   * Resolves when the stream has changed. With a `deadline`, it also does so then, and when the inbox becomes full. Stops
   * the run if the stream has ended and is empty.
   */
  async change(deadline = Infinity): Promise<void> {
    const { inbox, context } = this.host;
    this.stopIfDry();
    await this.wait((resolve) => {
      const alarm = new Alarm(context.clock, () => resolve());
      const unwatch = inbox.watch(this.stream, resolve);
      alarm.noLaterThan(deadline);
      this.lookAgain = resolve;
      if (deadline < Infinity) inbox.onFull.add(resolve);
      return () => {
        this.lookAgain = ignore;
        alarm.clear();
        unwatch();
        inbox.onFull.delete(resolve);
      };
    });
  }

  /**
   * Gives `subject` to the handler, as often as it takes, and then sees to its entries. Returns a promise, which never
   * rejects, unless that is over already.
   */
  handle(subject: T, entries: readonly InboxEntry[]): Promise<void> | undefined {
    let result: unknown;
    this.stream.handlers++;
    try {
      result = this.#attempt(subject, entries);
    } catch (thrown) {
      return this.#recover(subject, entries, thrown);
    }
    if (typeof result !== 'object' && typeof result !== 'function') {
      this.#succeeded(entries);
      return undefined;
    }
    return Promise.resolve(result).then(
      () => this.#succeeded(entries),
      (thrown: unknown) => this.#recover(subject, entries, thrown),
    );
  }

  /** It never rejects. */
  async giveUp(subject: T, entries: readonly InboxEntry[], thrown: unknown): Promise<void> {
    const { onFailure } = this.call;
    const { inbox } = this.host;
    const { observer } = this.host.context;
    try {
      if (!onFailure) throw thrown;
      await (observer ? observer.within(subject, () => onFailure(thrown, subject)) : onFailure(thrown, subject));
      for (const entry of entries) inbox.acknowledge(entry);
    } catch (error) {
      if (!this.#wasCutShort(error)) this.#failure ??= { thrown: error };
      this.stop();
      this.#putBack(entries, thrown);
    }
  }

  #attempt(subject: T, entries: readonly InboxEntry[]): unknown {
    const { handler } = this.call;
    const { observer } = this.host.context;
    // A handler may change its array.
    const own = Array.isArray(subject) ? ([...subject] as T) : subject;
    return observer ? observer.process(subject, filterOf(entries[0].owner), () => handler(own)) : handler(own);
  }

  #succeeded(entries: readonly InboxEntry[]): void {
    for (const entry of entries) if (entry.owner.ack === 'auto') this.host.inbox.acknowledge(entry);
    this.stream.handlers--;
  }

  /** The first attempt has failed. */
  async #recover(subject: T, entries: readonly InboxEntry[], thrown: unknown): Promise<void> {
    for (let attempt = 1; await this.#waitToRetry(subject, entries, attempt, thrown); attempt++) {
      const isFresh = entries.map((entry) => !this.host.inbox.dropIfExpired(entry));
      entries = entries.filter((_, index) => isFresh[index]);
      if (entries.length === 0) break;
      if (Array.isArray(subject)) subject = subject.filter((_, index) => isFresh[index]) as T;
      try {
        await this.#attempt(subject, entries);
        this.#succeeded(entries);
        return;
      } catch (error) {
        thrown = error;
      }
    }
    this.stream.handlers--;
  }

  /** Resolves with false if there is to be no other attempt. It has then seen to the entries. */
  async #waitToRetry(subject: T, entries: readonly InboxEntry[], attempt: number, thrown: unknown): Promise<boolean> {
    if (!this.#wasCutShort(thrown)) {
      const triesAgain = attempt < this.call.retry.attempts && (await this.#mayRetry(thrown));
      this.#noteFailure(entries[0], attempt, thrown, triesAgain);
      if (!triesAgain) return this.giveUp(subject, entries, thrown).then(() => false);
    }
    await this.#pause(attempt);
    if (this.isStopped) this.#putBack(entries, thrown);
    return !this.isStopped;
  }

  #noteFailure(entry: InboxEntry, attempt: number, thrown: unknown, triesAgain: boolean): void {
    this.#failures ??= new FailureLog(this.host.context);
    this.#failures.add(entry.message.packet.topic, thrown, attempt, triesAgain);
    if (triesAgain) entry.isRetried = true;
  }

  async #mayRetry(thrown: unknown): Promise<boolean> {
    try {
      return Boolean(await this.call.retry.if(thrown));
    } catch (err) {
      this.host.context.log.error({ err }, `retry.if threw, which counts as true: ${messageOf(err)}`);
      return true;
    }
  }

  /** The program has passed the run's signal on to its own work. That is a stop, and no fault of the message. */
  #wasCutShort(thrown: unknown): boolean {
    return this.call.signal?.aborted === true && (thrown as Partial<Error> | null | undefined)?.name === 'AbortError';
  }

  #pause(attempt: number): Promise<unknown> {
    return this.wait((resolve) => {
      const alarm = new Alarm(this.host.context.clock, () => resolve());
      alarm.within(backoffMs(this.call.retry, attempt - 1));
      return () => alarm.clear();
    });
  }

  /** Leaves failed messages to the next reader, and reports those that no reader will get. */
  #putBack(entries: readonly InboxEntry[], thrown: unknown): void {
    const { host, stream } = this;
    const rest = entries.filter(({ owner, isAcknowledged }) => owner.ack === 'on-arrival' || !isAcknowledged);
    // Readers that wait get the oldest. The others go to the front of the stream, which is quickest from the last.
    const oldest = rest.splice(0, stream.readers.size);
    const lost = new Set([...oldest, ...rest.reverse()].filter((entry) => !host.inbox.putBack(entry)));
    for (const entry of entries) if (lost.has(entry)) reportFailure(host, entry.message.packet, thrown);
  }
}

export function reportFailure(
  host: ReaderHost,
  { topic, payload }: Pick<Loss, 'topic' | 'payload'>,
  cause: unknown,
): void {
  const words = `a received message was dropped, since its handler failed: ${messageOf(cause)}`;
  host.context.report(
    { direction: 'in', topic, payload, error: new MqttError('handler-failed', words, { cause }) },
    false,
  );
}
