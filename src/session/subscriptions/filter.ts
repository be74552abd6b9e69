import type { FilterRequest, QoS, UserProperty } from '../../wire/packets.js';
import { splitShare, topicMatches } from '../../wire/topics.js';
import { digestOf } from '../digest.js';

/** EMQX takes these prefixes off a filter. To other brokers they are part of the topic. */
const VENDOR_PREFIX = /^\$(queue|exclusive)\/(?=.)/;

/** The result of one `subscribe()` call. */
export interface Subscriber<S> {
  readonly memberships: Member<S>[];
  /** The client made it for the replies to its requests. `client.unsubscribe()` leaves it alone. */
  readonly isForReplies: boolean;
}

/** A SUBSCRIBE has asked for retained messages. Each SUBSCRIBE has an object of its own. */
export interface Replay {
  /** False once another member has subscribed since, and for a restore that may bring no replay. */
  isExpected: boolean;
}

/** One subscriber's part in a filter. */
export interface Member<S> {
  readonly subscriber: S;
  readonly filter: Filter<S>;
  readonly request: FilterRequest;
  readonly userProperties: readonly UserProperty[] | undefined;
  /** Whether a SUBACK has answered its own SUBSCRIBE. */
  established: boolean;
  replay: Replay | undefined;
}

/**
 * `'subscribed'`: it has members. `'unsubscribed'`: the program has ended it, so its late messages may be discarded.
 * `'abandoned'`: its `subscribe()` failed, or the broker has revoked it, so its messages are still owed to someone.
 */
export type FilterState = 'subscribed' | 'unsubscribed' | 'abandoned';

/** One topic filter as the broker knows it, however many subscribers share it. */
export class Filter<S> {
  /** Derived from the text, so that the next process recognises its backlog too. */
  readonly identifier: number;
  /** What its messages' topics match: the text without `$share/<group>/`, and also without a vendor's prefix. */
  readonly patterns: readonly string[];
  readonly isShared: boolean;
  state: FilterState = 'subscribed';
  /** Only the table changes these two. */
  members: readonly Member<S>[] = [];
  subscribers: readonly S[] = [];
  granted: QoS = 0;
  /** Whether a SUBSCRIBE may have reached a broker, and was not refused. */
  onBroker = false;
  /** Whether a SUBSCRIBE has succeeded since it was last unsubscribed. */
  isGranted = false;
  /** Set while the broker may lack it. `'with-replay'` if the broker is known to have lost it. */
  restore: 'with-replay' | 'if-new' | undefined;
  #lastMatch = '';

  constructor(readonly text: string) {
    const { group, pattern } = splitShare(text);
    this.identifier = (digestOf({ topic: text, payload: new Uint8Array(0) }) % 0x0fff_ffff) + 1;
    this.patterns = VENDOR_PREFIX.test(text) ? [text, text.replace(VENDOR_PREFIX, '')] : [pattern];
    this.isShared = group !== undefined;
  }

  /** Whether the broker may give its copy of a message to another client instead. */
  get mayBeShared(): boolean {
    return this.isShared || this.text.startsWith('$queue/');
  }

  get isEstablished(): boolean {
    return this.members.some(({ established }) => established);
  }

  /** The broker keeps one QoS for a filter, which must serve every member. */
  get highestQos(): QoS {
    return this.members.reduce<number>((qos, { request }) => Math.max(qos, request.qos), 0) as QoS;
  }

  /** RabbitMQ delivers a message that was published to `a.b` as `a/b`. These match such topics. */
  get undottedPatterns(): string[] {
    return this.patterns.filter((pattern) => pattern.includes('.')).map((pattern) => pattern.replaceAll('.', '/'));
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
