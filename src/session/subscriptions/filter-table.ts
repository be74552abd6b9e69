import { LazyMap, LazySet } from '../../base/lazy.js';
import { TopicTree } from '../../wire/topic-tree.js';
import type { BrokerLimits } from '../context.js';
import { Filter } from './filter.js';

/** How many ended filters are remembered, to recognise their late messages. */
const MOST_ENDED = 1_024;
const NONE: readonly never[] = [];

/** Finds filters by their text, their identifier or a topic, at a cost that does not grow with their number. */
export class FilterTable<S> {
  /** Filters that have no members. A broker may still deliver what it had queued for them. */
  readonly ended = new LazySet<Filter<S>>();
  /** Rises with each change of the filters, here or at the broker. */
  revision = 0;
  /** Filters that a message may be for although it names only others, as when they were subscribed without an identifier. */
  readonly unnamed = new LazySet<Filter<S>>();
  readonly #byText = new LazyMap<string, Filter<S>>();
  readonly #byIdentifier = new LazyMap<number, readonly Filter<S>[]>();
  readonly #byTopic = new TopicTree<Filter<S>>();
  #byUndottedTopic: TopicTree<Filter<S>> | undefined;
  #lastTopic: string | undefined;
  #lastMatches: readonly Filter<S>[] = NONE;

  /** `isVerbatim`: the client's own stream gets every message, whatever filters there are. */
  constructor(readonly isVerbatim: boolean) {}

  get size(): number {
    return this.#byText.size;
  }

  all(): Filter<S>[] {
    return [...this.#byText.values()];
  }

  withText(text: string): Filter<S> | undefined {
    return this.#byText.get(text);
  }

  withIdentifier(identifier: number): readonly Filter<S>[] {
    return this.#byIdentifier.get(identifier) ?? NONE;
  }

  matching(topic: string): readonly Filter<S>[] {
    if (topic !== this.#lastTopic) this.#lastMatches = this.#byTopic.match((this.#lastTopic = topic));
    return this.#lastMatches;
  }

  /** The filters that match if their dots are read as slashes. */
  matchingUndotted(topic: string): readonly Filter<S>[] {
    return this.#byUndottedTopic?.match(topic) ?? NONE;
  }

  open(text: string): Filter<S> {
    let filter = this.#byText.get(text);
    if (!filter) {
      filter = new Filter(text);
      this.#byText.set(text, filter);
      this.#byIdentifier.set(filter.identifier, [...this.withIdentifier(filter.identifier), filter]);
    }
    this.ended.delete(filter);
    this.#lastTopic = undefined;
    this.revision++;
    for (const pattern of filter.patterns) this.#byTopic.add(pattern, filter);
    for (const pattern of filter.undottedPatterns) (this.#byUndottedTopic ??= new TopicTree()).add(pattern, filter);
    return filter;
  }

  /** A SUBSCRIBE has left, to a broker with these limits. */
  asked(filter: Filter<S>, limits: BrokerLimits | undefined): void {
    if (filter.state !== 'granted' && filter.state !== 'missing') filter.state = 'asked';
    filter.asked = filter.highestQos;
    if (limits?.subscriptionIdentifiersAvailable === false) this.unnamed.add(filter);
    this.revision++;
  }

  /** The broker no longer has it. Once it is unsubscribed, only a message that names it counts as its own. */
  end(filter: Filter<S>): void {
    if (this.#byText.get(filter.text) !== filter) return;
    if (filter.state === 'unsubscribed') this.#stopMatching(filter);
    this.revision++;
    this.ended.add(filter);
    if (this.ended.size > MOST_ENDED) this.forget(this.ended.first as Filter<S>);
  }

  forget(filter: Filter<S>): void {
    this.ended.delete(filter);
    if (this.#byText.get(filter.text) !== filter) return;
    this.#stopMatching(filter);
    this.#byText.delete(filter.text);
    this.revision++;
    this.unnamed.delete(filter);
    const others = this.withIdentifier(filter.identifier).filter((other) => other !== filter);
    if (others.length > 0) this.#byIdentifier.set(filter.identifier, others);
    else this.#byIdentifier.delete(filter.identifier);
  }

  #stopMatching(filter: Filter<S>): void {
    this.#lastTopic = undefined;
    for (const pattern of filter.patterns) this.#byTopic.delete(pattern, filter);
    for (const pattern of filter.undottedPatterns) this.#byUndottedTopic?.delete(pattern, filter);
  }
}
