import { MqttError, type ForEachOptions, type Message, type MqttClient } from '../../core.js';
import { logFailure } from '../failures.js';
import type { Parcel } from './parcel.js';

/**
 * Tells the program why a message waits or is given up. To the client, a message that the bridge cannot carry is one whose
 * handler has failed. So the words reach the logger of `from`, with repeats folded, and `from` does not blame a missing `ack()`.
 */
export class Reports {
  /** For a message whose handler is to be called again, what it then waits on. */
  readonly #outcomes = new WeakMap<Message, Promise<void>>();
  readonly #kinds = new WeakMap<object, 'delay' | 'loss'>();
  /** An error costs more than a message, so the losses of one cause share theirs. */
  #overflow: MqttError | undefined;
  #lastLoss: MqttError | undefined;

  /** For the reader. The bridge times its own attempts, so a handler goes back to waiting at once. */
  readonly handling: ForEachOptions = {
    retry: { if: (error) => this.#kinds.get(error as object) === 'delay', minDelayMs: 1, maxDelayMs: 1 },
    onFailure: (error) => {
      if (this.#kinds.get(error as object) !== 'loss') throw error;
    },
  };

  constructor(private readonly to: MqttClient) {}

  /** Undefined for a message that is new. */
  outcomeOf(message: Message): Promise<void> | undefined {
    return this.#outcomes.get(message);
  }

  refused(parcel: Parcel, error: MqttError): void {
    const isOwnTopic = !this.to.hasStore && error.code !== 'queue-full';
    const effect = isOwnTopic
      ? 'It stays unacknowledged, so the source broker will come to a stop on every topic. A store lets the others go on'
      : 'Messages wait at the source broker meanwhile';
    this.#delay(parcel, error.code, `the bridge cannot pass it on: ${error.message}. ${effect}`, error);
  }

  waiting(parcel: Parcel): void {
    const { hasStore, connection, lastError } = this.to;
    const link = connection ? 'has yet to take it' : `is not connected${lastError ? ` (${lastError.message})` : ''}`;
    const cause = hasStore ? `the store has no room, and its broker ${link}` : `the other broker ${link}`;
    this.#delay(parcel, 'timeout', `the bridge waits, since ${cause}. Messages wait at the source broker meanwhile`);
  }

  overflowed(parcel: Parcel): void {
    this.dropped(parcel, (this.#overflow ??= new MqttError('queue-full', 'too many QoS 0 messages are waiting')));
  }

  dropped(parcel: Parcel, cause: MqttError): void {
    if (this.#lastLoss?.cause !== cause) {
      const { code, message, reasonCode, reasonString, broker, delivery = 'not-sent' } = cause;
      const details = { reasonCode, reasonString, broker, delivery, cause };
      this.#lastLoss = new MqttError(code, `the bridge has dropped a message: ${message}`, details);
      this.#kinds.set(this.#lastLoss, 'loss');
    }
    const loss = {
      direction: 'out',
      topic: parcel.topic,
      payload: parcel.message.payload,
      error: this.#lastLoss,
    } as const;
    parcel.message.ack();
    parcel.reject(loss.error);
    // A listener may stop the bridge, and must not do so in the midst of its work.
    void Promise.resolve()
      .then(() => this.to.emit('dropped', loss))
      .catch((thrown: unknown) => logFailure(this.to.logger, "a 'dropped' listener threw", thrown, {}));
  }

  #delay(parcel: Parcel, code: MqttError['code'], words: string, cause?: MqttError): void {
    // The client would drop a message with no time left, and the bridge then again.
    if (parcel.message.messageExpirySeconds === 0) return;
    const { reject } = parcel;
    const error = new MqttError(code, words, { reasonCode: cause?.reasonCode, broker: cause?.broker, cause });
    const outcome = parcel.outcome();
    outcome.catch(() => undefined);
    this.#outcomes.set(parcel.message, outcome);
    this.#kinds.set(error, 'delay');
    reject(error);
  }
}
