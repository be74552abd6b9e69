import { callAll } from '../../base/abort.js';
import { Alarm } from '../../base/clock.js';
import type { MqttError } from '../../base/error.js';
import { Slot } from '../../base/list.js';
import type { InboxEntry, Stream } from '../../session/inbound/message.js';
import type { Message } from '../message.js';
import { messageFor, type ReaderHost } from './host.js';

type Step = IteratorResult<Message, undefined>;

const DONE: Step = Object.freeze({ done: true, value: undefined });
/** A message with which loops keep being left comes after a pause that doubles, so that a bad one spins no CPU. */
const PAUSE_MS = { shortest: 100, longest: 5_000 };

/** One `for await`. A message is acknowledged when the loop comes back for the next, and put back if the loop is left. */
export class MessageLoop implements AsyncIterableIterator<Message, undefined> {
  /** Handed over and not yet acknowledged. There are more only if `next()` is called again without waiting. */
  #held: InboxEntry | undefined;
  #heldBefore: InboxEntry[] | undefined;
  /** Each ends one `next()` that waits. */
  readonly #waits = new Set<() => void>();
  #state: 'new' | 'reading' | 'done' = 'new';

  readonly #host: ReaderHost;
  readonly #stream: Stream;

  constructor(host: ReaderHost, stream: Stream) {
    this.#host = host;
    this.#stream = stream;
  }

  next(): Promise<Step> {
    if (this.#state === 'done') return Promise.resolve(DONE);
    if (this.#state === 'new' || this.#heldBefore !== undefined) this.#startAfresh();
    if (this.#held !== undefined) this.#host.inbox.acknowledge(this.#held);
    this.#held = undefined;
    return this.#take();
  }

  return(): Promise<Step> {
    this.#state = 'done';
    callAll(this.#waits);
    for (const entry of this.#takeHeld()) {
      entry.timesLeft++;
      this.#putBack(entry);
    }
    return Promise.resolve(DONE);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  #startAfresh(): void {
    const { inbox } = this.#host;
    if (this.#state === 'new') inbox.startReading(this.#stream);
    this.#state = 'reading';
    for (const held of this.#takeHeld()) inbox.acknowledge(held);
  }

  #take(): Promise<Step> {
    const rest = this.#host.pace.rest();
    if (rest !== undefined) return this.#takeAfter(rest);
    const entry = this.#host.inbox.take(this.#stream);
    if (entry === undefined) return this.#wait();
    if (entry.timesLeft > 1) return this.#pause(entry);
    // V8 skips the search for a `then` only if it sees the object being made.
    return Promise.resolve({ done: false, value: this.#hold(entry) });
  }

  async #takeAfter(rest: Promise<void>): Promise<Step> {
    await rest;
    return this.#state === 'done' ? DONE : this.#take();
  }

  #yielding(entry: InboxEntry): Step {
    return { done: false, value: this.#hold(entry) };
  }

  #hold(entry: InboxEntry): Message {
    if (entry.owner.ack === 'auto') {
      if (this.#held !== undefined) (this.#heldBefore ??= []).push(this.#held);
      this.#held = entry;
    }
    return messageFor(this.#host, entry);
  }

  #takeHeld(): InboxEntry[] {
    const entries = [...(this.#heldBefore ?? []), ...(this.#held ? [this.#held] : [])];
    this.#held = this.#heldBefore = undefined;
    return entries;
  }

  #putBack(entry: InboxEntry): void {
    const { inbox } = this.#host;
    if (!entry.isAcknowledged && !inbox.putBack(entry)) inbox.losses.report(entry.message.packet, 'closed');
  }

  #wait(): Promise<Step> {
    const { inbox } = this.#host;
    return new Promise((resolve, reject) => {
      const end = (error?: MqttError): void => {
        this.#waits.delete(cancel);
        this.#state = 'done';
        if (error) reject(error);
        else resolve(DONE);
      };
      const give = (entry: InboxEntry): void => {
        this.#waits.delete(cancel);
        resolve(entry.timesLeft > 1 ? this.#pause(entry) : this.#yielding(entry));
      };
      const cancel = (): void => {
        if (inbox.stopWaiting(slot)) end();
      };
      this.#waits.add(cancel);
      const slot = inbox.wait(this.#stream, new Slot({ give, end }));
    });
  }

  /** The message is in hand meanwhile, so that no later one passes it. */
  #pause(entry: InboxEntry): Promise<Step> {
    const { inbox, context } = this.#host;
    const ends = [this.#waits, entry.owner.onEnd, inbox.clientStream.onEnd];
    return new Promise((resolve) => {
      const stop = (): void => {
        alarm.clear();
        for (const callbacks of ends) callbacks.delete(cancel);
      };
      const cancel = (): void => {
        stop();
        this.#putBack(entry);
        resolve(Promise.resolve().then(() => this.next()));
      };
      const alarm = new Alarm(context.clock, () => {
        stop();
        resolve(entry.isAcknowledged || inbox.dropIfExpired(entry) ? this.next() : this.#yielding(entry));
      });
      for (const callbacks of ends) callbacks.add(cancel);
      alarm.within(Math.min(PAUSE_MS.shortest * 2 ** (entry.timesLeft - 2), PAUSE_MS.longest));
    });
  }
}
