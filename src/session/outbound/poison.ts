import type { LazySet } from '../../base/lazy.js';
import type { Awaited, LinkEnd } from '../context.js';
import { mayBeObjection } from '../refusal.js';
import { remedyFor } from './refusals.js';

/** Closes in a row, with the same packet unanswered, before that packet is put on trial. */
const CLOSES_BEFORE_TRIAL = 3;
/** A link that carries this many answers has shown that it can take a full window. */
const ANSWERS_TO_RELAX = 256;
/** Each trial has this many times as many pings as the one before. So links that are all cut at one age give no two strikes in a row. */
const GROWTH = 1.5;
const PINGS = { first: 2, mostBeforeStrike: 100, growingStrikes: 4 };
/** A poor network cuts large messages more often, so a message needs `poisonAfter` strikes for each KiB, up to this many. */
const MOST_KIB = 8;

/** The message and the filter that are most to be suspected, of those that a link had sent and the broker had not answered. */
export interface Outstanding {
  readonly seq: number | undefined;
  readonly topic: string | undefined;
  /** Whether that message is past its PUBREC, so that its PUBREL is the suspect. */
  readonly isReleased: boolean;
  /** Whether the socket has taken that message as far as its payload, so that the broker can have seen its topic. */
  readonly wasWritten: boolean;
  readonly bytes: number;
  readonly filter: string | undefined;
  /** How many packets were unanswered in all. */
  readonly count: number;
  /** How many answers the link had brought for messages. */
  readonly answers: number;
  /** Whether the link was on trial, and had just sent a packet after its pings. */
  readonly wasJustTried: boolean;
}

/**
 * Finds the message or filter for which a broker closes the link, which would otherwise be resent for ever.
 *
 * A bad network closes links too. So a suspect is sent alone, on a link that has first answered pings for a time that
 * grows with each trial. A close right behind the suspect is a strike. A link that ends in any other way clears it.
 */
export class PoisonDetector {
  /** Whether the broker may have ended the last link because of a packet. */
  hasHungUp = false;
  /** The last call that was made before a link showed anything new. Later ones may follow from the verdicts themselves. */
  backlogEnd = 0;
  /** Links in a row that carried messages and no answer. */
  #fruitless = 0;
  #suspects: Outstanding | undefined;
  #closes = 0;
  #strikes = 0;
  /** Start each link with one message, and send one more for each answer. That finds a suspect, and helps a poor link. */
  #startsSlowly = false;
  /** Whether the broker said "not now" as it closed the last link. */
  #wasNotNow = false;

  constructor(
    private readonly poisonAfter: number,
    /** The window sends their messages alone, and a message that gets through clears its topic. */
    private readonly guiltyTopics: LazySet<string>,
  ) {}

  /** Whether packets must go one at a time. */
  get isIsolating(): boolean {
    return this.#closes >= CLOSES_BEFORE_TRIAL && this.poisonAfter < Infinity;
  }

  /** Whether to connect again soon. A broker that says "not now" gets the usual backoff. */
  get wantsTrial(): boolean {
    return this.isIsolating && !this.#wasNotNow;
  }

  /** Whether what the last link brought will come again: the broker keeps hanging up on a message, and reads nothing behind it. */
  get wasInVain(): boolean {
    return this.hasHungUp && this.#fruitless >= CLOSES_BEFORE_TRIAL;
  }

  get suspects(): Outstanding | undefined {
    return this.#suspects;
  }

  /** How many pings the next trial begins with. */
  get pings(): number {
    const beforeStrike = PINGS.first * GROWTH ** (this.#closes - CLOSES_BEFORE_TRIAL - this.#strikes);
    return Math.min(beforeStrike, PINGS.mostBeforeStrike) * GROWTH ** Math.min(this.#strikes, PINGS.growingStrikes);
  }

  /** How many messages may await an answer outside a trial, on a link that has carried this many answers. */
  allowanceAfter(answers: number): number {
    if (answers >= ANSWERS_TO_RELAX) this.#startsSlowly = false;
    return this.#startsSlowly ? 1 + answers : Infinity;
  }

  /** The broker ignores a message, whose answer a slow start would await for ever. */
  relax(): void {
    this.#startsSlowly = false;
  }

  /** A link has ended. Says which of its outstanding packets is poison, if one is. */
  judge(outstanding: Outstanding, end: LinkEnd): 'message' | 'filter' | undefined {
    const { seq, topic, filter, count } = outstanding;
    this.#wasNotNow = remedyFor(end.error.reasonCode) === 'retry';
    this.hasHungUp = mayBeObjection(end);
    this.#fruitless = seq !== undefined && outstanding.answers === 0 ? this.#fruitless + 1 : 0;
    if (this.#fruitless >= CLOSES_BEFORE_TRIAL) this.#startsSlowly = true;
    const isOfGuiltyTopic = count === 1 && outstanding.wasWritten && this.guiltyTopics.has(topic ?? '');
    if (!this.hasHungUp || count === 0 || isOfGuiltyTopic) {
      this.clearSuspect();
      return this.hasHungUp && isOfGuiltyTopic ? 'message' : undefined;
    }
    const last = this.#suspects;
    const isSameMessage = seq !== undefined && seq === last?.seq && outstanding.isReleased === last.isReleased;
    const same = isSameMessage || (filter !== undefined && filter === last?.filter);
    // A message can be held until the broker has room for it. A filter cannot, so "not now" is no strike against one.
    const struck = count === 1 && outstanding.wasJustTried && !(this.#wasNotNow && topic === undefined);
    if (!same && !struck) this.clearSuspect();
    this.#strikes = struck ? (same ? this.#strikes : 0) + 1 : 0;
    this.#suspects = outstanding;
    if (++this.#closes >= CLOSES_BEFORE_TRIAL) this.#startsSlowly = true;
    const weight = end.error.reasonCode ? 1 : Math.min(Math.max(1, Math.ceil(outstanding.bytes / 1024)), MOST_KIB);
    if (this.#strikes < this.poisonAfter * weight) return undefined;
    this.clearSuspect();
    if (topic === undefined) return 'filter';
    this.guiltyTopics.add(topic);
    return 'message';
  }

  /** The packet for which links that were sound have timed out too often. That needs no trial. */
  ignoredForGood({ ignored }: LinkEnd, isQos2Ignored: boolean): Awaited | undefined {
    if (!ignored) return undefined;
    return ignored.times >= this.poisonAfter || (isQos2Ignored && ignored.awaited.qos === 2)
      ? ignored.awaited
      : undefined;
  }

  clearSuspect(): void {
    this.#suspects = undefined;
    this.#closes = this.#strikes = 0;
  }
}
