import type { Context } from '../../session/context.js';
import type { Failure } from '../failure.js';
import type { Candidate } from '../rotation.js';
import type { Accepted, Attempt, AttemptOwner } from './attempt.js';
import { Countdown } from './countdown.js';

export interface RaceOwner {
  /** The brokers that may be dialled, the best first. */
  candidates(): readonly Candidate[];
  attempt(candidate: Candidate, owner: AttemptOwner): Attempt;
  /** How long an attempt has to itself before the next broker is dialled beside it. */
  headStartMs(): number;
  /** A transport is up. Its CONNECT waits for the promise, if there is one. */
  opened(candidate: Candidate): Promise<void> | undefined;
  /** The other attempts have been cut short, which is no failure. */
  accepted(candidate: Candidate, connection: Accepted): void;
  failed(candidate: Candidate, failure: Failure, attempt: Attempt): void;
  /** This broker may have acted on a CONNECT whose answer we will never read. */
  unanswered(broker: string): void;
}

/** The attempts that are under way, one for each broker at most. The first to be accepted is the only one that is used. */
export class Race {
  readonly #running = new Map<Candidate, Attempt>();
  readonly #headStart: Countdown;

  constructor(
    private readonly context: Context,
    private readonly owner: RaceOwner,
  ) {
    this.#headStart = new Countdown(context.clock, () => this.#dialBeside());
  }

  get isOn(): boolean {
    return this.#running.size > 0;
  }

  /** A second CONNECT to one broker would take over from the first, so a broker that is listed twice has to wait. */
  get next(): Candidate | undefined {
    const busy = [...this.#running.keys()].map(labelOf);
    return this.owner.candidates().find((candidate) => !busy.includes(labelOf(candidate)));
  }

  dialNext(): void {
    const { owner, next: candidate } = this;
    if (!candidate) return;
    const attempt: Attempt = owner.attempt(candidate, {
      opened: () => owner.opened(candidate),
      unanswered: (broker) => owner.unanswered(broker),
      accepted: (connection) => {
        this.#running.delete(candidate);
        this.cancel();
        owner.accepted(candidate, connection);
      },
      failed: (failure) => {
        this.#running.delete(candidate);
        if (!this.isOn) this.#headStart.clear();
        owner.failed(candidate, failure, attempt);
      },
    });
    this.#running.set(candidate, attempt);
    this.restartHeadStart();
  }

  restartHeadStart(): void {
    this.#headStart.clear();
    if (this.isOn && this.next) this.#headStart.start(this.owner.headStartMs());
  }

  cancel(): void {
    this.#headStart.clear();
    for (const attempt of this.#running.values()) attempt.cancel();
    this.#running.clear();
  }

  #dialBeside(): void {
    const { next } = this;
    if (!next) return;
    const slow = [...this.#running.values()].map((attempt) => attempt.progress).join('; ');
    this.context.log.info({ broker: labelOf(next) }, `trying ${labelOf(next)} as well, since ${slow}`);
    this.dialNext();
  }
}

function labelOf({ endpoint }: Candidate): string {
  return endpoint.address.label;
}
