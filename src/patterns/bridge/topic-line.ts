import { MqttError, ReasonCode, type MqttClient } from '../../core.js';
import type { Parcel } from './parcel.js';

/** The wait before a refused topic is tried again. It doubles, less a random part, so that topics do not all try at once. */
const REFUSAL_WAIT_MS = { shortest: 100, longest: 30_000 };
const MOST_SPARE_ATTEMPTS = 5_000;

/** What the lines of one bridge report to. */
export interface LineHost {
  readonly to: MqttClient;
  readonly isStopped: boolean;
  /** Controllers that were never aborted. Making one costs a third of carrying a message, so they are used again. */
  readonly spareAttempts: AbortController[];
  /** How many parcels of all lines await an answer. */
  sent: number;
  /** A line has had an answer, so there may be room for more. */
  answered(): void;
  /** It and all before it in its line are done with. */
  finished(parcel: Parcel): void;
  /** It was refused, and is tried again after a wait. */
  held(parcel: Parcel, error: MqttError): void;
  /** No later attempt could succeed. */
  lost(parcel: Parcel, error: MqttError): void;
  /** `to` takes no such message from the program. */
  invalid(parcel: Parcel, error: MqttError): void;
}

/**
 * The parcels of one topic, oldest first. They leave without waiting for each other. A refusal takes back all that follow, and
 * the line starts again from the refused one: alone at first, and then with one more for each that passes.
 */
export class TopicLine {
  #first: Parcel | undefined;
  #last: Parcel | undefined;
  /** The next to be sent. */
  #due: Parcel | undefined;
  #sent = 0;
  #allowance = Infinity;
  #waitMs = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  constructor(private readonly host: LineHost) {}

  get isEmpty(): boolean {
    return this.#first === undefined;
  }

  /** Whether none has passed since a refusal. */
  get isHeld(): boolean {
    return this.#waitMs > 0;
  }

  add(parcel: Parcel): void {
    if (this.#last) this.#last.next = parcel;
    this.#last = parcel;
    this.#first ??= parcel;
    this.#due ??= parcel;
    this.#advance();
  }

  stop(): void {
    clearTimeout(this.#timer);
  }

  #advance(): void {
    while (this.#due && this.#sent < this.#allowance && this.#timer === undefined && !this.host.isStopped) {
      const parcel = this.#due;
      this.#due = parcel.next;
      if (parcel.state === 'finished') continue;
      // The client gives a message with no time left one try, which is right only for one that has just come.
      if (!parcel.hasWaited || parcel.message.messageExpirySeconds !== 0) this.#send(parcel);
      else this.#lose(parcel, new MqttError('expired', 'it expired while it waited'));
    }
    for (let first = this.#first; first?.state === 'passed' || first?.state === 'finished'; first = this.#first) {
      this.#first = first.next;
      if (this.#due === first) this.#due = first.next;
      if (this.#last === first) this.#last = undefined;
      first.next = undefined;
      this.host.finished(first);
    }
  }

  #send(parcel: Parcel): void {
    const attempt = (parcel.attempt = this.host.spareAttempts.pop() ?? new AbortController());
    parcel.state = 'sent';
    this.#count(1);
    parcel.sendTo(this.host.to, attempt.signal).then(
      () => this.#answered(parcel, attempt, undefined),
      (error: unknown) => this.#answered(parcel, attempt, error as MqttError),
    );
  }

  #answered(parcel: Parcel, attempt: AbortController, error: MqttError | undefined): void {
    if (parcel.attempt !== attempt) return;
    parcel.attempt = undefined;
    if (this.host.spareAttempts.length < MOST_SPARE_ATTEMPTS) this.host.spareAttempts.push(attempt);
    this.#count(-1);
    if (error === undefined) {
      parcel.state = parcel.message.qos === 0 ? 'finished' : 'passed';
      this.#allowance++;
      this.#waitMs = 0;
    } else if (
      error.code === 'expired' ||
      error.code === 'too-large' ||
      error.reasonCode === ReasonCode.PacketTooLarge
    ) {
      this.#lose(parcel, error);
    } else {
      this.#goBackTo(parcel, error);
    }
    this.#advance();
    this.host.answered();
  }

  #lose(parcel: Parcel, error: MqttError): void {
    parcel.state = 'finished';
    this.host.lost(parcel, error);
  }

  #goBackTo(refused: Parcel, error: MqttError): void {
    refused.state = 'waiting';
    for (let later = refused.next; later && later !== this.#due; later = later.next) {
      if (later.state === 'sent') this.#count(-1);
      later.withdraw(error);
    }
    this.#due = refused;
    // A full queue refuses while earlier ones are under way, and the answer to each of those makes room.
    this.#allowance = Math.max(1, this.#sent);
    if (error.code === 'invalid-argument') this.host.invalid(refused, error);
    if (this.#sent > 0 || this.host.isStopped) return;
    const { shortest, longest } = REFUSAL_WAIT_MS;
    this.#waitMs = Math.min(Math.max(shortest, 2 * this.#waitMs), longest);
    this.#timer = setTimeout(() => this.#tryAgain(), this.#waitMs * (1 - Math.random() / 2));
    this.host.held(refused, error);
  }

  #tryAgain(): void {
    this.#timer = undefined;
    this.#advance();
  }

  #count(change: number): void {
    this.#sent += change;
    this.host.sent += change;
  }
}
