import { MqttError } from '../../base/error.js';
import { LazyMap, LazySet } from '../../base/lazy.js';
import { illegal } from '../../wire/packet-error.js';
import type { SubackPacket } from '../../wire/packets.js';
import { isFailure, ReasonCode } from '../../wire/reason-codes.js';
import type { Context, Outlet } from '../context.js';
import type { PacketIds } from '../packet-ids.js';
import { refusal } from '../refusal.js';
import type { Filter, Subscriber } from './filter.js';
import { canJoin, describeChange, obstacle, packetFor, type Change } from './packets.js';
import { Retries } from './retries.js';
import type { Subscriptions } from './subscriptions.js';

/** Checks go a few at a time, so that thousands of them neither crowd out messages nor use up the packet ids. */
const MOST_CHECKS_IN_FLIGHT = 64;
/** Refusals that may pass, as when a broker limits the rate of SUBSCRIBE packets. */
const NOT_NOW: readonly (number | undefined)[] = [
  ReasonCode.UnspecifiedError,
  ReasonCode.ImplementationSpecificError,
  ReasonCode.PacketIdentifierInUse,
  ReasonCode.QuotaExceeded,
];

/**
 * Brings the broker of one link to what is wanted, with SUBSCRIBE and UNSUBSCRIBE packets. It starts with nothing granted:
 * even a session that is present may lack subscriptions, and the updates of retained messages.
 */
export class Grants<S extends Subscriber<S>> {
  /** What must go before any new message, and the checks, which need not. */
  readonly unsent = new LazySet<Change<S>>();
  readonly checks = new LazySet<Change<S>>();
  checksInFlight = 0;
  /** The filters whose last replay may still be in the session. Another would pile up behind it. */
  readonly deferred = new LazySet<Filter<S>>();
  /** By packet id, oldest first. */
  readonly sent = new LazyMap<number, Change<S>[]>();
  /** What had no answer when a ping got one, so no backlog explains the wait. */
  #passedByPing: Change<S>[] | undefined;
  #restored = 0;
  #retries: Retries<S> | undefined;

  constructor(
    private readonly context: Context,
    private readonly outlet: Outlet,
    private readonly ids: PacketIds,
    private readonly subscriptions: Subscriptions<S>,
  ) {
    for (const filter of subscriptions.table.all().filter(({ isEstablished }) => isEstablished)) {
      const isMissing = filter.state === 'missing';
      filter.setOldNews(false);
      const replays = outlet.abilities.subscriptionOptions ? filter.retainHandling === 0 : !isMissing;
      if (replays && outlet.info.sessionPresent && filter.queuedReplays > 0) this.deferred.add(filter);
      if (isMissing || !this.deferred.has(filter)) this.#restore(filter);
    }
    for (const change of subscriptions.owed.values()) this.unsent.add(change);
  }

  /** Packets that await an answer, not counting checks. */
  get inflight(): number {
    return this.sent.size - this.checksInFlight;
  }

  /** Whether a broker has heard of some filter that waits. */
  get mayBeOlderThanResends(): boolean {
    return !this.outlet.info.sessionPresent || [...this.unsent].some(({ filter }) => filter.state !== 'new');
  }

  /** The first change of the oldest packet that awaits an answer. A check always counts once a ping has passed it. */
  oldest(countingChecks: boolean): { packetId: number; change: Change<S> } | undefined {
    for (const [packetId, batch] of this.sent.size > 0 ? this.sent : []) {
      if (countingChecks || batch[0].kind !== 'check' || batch === this.#passedByPing)
        return { packetId, change: batch[0] };
    }
    return undefined;
  }

  pingAnswered(): void {
    this.#passedByPing = this.sent.first?.[1];
  }

  /** The link has caught up with the session. */
  askForReplays(): void {
    for (const filter of this.deferred) if (this.deferred.delete(filter)) this.#restore(filter);
  }

  /** Sends `unsent` or `checks`. With `alone`, a single filter, and only when no other awaits an answer. */
  send(changes: LazySet<Change<S>>, alone: boolean): void {
    if (changes.size === 0) return;
    const batch: Change<S>[] = [];
    for (const change of changes) {
      if (batch.length > 0 && (alone || !canJoin(batch, change, this.outlet))) this.#sendPacket(batch);
      const isCrowded = changes === this.checks && this.checksInFlight >= MOST_CHECKS_IN_FLIGHT;
      if (batch.length === 0 && (isCrowded || this.ids.free === 0 || (alone && this.sent.size > 0))) return;
      changes.delete(change);
      if (this.subscriptions.isNeeded(change)) batch.push(change);
    }
    if (batch.length === 0) return;
    this.#sendPacket(batch);
    // A filter that cannot be sent has the others of its call taken back.
    this.send(changes, alone);
  }

  answer({ type, packetId, reasonCodes, properties }: SubackPacket): void {
    const { broker } = this.outlet.info;
    const batch = this.sent.get(packetId);
    if (!batch || (batch[0].kind === 'unsubscribe') !== (type === 'unsuback')) return;
    if (type === 'suback' && (reasonCodes.length === 0 || reasonCodes.some((code) => code > 2 && !isFailure(code)))) {
      throw illegal('SUBACK grants no QoS, or one that does not exist');
    }
    if (reasonCodes.length !== batch.length && (type === 'suback' || this.outlet.abilities.properties)) {
      const words = `${type.toUpperCase()} has ${reasonCodes.length} results for ${batch.length} filters: the client takes them in order`;
      this.context.log.warnOnce('results', { broker }, words);
    }
    // A broker that answers each filter apart may leave out those that it no longer has, so one UNSUBACK stands for all.
    const answered = batch.splice(0, type === 'suback' ? reasonCodes.length : batch.length);
    if (batch.length === 0) {
      this.sent.delete(packetId);
      this.ids.release(packetId);
      if (answered[0].kind === 'check') this.checksInFlight--;
    }
    for (const [index, change] of answered.entries()) {
      this.subscriptions.table.revision++;
      const code = reasonCodes.at(index) ?? 0;
      if (isFailure(code)) this.#refused(change, refusal(`to ${describeChange(change)}`, code, properties, { broker }));
      else this.#granted(change, code);
    }
    this.#retries?.schedule();
  }

  stop(): void {
    this.#retries?.stop();
    for (const packetId of this.sent.keys()) this.ids.release(packetId);
  }

  #restore(filter: Filter<S>): void {
    const member = filter.reader ?? filter.members.first;
    const isMissing = filter.state === 'missing';
    const change =
      member && ({ kind: isMissing ? 'restore' : 'check', filter, member, replays: filter.queuedReplays } as const);
    if (change) (isMissing ? this.unsent : this.checks).add(change);
  }

  /** The broker knows one subscription for a filter, so 'if-new' would give a second member no replay. */
  #retainHandlingOf({ kind, filter, member }: Change<S>): number {
    if (kind !== 'subscribe') return Math.max(filter.retainHandling, this.deferred.has(filter) ? 1 : 0);
    return member.request.retainHandling === 1 && member.previous ? 0 : member.request.retainHandling;
  }

  /** Takes the changes out of `batch`. */
  #sendPacket(batch: Change<S>[]): void {
    const { limits, broker } = this.outlet.info;
    const changes = batch.splice(0);
    const packetId = this.ids.take(changes);
    const packet = this.outlet.encode(packetFor(changes, packetId, limits, (one) => this.#retainHandlingOf(one)));
    const found = obstacle(changes[0], this.outlet, packet.length);
    if (found) {
      this.ids.release(packetId);
      this.#refused(
        changes[0],
        new MqttError(found[0], `cannot ${describeChange(changes[0])}: ${found[1]}`, { broker }),
      );
      return;
    }
    this.sent.set(packetId, changes);
    if (changes[0].kind === 'check') this.checksInFlight++;
    for (const { filter, member } of changes) if (member) this.subscriptions.table.asked(filter, limits);
    this.outlet.send(packet);
  }

  #granted(change: Change<S>, reasonCode: number): void {
    const { kind, filter } = change;
    this.subscriptions.granted(change, reasonCode);
    if (kind === 'subscribe' || kind === 'unsubscribe') return;
    // If retained messages have come since it was sent, the rest of an earlier replay may be still to come.
    const bringsReplay = filter.retainHandling === 0 || !this.outlet.abilities.subscriptionOptions;
    filter.setOldNews(kind === 'check' && bringsReplay && change.replays === filter.queuedReplays);
    this.#restored++;
    this.#retries?.granted(filter);
  }

  #refused(change: Change<S>, error: MqttError): void {
    const { kind, filter } = change;
    const { code, reasonCode } = error;
    const mayPass =
      kind !== 'subscribe' && kind !== 'unsubscribe' && code === 'rejected' && NOT_NOW.includes(reasonCode);
    if (!mayPass || !filter.isEstablished) {
      this.subscriptions.refused(change, error);
      return;
    }
    this.#retries ??= new Retries(this.context, this.#restored, (one) => this.#restore(one));
    this.#retries.refused(filter, error);
  }
}
