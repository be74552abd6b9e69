/** Two of the three ways to read a stream. They differ in when a message counts as finished. */
import { abortable } from '../base/abort.js';
import type { MqttError } from '../base/error.js';
import type { Slot } from '../base/list.js';
import type { Parcel } from '../session/inbound/arrival.js';
import type { Stream, Taker } from '../session/inbound/stream.js';
import { signalOf } from './checks/names.js';
import type { ClientContext } from './client-context.js';
import { ReceivedMessage, type Message, type MessageHost } from './message.js';

export interface ReadingHost extends MessageHost {
  readonly context: ClientContext;
}

export function messageFor(host: MessageHost, parcel: Parcel): Message {
  return new ReceivedMessage(host, parcel.arrival.packet, parcel);
}

/** One message, which is finished as it is handed over. */
export async function receive(host: ReadingHost, stream: Stream, options: unknown): Promise<Message> {
  const { inbox, context } = host;
  return abortable(signalOf(options, 'receive'), context.aborted('receive'), ({ resolve, reject }) => {
    const give = (parcel: Parcel): void => {
      if (parcel.owner.ack === 'auto') inbox.finish(parcel);
      resolve(messageFor(host, parcel));
    };
    inbox.startReading(stream, 'poll');
    const parcel = inbox.take(stream);
    const end = (error: MqttError | undefined): void => {
      const why = inbox.rest.ending ? 'the client is closed' : 'the subscription has ended';
      reject(error ?? context.explain('closed', `receive failed: ${why}`));
    };
    if (parcel) give(parcel);
    const slot = parcel ? undefined : inbox.wait(stream, { give, end });
    return () => slot?.leave();
  });
}

const DONE: IteratorResult<Message, undefined> = Object.freeze({ done: true, value: undefined });

/** One `for await`. A message is finished when the loop comes back for the next. */
export class MessageLoop implements AsyncIterableIterator<Message, undefined> {
  /** Handed over and not yet finished: one, unless `next()` is called again without waiting. */
  readonly #held: Parcel[] = [];
  readonly #waits = new Set<Slot<Taker>>();
  #state: 'new' | 'reading' | 'done' = 'new';

  readonly #host: MessageHost;
  readonly #stream: Stream;

  constructor(host: MessageHost, stream: Stream) {
    this.#host = host;
    this.#stream = stream;
  }

  next(): Promise<IteratorResult<Message, undefined>> {
    const { inbox } = this.#host;
    if (this.#state === 'done') return Promise.resolve(DONE);
    if (this.#state === 'new') inbox.startReading(this.#stream, 'loop');
    this.#state = 'reading';
    for (let held = this.#held.pop(); held; held = this.#held.pop()) inbox.finish(held);
    const parcel = inbox.take(this.#stream);
    return parcel ? Promise.resolve(this.#yielding(parcel)) : this.#wait();
  }

  return(): Promise<IteratorResult<Message, undefined>> {
    for (const parcel of this.#held.splice(0)) this.#host.inbox.linger(this.#stream, parcel);
    for (const slot of this.#waits) {
      slot.leave();
      slot.value.end(undefined);
    }
    this.#stop();
    return Promise.resolve(DONE);
  }

  [Symbol.asyncIterator](): this {
    return this;
  }

  #yielding(parcel: Parcel): IteratorResult<Message, undefined> {
    if (parcel.owner.ack === 'auto') this.#held.push(parcel);
    return { done: false, value: messageFor(this.#host, parcel) };
  }

  #wait(): Promise<IteratorResult<Message, undefined>> {
    return new Promise((resolve, reject) => {
      const end = (error: MqttError | undefined): void => {
        this.#stop();
        if (error) reject(error);
        else resolve(DONE);
      };
      const give = (parcel: Parcel): void => {
        this.#waits.delete(slot);
        resolve(this.#yielding(parcel));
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
