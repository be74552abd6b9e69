import { NO_PROPERTIES, type PublishPacket } from '../../wire/packets.js';
import type { FilterTable } from '../subscriptions/filter-table.js';
import type { Filter, Member } from '../subscriptions/filter.js';
import type { Inbox } from './inbox.js';
import type { DiscardReason } from './losses.js';
import { EntryState, type InboundMessage, type InboxEntry, type Need, type Stream } from './message.js';
import type { Unclaimed } from './unclaimed.js';

/** Whose a message is. */
export interface Routing {
  /** Subscriptions, and a stream in which it waits for one that is yet to be made. */
  readonly owners: readonly Stream[];
  /** Why it has no owner, if it has none. */
  readonly reason: DiscardReason;
  /** Set if a later `subscribe()` may change this: the identifiers of the subscriptions that it waits for. */
  readonly awaited: readonly number[] | undefined;
}

/** What becomes of a message for the sake of its filters that have no reader. */
interface PassiveClaims {
  /** It need not wait for a subscription to some other filter. */
  isSpare: boolean;
  /** The identifiers for which it waits unacknowledged, and those for which it is only kept. */
  readonly heldFor: number[];
  readonly keptFor: number[];
}

/** The one place that says whose a received message is, for a new one and a waiting one alike. */
export class Router {
  /** The last live message that was for one filter alone. Messages in a row tend to share their topic and properties. */
  readonly #last = { topic: '', properties: NO_PROPERTIES, revision: -1, routing: routingTo([]) };

  constructor(
    private readonly table: FilterTable<Stream>,
    private readonly host: { readonly unclaimed: Unclaimed },
    private readonly inbox: Inbox,
  ) {}

  route(message: InboundMessage): Routing {
    const { packet } = message;
    const { topic, properties } = packet;
    if (packet.topicProblem !== undefined) return routingTo([], 'protocol-error');
    if (packet.oversize !== undefined || properties.isOverBound) return routingTo([], 'too-large');
    if (packet.retain || message.firstEntry !== undefined) return this.#decide(message);
    const last = this.#last;
    const isAsLast = last.revision === this.table.revision && last.properties === properties && last.topic === topic;
    return isAsLast ? last.routing : this.#routeLive(message);
  }

  #routeLive(message: InboundMessage): Routing {
    const { packet } = message;
    const { revision } = this.table;
    const filter = this.#onlyFilter(packet);
    if (filter?.routedAt !== revision) {
      const routing = this.#decide(message);
      if (!filter?.isEstablished || filter.some(({ isPassive }) => isPassive)) return routing;
      filter.routedAt = revision;
      filter.routing = routing;
    }
    const last = this.#last;
    last.topic = packet.topic;
    last.properties = packet.properties;
    last.revision = revision;
    return (last.routing = filter.routing as Routing);
  }

  /**
   * A message goes to the members of its filters. It also waits for each subscription that it names and this process has
   * yet to make, and for any at all if nobody has it.
   */
  #decide(message: InboundMessage): Routing {
    const { host, table } = this;
    const { packet } = message;
    const { clientStream } = this.inbox;
    const identifiers = packet.properties.subscriptionIdentifiers;
    const { filters, awaited } = this.#filtersOf(packet);
    const readers = filters.flatMap((filter) => filter.members.toArray()).filter(({ isPassive }) => !isPassive);
    const isRead = readers.length > 0;
    const { isSpare, heldFor, keptFor } = this.#showToPassive(message, filters, isRead);
    awaited.push(...heldFor);
    if (packet.retain && packet.qos > 0) for (const filter of filters) filter.queuedReplays++;
    if (packet.retain) for (const member of readers) member.hasHadReplay = true;
    const owners = [...new Set(readers.filter((one) => this.#wants(one, message)).map(({ subscriber }) => subscriber))];

    if (table.isVerbatim) return routingTo([clientStream, ...owners.filter(({ name }) => name)]);
    if (awaited.length === 0 && keptFor.some((one) => !isRead || identifiers?.includes(one))) {
      message.isSpare = true;
      return { owners: [...owners, host.unclaimed.keptStream], reason: 'duplicate', awaited: keptFor };
    }
    if (awaited.some((identifier) => host.unclaimed.isHeld(identifier))) {
      const isWanted = isRead || table.matching(packet.topic).some((filter) => filter.isWanted);
      owners.push(isWanted ? host.unclaimed.heldStream : clientStream);
    } else if (awaited.length > 0 || !(isRead || isSpare)) {
      owners.push(isRead || host.unclaimed.isOverdue ? host.unclaimed.keptStream : clientStream);
    } else if (isRead && owners.length === 0 && message.entries().some(isPutBack)) {
      owners.push(clientStream); // Its new subscription wants no such replay, but a reader has yet to finish with it.
    } else {
      // Without identifiers, a backlog from an earlier process stays open to later subscriptions until it is read.
      const isBacklog = message.isUnclaimed || !filters.some(({ isEstablished }) => isEstablished);
      const staysOpen = isBacklog && !identifiers && !packet.retain;
      return { owners, reason: 'unsubscribed', awaited: staysOpen ? awaited : undefined };
    }
    return { owners, reason: 'unclaimed', awaited };
  }

  /**
   * Passive members see a message at once, and own nothing. They and unsubscribed filters may say that it is spare, but not
   * for a subscription that an earlier process had, or that has failed or been drained.
   */
  #showToPassive(message: InboundMessage, filters: readonly Filter<Stream>[], isRead: boolean): PassiveClaims {
    const { host } = this;
    const claims: PassiveClaims = { isSpare: false, heldFor: [], keptFor: [] };
    let isOwed = false;
    for (const filter of filters) {
      const { identifier, isInherited } = filter;
      const needs = needsOf(filter, message);
      const owes = needs.includes('anybody') && !filter.reader && (isInherited || host.unclaimed.isHolding(identifier));
      isOwed ||= owes;
      claims.isSpare ||= needs.some((need) => need !== 'anybody');
      if (needs.includes('same-filter')) claims.keptFor.push(identifier);
      if ((owes && isRead) || (isInherited && host.unclaimed.heldForGood.has(identifier)))
        claims.heldFor.push(identifier);
    }
    return isOwed ? { ...claims, isSpare: false, keptFor: [] } : claims;
  }

  /**
   * Each SUBSCRIBE makes the broker replay its retained messages, and a member wants those that are news to it. One that has
   * waited may be stale, so that goes only to a member whose own replay is yet to come, and not if an earlier try drew it.
   */
  #wants(member: Member<Stream>, message: InboundMessage): boolean {
    const { subscriber, filter, request, isEstablished, discardsReplays } = member;
    if (!message.packet.retain || request.retainAsPublished) return true;
    const isStale =
      message.firstEntry && (isEstablished || (filter.state === 'abandoned' && request.retainHandling === 0));
    return !discardsReplays && !isStale && !this.inbox.retained.has(subscriber, message);
  }

  /** The filters that the broker has sent it for, and the identifiers of those that nobody has at present. */
  #filtersOf({ topic, properties }: PublishPacket): { filters: Filter<Stream>[]; awaited: number[] } {
    const { host, table } = this;
    const identifiers = properties.subscriptionIdentifiers;
    const named: Filter<Stream>[] = [];
    /** Filters that are named, though the topic does not match them: the broker may have rewritten them. */
    const rewritten: Filter<Stream>[] = [];
    const awaited: number[] = [];
    let goesByTopic = !identifiers;
    for (const identifier of new Set(identifiers)) {
      const known = table.withIdentifier(identifier).filter((filter) => !filter.hasEnded('abandoned'));
      for (const filter of known) (filter.matches(topic) ? named : rewritten).push(filter);
      if (known.length === 0) awaited.push(identifier);
      goesByTopic ||=
        known.length === 0 ? !host.unclaimed.isHeld(identifier) : !known.some((one) => named.includes(one));
    }

    // A filter that has ended must not swallow a message that names another.
    const usable = (filter: Filter<Stream>): boolean => {
      if (identifiers || !filter.hasEnded('abandoned')) return !identifiers || filter.isWanted;
      if (host.unclaimed.isHeld(filter.identifier)) awaited.push(filter.identifier);
      return false;
    };
    let inferred = table.matching(topic).filter((one) => (goesByTopic || table.unnamed.has(one)) && usable(one));
    if (goesByTopic && inferred.length === 0) inferred = rewritten;
    // A reply is told by its correlation data, so a reply topic with dots may always have a look.
    const isLastResort = goesByTopic && inferred.length + named.length === 0;
    const undotted = table.matchingUndotted(topic).filter(isLastResort ? usable : isOnlyForReplies);
    return { filters: [...new Set([...named, ...inferred, ...undotted])], awaited };
  }

  /**
   * The filters by which this entry's reader has its message. A broker that sends a copy for each filter names only one, so
   * the others that match count too. A replay, and the copy for a `$share` group, is for its own filter alone.
   */
  filtersBy({ message: { packet }, owner }: InboxEntry): string[] {
    const named = this.#filtersOf(packet).filters;
    const isForAll = !packet.retain && named.some(({ mayBeShared }) => !mayBeShared);
    const others = isForAll ? this.table.matching(packet.topic).filter(({ mayBeShared }) => !mayBeShared) : [];
    const isRead = (filter: Filter<Stream>): boolean =>
      filter.some(({ subscriber }) => subscriber.readFrom === owner.readFrom);
    return [...new Set([...named, ...others])]
      .filter(isRead)
      .map(({ text }) => text)
      .sort();
  }

  /** The usual case of `#filtersOf`, which costs less to tell. */
  #onlyFilter({ topic, properties }: PublishPacket): Filter<Stream> | undefined {
    const { table } = this;
    const identifiers = properties.subscriptionIdentifiers;
    if (identifiers && (identifiers.length > 1 || table.unnamed.size > 0)) return undefined;
    if (table.matchingUndotted(topic).length > 0) return undefined;
    const filters = identifiers ? table.withIdentifier(identifiers[0]) : table.matching(topic);
    return filters.length === 1 && (!identifiers || filters[0].matches(topic)) ? filters[0] : undefined;
  }
}

function routingTo(owners: readonly Stream[], reason: DiscardReason = 'duplicate'): Routing {
  return { owners, reason, awaited: undefined };
}

function isPutBack({ state, owner }: InboxEntry): boolean {
  return state === EntryState.PutBack && owner.name === undefined;
}

function needsOf(filter: Filter<Stream>, message: InboundMessage): Need[] {
  const isNew = message.firstEntry === undefined;
  const mayBeItsReplay = message.packet.retain && (isNew || message.qos > 0);
  if (filter.hasEnded('unsubscribed'))
    return [mayBeItsReplay || message.isSpareFor(filter.spareQos) ? 'nobody' : 'anybody'];
  return filter.members.toArray().flatMap(({ subscriber }) => subscriber.overhear?.(message, isNew) ?? []);
}

function isOnlyForReplies(filter: Filter<Stream>): boolean {
  return filter.isWanted && !filter.some(({ subscriber }) => !subscriber.isForReplies);
}
