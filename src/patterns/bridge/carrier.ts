import { MqttError, ReasonCode, type Message, type MqttClient } from '../../core.js';
import { invalid } from '../checks.js';
import { Parcel } from './parcel.js';
import { Qos0Budget } from './qos0-budget.js';
import type { Reports } from './reports.js';
import { ParcelList, TopicLine } from './topic-line.js';

/** How many messages `to` is given at once. Those for a store share a write to the disk. */
const MOST_UNDER_WAY = { toBroker: 1_000, toStore: 5_000 };
/** How many of one topic go to a broker before one has passed. If it hangs up over that topic, each costs a connection. */
const FIRST_OF_TOPIC = 20;
/** A call that has failed rejects within this many microtasks. */
const TURNS_FOR_REJECTION = 3;
/** After this many seconds without an answer, the log says what a message waits for. */
const SECONDS_BEFORE_REPORT = 10;
/** How long a bridge that stops waits for the answers to what it has sent. Those that come too late are sent twice. */
const LAST_ANSWERS_MS = 2_000;

/** Takes messages to `to` in the order of their arrival, and acknowledges each once it is there. */
export class Carrier {
  /** The parcels that have yet to join their lines. */
  readonly #arrivals = new ParcelList();
  readonly #lines = new Map<string, TopicLine>();
  /** The lines that are catching up after a refusal. They go before the arrivals. */
  readonly #resumed = new Set<TopicLine>();
  readonly #qos0 = new Qos0Budget();
  readonly #underWay = { all: 0, atQos0: 0 };
  readonly #withdrawal = new AbortController();
  /** The line that the latest parcel has joined. */
  #latest: TopicLine | undefined;
  #count = 0;
  #seconds = 0;
  #oldest: { readonly parcel: Parcel; seconds: number } | undefined;
  #isSending = false;
  #isStopped = false;
  #onAllAnswered: (() => void) | undefined;

  constructor(
    private readonly to: MqttClient,
    private readonly reports: Reports,
    private readonly fail: (error: MqttError) => void,
  ) {}

  /** Whether one message has held up the acknowledgements for a second or more. */
  get isStuck(): boolean {
    return this.#oldest !== undefined && this.#oldest.seconds > 0;
  }

  carry(message: Message, topic: string): Promise<void> {
    const parcel = new Parcel(message, topic, this.#count++, this.#seconds);
    const outcome = parcel.outcome();
    if (this.#qos0.admit(message)) this.#arrivals.push(parcel);
    else this.reports.overflowed(parcel);
    this.wake();
    return outcome;
  }

  /** There may be something to send, or room for it. */
  readonly wake = (): void => {
    if (!this.#isSending && this.#hasRoom()) void this.#sendAll();
  };

  /** Call each second. */
  tick(): void {
    this.#seconds++;
    const parcel = this.#parcels().find(({ message }) => message.qos > 0);
    if (parcel !== this.#oldest?.parcel) this.#oldest = parcel && { parcel, seconds: 0 };
    else if (this.#oldest && ++this.#oldest.seconds % SECONDS_BEFORE_REPORT === 0) {
      if (!this.#lines.get(this.#oldest.parcel.topic)?.isHeld) this.reports.waiting(this.#oldest.parcel);
    }
  }

  /** Sends no more, and hands what it has not carried back to the subscription. */
  async stop(canAcknowledge: boolean): Promise<void> {
    this.#isStopped = true;
    for (const line of this.#lines.values()) line.stop();
    if (this.#underWay.all > 0 && canAcknowledge && (this.to.hasStore || this.to.connection)) {
      let timer;
      await new Promise<void>((resolve) => (timer = setTimeout((this.#onAllAnswered = resolve), LAST_ANSWERS_MS)));
      clearTimeout(timer);
    }
    const stopped = new MqttError('aborted', 'the bridge has stopped');
    this.#withdrawal.abort(stopped);
    for (const parcel of this.#parcels()) {
      parcel.recall();
      if (parcel.state === 'finished') parcel.resolve();
      else parcel.reject(stopped);
    }
  }

  /** Without a store, `to` gets only what it can send at once. Anything more could overtake a message that is refused. */
  #hasRoom(): boolean {
    const { all, atQos0 } = this.#underWay;
    if (this.#isStopped) return false;
    if (this.to.hasStore) return all < MOST_UNDER_WAY.toStore;
    return all < MOST_UNDER_WAY.toBroker && all - atQos0 < (this.to.connection?.limits.receiveMaximum ?? 0);
  }

  async #sendAll(): Promise<void> {
    this.#isSending = true;
    for (;;) {
      // A refusal must be heard before the next message of its topic leaves, and a full queue refuses at once.
      for (let turn = 0; turn < TURNS_FOR_REJECTION; turn++) await Promise.resolve();
      const line = this.#nextLine();
      if (!line) break;
      const parcel = line.take();
      if (parcel) this.#send(parcel, line);
    }
    this.#isSending = false;
  }

  #nextLine(): TopicLine | undefined {
    if (!this.#hasRoom()) return undefined;
    for (const line of this.#resumed) {
      if (line.canSend) return line;
      this.#resumed.delete(line);
    }
    const parcel = this.#latest?.isGatheringPace ? undefined : this.#arrivals.shift();
    if (!parcel) return undefined;
    let line = this.#lines.get(parcel.topic);
    if (!line) this.#lines.set(parcel.topic, (line = new TopicLine(this.to.hasStore ? Infinity : FIRST_OF_TOPIC)));
    line.push(parcel);
    return (this.#latest = line);
  }

  #send(parcel: Parcel, line: TopicLine): void {
    const { message, recalls } = parcel;
    const answered = (error: MqttError | undefined): void => {
      this.#countUnderWay(message, -1);
      if (parcel.recalls === recalls) this.#answered(parcel, line, error);
      if (this.#underWay.all === 0) this.#onAllAnswered?.();
      this.wake();
    };
    this.#countUnderWay(message, 1);
    // The client gives a message with no time left one try, which is right only for one that has just come.
    const isExpired = message.messageExpirySeconds === 0 && this.#seconds > parcel.cameAt + 1;
    if (isExpired) answered(new MqttError('expired', 'it expired while it waited'));
    else parcel.sendTo(this.to, this.#withdrawal.signal).then(() => answered(undefined), answered);
  }

  #answered(parcel: Parcel, line: TopicLine, error: MqttError | undefined): void {
    if (error === undefined) {
      line.passed(parcel);
      if (parcel.message.qos === 0) line.finish(parcel);
    } else if (
      error.code === 'expired' ||
      error.code === 'too-large' ||
      error.reasonCode === ReasonCode.PacketTooLarge
    ) {
      line.finish(parcel);
      this.reports.dropped(parcel, error);
    } else if (error.code === 'invalid-argument') {
      this.fail(invalid(`the bridge cannot pass on the message on "${parcel.message.topic}": ${error.message}`, error));
    } else if (!this.#isStopped && line.goBackTo(parcel, () => this.#resume(line))) {
      this.reports.refused(parcel, error);
    }
    for (let done = line.takeDone(); done; done = line.takeDone()) {
      this.#qos0.release(done.message);
      done.message.ack();
      done.resolve();
    }
    if (!line.first) this.#lines.delete(parcel.topic);
    else if (line.canSend) this.#resumed.add(line);
  }

  #resume(line: TopicLine): void {
    this.#resumed.add(line);
    this.wake();
  }

  #countUnderWay({ qos }: Message, change: number): void {
    this.#underWay.all += change;
    if (qos === 0) this.#underWay.atQos0 += change;
  }

  /** All that it holds, in the order of arrival. */
  #parcels(): Parcel[] {
    const inLines = [...this.#lines.values()].flatMap((line) => line.toArray());
    return inLines.sort((a, b) => a.number - b.number).concat(this.#arrivals.toArray());
  }
}
