import { Alarm } from '../../base/clock.js';
import { MqttError } from '../../base/error.js';
import type { QoS } from '../../wire/packets.js';
import { ReasonCode } from '../../wire/reason-codes.js';
import type { Abilities, Context } from '../context.js';
import { lackedOption, type Change } from './change.js';
import type { FilterExchange } from './filter-exchange.js';
import type { FilterTable } from './filter-table.js';
import type { Filter, Member } from './filter.js';

/** Refusals that may pass, as when a broker limits the rate of SUBSCRIBE packets. */
const NOT_NOW: readonly (number | undefined)[] = [
  ReasonCode.UnspecifiedError,
  ReasonCode.ImplementationSpecificError,
  ReasonCode.PacketIdentifierInUse,
  ReasonCode.QuotaExceeded,
];
const FIRST_RETRY_MS = 1_000;
const LONGEST_RETRY_MS = 30_000;
const FEWEST_IN_RETRY = 16;

/**
 * What is known of the broker's session. `'kept'`: the same broker says that it has it. `'doubtful'`: it says so, but a
 * CONNECT whose answer was lost may have started a new one. `'elsewhere'`: another broker has one. `'lost'`: there is none.
 */
export type SessionTrust = 'kept' | 'doubtful' | 'elsewhere' | 'lost';

/**
 * Subscribes again on each new connection, and retries what the broker refuses for now. Even a session that is present
 * may lack subscriptions: a broker can restart from an older snapshot.
 */
export class Restorer<S> {
  /** The filters that were refused on this link, in the order in which they will be tried again. */
  readonly #refused = new Set<Filter<S>>();
  readonly #alarm: Alarm;
  #grantedSinceRetry = 0;
  #failedRetries = 0;

  constructor(
    private readonly context: Context,
    private readonly table: FilterTable<S>,
    private readonly exchange: FilterExchange,
    /** The broker refuses this filter for good: for one member, or for all. */
    private readonly revoke: (filter: Filter<S>, error: MqttError, only?: Member<S>) => void,
  ) {
    this.#alarm = new Alarm(context.clock, () => this.#retry());
  }

  attach(trust: SessionTrust, abilities: Abilities): void {
    for (const member of this.table.all().flatMap(({ members }) => members)) {
      const lacked = member.established ? lackedOption(member, abilities) : undefined;
      if (lacked !== undefined) this.revoke(member.filter, new MqttError('unsupported', lacked), member);
    }
    const filters = this.table.all().filter(({ isEstablished }) => isEstablished);
    for (const filter of filters) {
      if (trust === 'lost') filter.restore = 'with-replay';
      else if (trust !== 'kept') filter.restore ??= 'if-new';
    }
    // Without retain handling, each check would replay the retained messages.
    const due = abilities.subscriptionOptions ? filters : filters.filter(({ restore }) => restore);
    this.exchange.restore(due.map((filter) => this.#changeFor(filter, false)));
  }

  stop(): void {
    this.#alarm.clear();
    this.#refused.clear();
    this.#grantedSinceRetry = this.#failedRetries = 0;
  }

  /** Whether its restore is about to be sent, or awaits the broker's answer. */
  isRestoring(filter: Filter<S>): boolean {
    return filter.restore !== undefined && !this.#refused.has(filter);
  }

  #changeFor(filter: Filter<S>, isRetry: boolean): Change {
    const { request, userProperties } = filter.members[0];
    const wantsReplay = filter.restore === 'with-replay';
    for (const member of filter.members) {
      if (member.replay && member.established) member.replay = { isExpected: wantsReplay };
    }
    const asked = filter.members.reduce((least, member) => Math.min(least, member.request.retainHandling), 2);
    // If the broker still has the filter, a replay would repeat what the readers have had.
    const retainHandling = Math.max(asked, wantsReplay ? 0 : 1) as 0 | 1 | 2;
    return {
      kind: filter.restore ? 'restore' : 'check',
      filter,
      userProperties,
      request: () => ({ ...request, qos: filter.highestQos, retainHandling }),
      sent: (limits) => {
        if (!limits.subscriptionIdentifiersAvailable) this.table.sentWithoutIdentifier(filter);
      },
      succeeded: (reasonCode) => {
        filter.granted = reasonCode as QoS;
        filter.restore = undefined;
        this.#grantedSinceRetry++;
        if (isRetry) this.context.log.info({ filter: filter.text }, `"${filter.text}" is subscribed again`);
        this.#scheduleRetry();
      },
      failed: (error) => {
        if (!filter.isEstablished) return;
        if (error.code !== 'rejected' || !NOT_NOW.includes(error.reasonCode)) this.revoke(filter, error);
        else this.#retryLater(filter, error, isRetry);
      },
    };
  }

  #retryLater(filter: Filter<S>, { reasonCode, broker, message }: MqttError, hasWarned: boolean): void {
    const words = `${message}. The client will try again; until then, its messages may be missed`;
    if (!hasWarned) this.context.log.warn({ filter: filter.text, reasonCode, broker }, words);
    this.#refused.add(filter);
    this.#scheduleRetry();
  }

  #scheduleRetry(): void {
    if (this.#refused.size === 0) return;
    if (this.#grantedSinceRetry > 0) this.#failedRetries = 0;
    const delayMs = Math.min(FIRST_RETRY_MS * 2 ** this.#failedRetries, LONGEST_RETRY_MS);
    this.#alarm.within(delayMs * (1 + Math.random() / 4));
  }

  /** Tries somewhat more filters than the broker took last time. */
  #retry(): void {
    const filters = [...this.#refused].slice(0, Math.max(FEWEST_IN_RETRY, 2 * this.#grantedSinceRetry));
    this.#grantedSinceRetry = 0;
    this.#failedRetries++;
    for (const filter of filters) {
      this.#refused.delete(filter);
      if (filter.isEstablished) this.exchange.add(this.#changeFor(filter, true));
    }
    this.#scheduleRetry();
    this.context.wake();
  }
}
