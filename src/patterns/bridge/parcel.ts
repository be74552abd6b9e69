import type { Message, MqttClient, PublishOptions } from '../../core.js';

/** One message on its way across a bridge. */
export class Parcel {
  /** The next in its list. */
  next: Parcel | undefined;
  /** `'passed'`: `to` has it, but it goes again if an earlier one of its topic is refused. `'finished'`: it never goes again. */
  state: 'waiting' | 'sent' | 'passed' | 'finished' = 'waiting';
  /** How often it has been recalled. An answer to an earlier attempt does not count. */
  recalls = 0;
  /** Takes it back out of the store's queue. */
  #withdrawal: AbortController | undefined;
  resolve!: () => void;
  reject!: (error: Error) => void;

  constructor(
    readonly message: Message,
    /** Its topic at `to`. */
    readonly topic: string,
    /** Its place in the order of arrival. */
    readonly number: number,
    /** How many seconds the bridge had run when it came. */
    readonly cameAt: number,
  ) {}

  /** For its handler to wait on. A later call takes the place of an earlier one. */
  outcome(): Promise<void> {
    return new Promise((resolve, reject) => {
      this.resolve = resolve;
      this.reject = reject;
    });
  }

  /** Resolves when it is on the disk of `to` or, without a store, at its broker. */
  sendTo(to: MqttClient, stopped: AbortSignal): Promise<unknown> {
    const { message, topic } = this;
    // A signal of its own costs as much as carrying a message. Only with a store are there many that could overtake it.
    this.#withdrawal = to.hasStore ? new AbortController() : undefined;
    const options: PublishOptions = {
      qos: message.qos,
      retain: message.retain,
      messageExpirySeconds: message.messageExpirySeconds,
      contentType: message.contentType,
      // A client publishes no false claim of UTF-8, though a broker may pass one on.
      utf8: message.utf8 ? isUtf8Text(message.payload) : undefined,
      responseTopic: message.responseTopic,
      correlationData: message.correlationData,
      userProperties: message.userProperties.length > 0 ? message.userProperties : undefined,
      forwarded: true,
      signal: this.#withdrawal?.signal ?? stopped,
    };
    return to.hasStore ? to.enqueue(topic, message.payload, options) : to.publish(topic, message.payload, options);
  }

  /** Unless it is finished, it is to be sent again. */
  recall(): void {
    if (this.state === 'sent') this.#withdrawal?.abort(null);
    this.recalls++;
    if (this.state !== 'finished') this.state = 'waiting';
  }
}

let utf8Checker: InstanceType<typeof TextDecoder> | undefined;

function isUtf8Text(bytes: Uint8Array): boolean {
  try {
    (utf8Checker ??= new TextDecoder('utf-8', { fatal: true })).decode(bytes);
    return true;
  } catch {
    return false;
  }
}
