/** Closes in a row, with the same packet unanswered, before that packet is put on trial. */
const CLOSES_BEFORE_TRIAL = 3;
/** A link that carries this many answers has shown that it can take a full window. */
const ANSWERS_TO_RELAX = 256;
const MOST_PROBATION_ROUNDS = 100;
/** A suspect of more than the first size is matched by twice as many bytes of pings, up to the second. */
const BULKY_BYTES = 1024;
const MOST_PROBATION_BYTES = 32 * 1024;

/** What a link must do before it sends anything but pings. */
export interface ProbationTerms {
  readonly rounds: number;
  readonly leastMs: number;
  readonly bytes: number;
}

/** The oldest message and the oldest filter that a link had sent and the broker had not answered. */
export interface Outstanding {
  readonly seq: number | undefined;
  readonly filter: string | undefined;
  readonly count: number;
  /** The size of that message. */
  readonly bytes: number;
}

/** How a link ended, as far as it bears on whose fault that was. */
export interface Ending {
  /** The other side closed it, and gave no reason that clears the packets. */
  readonly byPeer: boolean;
  /** It had passed a probation, and ended sooner after its last packet than it had stayed up without any. */
  readonly promptly: boolean;
  readonly ageMs: number;
}

/**
 * Finds the message or filter for which a broker closes the link, which would otherwise be resent for ever.
 *
 * A bad network closes links too. So a suspect is tried alone, on a link that has first stayed up for a probation, which
 * grows with each trial. Any link that ends in another way clears the suspect.
 */
export class Quarantine {
  #suspects: Outstanding | undefined;
  #closes = 0;
  #trials = 0;
  #strikes = 0;
  #firstStrikeAgeMs = 0;
  /** Start each link with one message, and send one more for each answer. That finds a suspect, and helps a poor link. */
  #wary = false;
  #answers = 0;

  constructor(private readonly poisonAfter: number) {}

  /**
   * Undefined unless the next link holds a trial. After a first strike, a link must outlast and outcarry the one that
   * struck, which a network that cuts at some age or volume does not allow.
   */
  get probation(): ProbationTerms | undefined {
    if (!this.#onTrial) return undefined;
    const size = this.#suspects?.bytes ?? 0;
    return {
      rounds: Math.min(2 * (this.#trials + 1), MOST_PROBATION_ROUNDS),
      leastMs: this.#strikes > 0 ? 2 * this.#firstStrikeAgeMs : 0,
      bytes: this.#strikes === 1 && size > BULKY_BYTES ? Math.min(2 * size, MOST_PROBATION_BYTES) : 0,
    };
  }

  get #onTrial(): boolean {
    return this.#closes >= CLOSES_BEFORE_TRIAL && this.poisonAfter < Infinity;
  }

  /** Whether packets must go one at a time. The trial is over once the suspect is through and no filter waits. */
  isolating(unsettled: { readonly firstSeq: number }, filtersWaiting: boolean): boolean {
    if (!this.#onTrial) return false;
    if (filtersWaiting || unsettled.firstSeq <= (this.#suspects?.seq ?? -1)) return true;
    this.#acquit();
    return false;
  }

  /** How many messages may await an answer, outside a trial. */
  get allowance(): number {
    return this.#wary ? 1 + this.#answers : Infinity;
  }

  answered(): void {
    if (this.#wary && ++this.#answers >= ANSWERS_TO_RELAX) this.#wary = false;
  }

  /** Returns true if the one packet that was outstanding is poison. */
  linkEnded(outstanding: Outstanding, { byPeer, promptly, ageMs }: Ending): boolean {
    this.#answers = 0;
    if (!byPeer || outstanding.count === 0) {
      this.#acquit();
      return false;
    }
    const { seq, filter } = outstanding;
    const same =
      (seq !== undefined && seq === this.#suspects?.seq) || (filter !== undefined && filter === this.#suspects?.filter);
    const struck = this.#onTrial && outstanding.count === 1 && promptly;
    if (this.#onTrial) this.#trials++;
    if (!same && !struck) this.#acquit();
    this.#strikes = struck ? (same ? this.#strikes : 0) + 1 : 0;
    if (this.#strikes === 1) this.#firstStrikeAgeMs = ageMs;
    this.#suspects = outstanding;
    if (++this.#closes >= CLOSES_BEFORE_TRIAL) this.#wary = true;
    if (this.#strikes < this.poisonAfter) return false;
    this.#acquit();
    return true;
  }

  #acquit(): void {
    this.#suspects = undefined;
    this.#closes = this.#trials = this.#strikes = 0;
  }
}
