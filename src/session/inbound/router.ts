import { NO_PROPERTIES, type PublishPacket } from '../../wire/packets.js';
import type { FilterTable } from '../subscriptions/filter-table.js';
import type { Filter, Member } from '../subscriptions/filter.js';
import type { Inbox } from './inbox.js';
import type { DiscardReason } from './losses.js';
import type { InboundMessage, InboxEntry, Stream } from './message.js';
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
   * yet to make, and for any at all if nobody has it. Passive members see it at once, and own nothing.
   */
  #decide(message: InboundMessage): Routing {
    const { host, table } = this;
    const { packet } = message;
    const isNew = message.firstEntry === undefined;
    const { filters, awaited } = this.#filtersOf(packet);
    const members = filters.flatMap((filter) => filter.members.toArray());
    const readers = members.filter(({ isPassive }) => !isPassive);
    const needs = members.map(({ subscriber }) => subscriber.overhear?.(message, isNew) ?? 'anybody');
    let isSpare = needs.some((need) => need !== 'anybody');
    for (const { identifier, spareQos } of filters.filter((one) => one.hasEnded('unsubscribed'))) {
      if (packet.retain || message.isSpareFor(spareQos)) isSpare = true;
      else if (host.unclaimed.isHolding(identifier)) awaited.push(identifier);
    }
    for (const [index, { filter }] of members.entries()) {
      const wouldBeGone = needs[index] === 'anybody' && (isSpare || readers.length > 0);
      if (this.#isOwedToAnother(filter, wouldBeGone)) awaited.push(filter.identifier);
    }
    const keptFor = members.filter((_, index) => needs[index] === 'same-filter').map(({ filter }) => filter.identifier);
    const isTaken = readers.length > 0 && !packet.properties.subscriptionIdentifiers;
    if (packet.retain && packet.qos > 0) for (const filter of filters) filter.queuedReplays++;
    if (packet.retain) for (const member of readers) member.hasHadReplay = true;
    const owners = [...new Set(readers.filter((one) => this.#wants(one, message)).map(({ subscriber }) => subscriber))];

    if (table.isVerbatim) return routingTo([this.inbox.clientStream, ...owners.filter(({ name }) => name)]);
    if (keptFor.length > 0 && awaited.length === 0 && !isTaken) {
      message.isSpare = true;
      return { owners: [...owners, host.unclaimed.keptStream], reason: 'duplicate', awaited: keptFor };
    }
    if (awaited.some((identifier) => host.unclaimed.isHeld(identifier))) {
      const isWanted = readers.length > 0 || table.matching(packet.topic).some((filter) => filter.isWanted);
      owners.push(isWanted ? host.unclaimed.heldStream : this.inbox.clientStream);
    } else if (awaited.length > 0 || !(readers.length > 0 || isSpare)) {
      owners.push(readers.length > 0 || host.unclaimed.isOverdue ? host.unclaimed.keptStream : this.inbox.clientStream);
    } else {
      // Without identifiers, a backlog from an earlier process stays open to later subscriptions until it is read.
      const isBacklog = message.isUnclaimed || !filters.some(({ isEstablished }) => isEstablished);
      const staysOpen = isBacklog && !packet.properties.subscriptionIdentifiers && !packet.retain;
      return { owners, reason: 'unsubscribed', awaited: staysOpen ? awaited : undefined };
    }
    return { owners, reason: 'unclaimed', awaited };
  }

  /** A tap does not stand for a subscription to its filter that an earlier process had, or that has failed or been drained. */
  #isOwedToAnother({ identifier, isInherited, reader }: Filter<Stream>, wouldBeGone: boolean): boolean {
    if (reader) return false;
    const { unclaimed } = this.host;
    if (isInherited) return wouldBeGone || unclaimed.heldForGood.has(identifier);
    return wouldBeGone && unclaimed.isHolding(identifier);
  }

  /**
   * Each SUBSCRIBE makes the broker replay its retained messages, and a member wants those that are news to it. One that has
   * waited may be stale, so that goes only to a member whose own replay is yet to come.
   */
  #wants({ subscriber, request, isEstablished, discardsReplays }: Member<Stream>, message: InboundMessage): boolean {
    if (!message.packet.retain || request.retainAsPublished) return true;
    return !discardsReplays && !(isEstablished && message.firstEntry) && !this.inbox.retained.has(subscriber, message);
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
    const undotted = table.matchingUndotted(topic).filter(isLastResort ? usable : isOnlyPassive);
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

function isOnlyPassive(filter: Filter<Stream>): boolean {
  return filter.isWanted && !filter.reader;
}
