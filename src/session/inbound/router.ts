import type { FilterRequest, PublishPacket, QoS, UserProperty } from '../../wire/packets.js';
import { TopicTree } from '../../wire/topic-tree.js';
import { splitShare, topicMatches } from '../../wire/topics.js';
import { digestOf } from './digest.js';
import type { Stream } from './stream.js';

/** How many ended filters are remembered, to know their late messages. */
const MOST_RETIRED = 1_024;
/** How many retained messages are remembered for each member, to tell whose replay the next one is. */
const MOST_REPLAYED = 1_024;
const NO_ROUTES: readonly Route[] = [];

/** One subscription's part in a filter. */
export interface Member {
  readonly stream: Stream;
  readonly request: FilterRequest;
  readonly userProperties: readonly UserProperty[] | undefined;
  /** Whether a SUBACK has answered its own SUBSCRIBE. */
  established: boolean;
  /** Present while a replay of retained messages may be meant for it: the digests of those that it has had. */
  replayed: Set<number> | undefined;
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
    if (this.retired.size > MOST_RETIRED) this.forget(this.retired.values().next().value as Route);
  }

  forget(route: Route): void {
    if (this.#byFilter.get(route.filter) !== route) return;
    this.#byTopic.delete(route.pattern, route);
    this.retired.delete(route);
    this.#byFilter.delete(route.filter);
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
    return found;
  }

  /** The routes that match by topic. One that is being ended does not swallow a message that names another filter. */
  matching({ topic, properties }: PublishPacket): readonly Route[] {
    const routes = this.#byTopic.match(topic);
    return properties.subscriptionIdentifiers ? routes.filter(({ members }) => members.length > 0) : routes;
  }
}

/** The subscriptions that get a message which came by these routes. Call it once for each message. */
export function audience(packet: PublishPacket, routes: readonly Route[], named: boolean): readonly Stream[] {
  if (routes.length === 1 && !packet.retain && routes[0].streams.every(hasOneFilter)) return routes[0].streams;
  const streams = new Set<Stream>();
  for (const route of routes) {
    for (const stream of packet.retain ? replayAudience(packet, route) : route.streams) {
      if (!named || !isAnotherCopy(packet, route, stream)) streams.add(stream);
    }
  }
  return [...streams];
}

function hasOneFilter(stream: Stream): boolean {
  return stream.routes.size === 1;
}

/** Subscribing again makes the broker replay its retained messages, which the earlier members have had. */
function replayAudience(packet: PublishPacket, { members, streams }: Route): readonly Stream[] {
  // With retainAsPublished, a live message looks the same as a replayed one.
  if (members.length === 0 || members[0].request.retainAsPublished) return streams;
  const expecting = members.filter(({ replayed }) => replayed);
  if (expecting.length === 0) return streams;
  const digest = digestOf(packet);
  const lacking = members.length === 1 ? expecting : expecting.filter(({ replayed }) => !replayed?.has(digest));
  for (const { replayed } of lacking) if (replayed && replayed.size < MOST_REPLAYED) replayed.add(digest);
  return lacking.map(({ stream }) => stream);
}

/** Some brokers send one copy for each filter that matches, one right after the other. */
function isAnotherCopy(packet: PublishPacket, route: Route, stream: Stream): boolean {
  if (hasOneFilter(stream) || route.isShared) return false;
  const { copies } = stream;
  if (copies && !copies.routes.includes(route) && isSameMessage(copies.packet, packet)) {
    copies.routes.push(route);
    return true;
  }
  stream.copies = { packet, routes: [route] };
  return false;
}

function isSameMessage(a: PublishPacket, b: PublishPacket): boolean {
  return a.topic === b.topic && a.retain === b.retain && Buffer.compare(a.payload, b.payload) === 0;
}
