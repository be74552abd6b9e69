import { ignore, type Settler } from '../../base/abort.js';
import { invalidArgument, type MqttError } from '../../base/error.js';
import { List, Slot } from '../../base/list.js';
import type { FilterRequest, QoS, UserProperty } from '../../wire/packets.js';
import type { Abilities, Context } from '../context.js';
import type { Change } from './change.js';
import type { FilterExchange } from './filter-exchange.js';
import type { FilterTable } from './filter-table.js';
import type { Filter, FilterState, Member, Subscriber } from './filter.js';
import { Restorer, type SessionTrust } from './restorer.js';

/** What becomes of subscribers, for whoever holds their messages. */
export interface SubscriptionListener<S> {
  /** `subscribe()` was called. */
  opened(subscriber: S): void;
  /** Its `subscribe()` has resolved, and so has each that the program may be awaiting along with it. */
  ready(subscriber: S): void;
  /** Its `subscribe()` was refused or aborted, or another has taken its place. */
  failed(subscriber: S): void;
  /** The program has ended it, or with an error the broker has. */
  ended(subscriber: S, error: MqttError | undefined): void;
  /** Each filter has gained a member, or has lost its last. */
  filtersChanged(filters: readonly Filter<S>[]): void;
}

/** A `subscribe()` that awaits its SUBACKs. */
interface PendingCall<S> extends Settler<void> {
  readonly number: number;
  readonly changes: Map<Filter<S>, Slot<Change>>;
}

/** Which subscribers are members of which filters, and what the broker must be told to match that. */
export class Subscriptions<S extends Subscriber<S>> {
  readonly #pending = new Map<S, PendingCall<S>>();
  #calls = 0;
  /** Subscribers whose call has just resolved, each with the latest call that had been made by then. */
  #justResolved: { subscriber: S; lastCall: number }[] = [];
  /** The calls that wait for an UNSUBACK. They resolve when the link ends, and need not wait out an outage. */
  readonly #awaitingUnsuback = new List<Slot<() => void>>();
  /** Each filter's latest UNSUBSCRIBE, which is in a list until it has been sent. */
  readonly #unsubscribes = new WeakMap<Filter<S>, Slot<Change>>();
  #restorer: Restorer<S> | undefined;
  #online = false;

  constructor(
    private readonly context: Context,
    private readonly table: FilterTable<S>,
    private readonly exchange: FilterExchange,
    private readonly listener: SubscriptionListener<S>,
  ) {}

  /** Whether the broker should have some subscription of this process. */
  get hasAny(): boolean {
    return this.table.all().some(({ isEstablished }) => isEstablished);
  }

  isSubscribed(text: string): boolean {
    return this.table.withText(text)?.subscribers.some(({ isForReplies }) => !isForReplies) ?? false;
  }

  /** Whether a SUBACK is on its way, before which the broker may not yet send this subscriber anything. */
  awaitsSuback(subscriber: S): boolean {
    return (
      this.#pending.has(subscriber) || subscriber.memberships.some((one) => this.#restorer?.isRestoring(one.filter))
    );
  }

  /** Returns a function that undoes it, for use before it has settled. */
  subscribe(
    subscriber: S,
    requests: readonly FilterRequest[],
    userProperties: readonly UserProperty[] | undefined,
    settler: Settler<void>,
  ): () => void {
    for (const request of requests) refuseConflict(this.table.withText(request.filter), request);
    this.#restorer ??= new Restorer(this.context, this.table, this.exchange, this.#revoke.bind(this));
    const call: PendingCall<S> = { ...settler, number: ++this.#calls, changes: new Map() };
    this.#pending.set(subscriber, call);
    this.listener.opened(subscriber);
    for (const request of requests) {
      const filter = this.table.open(request.filter);
      const member: Member<S> = { subscriber, filter, request, userProperties, established: false, replay: undefined };
      filter.state = 'subscribed';
      this.table.setMembers(filter, [...filter.members, member]);
      subscriber.memberships.push(member);
      call.changes.set(filter, this.exchange.add(this.#subscribing(member)));
    }
    this.listener.filtersChanged([...call.changes.keys()]);
    this.context.wake();
    return () => this.#undo(subscriber);
  }

  /** Ends one subscriber. Its filters go on for any others. */
  async end(subscriber: S): Promise<void> {
    const answers = filtersOf(subscriber).map((filter) => this.#unsubscribe(filter, [subscriber]));
    // One that the broker has revoked has no filters left, and may still hold messages.
    if (answers.length === 0) this.listener.ended(subscriber, undefined);
    await Promise.all(answers);
  }

  /** Ends filters for every subscriber that has them, and at the broker even if none has. */
  async unsubscribe(texts: readonly string[]): Promise<void> {
    const answers = texts.map((text) => {
      const filter = this.table.open(text);
      filter.onBroker = true;
      const subscribers = filter.subscribers.filter(({ isForReplies }) => !isForReplies);
      return this.#unsubscribe(filter, subscribers);
    });
    await Promise.all(answers);
  }

  /**
   * A `subscribe()` was aborted, and will not be tried again, so nothing is kept for the filters that no other subscriber has.
   * One that never left must not discard anything: where a broker names no filter, what it matches may be another's backlog.
   */
  giveUp(texts: readonly string[]): void {
    const unused = texts.filter((text) => !this.isSubscribed(text)).flatMap((text) => this.table.withText(text) ?? []);
    for (const filter of unused) if (!filter.onBroker && filter.members.length === 0) this.table.forget(filter);
    this.unsubscribe(unused.filter(({ onBroker }) => onBroker).map(({ text }) => text)).catch(ignore);
  }

  /** Ends a subscriber, and gives what it holds to whoever has its filters now. */
  handBack(subscriber: S): void {
    this.#abandon(subscriber);
    this.listener.failed(subscriber);
  }

  attach(trust: SessionTrust, abilities: Abilities): void {
    this.#online = true;
    if (trust === 'lost') this.table.sessionLost();
    this.#restorer?.attach(trust, abilities);
    if (trust !== 'elsewhere') return;
    // This broker may have an older session of ours, which never heard that these have ended.
    for (const filter of this.table.ended) if (filter.onBroker) this.exchange.add(this.#unsubscribing(filter, ignore));
  }

  detach(): void {
    this.#online = false;
    this.#restorer?.stop();
    for (const slot of this.exchange.detach()) {
      const { kind } = slot.value;
      const filter = slot.value.filter as Filter<S>;
      const isWanted = filter.subscribers.some((one) => this.#pending.get(one)?.changes.get(filter) === slot);
      if (kind === 'subscribe' && !isWanted) slot.leave();
      // A later SUBSCRIBE has been answered, so the broker had this. Sent again, it would undo that.
      if (kind !== 'unsubscribe' || !filter.isEstablished) continue;
      slot.leave();
      slot.value.succeeded(0);
    }
    for (const { value: stopWaiting } of this.#awaitingUnsuback.takeAll()) stopWaiting();
    this.#announceReady();
  }

  /** With `messagesFollow`, what has not been sent still goes: it was called before them. */
  close(error: MqttError, messagesFollow: boolean): void {
    for (const { reject, changes } of this.#pending.values()) {
      reject(error);
      if (!messagesFollow) for (const slot of changes.values()) slot.leave();
    }
    this.#pending.clear();
    this.#justResolved = [];
  }

  #subscribing(member: Member<S>): Change {
    const { subscriber, filter, request, userProperties } = member;
    return {
      kind: 'subscribe',
      filter,
      member,
      userProperties,
      // The broker knows one subscription for a filter, so 'if-new' would give a second member no replay.
      request: () => ({
        ...request,
        qos: filter.highestQos,
        retainHandling: request.retainHandling === 1 && filter.members[0] !== member ? 0 : request.retainHandling,
      }),
      sent: (limits) => {
        filter.onBroker = true;
        if (!limits.subscriptionIdentifiersAvailable) this.table.sentWithoutIdentifier(filter);
        if (request.retainHandling !== 2) member.replay ??= { isExpected: true };
      },
      succeeded: (reasonCode) => {
        filter.granted = reasonCode as QoS;
        filter.isGranted = true;
        for (const { established, replay } of filter.members) if (established && replay) replay.isExpected = false;
        member.established = true;
        this.#answered(subscriber, filter);
      },
      failed: (error) => {
        if (!filter.isGranted && filter.members.every((other) => other === member)) filter.onBroker = false;
        const call = this.#pending.get(subscriber);
        if (!call?.changes.has(filter)) return;
        call.reject(error);
        this.#undo(subscriber);
      },
    };
  }

  #unsubscribing(filter: Filter<S>, done: (error?: MqttError) => void): Change {
    return {
      kind: 'unsubscribe',
      filter,
      userProperties: undefined,
      succeeded: () => {
        if (filter.members.length === 0) this.table.end(filter);
        done();
      },
      failed: (error) => {
        this.context.log.warn({ filter: filter.text, err: error }, error.message);
        // The broker will go on sending, and those messages must be reported.
        if (filter.members.length === 0) this.table.forget(filter);
        done(error);
      },
    };
  }

  #answered(subscriber: S, filter: Filter<S>): void {
    const call = this.#pending.get(subscriber);
    if (!call?.changes.delete(filter) || call.changes.size > 0) return;
    this.#pending.delete(subscriber);
    call.resolve();
    this.#justResolved.push({ subscriber, lastCall: this.#calls });
    this.#announceReady();
  }

  /** Calls may be awaited together, so a subscriber is ready only when all that were made before it resolved are over. */
  #announceReady(): void {
    if (this.#justResolved.length === 0) return;
    const oldestCall = this.#online ? (this.#pending.values().next().value?.number ?? Infinity) : Infinity;
    const count = this.#justResolved.findIndex(({ lastCall }) => lastCall >= oldestCall);
    if (count === 0) return;
    for (const { subscriber } of this.#justResolved.splice(0, count < 0 ? Infinity : count)) {
      this.listener.ready(subscriber);
    }
  }

  /** Takes back a subscription that was never made. */
  #undo(subscriber: S): void {
    const call = this.#pending.get(subscriber);
    if (!call) return;
    this.#pending.delete(subscriber);
    for (const slot of call.changes.values()) slot.leave();
    this.handBack(subscriber);
    this.#announceReady();
  }

  #revoke(filter: Filter<S>, error: MqttError, only?: Member<S>): void {
    const established = filter.members.filter((member) => member.established && member === (only ?? member));
    if (established.length === 0) return;
    this.context.log.warn({ filter: filter.text, err: error }, `a subscription has ended: ${error.message}`);
    if (!only) filter.onBroker = established.length < filter.members.length;
    for (const { subscriber } of established) {
      const call = this.#pending.get(subscriber);
      if (call) {
        call.reject(error);
        this.#undo(subscriber);
      } else {
        this.#abandon(subscriber);
        this.listener.ended(subscriber, error);
      }
    }
  }

  #abandon(subscriber: S): void {
    for (const filter of filtersOf(subscriber)) this.#removeMembers(filter, [subscriber], 'abandoned').catch(ignore);
  }

  #unsubscribe(filter: Filter<S>, subscribers: readonly S[]): Promise<void> {
    const answer = this.#removeMembers(filter, subscribers, 'unsubscribed');
    for (const subscriber of subscribers) {
      this.#pending.get(subscriber)?.changes.get(filter)?.leave();
      this.#answered(subscriber, filter);
      if (subscriber.memberships.length === 0) this.listener.ended(subscriber, undefined);
    }
    return answer;
  }

  /** If that leaves no member, the filter takes on `state`, and the broker is told. */
  #removeMembers(filter: Filter<S>, subscribers: readonly S[], state: FilterState): Promise<void> {
    this.table.setMembers(
      filter,
      filter.members.filter(({ subscriber }) => !subscribers.includes(subscriber)),
    );
    for (const { memberships } of subscribers) {
      const index = memberships.findIndex((member) => member.filter === filter);
      memberships.splice(index, 1);
    }
    if (!filter.isEstablished) filter.restore = undefined;
    if (filter.members.length > 0) return Promise.resolve();
    filter.state = state;
    this.listener.filtersChanged([filter]);
    if (!filter.onBroker) this.table.end(filter);
    const isAboutToGo = !this.#online && this.#unsubscribes.get(filter)?.list;
    return filter.onBroker && !isAboutToGo ? this.#sendUnsubscribe(filter) : Promise.resolve();
  }

  #sendUnsubscribe(filter: Filter<S>): Promise<void> {
    return new Promise((resolve, reject) => {
      const stopWaiting = (error?: MqttError): void => {
        slot.leave();
        if (error) reject(error);
        else resolve();
      };
      const slot = new Slot(stopWaiting);
      this.#unsubscribes.set(filter, this.exchange.add(this.#unsubscribing(filter, stopWaiting)));
      if (this.#online) this.#awaitingUnsuback.push(slot);
      else resolve();
      this.context.wake();
    });
  }
}

function filtersOf<S>({ memberships }: Subscriber<S>): Filter<S>[] {
  return memberships.map(({ filter }) => filter);
}

/** The broker keeps one set of options for a filter, so a new member's would silently replace the others'. */
function refuseConflict(filter: Filter<unknown> | undefined, request: FilterRequest): void {
  const existing = filter?.members.at(0)?.request;
  for (const option of ['noLocal', 'retainAsPublished'] as const) {
    if (!existing || existing[option] === request[option]) continue;
    const problem = `"${request.filter}" is already subscribed with ${option}: ${existing[option]}`;
    throw invalidArgument(`${problem}. Use the same value, or unsubscribe first`);
  }
}
