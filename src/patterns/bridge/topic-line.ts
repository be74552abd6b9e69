import type { Parcel } from './parcel.js';

/** The wait before a refused topic is tried again. It doubles, less a random part, so that topics do not all try at once. */
const REFUSAL_WAIT_MS = { shortest: 100, longest: 30_000 };

/** Parcels, oldest first. A parcel is in one list at a time. */
export class ParcelList {
  first: Parcel | undefined;
  #last: Parcel | undefined;

  push(parcel: Parcel): void {
    if (this.#last) this.#last.next = parcel;
    this.#last = parcel;
    this.first ??= parcel;
  }

  shift(): Parcel | undefined {
    const { first } = this;
    if (!first) return undefined;
    this.first = first.next;
    if (!first.next) this.#last = undefined;
    first.next = undefined;
    return first;
  }

  toArray(): Parcel[] {
    const parcels = [];
    for (let parcel = this.first; parcel; parcel = parcel.next) parcels.push(parcel);
    return parcels;
  }
}

/**
 * The parcels of one topic. They leave without waiting for each other, and each that passes allows one more to be under way.
 * After a refusal the line starts again from the refused one, which goes alone.
 */
export class TopicLine extends ParcelList {
  /** The next to be sent. */
  #due: Parcel | undefined;
  #sent = 0;
  #allowance: number;
  #wasRefused = false;
  #waitMs = 0;
  #timer: ReturnType<typeof setTimeout> | undefined;

  /** `allowance` is how many may be under way before the first has passed. */
  constructor(allowance: number) {
    super();
    this.#allowance = allowance;
  }

  /** Whether a parcel waits only because the line is young. Other topics then wait too, which keeps the order of arrival. */
  get isGatheringPace(): boolean {
    return !this.#wasRefused && this.#due !== undefined;
  }

  /** Whether none has passed since a refusal. */
  get isHeld(): boolean {
    return this.#waitMs > 0;
  }

  get canSend(): boolean {
    return this.#due !== undefined && this.#sent < this.#allowance && this.#timer === undefined;
  }

  override push(parcel: Parcel): void {
    super.push(parcel);
    this.#due ??= parcel;
  }

  /** The next parcel that may leave. It then counts as sent. */
  take(): Parcel | undefined {
    while (this.#due?.state === 'finished') this.#due = this.#due.next;
    const parcel = this.canSend ? this.#due : undefined;
    if (!parcel) return undefined;
    this.#due = parcel.next;
    this.#sent++;
    parcel.state = 'sent';
    return parcel;
  }

  /** The first parcel, if it is done with. */
  takeDone(): Parcel | undefined {
    const { first } = this;
    if (first?.state !== 'passed' && first?.state !== 'finished') return undefined;
    if (this.#due === first) this.#due = first.next;
    return this.shift();
  }

  passed(parcel: Parcel): void {
    parcel.state = 'passed';
    this.#sent--;
    this.#allowance++;
    this.#waitMs = 0;
  }

  /** It is never sent again, whatever becomes of those before it. */
  finish(parcel: Parcel): void {
    if (parcel.state === 'sent') this.#sent--;
    parcel.state = 'finished';
  }

  /** Returns whether the line now waits, and then calls `resume`. */
  goBackTo(refused: Parcel, resume: () => void): boolean {
    for (let parcel: Parcel | undefined = refused; parcel && parcel !== this.#due; parcel = parcel.next) {
      if (parcel.state === 'sent') this.#sent--;
      parcel.recall();
    }
    this.#due = refused;
    this.#wasRefused = true;
    this.#allowance = Math.max(1, this.#sent);
    // A full queue refuses while earlier ones are under way, and the answer to each of those makes room.
    if (this.#sent > 0) return false;
    this.#waitMs = Math.min(Math.max(REFUSAL_WAIT_MS.shortest, 2 * this.#waitMs), REFUSAL_WAIT_MS.longest);
    const end = (): void => {
      this.#timer = undefined;
      resume();
    };
    this.#timer = setTimeout(end, this.#waitMs * (1 - Math.random() / 2));
    return true;
  }

  stop(): void {
    clearTimeout(this.#timer);
  }
}
