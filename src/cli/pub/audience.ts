import { quoted } from '../../base/text.js';
import { ReasonCode, type MqttClient, type MqttError } from '../../index.js';
import { say } from '../terminal.js';
import type { Outgoing } from './outgoing.js';

const MOST_TOPICS = 1000;
/** `publish()` does not tell when the queue has room, so a larger message goes that way only into an empty queue. */
const MOST_WAITING_BYTES = 16 * 1024;
/** The refusals after which the client sends an enqueued message again. */
const NOT_NOW: readonly unknown[] = [
  ReasonCode.ServerBusy,
  ReasonCode.ReceiveMaximumExceeded,
  ReasonCode.MessageRateTooHigh,
  ReasonCode.QuotaExceeded,
];

/**
 * Says once if nobody is subscribed. Only `publish()` gives the broker's answer, so the first message of each topic goes
 * that way. With a store none does, since only `enqueue()` keeps a message on disk through a refusal.
 */
export class Audience {
  readonly #topics = new Set<string>();
  readonly #questions = new Set<Promise<unknown>>();
  #hasSaid = false;

  constructor(
    private readonly client: MqttClient,
    private readonly onFailure: (message: Outgoing, error: MqttError) => void,
  ) {}

  /** Resolves when the next message may follow. */
  enqueue(message: Outgoing): Promise<void> {
    const { topic, payload, options } = message;
    if (!this.#shouldAsk(message)) return this.client.enqueue(topic, payload, options);
    const question: Promise<unknown> = this.#ask(message)
      .catch((thrown: unknown) => this.onFailure(message, thrown as MqttError))
      .then(() => this.#questions.delete(question));
    this.#questions.add(question);
    return Promise.resolve();
  }

  /** Resolves when each message that went by `publish()` is delivered, has failed, or is in the queue again. */
  async answered(): Promise<void> {
    await Promise.all(this.#questions);
  }

  #shouldAsk({ topic, payload, options }: Outgoing): boolean {
    const { client } = this;
    if (this.#hasSaid || this.#topics.has(topic) || this.#topics.size === MOST_TOPICS) return false;
    this.#topics.add(topic);
    // A retained message is meant for those who subscribe later.
    if (options.retain || options.qos === 0 || client.hasStore || client.connection?.protocolVersion === 4)
      return false;
    return payload.length <= MOST_WAITING_BYTES || client.stats().queued === 0;
  }

  async #ask({ topic, payload, options }: Outgoing): Promise<void> {
    try {
      const { reasonCode } = await this.client.publish(topic, payload, options);
      if (reasonCode !== ReasonCode.NoMatchingSubscribers || this.#hasSaid) return;
      this.#hasSaid = true;
      say(`nobody is subscribed to ${quoted(topic)}, so the broker has discarded the message`);
    } catch (thrown) {
      if (!NOT_NOW.includes((thrown as MqttError).reasonCode)) throw thrown;
      // Urgent, to get back its place ahead of the rest of its topic.
      await this.client.enqueue(topic, payload, { ...options, urgent: true });
    }
  }
}
