import type { Slot } from '../../base/list.js';
import type { FilterRequest, PublishPacket, QoS, UserProperty } from '../../wire/packets.js';
import { TopicTree } from '../../wire/topic-tree.js';
import { splitShare, topicMatches } from '../../wire/topics.js';
import { digestOf } from './digest.js';
import type { Change } from './filter-exchange.js';
import type { Stream } from './stream.js';

/** How many ended filters are remembered, to know their late messages. */
const MOST_RETIRED = 1_024;
const NO_ROUTES: readonly Route[] = [];

/** One subscription's part in a filter. */
export interface Member {
  readonly stream: Stream;
  readonly request: FilterRequest;
  readonly userProperties: readonly UserProperty[] | undefined;
  /** Whether a SUBACK has answered its own SUBSCRIBE. */
  established: boolean;
  /** Whether it has asked for retained messages, and whether another member has asked since. */
  replay: 'current' | 'overtaken' | undefined;
}

/** One filter as the broker knows it, however many subscriptions share it. With no members, it is being ended. */
export class Route {
  /** Derived from the filter, so that the next process knows the backlog by it too. */
  readonly identifier: number;
  readonly pattern: string;
  readonly alone: readonly Route[] = [this];
  members: readonly Member[] = [];
  streams: readonly Stream[] = [];
  granted: QoS = 0;
  /** Whether a SUBSCRIBE may have reached a broker, and was not refused. */
  onBroker = false;
  /** Whether a SUBSCRIBE has succeeded since it was last unsubscribed. */
  isGranted = false;
  /** Its latest UNSUBSCRIBE, which is in a list until it has been sent. */
  unsubscribing: Slot<Change> | undefined;
  #lastMatch: string | undefined;

  constructor(readonly filter: string) {
    this.identifier = (digestOf({ topic: filter, payload: new Uint8Array(0) }) % 0x0fff_ffff) + 1;
    this.pattern = splitShare(filter).pattern;
  }

  get isShared(): boolean {
    return this.pattern !== this.filter;
  }

  setMembers(members: readonly Member[]): void {
    this.members = members;
    this.streams = members.map(({ stream }) => stream);
  }

  matches(topic: string): boolean {
    if (topic === this.#lastMatch) return true;
    if (!topicMatches(this.filter, topic)) return false;
    this.#lastMatch = topic;
    return true;
  }
}

/** Says which subscriptions a message is for, at a cost that does not grow with their number. */
export class Router {
  readonly #byFilter = new Map<string, Route>();
  readonly #byIdentifier = new Map<number, Route[]>();
  readonly #byTopic = new TopicTree<Route>();
  /** Ended filters. A broker may still deliver what it had queued for them. */
  readonly retired = new Set<Route>();
  /** Filters that were ever subscribed without an identifier in this session, so that messages may not name them. */
  unnamed: Set<Route> | undefined;

  all(): Route[] {
    return [...this.#byFilter.values()];
  }

  find(filter: string): Route | undefined {
    return this.#byFilter.get(filter);
  }

  open(filter: string): Route {
    let route = this.#byFilter.get(filter);
    if (!route) {
      route = new Route(filter);
      this.#byFilter.set(filter, route);
      this.#byIdentifier.set(route.identifier, [...(this.#byIdentifier.get(route.identifier) ?? []), route]);
    }
    this.retired.delete(route);
    this.#byTopic.add(route.pattern, route);
    return route;
  }

  retire(route: Route): void {
    this.#byTopic.delete(route.pattern, route);
    this.retired.add(route);
    route.isGranted = false;
    if (this.retired.size > MOST_RETIRED) this.forget(this.retired.values().next().value as Route);
  }

  forget(route: Route): void {
    if (this.#byFilter.get(route.filter) !== route) return;
    this.#byTopic.delete(route.pattern, route);
    this.retired.delete(route);
    this.#byFilter.delete(route.filter);
    this.unnamed?.delete(route);
    const others = this.#byIdentifier.get(route.identifier)?.filter((other) => other !== route) ?? [];
    if (others.length > 0) this.#byIdentifier.set(route.identifier, others);
    else this.#byIdentifier.delete(route.identifier);
  }

  /** The routes that the broker names, or undefined if it names none, or one that this process has not subscribed. */
  named({ topic, properties: { subscriptionIdentifiers } }: PublishPacket): readonly Route[] | undefined {
    if (!subscriptionIdentifiers) return undefined;
    let found = NO_ROUTES;
    for (const identifier of subscriptionIdentifiers) {
      const before = found;
      for (const route of this.#byIdentifier.get(identifier) ?? NO_ROUTES) {
        if (route.matches(topic)) found = found.length === 0 ? route.alone : [...found, route];
      }
      if (found === before) return undefined;
    }
    const { unnamed } = this;
    if (!unnamed) return found;
    return [...new Set([...found, ...this.#byTopic.match(topic).filter((route) => unnamed.has(route))])];
  }

  /** The routes that match by topic. One that is being ended does not swallow a message that names another filter. */
  matching({ topic, properties }: PublishPacket): readonly Route[] {
    const routes = this.#byTopic.match(topic);
    return properties.subscriptionIdentifiers ? routes.filter(({ members }) => members.length > 0) : routes;
  }
}
