import { ignore, type Settler } from '../../base/abort.js';
import { Alarm } from '../../base/clock.js';
import { invalidArgument, MqttError } from '../../base/error.js';
import { LazyMap, type LazySet } from '../../base/lazy.js';
import { List, Slot } from '../../base/list.js';
import type { FilterRequest, QoS, UserProperty } from '../../wire/packets.js';
import type { Context, Outlet } from '../context.js';
import { TIMERS } from '../timers.js';
import type { FilterTable } from './filter-table.js';
import { Member, type Filter, type Subscriber } from './filter.js';
import { lackedOption, type Change } from './packets.js';

/** What becomes of subscribers, for whoever holds their messages. */
export interface SubscriptionListener<S> {
  /** Whether messages wait for a reader that has yet to start. */
  readonly awaitsReader: boolean;
  /** `subscribe()` was called. */
  opened(subscriber: S): void;
  /** Its `subscribe()` has resolved, and so has each that the program may be awaiting along with it. */
  ready(subscriber: S): void;
  /** Its `subscribe()` was refused or aborted, or another has taken its place. */
  failed(subscriber: S): void;
  /** The program has ended it, or with an error the broker has. */
  ended(subscriber: S, error: MqttError | undefined): void;
  /** It has just `ended`, for a refusal that its `subscribe()` did not wait for. */
  refusedLate(subscriber: S): void;
  /** It has lost its last reader, and the program has not unsubscribed. */
  abandoned(filter: Filter<S>): void;
  /** Each filter has gained a member, or has lost its last, or the program has ended it beside a tap. */
  filtersChanged(filters: readonly Filter<S>[]): void;
}

/** A `subscribe()` that awaits its SUBACKs, or has just had the last. */
interface Call<S> extends Settler<void, MqttError> {
  readonly subscriber: S;
  /** While it waits, its own number among the calls. Then, that of the latest call that had been made. */
  number: number;
  unanswered: number;
  readonly calledAt: number;
  isResolved: boolean;
}

/** What is wanted: which subscribers are members of which filters. It outlives every link. */
export class Subscriptions<S extends Subscriber<S>> {
  /** What no broker has answered yet, in the order of the calls: a member's SUBSCRIBE, or a filter's UNSUBSCRIBE. */
  readonly owed = new LazyMap<Member<S> | Filter<S>, Change<S>>();
  /** What the present link has yet to send. */
  link: { readonly unsent: LazySet<Change<S>> } | undefined;
  /** The program's calls that have not resolved. */
  readonly #pending = new List<Slot<Call<S>>>();
  readonly #justResolved = new List<Slot<Call<S>>>();
  /** Every call that awaits a SUBACK, oldest first. */
  readonly #callOf = new LazyMap<S, Slot<Call<S>>>();
  #calls = 0;
  #linkedAt = 0;
  #patience: Alarm | undefined;
  /** The calls that wait for an UNSUBACK. They resolve when the link ends, and need not wait out an outage. */
  readonly #awaitingUnsuback = new LazyMap<Change<S>, Settler<void, MqttError>>();

  constructor(
    private readonly context: Context,
    readonly table: FilterTable<S>,
    private readonly listener: SubscriptionListener<S>,
    private readonly session: { readonly isInherited: boolean },
  ) {}

  /** Whether a call of the program waits for the broker's answer. */
  get isAwaited(): boolean {
    return this.#pending.size + this.#awaitingUnsuback.size > 0;
  }

  isSubscribed(text: string): boolean {
    return this.table.withText(text)?.reader !== undefined;
  }

  /** Returns a function that undoes it, for use before it has settled. */
  subscribe(
    subscriber: S,
    requests: readonly FilterRequest[],
    userProperties: readonly UserProperty[] | undefined,
    settler: Settler<void, MqttError>,
  ): () => void {
    const { isPassive } = subscriber;
    for (const request of isPassive ? [] : requests) refuseConflict(this.table.withText(request.filter), request);
    const progress = { unanswered: requests.length, calledAt: this.context.clock.now(), isResolved: false };
    const call = new Slot<Call<S>>({ ...settler, ...progress, subscriber, number: ++this.#calls });
    if (!isPassive) this.#pending.push(call);
    this.#callOf.set(subscriber, call);
    this.listener.opened(subscriber);
    for (const request of requests) {
      const filter = this.table.open(request.filter);
      const member = new Member(subscriber, filter, request, userProperties, isPassive);
      filter.add(member);
      subscriber.memberships.set(filter, member);
      this.#owe(member, { kind: 'subscribe', filter, member });
    }
    this.listener.filtersChanged([...subscriber.memberships.keys()]);
    if (this.link) this.#watchCalls(0);
    return () => this.#undo(subscriber, undefined);
  }

  /** Ends one subscriber. Its filters go on for any others. */
  async end(subscriber: S): Promise<void> {
    const answers = [...subscriber.memberships].map(([filter, member]) => this.#unsubscribe(filter, [member]));
    // One that the broker has revoked has no filters left, and may still hold messages.
    if (answers.length === 0) this.listener.ended(subscriber, undefined);
    await Promise.all(answers);
  }

  /** Ends filters for every subscriber that has them, and at the broker even if none has. */
  async unsubscribe(texts: readonly string[]): Promise<void> {
    const answers = texts.map((text) => {
      const filter = this.table.open(text);
      const members = filter.members.toArray().filter(({ isPassive }) => !isPassive);
      filter.decide(2);
      this.table.asked(filter, undefined); // An earlier process may have.
      return this.#unsubscribe(filter, members);
    });
    await Promise.all(answers);
  }

  /**
   * A `subscribe()` was aborted, and will not be tried again, so nothing is kept for the filters that no other subscriber has.
   * One that never left must not discard anything: where a broker names no filter, what it matches may be another's backlog.
   */
  giveUp(texts: readonly string[]): void {
    this.unsubscribe(texts.filter((text) => this.table.withText(text)?.isLeftOver)).catch(ignore);
  }

  /**
   * Has the broker end this subscriber's filters, while it goes on getting their messages. A filter that others want, it just
   * leaves. A tap would take no backlog over, so beside one it stays. Call it until it returns true: then this link's broker
   * has answered for all.
   */
  leave(subscriber: S, refused: (error: MqttError) => void): boolean {
    const members = [...subscriber.memberships.values()];
    for (const member of members) {
      const { filter } = member;
      if (!member.isLeaving) {
        filter.startLeaving(member);
        if (this.owed.delete(member)) this.#answered(subscriber);
      }
      if (filter.some(({ isLeaving, isPassive }) => !isLeaving && !isPassive)) {
        this.#remove(filter, [member], 'abandoned');
      } else if (filter.state !== 'abandoned' && this.link && !filter.some(({ isPassive }) => isPassive)) {
        const change = { kind: 'unsubscribe', filter } as const;
        filter.state = 'abandoned';
        this.#owe(filter, change);
        this.#awaitingUnsuback.set(change, { resolve: ignore, reject: refused });
      }
    }
    return this.link !== undefined && members.every(({ filter }) => !this.owed.has(filter));
  }

  /** Ends a subscriber, and gives what it holds to whoever has its filters now. */
  handBack(subscriber: S): void {
    this.#abandon(subscriber);
    this.listener.failed(subscriber);
  }

  /** A link begins. `mayLackFilters`: its session is new, is another broker's, or may have been replaced unseen. */
  meet({ info, abilities }: Outlet, mayLackFilters: boolean, isOtherBroker: boolean): void {
    const { table } = this;
    this.#linkedAt = this.context.clock.now();
    this.#watchCalls(0);
    for (const member of table.all().flatMap(({ members }) => members.toArray())) {
      const lacked = member.isEstablished && member.list ? lackedOption(member, abilities) : undefined;
      if (lacked !== undefined) this.#revoke(member.filter, [member], new MqttError('unsupported', lacked));
      if (mayLackFilters && member.filter.isEstablished) member.filter.state = 'missing';
      // Any broker that is met while it drains may have the filter.
      if (member.isLeaving && !member.filter.isEstablished) member.filter.state = 'asked';
    }
    if (!info.sessionPresent) table.unnamed.clear();
    // This broker may have an older session of ours, which never heard that these have ended.
    else if (isOtherBroker)
      for (const filter of table.ended) if (!filter.isInherited) this.#owe(filter, { kind: 'unsubscribe', filter });
  }

  /** Whether a change still has its point. Behind a later SUBSCRIBE that has been answered, an UNSUBSCRIBE would undo that. */
  isNeeded({ kind, filter, member }: Change<S>): boolean {
    if (kind === 'unsubscribe') return !this.table.withText(filter.text)?.isEstablished;
    return kind === 'subscribe' ? this.owed.has(member) : filter.isEstablished;
  }

  granted(change: Change<S>, reasonCode: number): void {
    const { kind, filter, member } = change;
    if (!member) {
      if (!filter.isWanted) this.table.end(filter);
      return this.#unsubscribed(change)?.resolve();
    }
    filter.granted = reasonCode as QoS;
    if (filter.state === 'asked' || filter.state === 'missing') filter.state = 'granted';
    if (kind !== 'subscribe' || !this.owed.delete(member)) return;
    this.owed.delete(filter);
    filter.establish(member);
    this.#answered(member.subscriber);
  }

  /** The broker refuses it for good. */
  refused(change: Change<S>, error: MqttError): void {
    const { kind, filter, member } = change;
    if (!member) {
      this.context.log.warn({ filter: filter.text, err: error }, error.message);
      // The broker will go on sending, and those messages must be reported.
      if (!filter.isWanted) this.table.forget(filter);
      this.#unsubscribed(change)?.reject(error);
    } else if (kind === 'subscribe' && this.owed.delete(member)) {
      if (filter.state === 'asked' && filter.members.size === 1) filter.state = 'new';
      if (this.#undo(member.subscriber, error)) return;
      this.#revoke(filter, [member], error);
      this.listener.refusedLate(member.subscriber);
    } else if (kind !== 'subscribe' && filter.isEstablished) {
      const members = filter.members.toArray().filter(({ isEstablished }) => isEstablished);
      filter.state = members.length < filter.members.size ? 'asked' : 'new';
      this.#revoke(filter, members, error);
    }
  }

  linkEnded(): void {
    this.link = undefined;
    for (const { resolve } of this.#awaitingUnsuback.values()) resolve();
    this.#awaitingUnsuback.clear();
    this.#patience?.clear();
    this.#resolveForReaders();
    this.#announceReady();
  }

  /** With `messagesFollow`, what has not been sent still goes: it was called before them. */
  close(error: MqttError, messagesFollow: boolean): void {
    for (const { value: call } of this.#callOf.values()) {
      if (!call.isResolved) call.reject(error);
      else this.#warnOfUnanswered(call.subscriber);
    }
    this.#pending.takeAll();
    this.#patience?.clear();
    for (const [key, { member }] of this.owed) if (member && !messagesFollow) this.owed.delete(key);
    this.#callOf.clear();
    this.#justResolved.takeAll();
  }

  #warnOfUnanswered({ memberships }: S): void {
    const filters = [...memberships.keys()].map(({ text }) => text);
    const words = `the client closes with no answer to its subscription to "${filters.join('", "')}": the broker may not have it`;
    this.context.log.warn({ filters }, words);
  }

  #owe(key: Member<S> | Filter<S>, change: Change<S>): void {
    this.owed.delete(key);
    this.owed.set(key, change);
    this.link?.unsent.add(change);
    this.context.wake();
  }

  /** Returns the call that waits for this UNSUBSCRIBE, if one does. */
  #unsubscribed(change: Change<S>): Settler<void, MqttError> | undefined {
    const call = this.#awaitingUnsuback.get(change);
    this.#awaitingUnsuback.delete(change);
    if (this.owed.get(change.filter) === change) this.owed.delete(change.filter);
    return call;
  }

  #answered(subscriber: S): void {
    const call = this.#callOf.get(subscriber);
    if (!call || --call.value.unanswered > 0) return;
    this.#callOf.delete(subscriber);
    if (!call.value.isResolved) this.#resolve(call);
  }

  #resolve(call: Slot<Call<S>>): void {
    call.value.resolve();
    call.value.isResolved = true;
    call.value.number = this.#calls;
    this.#justResolved.push(call);
    this.#announceReady();
  }

  /** SUBACKs come in order, so the wait of the oldest call counts for all. */
  get #overdueAt(): number {
    const calledAt = this.#callOf.first?.[1].value.calledAt ?? Infinity;
    return Math.max(calledAt, this.#linkedAt) + TIMERS.suback.patience;
  }

  #watchCalls(notBefore: number): void {
    if (this.#pending.size === 0) return;
    this.#patience ??= new Alarm(this.context.clock, () => this.#reviewCalls());
    this.#patience.noLaterThan(Math.max(this.#overdueAt, notBefore));
  }

  #reviewCalls(): void {
    const now = this.context.clock.now();
    if (now >= this.#overdueAt) this.#resolveForReaders();
    this.#watchCalls(now + TIMERS.suback.look);
  }

  /** A SUBACK may be behind a long backlog, and the program starts no reader until all of its calls have resolved. */
  #resolveForReaders(): void {
    if (this.#pending.size === 0 || !this.listener.awaitsReader) return;
    for (const call of this.#pending.toArray()) if (call.value.subscriber.name !== undefined) this.#resolve(call);
  }

  /** Calls may be awaited together, so a subscriber is ready only when all that were made before it resolved are over. */
  #announceReady(): void {
    if (this.#pending.size === 0) this.#patience?.clear();
    const oldestCall = (this.link && this.#pending.first?.value.number) ?? Infinity;
    for (let call = this.#justResolved.first; call && call.value.number < oldestCall; call = this.#justResolved.first) {
      call.leave();
      this.listener.ready(call.value.subscriber);
    }
  }

  /**
   * Takes back a subscription that was never made. Returns false if its call is not pending. An earlier process may have had
   * its filters, and then an UNSUBSCRIBE would stop the broker from queueing for the next.
   */
  #undo(subscriber: S, error: MqttError | undefined): boolean {
    const call = this.#callOf.get(subscriber);
    this.#callOf.delete(subscriber);
    if (!call || call.value.isResolved) return false;
    call.leave();
    if (error) call.value.reject(error);
    for (const filter of subscriber.isPassive ? [] : subscriber.memberships.keys())
      filter.isInherited = this.session.isInherited && filter.members.size === 1 && filter.state !== 'unsubscribed';
    this.handBack(subscriber);
    this.#announceReady();
    return true;
  }

  #revoke(filter: Filter<S>, members: readonly Member<S>[], error: MqttError): void {
    this.context.log.warn({ filter: filter.text, err: error }, `a subscription has ended: ${error.message}`);
    if (members.some(({ isPassive }) => !isPassive)) this.context.subscriptionLost(filter.text, error);
    for (const { subscriber } of members) {
      if (this.#undo(subscriber, error)) continue;
      this.#abandon(subscriber);
      this.listener.ended(subscriber, error);
    }
  }

  #abandon({ memberships }: S): void {
    for (const [filter, member] of [...memberships]) this.#remove(filter, [member], 'abandoned');
  }

  async #unsubscribe(filter: Filter<S>, members: readonly Member<S>[]): Promise<void> {
    const isReader = ({ isPassive }: Member<S>): boolean => !isPassive;
    const leaving = new Set(members);
    if (members.some(isReader) && !filter.some((one) => isReader(one) && !leaving.has(one))) filter.decide(2);
    const change = this.#remove(filter, members, 'unsubscribed');
    for (const { subscriber, isEstablished, isLeaving } of members) {
      if (!isEstablished && !isLeaving) this.#answered(subscriber);
      if (subscriber.memberships.size === 0) this.listener.ended(subscriber, undefined);
    }
    if (change && this.link)
      await new Promise<void>((resolve, reject) => this.#awaitingUnsuback.set(change, { resolve, reject }));
  }

  /** If that leaves no member, the filter ends. Returns the UNSUBSCRIBE, if a broker may have it. */
  #remove(filter: Filter<S>, members: readonly Member<S>[], how: 'unsubscribed' | 'abandoned'): Change<S> | undefined {
    for (const member of members) {
      filter.remove(member);
      member.subscriber.memberships.delete(filter);
      this.owed.delete(member);
    }
    this.table.revision++;
    if (how === 'abandoned' && !filter.reader) this.listener.abandoned(filter);
    if (filter.isWanted) {
      if (!filter.reader && filter.spareQos === 2) this.listener.filtersChanged([filter]);
      return undefined;
    }
    const { state } = filter;
    filter.state = how;
    if (state === 'new' || (filter.isInherited && how === 'unsubscribed')) this.table.forget(filter);
    else if (filter.isInherited || state === 'unsubscribed' || state === 'abandoned') this.table.end(filter);
    else this.#owe(filter, { kind: 'unsubscribe', filter });
    this.listener.filtersChanged([filter]);
    return state === 'unsubscribed' || state === 'abandoned' ? undefined : this.owed.get(filter);
  }
}

/** The broker keeps one set of options for a filter, so a new member's would silently replace the others'. */
function refuseConflict(filter: Filter<unknown> | undefined, request: FilterRequest): void {
  const existing = filter?.reader?.request;
  for (const option of ['noLocal', 'retainAsPublished'] as const) {
    if (!existing || existing[option] === request[option]) continue;
    const problem = `"${request.filter}" is already subscribed with ${option}: ${existing[option]}`;
    throw invalidArgument(`${problem}. Use the same value, or unsubscribe first`);
  }
}
