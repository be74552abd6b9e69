import { abortable, ignore, onAbort, unlessAborted, type Settler } from '../base/abort.js';
import { MqttError } from '../base/error.js';
import { Drain } from '../session/inbound/drain.js';
import { Stream } from '../session/inbound/message.js';
import type { Session } from '../session/session.js';
import { lackedOption } from '../session/subscriptions/packets.js';
import type { Subscriptions } from '../session/subscriptions/subscriptions.js';
import { splitShare } from '../wire/topics.js';
import { filtersOf, subscribeCall } from './checks/calls.js';
import { signalOf } from './checks/names.js';
import type { ReaderHost } from './readers/host.js';
import { StreamSubscription, type SubscriptionEnds } from './subscription.js';

/** A `subscribe()` this soon after a connection probably comes from a `connected` listener. */
const ON_CONNECT_MS = 1_000;

export interface SubscribingHost {
  /** Throws if the client takes no more calls. */
  refuseCall(call: string): void;
  /** Gives the link the messages of earlier calls, so that a SUBSCRIBE or UNSUBSCRIBE does not overtake them. */
  sendEarlierMessages(): void;
}

/** `subscribe()`, `unsubscribe()` and `drain()`: checks their arguments, and warns of calls that will not do what was meant. */
export class Subscribing implements SubscriptionEnds {
  readonly #subscriptions: Subscriptions<Stream>;
  /** A second `drain()` shares the outcome of the first. */
  #drains: WeakMap<Stream, { drain: Drain; outcome: Promise<MqttError | undefined> }> | undefined;
  #connectedAt = -Infinity;
  /** The filters that were subscribed right after the latest connection, and after the one before. */
  #onThisConnect: Set<string> | undefined;
  #onLastConnect: Set<string> | undefined;
  #hasWarnedOfRepeats = false;

  constructor(
    private readonly readers: ReaderHost,
    private readonly session: Session,
    private readonly host: SubscribingHost,
  ) {
    this.#subscriptions = session.subscriptions;
  }

  async subscribe(filters: unknown, options: unknown): Promise<StreamSubscription> {
    const { context } = this.readers;
    const { requests, ack = context.settings.ack, userProperties, signal } = subscribeCall(filters, options);
    this.host.refuseCall('subscribe');
    const lacked = lackedOption({ request: requests[0], userProperties }, context.settings.abilities);
    if (lacked !== undefined) throw new MqttError('unsupported', lacked);
    const stream = new Stream(requests.map(({ filter }) => `"${filter}"`).join(', '), ack);
    stream.hasSeveralFilters = requests.length > 1;
    for (const { filter } of requests) {
      this.#warnOfOrphanedShare(filter);
      this.#warnOfRepeat(filter);
    }
    this.host.sendEarlierMessages();
    await abortable(signal, context.aborted('subscribe'), (settler: Settler<void, MqttError>) =>
      this.#subscriptions.subscribe(stream, requests, userProperties, settler),
    );
    return new StreamSubscription(this.readers, stream, this);
  }

  async unsubscribe(value: unknown, options: unknown): Promise<void> {
    const filters = filtersOf(value);
    const signal = signalOf(options, 'unsubscribe');
    this.host.refuseCall('unsubscribe');
    return this.#unsubscribing(signal, () => this.#subscriptions.unsubscribe(filters));
  }

  /** Subscribes, in place of a subscription that has lost some of these filters, and takes over what that holds. */
  replace(broken: StreamSubscription, filters: unknown, options: unknown): Promise<StreamSubscription> {
    const subscribing = this.subscribe(filters, options);
    this.#subscriptions.handBack(StreamSubscription.streamOf(broken));
    return subscribing;
  }

  giveUp(filters: unknown): void {
    this.#subscriptions.giveUp(filtersOf(filters));
  }

  connected(): void {
    this.#connectedAt = this.readers.context.clock.now();
    this.#onLastConnect = this.#onThisConnect;
    this.#onThisConnect = undefined;
  }

  /** After `close()` there is nothing left to end, so that disposing in any order works. */
  async end(stream: Stream, options: unknown): Promise<void> {
    const signal = signalOf(options, 'unsubscribe');
    if (!this.readers.inbox.isClosed) await this.#unsubscribing(signal, () => this.#subscriptions.end(stream));
  }

  async drain(stream: Stream, options: unknown): Promise<void> {
    const { context } = this.readers;
    const signal = signalOf(options, 'drain');
    const aborted = (): MqttError => context.aborted('drain')(signal?.reason);
    let known = this.#drains?.get(stream);
    if (!known) {
      if (stream.ending?.how === 'unsubscribed') return;
      this.host.refuseCall('drain');
      if (signal?.aborted) throw aborted();
      this.host.sendEarlierMessages();
      let ended: (error: MqttError | undefined) => void = ignore;
      const outcome = new Promise<MqttError | undefined>((resolve) => (ended = resolve));
      known = { drain: new Drain(context, this.session, stream, this.readers.inbox.clientStream, ended), outcome };
      (this.#drains ??= new WeakMap()).set(stream, known);
    }
    const { drain, outcome } = known;
    if (signal?.aborted) drain.end(aborted());
    const stopWatching = signal && onAbort(signal, () => drain.end(aborted()));
    const error = await outcome;
    stopWatching?.();
    if (error) throw error;
  }

  #unsubscribing(signal: AbortSignal | undefined, start: () => Promise<void>): Promise<void> {
    const aborted = this.readers.context.aborted('unsubscribe');
    if (signal?.aborted) throw aborted(signal.reason);
    this.host.sendEarlierMessages();
    return unlessAborted(start(), signal, aborted);
  }

  #warnOfOrphanedShare(filter: string): void {
    const { settings, log } = this.readers.context;
    const { isNamed, sessionExpirySeconds } = settings;
    if (isNamed || sessionExpirySeconds === 0 || splitShare(filter).group === undefined) return;
    const message =
      `"${filter}" is shared, and the client id is generated: if this process dies, its session takes its share of ` +
      `the messages for ${sessionExpirySeconds} s, and nobody comes back for them. Set a clientId`;
    log.warn({ filter }, message);
  }

  #warnOfRepeat(filter: string): void {
    const { clock, log } = this.readers.context;
    if (this.#hasWarnedOfRepeats || clock.now() - this.#connectedAt > ON_CONNECT_MS) return;
    (this.#onThisConnect ??= new Set()).add(filter);
    if (!this.#onLastConnect?.has(filter) || !this.#subscriptions.isSubscribed(filter)) return;
    this.#hasWarnedOfRepeats = true;
    const message =
      `"${filter}" is subscribed anew on each connection, and every subscription gets its own copy of each message. ` +
      "Subscriptions last across reconnects: call subscribe() once, not in a 'connected' listener";
    log.warn({ filter }, message);
  }
}
