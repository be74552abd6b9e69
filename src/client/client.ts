import { unlessAborted } from '../base/abort.js';
import { invalidArgument, messageOf, type MqttError } from '../base/error.js';
import { Log } from '../base/log.js';
import type { Logger } from '../base/logger.js';
import { ConnectionManager } from '../connection/manager.js';
import type { ConnectionInfo } from '../session/context.js';
import type { PublishResult } from '../session/outbound/message.js';
import { Session } from '../session/session.js';
import { warnOfCallback, warnOfSecondArgument } from './checks/habits.js';
import { forEachCall } from './checks/handling.js';
import { signalOf } from './checks/names.js';
import { settingsOf } from './checks/settings.js';
import { ClientContext } from './client-context.js';
import { ConnectionEvents } from './connection-events.js';
import './disposal.js';
import { ClientEmitter, type ClientState } from './events.js';
import type { Message } from './message.js';
import type { Abortable, ClientOptions, CloseOptions, Payload, PublishOptions, SubscribeOptions } from './options.js';
import { Publishing } from './publishing.js';
import { forEach } from './readers/for-each.js';
import type { ReaderHost } from './readers/host.js';
import { Pace } from './readers/pace.js';
import { Listening } from './readers/listen.js';
import { MessageLoop } from './readers/loop.js';
import type { ForEachOptions } from './readers/options.js';
import { receive } from './readers/receive.js';
import { Reporter } from './reporter.js';
import type { RequestOptions } from './request-options.js';
import { Requests } from './requests.js';
import { Shutdown } from './shutdown.js';
import { Subscribing } from './subscribing.js';
import type { Subscription } from './subscription.js';

/** What a client holds now, and what it has done since it was made. */
export interface Stats {
  /** Outbound messages that are not yet acknowledged: in flight, in memory or in the store. */
  queued: number;
  queuedBytes: number;
  /** Those of them that await the broker's answer on this connection. */
  inflight: number;
  /** Those of them that are kept back, because the broker refuses their topic. */
  held: number;
  /** Received messages that wait to be read, or to be acknowledged. */
  inbox: number;
  inboxBytes: number;
  /** Messages delivered to a broker. */
  published: number;
  /** Messages that came in, not counting resends. */
  received: number;
  /** `'dropped'` events. */
  dropped: number;
  /** Connections after the first. */
  reconnects: number;
  /** For how long there has been no connection. 0 while connected. */
  offlineMs: number;
  /** The age of the oldest received message that waits to be read, or to be acknowledged. It shows a handler that hangs. */
  oldestUnackedMs: number;
}

const CONNECT_ONCE = Symbol();
/** @internal For features that stand apart from the class, so that a bundler can leave them out. */
export const PARTS = Symbol.for('holdfast-mqtt.parts');

/**
 * An MQTT 5 client that stays connected by itself. Methods that return a promise reject with an {@link MqttError}, and
 * never throw.
 *
 * Iterating it gives the messages of subscriptions that have never been read, and those that match none.
 */
export class MqttClient extends ClientEmitter implements AsyncIterable<Message>, AsyncDisposable {
  readonly #context: ClientContext;
  readonly #reporter: Reporter;
  readonly #session: Session;
  readonly #manager: ConnectionManager;
  readonly #connectionEvents: ConnectionEvents;
  readonly #shutdown: Shutdown;
  readonly #publishing: Publishing;
  readonly #subscribing: Subscribing;
  #listening: Listening | undefined;
  readonly #readers: ReaderHost;
  #requests: Requests | undefined;

  /** Starts connecting in the background, and never gives up. Every method may be called at once. */
  constructor(options: string | ClientOptions);
  constructor(options: string | ClientOptions, ignored?: unknown) {
    const settings = settingsOf(options);
    const log = new Log(settings.logger, settings.clientId);
    super(log);
    warnOfSecondArgument(ignored, log);
    const reporter = (this.#reporter = new Reporter(this, log));
    const context = (this.#context = new ClientContext(settings, log, reporter, {
      whyOffline: () => this.#shutdown.whyOffline,
      wake: () => this.#manager.link?.wake(),
      sendNow: () => this.#manager.link?.sendNow(),
    }));
    const session = (this.#session = new Session(context, settings.makeStore));
    const publishing = (this.#publishing = new Publishing(context, session.outbox));
    const { inbox, router } = session.dispatcher;
    const pace = new Pace(context, inbox.clientStream);
    this.#readers = {
      context,
      inbox,
      router,
      pace,
      catchesFailures: false,
      publish: publishing.publish.bind(publishing),
    };
    this.#subscribing = new Subscribing(this.#readers, session, {
      refuseCall: (call) => this.#shutdown.refuseCall(call),
      sendEarlierMessages: () => {
        if (session.outbox.unsent.hasReady) context.sendNow();
      },
    });
    this.#connectionEvents = new ConnectionEvents(context, reporter, {
      state: () => this.state,
      connected: () => {
        this.#subscribing.connected();
        this.#requests?.connected();
      },
      failed: (error, isAnswered) => this.#shutdown.fail(error, isAnswered),
    });
    this.#manager = new ConnectionManager(settings, context, session, this.#connectionEvents);
    this.#shutdown = new Shutdown(
      context,
      session,
      this.#manager,
      () => this.#connectionEvents.stateChanged(),
      (errorFor, cause) => {
        this.#connectionEvents.close(cause ?? errorFor('ready'));
        this.#requests?.close((delivery) => errorFor('request', delivery));
      },
    );
    context.observer = reporter.observer = settings.observe?.(this);
  }

  /** Empty until the broker has assigned one, if it was asked to. */
  get clientId(): string {
    return this.#manager.clientId;
  }

  get state(): ClientState {
    return this.#shutdown.state === 'open' ? this.#manager.state : this.#shutdown.state;
  }

  /** The present connection, if there is one. */
  get connection(): ConnectionInfo | undefined {
    return this.#manager.link?.info;
  }

  /** Whether it has a `store`, so that `enqueue()` resolves only when its message is on disk. */
  get hasStore(): boolean {
    return this.#session.outbox.store !== undefined;
  }

  /** Writes to the `logger` option as the client does: with its id, and without ever throwing. */
  get logger(): Logger {
    return this.#context.log;
  }

  /** Why the client is offline, or has closed by itself. Undefined while it is connected, and until an attempt has failed. */
  get lastError(): MqttError | undefined {
    return this.#shutdown.lastError;
  }

  /** Resolves when the client has closed, with the error that ended it if one did. It never rejects. */
  get closed(): Promise<MqttError | undefined> {
    return this.#shutdown.closed;
  }

  stats(): Stats {
    const { totals, window, published, held } = this.#session.outbox;
    const { holdings, received, unfinished } = this.#session.dispatcher;
    return {
      queued: totals.messages,
      queuedBytes: totals.bytes,
      inflight: window?.sent.size ?? 0,
      held,
      inbox: holdings.messages,
      inboxBytes: holdings.bytes,
      published,
      received,
      dropped: this.#reporter.dropped,
      reconnects: this.#manager.reconnects,
      offlineMs: this.#manager.offlineMs,
      oldestUnackedMs: unfinished.first ? Math.floor(this.#context.clock.now() - unfinished.first.at) : 0,
    };
  }

  /** Resolves when the client is connected. */
  async ready(options?: Abortable): Promise<ConnectionInfo> {
    return this.#ready(signalOf(options, 'ready'), 'ready');
  }

  /**
   * Resolves when the broker has the message, across any outage; at QoS 0, when the socket has. Messages leave in the
   * order of the calls, awaited or not. A failure is also logged, so a call that nobody awaits cannot end the process.
   */
  publish(topic: string, payload: Payload, options?: PublishOptions): Promise<PublishResult>;
  publish(topic: string, payload: Payload, options?: PublishOptions, callback?: unknown): Promise<PublishResult> {
    warnOfCallback(callback, 'publish', this.#context.log);
    return this.#publishing.publish(topic, payload, options);
  }

  /** Resolves once the message is in the queue: on disk, with a store. A later failure is a `'dropped'` event. */
  enqueue(topic: string, payload: Payload, options?: PublishOptions): Promise<void>;
  enqueue(topic: string, payload: Payload, options?: PublishOptions, callback?: unknown): Promise<void> {
    warnOfCallback(callback, 'enqueue', this.#context.log);
    return this.#publishing.enqueue(topic, payload, options);
  }

  /** Resolves when every message that was queued before the call, by an earlier process too, is delivered or dropped. */
  flush(options?: Abortable): Promise<void> {
    return this.#publishing.flush(options);
  }

  /**
   * Resolves when the broker has granted every filter. If it refuses one, the others are taken back, unless an earlier
   * process may have had them.
   */
  subscribe(filter: string | string[], options?: SubscribeOptions): Promise<Subscription>;
  subscribe(filter: string | string[], options?: SubscribeOptions, callback?: unknown): Promise<Subscription> {
    warnOfCallback(callback, 'subscribe', this.#context.log);
    return this.#subscribing.subscribe(filter, options);
  }

  /**
   * `subscribe()`, `forEach()` and, when the signal aborts, `unsubscribe()`: for a component or a request that comes and goes.
   * It resolves on abort and on `close()`, and rejects only if the subscription is refused or `onFailure` throws. Without
   * `onFailure`, a message whose handler fails is logged, and `dropped` with `'handler-failed'`.
   */
  listen(
    filter: string | string[],
    handler: (message: Message) => unknown,
    options?: SubscribeOptions & ForEachOptions,
  ): Promise<void> {
    this.#listening ??= new Listening(this.#readers, this.#subscribing);
    return this.#listening.listen(filter, handler, options);
  }

  /** Ends these filters for every subscription, also where an earlier process left them with the broker. */
  unsubscribe(filter: string | string[], options?: Abortable): Promise<void>;
  unsubscribe(filter: string | string[], options?: Abortable, callback?: unknown): Promise<void> {
    warnOfCallback(callback, 'unsubscribe', this.#context.log);
    return this.#subscribing.unsubscribe(filter, options);
  }

  /** The next message of the client's own stream, which is acknowledged as it is handed over. */
  receive(options?: Abortable): Promise<Message> {
    return receive(this.#readers, this.#readers.inbox.clientStream, options);
  }

  /**
   * Runs `handler` for each message of the client's own stream, in the order of arrival across subscriptions. Otherwise it is
   * like {@link Subscription.forEach}.
   */
  async forEach(handler: (message: Message) => unknown, options?: ForEachOptions): Promise<void> {
    return forEach(this.#readers, this.#readers.inbox.clientStream, forEachCall(handler, options));
  }

  /** Publishes with a response topic and correlation data, and resolves with the reply. */
  async request(topic: string, payload: Payload, options?: RequestOptions): Promise<Message> {
    this.#shutdown.refuseCall('request', 'not-sent');
    this.#requests ??= new Requests(this.#readers, this.#session, this.#publishing, this);
    return this.#requests.request(topic, payload, options);
  }

  /** Runs the `authenticator` again on the open connection, to renew a token without reconnecting. */
  async reauthenticate(options?: Abortable): Promise<void> {
    const signal = signalOf(options, 'reauthenticate');
    const { authenticator, connectTimeoutMs } = this.#context.settings;
    if (!authenticator) {
      throw invalidArgument('reauthenticate() needs the authenticator option. For a new password, use reconnect()');
    }
    let link;
    while (!link) {
      await this.#ready(signal, 'reauthenticate');
      link = this.#manager.link;
    }
    const renewed = link.reauthenticate(authenticator, connectTimeoutMs);
    return unlessAborted(renewed, signal, this.#context.aborted('reauthenticate'));
  }

  /**
   * Leaves the present connection, wait or attempt, and starts a new attempt now, which calls `beforeConnect` again. QoS 0
   * and 2 messages that are in flight first get up to 2 s to finish.
   */
  reconnect(): void {
    if (this.#shutdown.state === 'open') this.#manager.reconnect();
  }

  /**
   * Delivers what it can of the queue, and disconnects. It ends every `for await`, rejects what is still pending with
   * `'closed'`, and leaves subscriptions on the broker. It never rejects, and may be called twice.
   *
   * It does not wait for running handlers: to stop gracefully, abort `forEach`, await it, and then close.
   */
  close(options?: CloseOptions): Promise<void> {
    return this.#shutdown.close(options);
  }

  /** A message is acknowledged when the loop asks for the next. */
  [Symbol.asyncIterator](): AsyncIterator<Message> {
    return new MessageLoop(this.#readers, this.#readers.inbox.clientStream);
  }

  /** Closes the client. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }

  async #ready(signal: AbortSignal | undefined, call: string): Promise<ConnectionInfo> {
    this.#shutdown.refuseCall(call);
    return this.#connectionEvents.ready(this.#manager.link?.isLeaving ? undefined : this.connection, signal, call);
  }

  /** @internal */
  [PARTS](): [ReaderHost, Session] {
    return [this.#readers, this.#session];
  }

  /** @internal For `connect()`. */
  async [CONNECT_ONCE](signal: AbortSignal | undefined): Promise<void> {
    this.#connectionEvents.failFast = true;
    const release = this.#reporter.hold();
    try {
      await this.#ready(signal, 'connect');
    } catch (error) {
      await this.close({ timeoutMs: 0 });
      throw error;
    } finally {
      this.#context.clock.afterTick(release);
    }
  }
}

/**
 * Makes a client, and resolves when it is connected. If every broker fails once, it closes the client and rejects with
 * `'connect-failed'`, naming each cause. To start while offline, use `new MqttClient()`.
 */
export async function connect(options: string | ClientOptions, how?: Abortable): Promise<MqttClient> {
  const signal = typeof options === 'string' ? signalAfterUrl(how) : signalOf(how, 'connect');
  const client = new MqttClient(options);
  await client[CONNECT_ONCE](signal);
  return client;
}

/** MQTT.js takes its options after the URL. */
function signalAfterUrl(how: unknown): AbortSignal | undefined {
  try {
    return signalOf(how, 'connect');
  } catch (error) {
    throw invalidArgument(`${messageOf(error)}. The client's options go first: connect({ brokers: url, ... })`);
  }
}
