import type { LazyMap } from '../../base/lazy.js';
import { List, type Linked } from '../../base/list.js';
import { NO_BYTES } from '../../wire/bytes.js';
import type { FilterRequest, QoS, UserProperty } from '../../wire/packets.js';
import { splitShare, topicMatches } from '../../wire/topics.js';
import { digestOf } from '../digest.js';

/** EMQX takes these prefixes off a filter. To other brokers they are part of the topic. */
const VENDOR_PREFIX = /^\$(queue|exclusive)\/(?=.)/;

/** The result of one `subscribe()` call. */
export interface Subscriber<S> {
  readonly memberships: LazyMap<Filter<S>, Member<S>>;
  /** It is a tap or a reply topic, which sees messages and owns none. `client.unsubscribe()` leaves it alone. */
  readonly isPassive: boolean;
  /** Undefined for one that is never read, and so gains nothing from resolving before its SUBACK. */
  readonly name: string | undefined;
}

/** One subscriber's part in a filter. */
export class Member<S> implements Linked<Member<S>> {
  list: List<Member<S>> | undefined = undefined;
  previous: Member<S> | undefined = undefined;
  next: Member<S> | undefined = undefined;
  /** Whether a SUBACK has answered its own SUBSCRIBE. */
  isEstablished = false;
  /** It is being drained: it still gets messages, and no longer wants the broker to have the filter. */
  isLeaving = false;
  /** Whether the retained messages that the broker replays for its filter are not for it. */
  discardsReplays: boolean;
  /** Until it has had one, the replay that its own SUBSCRIBE drew may still wait behind a backlog. */
  hasHadReplay = false;

  constructor(
    readonly subscriber: S,
    readonly filter: Filter<S>,
    readonly request: FilterRequest,
    readonly userProperties: readonly UserProperty[] | undefined,
    readonly isPassive: boolean,
  ) {
    this.discardsReplays = request.retainHandling === 2;
  }
}

/**
 * What brokers have been told of a filter. Its members say whether it is wanted.
 *
 * `'new'`: nothing, or they have refused it. `'asked'`: a SUBSCRIBE has left. `'granted'`: the broker has it.
 * `'missing'`: the broker may have lost it. `'unsubscribed'`: the program has ended it, so its late messages may be
 * discarded. `'abandoned'`: it was drained, or taken back as a `subscribe()` failed, so its messages are still owed to someone.
 */
export type FilterState = 'new' | 'asked' | 'granted' | 'missing' | 'unsubscribed' | 'abandoned';

/** One topic filter as the broker knows it, however many subscribers share it. */
export class Filter<S> {
  /** Derived from the text, so that the next process recognises its backlog too. */
  readonly identifier: number;
  /** What its messages' topics match: the text without `$share/<group>/`, and also without a vendor's prefix. */
  readonly patterns: readonly string[];
  readonly isShared: boolean;
  readonly members = new List<Member<S>>();
  state: FilterState = 'new';
  /** The QoS of its last SUBSCRIBE, and of the last answer. */
  asked: QoS = 0;
  granted: QoS = 0;
  /** The broker has it for another process, and this one has no reader of it. So it is neither lowered nor ended. */
  isInherited = false;
  /** The highest QoS at which a message that has no reader is owed to nobody. It is 2 once the program has unsubscribed. */
  spareQos: QoS = 0;
  /** How many retained messages it has brought at QoS 1 or 2, which a broker keeps in the session until they are acknowledged. */
  queuedReplays = 0;
  /** What the router last decided for a live message of this filter alone, and at which revision of the table. */
  routing: object | undefined = undefined;
  routedAt = -1;
  #established = 0;
  /** How many members ask for each QoS. */
  readonly #atQos = [0, 0, 0];
  #lastMatch = '';

  constructor(readonly text: string) {
    const { group, pattern } = splitShare(text);
    this.identifier = (digestOf({ topic: text, payload: NO_BYTES }) % 0x0fff_ffff) + 1;
    this.patterns = VENDOR_PREFIX.test(text) ? [text, text.replace(VENDOR_PREFIX, '')] : [pattern];
    this.isShared = group !== undefined;
  }

  /** Whether the broker may give its copy of a message to another client instead. */
  get mayBeShared(): boolean {
    return this.isShared || this.text.startsWith('$queue/');
  }

  get isWanted(): boolean {
    return this.members.size > 0;
  }

  /** The first member that is not passive. Its options hold for all. */
  get reader(): Member<S> | undefined {
    let member = this.members.first;
    while (member?.isPassive) member = member.next;
    return member;
  }

  get isEstablished(): boolean {
    return this.#established > 0;
  }

  /** The broker keeps one QoS for a filter, which must serve every member. */
  get highestQos(): QoS {
    return this.#atQos[2] > 0 || this.isInherited ? 2 : this.#atQos[1] > 0 ? 1 : 0;
  }

  /** The same holds for retain handling. */
  get retainHandling(): number {
    return this.members.toArray().reduce((least, { request }) => Math.min(least, request.retainHandling), 2);
  }

  /** RabbitMQ delivers a message that was published to `a.b` as `a/b`. These match such topics. */
  get undottedPatterns(): string[] {
    return this.patterns.filter((pattern) => pattern.includes('.')).map((pattern) => pattern.replaceAll('.', '/'));
  }

  /** Whether the broker has it for a subscription that is gone: it is not wanted, or only by taps, at a lower QoS. */
  get isLeftOver(): boolean {
    return this.hasEnded('abandoned') || (this.isWanted && !this.reader && this.asked > this.highestQos);
  }

  /** Whether it is not wanted, and has ended in this way. */
  hasEnded(how: 'unsubscribed' | 'abandoned'): boolean {
    return this.state === how && !this.isWanted;
  }

  add(member: Member<S>): void {
    if (!member.isPassive) this.decide(0);
    this.members.push(member);
    this.#atQos[member.request.qos]++;
  }

  /** The program has subscribed or unsubscribed, so what an earlier process wanted no longer counts. */
  decide(spareQos: QoS): void {
    this.isInherited = false;
    this.spareQos = spareQos;
  }

  establish(member: Member<S>): void {
    member.isEstablished = true;
    this.#established++;
  }

  startLeaving(member: Member<S>): void {
    if (member.isEstablished) this.#established--;
    member.isEstablished = false;
    member.isLeaving = true;
  }

  remove(member: Member<S>): void {
    this.members.remove(member);
    this.#atQos[member.request.qos]--;
    if (member.isEstablished) this.#established--;
  }

  /** Says whether the replay that comes next is of a subscription that the broker had, and so is not for 'if-new' members. */
  setOldNews(isOldNews: boolean): void {
    for (const member of this.members.toArray()) {
      if (member.isEstablished && member.hasHadReplay && member.request.retainHandling === 1)
        member.discardsReplays = isOldNews;
    }
  }

  some(test: (member: Member<S>) => boolean): boolean {
    for (let member = this.members.first; member; member = member.next) if (test(member)) return true;
    return false;
  }

  matches(topic: string): boolean {
    if (topic === this.#lastMatch) return true;
    if (!topicMatches(this.text, topic) && !(this.patterns.length > 1 && topicMatches(this.patterns[1], topic))) {
      return false;
    }
    this.#lastMatch = topic;
    return true;
  }
}
