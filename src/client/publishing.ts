import { abortable } from '../base/abort.js';
import type { MqttError } from '../base/error.js';
import type { OutboundMessage, Owner, PublishResult } from '../session/outbound/message.js';
import type { Outbox } from '../session/outbound/outbox.js';
import type { Properties } from '../wire/packets.js';
import { decodeMessageProperties, encodeMessageProperties } from '../wire/properties.js';
import { MessageMaker, PUBLISH_OPTIONS } from './checks/message.js';
import { fields, signalOf } from './checks/names.js';
import * as check from './checks/values.js';
import type { ClientContext } from './client-context.js';
import type { Sending } from './telemetry.js';

/** `publish()`, `enqueue()` and `flush()`: checks their arguments, and passes them to the outbox. */
export class Publishing {
  readonly messages: MessageMaker;

  constructor(
    private readonly context: ClientContext,
    private readonly outbox: Outbox,
  ) {
    this.messages = new MessageMaker(context.clock);
  }

  publish(topic: unknown, payload: unknown, options: unknown): Promise<PublishResult> {
    return this.#submit(topic, payload, options, 'caller') as Promise<PublishResult>;
  }

  enqueue(topic: unknown, payload: unknown, options: unknown): Promise<void> {
    return this.#submit(topic, payload, options, 'queue') as Promise<void>;
  }

  async flush(options: unknown): Promise<void> {
    return abortable(signalOf(options, 'flush'), this.context.aborted('flush'), (settler) =>
      this.outbox.flush(settler),
    );
  }

  /** Queues a message, with a span if the client has telemetry. The trace context is added to `properties` too. */
  add(
    message: OutboundMessage,
    signal: AbortSignal | undefined,
    properties = decodeMessageProperties(message.properties),
  ): Promise<unknown> {
    const sending = this.#startSpan(message, properties);
    if (!sending) return this.outbox.add(message, signal);
    if (message.owner === 'queue' && this.outbox.store) {
      const stored = this.outbox.add(message, signal);
      stored.then(() => sending.end(), sending.end);
      return stored;
    }
    // The promise does not tell the fate of a message that is enqueued or replaced. And a span processor may publish,
    // which it must not do in the midst of the queue's work.
    message.ensureExtras().onSettled = (error) => void Promise.resolve(error).then(sending.end);
    return this.outbox.add(message, signal);
  }

  #startSpan(message: OutboundMessage, properties: Properties): Sending | undefined {
    const given = properties.userProperties ?? [];
    const sending = this.context.observer?.send(message.topic, message.payload.length, given);
    if (!sending?.userProperties.length) return sending;
    properties.userProperties = [...given, ...sending.userProperties];
    const encoded = encodeMessageProperties(properties);
    message.size += (encoded?.length ?? 0) - (message.properties?.length ?? 0);
    message.properties = encoded;
    return sending;
  }

  /** The hot path: it makes one promise, and is no `async` function, which would make another. */
  #submit(topic: unknown, payload: unknown, value: unknown, owner: Owner): Promise<unknown> {
    try {
      const options = fields(
        value,
        owner === 'queue' ? 'the options of enqueue()' : 'the options of publish()',
        PUBLISH_OPTIONS,
      );
      const signal = check.signal(options.signal);
      const message = this.messages.make(topic, payload, options, owner);
      return this.context.observer ? this.add(message, signal) : this.outbox.add(message, signal);
    } catch (error) {
      return this.context.refusePublish(topic, error as MqttError);
    }
  }
}
