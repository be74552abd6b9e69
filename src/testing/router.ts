import { utf8Length } from '../wire/bytes.js';
import type { QoS } from '../wire/packets.js';
import { ReasonCode } from '../wire/reason-codes.js';
import { TopicTree } from '../wire/topic-tree.js';
import { splitShare } from '../wire/topics.js';
import type { Log } from './log.js';
import type { Delivery, Message } from './message.js';
import { Retained } from './retained.js';
import type { Session, Subscription } from './session.js';

/** The members of one shared subscription, the one whose turn it is first. */
type Group = Set<Subscription>;

/** Knows every subscription, and takes each message to the sessions that want it and may read it. */
export class Router {
  readonly retained: Retained;
  readonly #subscriptions = new TopicTree<Subscription>();
  readonly #groups = new TopicTree<Group>();
  readonly #groupsByFilter = new Map<string, Group>();

  constructor(private readonly log: Log) {
    this.retained = new Retained(log);
  }

  /** Replaces the session's subscription to the same filter, if it has one [MQTT-3.8.4-3]. */
  subscribe(subscription: Subscription): void {
    const { session, filter } = subscription;
    this.unsubscribe(session, filter);
    session.subscriptions.set(filter, subscription);
    session.filterBytes += utf8Length(filter);
    const { group: name, pattern } = splitShare(filter);
    if (name === undefined) {
      this.#subscriptions.add(pattern, subscription);
      return;
    }
    const group = this.#groupsByFilter.get(filter) ?? new Set();
    this.#groupsByFilter.set(filter, group.add(subscription));
    this.#groups.add(pattern, group);
  }

  unsubscribe(session: Session, filter: string): boolean {
    const subscription = session.subscriptions.get(filter);
    if (!subscription) return false;
    session.subscriptions.delete(filter);
    session.filterBytes -= utf8Length(filter);
    const { pattern } = splitShare(filter);
    const group = this.#groupsByFilter.get(filter);
    if (!group) {
      this.#subscriptions.delete(pattern, subscription);
    } else if (group.delete(subscription) && group.size === 0) {
      this.#groupsByFilter.delete(filter);
      this.#groups.delete(pattern, group);
    }
    return true;
  }

  /** Returns the reason code for the publisher. */
  publish(message: Message, publisherId: string, now: number): number {
    const { topic } = message;
    if (message.retain && !this.retained.store(message, now)) {
      this.log.dropped('warn', publisherId, topic, 'the broker has no room for another retained message');
      return ReasonCode.QuotaExceeded;
    }
    // Overlapping subscriptions of one session get one copy between them.
    const readers = new Map<Session, Subscription[]>();
    for (const subscription of this.#subscriptions.match(topic)) {
      const { session, noLocal } = subscription;
      if ((noLocal && session.key === message.origin) || !session.user.mayRead(topic)) continue;
      const others = readers.get(session);
      if (others) others.push(subscription);
      else readers.set(session, [subscription]);
    }
    for (const [session, subscriptions] of readers) session.outbox.add(deliveryOf(message, subscriptions), now);
    const groupsServed = this.#groups.match(topic).filter((group) => share(group, message, now)).length;
    return readers.size + groupsServed > 0 ? ReasonCode.Success : ReasonCode.NoMatchingSubscribers;
  }

  sendRetained(subscription: Subscription): void {
    const { session, filter } = subscription;
    const now = performance.now();
    for (const message of this.retained.matching(filter, now)) {
      if (!session.user.mayRead(message.topic) || (subscription.noLocal && session.key === message.origin)) continue;
      session.outbox.add({ ...deliveryOf(message, [subscription]), retain: true }, now);
    }
  }

  /** Gives a message of a session that has ended to another member of its group, if it had one. */
  reassign(delivery: Delivery): boolean {
    const group = delivery.share === undefined ? undefined : this.#groupsByFilter.get(delivery.share);
    return group !== undefined && share(group, delivery.message, performance.now());
  }
}

/** Members take turns. One that is away gets a message only if all who may read it are. */
function share(group: Group, message: Message, now: number): boolean {
  let chosen: Subscription | undefined;
  for (const member of group) {
    if (!member.session.user.mayRead(message.topic)) continue;
    if (!chosen || member.session.client) chosen = member;
    if (member.session.client) break;
  }
  if (!chosen) return false;
  group.delete(chosen);
  group.add(chosen);
  chosen.session.outbox.add({ ...deliveryOf(message, [chosen]), share: chosen.filter }, now);
  return true;
}

function deliveryOf(message: Message, subscriptions: Subscription[]): Delivery {
  const granted = subscriptions.reduce<number>((highest, { qos }) => Math.max(highest, qos), 0); // [MQTT-3.3.4-2]
  return {
    message,
    qos: Math.min(message.qos, granted) as QoS,
    retain: message.retain && subscriptions.some(({ retainAsPublished }) => retainAsPublished),
    identifiers: subscriptions.flatMap(({ identifier }) => identifier ?? []), // [MQTT-3.3.4-4]
  };
}
