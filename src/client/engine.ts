import { abortable, unlessAborted, type Settler } from '../base/abort.js';
import { isSecure } from '../base/broker-url.js';
import { invalidArgument, type MqttError } from '../base/error.js';
import type { Log } from '../base/log.js';
import { ConnectionManager } from '../connection/manager.js';
import { systemClock } from '../connection/system-clock.js';
import type { ConnectionInfo } from '../session/context.js';
import type { Inbox } from '../session/inbound/inbox.js';
import { Stream } from '../session/inbound/stream.js';
import type { PublishResult } from '../session/outbound/entry.js';
import { Session } from '../session/session.js';
import { splitShare } from '../wire/topics.js';
import { filtersOf, subscribeCall } from './checks/calls.js';
import { EntryMaker, PUBLISH_OPTIONS } from './checks/message.js';
import { fields, signalOf } from './checks/names.js';
import type { ClientSettings } from './checks/settings.js';
import * as check from './checks/values.js';
import { ClientContext } from './client-context.js';
import type { ClientEmitter } from './events.js';
import type { Message } from './message.js';
import { Presence } from './presence.js';
import { Reporter } from './reporter.js';
import { Requests, type RequestHost } from './requests.js';
import { Shutdown } from './shutdown.js';
import { StreamSubscription, type Subscription, type SubscriptionHost } from './subscription.js';

/** Joins the session, the connection manager and the program. `MqttClient` is its documented face. */
export class Engine implements SubscriptionHost, RequestHost {
  readonly context: ClientContext;
  readonly session: Session;
  readonly inbox: Inbox;
  readonly manager: ConnectionManager;
  readonly entries = new EntryMaker(systemClock);
  readonly reporter: Reporter;
  readonly shutdown: Shutdown;
  readonly presence = new Presence(this);
  requests: Requests | undefined;

  constructor(
    readonly settings: ClientSettings,
    emitter: ClientEmitter,
  ) {
    this.context = new ClientContext(settings, this);
    this.reporter = new Reporter(emitter, this.context.log);
    warnOfUnusedTls(settings, this.context.log);
    this.session = new Session(this.context);
    this.inbox = this.session.intake.inbox;
    this.shutdown = new Shutdown(this);
    this.manager = new ConnectionManager(settings, this.context, this.session, this.presence);
  }

  get clientId(): string {
    return this.manager.clientId;
  }

  get connection(): ConnectionInfo | undefined {
    return this.manager.link?.info;
  }

  publish(topic: unknown, payload: unknown, options: unknown): Promise<PublishResult> {
    return this.submit(topic, payload, options, false) as Promise<PublishResult>;
  }

  /** The hot path: it makes one promise, and is no `async` function, which would make another. */
  submit(topic: unknown, payload: unknown, value: unknown, enqueued: boolean): Promise<unknown> {
    try {
      const options = fields(
        value,
        enqueued ? 'the options of enqueue()' : 'the options of publish()',
        PUBLISH_OPTIONS,
      );
      const signal = check.signal(options.signal);
      return this.session.outbox.add(this.entries.make(topic, payload, options, enqueued), signal);
    } catch (error) {
      return Promise.reject(error as MqttError);
    }
  }

  async flush(options: unknown): Promise<void> {
    const signal = signalOf(options, 'flush');
    if (this.shutdown.state === 'closed') this.shutdown.refuseCall('flush');
    return abortable(signal, this.context.aborted('flush'), (settler) => this.session.outbox.flush(settler));
  }

  async subscribe(filters: unknown, options: unknown): Promise<Subscription> {
    const { requests, ack = this.settings.ack, userProperties, signal } = subscribeCall(filters, options);
    this.shutdown.refuseCall('subscribe');
    const stream = new Stream(requests.map(({ filter }) => `"${filter}"`).join(', '), ack, 'reserved');
    for (const { filter } of requests) this.#warnOfOrphanedShare(filter);
    this.#sendEarlierMessages();
    await abortable(signal, this.context.aborted('subscribe'), (settler: Settler<void>) =>
      this.session.subscriptions.subscribe(stream, requests, userProperties, settler),
    );
    return new StreamSubscription(this, stream);
  }

  async unsubscribe(value: unknown, options: unknown): Promise<void> {
    const filters = filtersOf(value);
    const signal = signalOf(options, 'unsubscribe');
    this.shutdown.refuseCall('unsubscribe');
    return this.#unsubscribing(signal, () => this.session.subscriptions.unsubscribe(filters));
  }

  /** After `close()` there is nothing left to end, so that disposing in any order works. */
  async end(stream: Stream, options: unknown): Promise<void> {
    const signal = signalOf(options, 'unsubscribe');
    if (this.shutdown.state === 'open') await this.#unsubscribing(signal, () => this.session.subscriptions.end(stream));
  }

  async request(topic: unknown, payload: unknown, options: unknown): Promise<Message> {
    this.shutdown.refuseCall('request', 'not-sent');
    return (this.requests ??= new Requests(this)).request(topic, payload, options);
  }

  async reauthenticate(options: unknown): Promise<void> {
    const signal = signalOf(options, 'reauthenticate');
    const { authenticator, connectTimeoutMs } = this.settings;
    if (!authenticator) {
      throw invalidArgument('reauthenticate() needs the authenticator option. For a new password, use reconnect()');
    }
    for (;;) {
      await this.presence.ready(signal, 'reauthenticate');
      const { link } = this.manager;
      if (!link) continue;
      const renewed = link.reauthenticate(authenticator, connectTimeoutMs);
      return unlessAborted(renewed, signal, this.context.aborted('reauthenticate'));
    }
  }

  #unsubscribing(signal: AbortSignal | undefined, start: () => Promise<void>): Promise<void> {
    if (signal?.aborted) throw this.context.aborted('unsubscribe')(signal.reason);
    this.#sendEarlierMessages();
    return unlessAborted(start(), signal, this.context.aborted('unsubscribe'));
  }

  #sendEarlierMessages(): void {
    if (this.session.outbox.queue.ready.size > 0) this.manager.link?.sendNow();
  }

  #warnOfOrphanedShare(filter: string): void {
    const { isNamed, sessionExpirySeconds } = this.settings;
    if (isNamed || sessionExpirySeconds === 0 || splitShare(filter).group === undefined) return;
    const message =
      `"${filter}" is shared, and the client id is generated: if this process dies, its session takes its share of ` +
      `the messages for ${sessionExpirySeconds} s, and nobody comes back for them. Set a clientId`;
    this.context.log.warn({ filter }, message);
  }
}

/** Whoever gives `tls` believes that the link is encrypted. */
function warnOfUnusedTls({ endpoints, prepare }: ClientSettings, log: Log): void {
  if (prepare || !endpoints.some(({ tls }) => tls) || endpoints.some(({ address }) => isSecure(address))) return;
  log.warn({}, 'the tls option is not used, and the link is not encrypted: the URL must start with mqtts:// or wss://');
}
