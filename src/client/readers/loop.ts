import type { MqttError } from '../../base/error.js';
import type { Slot } from '../../base/list.js';
import type { InboxEntry, Stream, WaitingReader } from '../../session/inbound/message.js';
import type { Message } from '../message.js';
import { messageFor, type ReaderHost } from './host.js';

const DONE: IteratorResult<Message, undefined> = Object.freeze({ done: true, value: undefined });

/** One `for await`. A message is acknowledged when the loop comes back for the next. */
export class MessageLoop implements AsyncIterableIterator<Message, undefined> {
  /** Handed over and not yet acknowledged. There are more only if `next()` is called again without waiting. */
  #held: InboxEntry | undefined;
  #heldBefore: InboxEntry[] | undefined;
  readonly #waits = new Set<Slot<WaitingReader>>();
  #state: 'new' | 'reading' | 'done' = 'new';

  readonly #host: ReaderHost;
  readonly #stream: Stream;

  constructor(host: ReaderHost, stream: Stream) {
    this.#host = host;
    this.#stream = stream;
  }

  next(): Promise<IteratorResult<Message, undefined>> {
    const { inbox } = this.#host;
    if (this.#state === 'done') return Promise.resolve(DONE);
    if (this.#state === 'new') {
      inbox.startReading(this.#stream, 'loop');
      this.#state = 'reading';
    }
    if (this.#heldBefore !== undefined) for (const held of this.#takeHeld()) inbox.acknowledge(held);
    if (this.#held !== undefined) inbox.acknowledge(this.#held);
    this.#held = undefined;
    const entry = inbox.take(this.#stream);
    return entry === undefined ? this.#wait() : Promise.resolve(this.#yielding(entry));
  }

  return(): Promise<IteratorResult<Message, undefined>> {
    for (const entry of this.#takeHeld()) this.#host.inbox.leaveUnacknowledged(this.#stream, entry);
    for (const slot of this.#waits) if (this.#host.inbox.stopWaiting(slot)) slot.value.end(undefined);
    this.#stop();
    return Promise.resolve(DONE);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  #yielding(entry: InboxEntry): IteratorResult<Message, undefined> {
    // At QoS 0, nobody waits for the acknowledgement.
    if (entry.owner.ack === 'auto' && entry.message.qos > 0) {
      if (this.#held !== undefined) (this.#heldBefore ??= []).push(this.#held);
      this.#held = entry;
    }
    return { done: false, value: messageFor(this.#host, entry) };
  }

  #takeHeld(): InboxEntry[] {
    const entries = [...(this.#heldBefore ?? []), ...(this.#held ? [this.#held] : [])];
    this.#held = this.#heldBefore = undefined;
    return entries;
  }

  #wait(): Promise<IteratorResult<Message, undefined>> {
    return new Promise((resolve, reject) => {
      const end = (error: MqttError | undefined): void => {
        this.#stop();
        if (error) reject(error);
        else resolve(DONE);
      };
      const give = (entry: InboxEntry): void => {
        this.#waits.delete(slot);
        resolve(this.#yielding(entry));
      };
      const slot = this.#host.inbox.wait(this.#stream, { give, end });
      if (slot.list) this.#waits.add(slot);
    });
  }

  #stop(): void {
    if (this.#state === 'reading') this.#host.inbox.stopLoop(this.#stream);
    this.#state = 'done';
  }
}
