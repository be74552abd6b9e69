import { NO_PROPERTIES, type PublishPacket } from '../../wire/packets.js';
import type { FilterTable } from '../subscriptions/filter-table.js';
import type { Filter } from '../subscriptions/filter.js';
import { Copies, type Notes } from './copies.js';
import type { DiscardReason } from './losses.js';
import type { InboundMessage, Stream } from './message.js';
import type { Unclaimed } from './unclaimed.js';

const NONE: readonly never[] = [];

/** Whose a message is. */
export interface Routing {
  /** Subscriptions, the client's own stream, or the stream in which it is held for a subscription that is to come. */
  readonly owners: readonly Stream[];
  /** Whether one of them is for replies. */
  readonly isForReplies: boolean;
  /** Why it has no owner, if it has none. */
  readonly reason: DiscardReason;
  /** Set if a later `subscribe()` may change this: the identifiers of the subscriptions that it is held for. */
  readonly heldFor: readonly number[] | undefined;
  /** To be run if the message is let in. */
  readonly notes: Readonly<Notes>;
}

interface Match {
  /** The filters that the broker has named. */
  readonly named: Filter<Stream>[];
  /** Those that the topic points to. */
  readonly inferred: Filter<Stream>[];
  readonly heldFor: number[];
  /** It has no identifier, or one that points to no filter and is not held. */
  goesByTopic: boolean;
}

/** The one place that says whose a received message is, for a new one and a waiting one alike. */
export class Router {
  #copies: Copies | undefined;
  /** The last message that had only one filter. Messages in a row tend to share their topic and properties. */
  readonly #usual = { topic: '', properties: NO_PROPERTIES, revision: -1, routing: routingTo(NONE) };

  constructor(
    private readonly table: FilterTable<Stream>,
    private readonly unclaimed: Unclaimed,
    private readonly clientStream: Stream,
  ) {}

  /** It changes nothing but to start the hold of an identifier. `waiting` is the message, if it is not new. */
  route(packet: PublishPacket, waiting?: InboundMessage): Routing {
    if (waiting !== undefined || packet.retain) return this.#routeWithCare(packet, waiting);
    const { topic, properties } = packet;
    const usual = this.#usual;
    const { revision } = this.table;
    if (usual.revision === revision && usual.properties === properties && usual.topic === topic) return usual.routing;
    const owners = this.#onlyFilter(packet)?.subscribers;
    if (!owners) return this.#routeWithCare(packet, undefined);
    usual.topic = topic;
    usual.properties = properties;
    usual.revision = revision;
    if (usual.routing.owners !== owners) usual.routing = routingTo(owners);
    return usual.routing;
  }

  #routeWithCare(packet: PublishPacket, waiting: InboundMessage | undefined): Routing {
    const match = this.#match(packet, waiting);
    const notes: Notes = [];
    const owners = this.#subscriptionsOf(packet, match, waiting, notes);
    const isForReplies = owners.some((owner) => owner.isForReplies);
    const filters = [...match.named, ...match.inferred];
    const isSubscribed = filters.some((filter) => filter.subscribers.some((one) => !one.isForReplies));
    // Reply topics are subscribed at QoS 0, so any other message on one was sent for someone else too. On a topic that the
    // caller chose, so may one without correlation data.
    const isOnlyReply = packet.qos === 0 && owners.some((one) => one.isPrivate || packet.properties.correlationData);
    // Ending one filter gives no right to discard what the broker also sent for another.
    const isUnsubscribed = (match.goesByTopic ? match.inferred : filters).some(({ state }) => state === 'unsubscribed');
    const isHeld = match.heldFor.length > 0;

    if (isHeld && (isSubscribed || this.table.matching(packet.topic).some(hasMembers))) {
      owners.push(this.unclaimed.heldStream);
    } else if (isHeld || !(isSubscribed || isOnlyReply || isUnsubscribed)) {
      if (isHeld || !this.unclaimed.isDropping) owners.push(this.clientStream);
      return { owners, isForReplies, reason: 'unclaimed', heldFor: match.heldFor, notes };
    }
    // Without identifiers, a backlog from an earlier process may also be for a subscription that this one has yet to make.
    // That one gets a replay of its own.
    const mayBeBacklog =
      match.named.length === 0 && !packet.retain && !filters.some(({ isEstablished }) => isEstablished);
    const heldFor = isHeld || mayBeBacklog ? match.heldFor : undefined;
    return { owners, isForReplies, reason: isSubscribed || isOnlyReply ? 'duplicate' : 'unsubscribed', heldFor, notes };
  }

  /** The usual case: a live message for one established filter, whose subscriptions have no other. */
  #onlyFilter({ topic, properties }: PublishPacket): Filter<Stream> | undefined {
    const { table } = this;
    const identifiers = properties.subscriptionIdentifiers;
    if (identifiers && (identifiers.length > 1 || table.unnamed.size > 0)) return undefined;
    if (table.matchingUndotted(topic).length > 0) return undefined;
    const filters = identifiers ? table.withIdentifier(identifiers[0]) : table.matching(topic);
    if (filters.length !== 1) return undefined;
    const { members } = filters[0];
    if (members.length === 0 || (identifiers && !filters[0].matches(topic))) return undefined;
    for (const { established, subscriber } of members) {
      if (!established || subscriber.takeReply || (identifiers && subscriber.memberships.length > 1)) return undefined;
    }
    return filters[0];
  }

  #match(
    { topic, properties: { subscriptionIdentifiers } }: PublishPacket,
    waiting: InboundMessage | undefined,
  ): Match {
    const { table, unclaimed } = this;
    const match: Match = { named: [], inferred: [], heldFor: [], goesByTopic: !subscriptionIdentifiers };
    /** Filters that are named, though the topic does not match them: the broker may have rewritten them. */
    const mismatched: Filter<Stream>[] = [];
    for (const identifier of new Set(subscriptionIdentifiers)) {
      const known = table.withIdentifier(identifier).filter(({ state }) => state !== 'abandoned');
      const matching = known.filter((filter) => filter.matches(topic));
      match.named.push(...matching);
      if (matching.length > 0) continue;
      mismatched.push(...known);
      if (known.length === 0 && unclaimed.isHeld(identifier)) match.heldFor.push(identifier);
      else match.goesByTopic = true;
    }
    const { goesByTopic } = match;

    // A filter that is being ended must not swallow a message that names another.
    const usable = (filters: readonly Filter<Stream>[]): Filter<Stream>[] =>
      filters.filter((filter) => {
        if (subscriptionIdentifiers || filter.state !== 'abandoned')
          return !subscriptionIdentifiers || hasMembers(filter);
        // Holding a live message for a filter that the broker lacks would only stall the subscription that it is for.
        const isForAnother = !filter.onBroker && !waiting?.isUnclaimed && filters.some(isBeingServed);
        if (!isForAnother && unclaimed.isHeld(filter.identifier)) match.heldFor.push(filter.identifier);
        return false;
      });
    let inferred = goesByTopic || table.unnamed.size > 0 ? usable(table.matching(topic)) : [];
    if (!goesByTopic) inferred = inferred.filter((filter) => table.unnamed.has(filter));
    else if (inferred.length === 0) inferred = mismatched;
    // A reply is told by its correlation data, so a reply topic with dots may always have a look.
    const isLastResort = goesByTopic && inferred.length + match.named.length === 0;
    const undotted = table.matchingUndotted(topic);
    inferred.push(...(isLastResort ? usable(undotted) : undotted.filter(isOnlyForReplies)));
    match.inferred.push(...inferred.filter((filter) => !match.named.includes(filter)));
    return match;
  }

  #subscriptionsOf(packet: PublishPacket, match: Match, waiting: InboundMessage | undefined, notes: Notes): Stream[] {
    const holders = waiting?.owners();
    const seq = waiting?.seq ?? Infinity;
    const copies = (this.#copies ??= new Copies());
    const owners = new Set<Stream>();
    for (const filter of [...match.named, ...match.inferred]) {
      const isNamed = match.named.includes(filter);
      const isReplay = copies.isReplay(packet, filter);
      let streams = filter.subscribers;
      if (isReplay && !holders) streams = copies.replayOwners(packet, filter, notes);
      else if (isReplay && holders && (isNamed || !packet.properties.subscriptionIdentifiers)) {
        streams = copies.stillWanting(packet, filter, holders);
      }
      const mayBeCopy = isNamed && (!isReplay || holders);
      for (const stream of streams) {
        if (!mayBeCopy || holders?.has(stream) || !copies.isAnotherCopy(packet, seq, filter, stream, notes))
          owners.add(stream);
      }
    }
    return [...owners];
  }
}

export function routingTo(owners: readonly Stream[], reason: DiscardReason = 'duplicate'): Routing {
  return { owners, isForReplies: false, reason, heldFor: undefined, notes: NONE };
}

function hasMembers({ members }: Filter<Stream>): boolean {
  return members.length > 0;
}

function isBeingServed({ members }: Filter<Stream>): boolean {
  return members.some(({ established, subscriber }) => established && !subscriber.isForReplies);
}

function isOnlyForReplies({ subscribers }: Filter<Stream>): boolean {
  return subscribers.length > 0 && subscribers.every(({ isForReplies }) => isForReplies);
}
