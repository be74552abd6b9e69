import { MqttError, type Message, type MqttClient } from '../../core.js';
import { invalid } from '../checks.js';
import { Parcel } from './parcel.js';
import type { Reports } from './reports.js';
import { TopicLine, type LineHost } from './topic-line.js';

/** How many messages `to` is given at once. More than 500 only cost time, unless they can share a write to the disk. */
const MOST_UNDER_WAY = { toBroker: 500, toStore: 5_000 };
/**
 * How much may wait at QoS 0, which the inbox does not count. It is half of what a queue holds by default. More is dropped:
 * if the bridge stopped reading instead, the source broker would drop QoS 1 and 2 messages too.
 */
const MOST_AT_QOS_0 = { messages: 50_000, bytes: 32 * 1024 * 1024 };
/** About what a user property takes in memory besides its text. */
const BYTES_FOR_PROPERTY = 100;
/** After this many seconds without an answer, the log says what a message waits for. */
const SECONDS_BEFORE_REPORT = 10;
/** How long a bridge that stops waits for the answers to what it has sent. Those that come too late are sent twice. */
const LAST_ANSWERS_MS = 2_000;

/** Takes messages to `to`, and acknowledges each once it is there. */
export class Carrier implements LineHost {
  isStopped = false;
  sent = 0;
  readonly spareAttempts: AbortController[] = [];
  /** In the order of their arrival. */
  readonly #parcels = new Set<Parcel>();
  readonly #lines = new Map<string, TopicLine>();
  readonly #atQos0 = { messages: 0, bytes: 0 };
  /** The parcels that have not joined their lines yet. */
  #firstWaiting: Parcel | undefined;
  #lastWaiting: Parcel | undefined;
  #onAllAnswered: (() => void) | undefined;
  #oldest: { readonly parcel: Parcel; seconds: number } | undefined;

  constructor(
    readonly to: MqttClient,
    private readonly reports: Reports,
    private readonly fail: (error: MqttError) => void,
  ) {}

  /** Whether one message has held up the acknowledgements for a second or more. */
  get isStuck(): boolean {
    return this.#oldest !== undefined && this.#oldest.seconds > 0;
  }

  carry(message: Message, topic: string): Promise<void> {
    const parcel = new Parcel(message, topic);
    const outcome = parcel.outcome();
    const { messages, bytes } = this.#atQos0;
    if (message.qos === 0 && (messages >= MOST_AT_QOS_0.messages || bytes >= MOST_AT_QOS_0.bytes)) {
      this.reports.overflowed(parcel);
      return outcome;
    }
    this.#parcels.add(parcel);
    this.#countQos0(parcel, 1);
    if (this.#lastWaiting) this.#lastWaiting.next = parcel;
    this.#lastWaiting = parcel;
    this.#firstWaiting ??= parcel;
    this.#fillLines();
    parcel.hasWaited = true;
    return outcome;
  }

  /** Call each second. */
  tick(): void {
    const parcel = this.#oldestUnacknowledged();
    if (parcel !== this.#oldest?.parcel) this.#oldest = parcel && { parcel, seconds: 0 };
    else if (this.#oldest && ++this.#oldest.seconds % SECONDS_BEFORE_REPORT === 0) {
      if (!this.#lines.get(this.#oldest.parcel.topic)?.isHeld) this.reports.waiting(this.#oldest.parcel);
    }
  }

  /** Sends no more, and hands what it has not carried back to the subscription. */
  async stop(canAcknowledge: boolean): Promise<void> {
    const { to } = this;
    this.isStopped = true;
    for (const line of this.#lines.values()) line.stop();
    if (this.sent > 0 && canAcknowledge && (to.hasStore || to.connection)) {
      let timer;
      await new Promise<void>((resolve) => (timer = setTimeout((this.#onAllAnswered = resolve), LAST_ANSWERS_MS)));
      clearTimeout(timer);
    }
    const stopped = new MqttError('aborted', 'the bridge has stopped');
    for (const parcel of this.#parcels) {
      if (parcel.state === 'finished') parcel.resolve();
      parcel.withdraw(stopped);
      parcel.reject(stopped);
    }
    this.#parcels.clear();
    this.#lines.clear();
    this.#oldest = this.#firstWaiting = this.#lastWaiting = undefined;
  }

  answered(): void {
    this.#fillLines();
    if (this.sent === 0) this.#onAllAnswered?.();
  }

  finished(parcel: Parcel): void {
    this.#parcels.delete(parcel);
    this.#countQos0(parcel, -1);
    if (this.#lines.get(parcel.topic)?.isEmpty) this.#lines.delete(parcel.topic);
    parcel.message.ack();
    parcel.resolve();
  }

  held(parcel: Parcel, error: MqttError): void {
    this.reports.refused(parcel, error);
  }

  lost(parcel: Parcel, error: MqttError): void {
    this.reports.dropped(parcel, error);
  }

  invalid({ message }: Parcel, error: MqttError): void {
    this.fail(invalid(`the bridge cannot pass on the message on "${message.topic}": ${error.message}`, error));
  }

  #fillLines(): void {
    const most = this.to.hasStore ? MOST_UNDER_WAY.toStore : MOST_UNDER_WAY.toBroker;
    while (this.#firstWaiting && this.sent < most && !this.isStopped) {
      const parcel = this.#firstWaiting;
      this.#firstWaiting = parcel.next;
      if (!parcel.next) this.#lastWaiting = undefined;
      parcel.next = undefined;
      let line = this.#lines.get(parcel.topic);
      if (!line) this.#lines.set(parcel.topic, (line = new TopicLine(this)));
      line.add(parcel);
    }
  }

  #oldestUnacknowledged(): Parcel | undefined {
    for (const parcel of this.#parcels) if (parcel.message.qos > 0) return parcel;
    return undefined;
  }

  #countQos0({ message }: Parcel, sign: number): void {
    if (message.qos > 0) return;
    const { topic, payload, userProperties, correlationData, contentType, responseTopic } = message;
    let bytes = topic.length + payload.length;
    bytes += (correlationData?.length ?? 0) + (contentType?.length ?? 0) + (responseTopic?.length ?? 0);
    for (const [name, value] of userProperties) bytes += BYTES_FOR_PROPERTY + name.length + value.length;
    this.#atQos0.messages += sign;
    this.#atQos0.bytes += sign * bytes;
  }
}
