import type { Stream } from '../session/inbound/message.js';
import type { QoS } from '../wire/packets.js';
import { batchCall, forEachCall } from './checks/handling.js';
import './disposal.js';
import type { Message } from './message.js';
import type { Abortable } from './options.js';
import { forEachBatch } from './readers/batches.js';
import { forEach } from './readers/for-each.js';
import type { ReaderHost } from './readers/host.js';
import { MessageLoop } from './readers/loop.js';
import type { BatchOptions, ForEachOptions } from './readers/options.js';
import { receive } from './readers/receive.js';

/**
 * The messages that match some filters, across every outage. Once it has been read they are its own; until then the
 * client's stream gets them. Several readers share them.
 *
 * In `for await`, a message is acknowledged when the loop asks for the next one. If the loop is left first, the next reader
 * gets that message again.
 */
export interface Subscription extends AsyncIterable<Message>, AsyncDisposable {
  /** Its filters, each with the QoS that the broker granted, or until it has answered the one that was asked for. */
  readonly filters: ReadonlyArray<{ filter: string; qos: QoS }>;
  /** The next message, which is acknowledged as it is handed over. */
  receive(options?: Abortable): Promise<Message>;
  /**
   * Runs `handler` for each message, which is acknowledged when the handler resolves. It resolves when the subscription
   * or the client ends, or the signal aborts, once running handlers have ended. If a handler's last attempt throws and there is no
   * `onFailure`, it rejects, and that message goes back to the front.
   */
  forEach(handler: (message: Message) => unknown, options?: ForEachOptions): Promise<void>;
  /**
   * Like `forEach`, for one batch at a time, which is acknowledged when the handler resolves. A batch ends at `maxMessages`,
   * after `maxWaitMs`, or when no more can come: the inbox is full, or the broker waits for acknowledgements.
   */
  forEachBatch(handler: (messages: Message[]) => unknown, options?: BatchOptions): Promise<void>;
  /**
   * Retires it, as for a deploy. It leaves the filters at the broker, hands over all that has come and all that the broker
   * still sends, and resolves when that is acknowledged. Its readers then end, so do not await it inside one. Offline it waits.
   * An abort ends the readers too, and leaves the rest unacknowledged.
   */
  drain(options?: Abortable): Promise<void>;
  /** Ends its readers, and discards what it holds. Offline it resolves at once, and the broker hears later. */
  unsubscribe(options?: Abortable): Promise<void>;
}

/** The two ways in which a program ends a subscription. */
export interface SubscriptionEnds {
  drain(stream: Stream, options: unknown): Promise<void>;
  end(stream: Stream, options: unknown): Promise<void>;
}

export class StreamSubscription implements Subscription {
  readonly #host: ReaderHost;
  readonly #stream: Stream;
  readonly #ends: SubscriptionEnds;
  readonly #firstFilters: Subscription['filters'];

  constructor(host: ReaderHost, stream: Stream, ends: SubscriptionEnds) {
    this.#ends = ends;
    this.#host = host;
    this.#stream = stream;
    this.#firstFilters = filtersOf(stream);
  }

  /** Whether it still has every filter that it was made with. */
  static isWhole(subscription: StreamSubscription): boolean {
    return subscription.#stream.memberships.size === subscription.#firstFilters.length;
  }

  static streamOf(subscription: StreamSubscription): Stream {
    return subscription.#stream;
  }

  get filters(): Subscription['filters'] {
    return this.#stream.memberships.size > 0 ? filtersOf(this.#stream) : this.#firstFilters;
  }

  receive(options?: Abortable): Promise<Message> {
    return receive(this.#host, this.#stream, options);
  }

  async forEach(handler: (message: Message) => unknown, options?: ForEachOptions): Promise<void> {
    return forEach(this.#host, this.#stream, forEachCall(handler, options));
  }

  async forEachBatch(handler: (messages: Message[]) => unknown, options?: BatchOptions): Promise<void> {
    return forEachBatch(this.#host, this.#stream, batchCall(handler, options));
  }

  drain(options?: Abortable): Promise<void> {
    return this.#ends.drain(this.#stream, options);
  }

  unsubscribe(options?: Abortable): Promise<void> {
    return this.#ends.end(this.#stream, options);
  }

  [Symbol.asyncIterator](): AsyncIterator<Message> {
    return new MessageLoop(this.#host, this.#stream);
  }

  [Symbol.asyncDispose](): Promise<void> {
    return this.unsubscribe();
  }
}

function filtersOf({ memberships }: Stream): Subscription['filters'] {
  return [...memberships].map(([{ text, granted }, { isEstablished, request }]) => ({
    filter: text,
    qos: isEstablished ? granted : request.qos,
  }));
}
