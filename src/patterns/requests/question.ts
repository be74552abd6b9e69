import { ReasonCode, type Delivery, type MqttClient, type MqttError } from '../../core.js';
import { NO_LONGER_NEEDED } from '../abort.js';
import type { AskCall } from './ask-options.js';

const MOST_EXPIRY_SECONDS = 0xffff_ffff;

/** The `publish()` of an `ask()`. */
export class Question {
  /** The broker has said that nobody is subscribed. */
  wentToNobody = false;
  #isPending = true;
  readonly #stop = new AbortController();
  readonly #delivery: Promise<Delivery>;
  /** Messages leave in order, so this one has left when the client has sent this many. */
  readonly #place: number;

  constructor(
    private readonly client: MqttClient,
    { topic, payload, publishOptions }: AskCall,
    msLeft: number,
    failed: (error: MqttError) => void,
  ) {
    // The expiry keeps a broker, or a later process with the same store, from passing on what nobody waits for.
    const seconds = Math.max(1, Math.ceil(msLeft / 1000));
    const usualExpiry = publishOptions.retain || seconds > MOST_EXPIRY_SECONDS ? undefined : seconds;
    const { messageExpirySeconds = usualExpiry } = publishOptions;
    const { signal } = this.#stop;
    this.#delivery = client.publish(topic, payload, { ...publishOptions, messageExpirySeconds, signal }).then(
      ({ reasonCode }) => {
        this.#isPending = false;
        this.wentToNobody = reasonCode === ReasonCode.NoMatchingSubscribers;
        return 'unknown';
      },
      (error: unknown) => {
        if (!signal.aborted) failed(error as MqttError);
        return (error as MqttError).delivery ?? 'not-sent';
      },
    );
    const { published, inflight, queued, held } = client.stats();
    this.#place = published + (publishOptions.urgent ? inflight + 1 : queued - held);
  }

  /** A reply may overtake the broker's acknowledgement, so until then the queue's counts decide. `withdraw()` knows for sure. */
  get seemsSent(): boolean {
    if (!this.#isPending) return true;
    const { published, inflight, queued } = this.client.stats();
    return published + inflight >= this.#place || inflight >= queued;
  }

  /** Takes it out of the queue if it is still there. Resolves with what became of it. */
  withdraw(): Promise<Delivery> {
    if (this.#isPending) this.#stop.abort(NO_LONGER_NEEDED);
    return this.#delivery;
  }
}
