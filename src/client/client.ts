import { invalidArgument, messageOf, type MqttError } from '../base/error.js';
import type { ConnectionInfo } from '../session/context.js';
import type { PublishResult } from '../session/outbound/entry.js';
import { signalOf } from './checks/names.js';
import { settingsOf } from './checks/settings.js';
import './disposal.js';
import { Engine } from './engine.js';
import { ClientEmitter } from './events.js';
import type { Message } from './message.js';
import type {
  Abortable,
  ClientOptions,
  CloseOptions,
  Payload,
  PublishOptions,
  RequestOptions,
  SubscribeOptions,
} from './options.js';
import { MessageLoop, receive } from './reading.js';
import type { Subscription } from './subscription.js';

/** `'waiting'` is the pause between two attempts. */
export type ClientState = 'connecting' | 'connected' | 'waiting' | 'closing' | 'closed';

/** What a client holds now, and what it has done since it was made. */
export interface Stats {
  /** Outbound messages that are not yet acknowledged: in flight, in memory or in the store. */
  queued: number;
  queuedBytes: number;
  /** Those of them that await the broker's answer on this connection. */
  inflight: number;
  /** Received messages that wait to be read, or to be finished. */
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
}

let engineOf: (client: MqttClient) => Engine;

/**
 * An MQTT 5 client that stays connected by itself. Methods that return a promise reject with an {@link MqttError}, and
 * never throw.
 *
 * Iterating it gives the messages of subscriptions that have never been read, and those that match none.
 */
export class MqttClient extends ClientEmitter implements AsyncIterable<Message>, AsyncDisposable {
  readonly #engine: Engine;

  static {
    engineOf = (client) => client.#engine;
  }

  /** Starts connecting in the background, and never gives up. Every method may be called at once. */
  constructor(options: string | ClientOptions) {
    super();
    this.#engine = new Engine(settingsOf(options), this);
  }

  /** Empty until the broker has assigned one, if it was asked to. */
  get clientId(): string {
    return this.#engine.clientId;
  }

  get state(): ClientState {
    const { shutdown, manager } = this.#engine;
    return shutdown.state === 'open' ? manager.state : shutdown.state;
  }

  /** The present connection, if there is one. */
  get connection(): ConnectionInfo | undefined {
    return this.#engine.connection;
  }

  /** Resolves when the client has closed, with the error that ended it if one did. It never rejects. */
  get closed(): Promise<MqttError | undefined> {
    return this.#engine.shutdown.closed;
  }

  stats(): Stats {
    const { session, inbox, reporter, manager } = this.#engine;
    const { queue, window, published } = session.outbox;
    return {
      queued: queue.messages,
      queuedBytes: queue.bytes,
      inflight: window.inflight,
      inbox: inbox.room.messages,
      inboxBytes: inbox.room.bytes,
      published,
      received: session.intake.received,
      dropped: reporter.dropped,
      reconnects: manager.reconnects,
    };
  }

  /** Resolves when the client is connected. */
  async ready(options?: Abortable): Promise<ConnectionInfo> {
    return this.#engine.presence.ready(signalOf(options, 'ready'), 'ready');
  }

  /**
   * Resolves when the broker has the message, across any outage; at QoS 0, when the socket has. Messages leave in the
   * order of the calls, awaited or not. A failure is also logged, so a call that nobody awaits cannot end the process.
   */
  publish(topic: string, payload: Payload, options?: PublishOptions): Promise<PublishResult> {
    return this.#engine.publish(topic, payload, options);
  }

  /** Resolves once the message is in the queue: on disk, with a store. A later failure is a `'dropped'` event. */
  enqueue(topic: string, payload: Payload, options?: PublishOptions): Promise<void> {
    return this.#engine.submit(topic, payload, options, true) as Promise<void>;
  }

  /** Resolves when every message that was queued before the call, by an earlier process too, is delivered or dropped. */
  flush(options?: Abortable): Promise<void> {
    return this.#engine.flush(options);
  }

  /** Resolves when the broker has granted every filter. If it refuses one, the others are taken back. */
  subscribe(filter: string | string[], options?: SubscribeOptions): Promise<Subscription> {
    return this.#engine.subscribe(filter, options);
  }

  /** Ends these filters for every subscription, also where an earlier process left them with the broker. */
  unsubscribe(filter: string | string[], options?: Abortable): Promise<void> {
    return this.#engine.unsubscribe(filter, options);
  }

  /** The next message of the client's own stream, which is acknowledged as it is handed over. */
  receive(options?: Abortable): Promise<Message> {
    return receive(this.#engine, this.#engine.inbox.rest, options);
  }

  /** Publishes with a response topic and correlation data, and resolves with the reply. */
  request(topic: string, payload: Payload, options?: RequestOptions): Promise<Message> {
    return this.#engine.request(topic, payload, options);
  }

  /** Runs the `authenticator` again on the open connection, to renew a token without reconnecting. */
  reauthenticate(options?: Abortable): Promise<void> {
    return this.#engine.reauthenticate(options);
  }

  /** Leaves the present connection, or cuts the present wait short, and connects again now. */
  reconnect(): void {
    if (this.#engine.shutdown.state === 'open') this.#engine.manager.reconnect();
  }

  /**
   * Delivers what it can of the queue, and disconnects. It ends every `for await`, rejects what is still pending with
   * `'closed'`, and leaves subscriptions on the broker. It never rejects, and may be called twice.
   *
   * It does not wait for running handlers: to stop gracefully, abort `forEach`, await it, and then close.
   */
  close(options?: CloseOptions): Promise<void> {
    return this.#engine.shutdown.close(options);
  }

  /** A message is acknowledged when the loop asks for the next. */
  [Symbol.asyncIterator](): AsyncIterator<Message> {
    return new MessageLoop(this.#engine, this.#engine.inbox.rest);
  }

  /** Closes the client. */
  [Symbol.asyncDispose](): Promise<void> {
    return this.close();
  }
}

/**
 * Makes a client, and resolves when it is connected. If every broker fails once, it closes the client and rejects with
 * `'connect-failed'`, naming each cause. To start while offline, use `new MqttClient()`.
 */
export async function connect(options: string | ClientOptions, how?: Abortable): Promise<MqttClient> {
  const signal = typeof options === 'string' ? signalAfterUrl(how) : signalOf(how, 'connect');
  const client = new MqttClient(options);
  const engine = engineOf(client);
  engine.presence.failFast = true;
  const release = engine.reporter.hold();
  try {
    await engine.presence.ready(signal, 'connect');
    return client;
  } catch (error) {
    await client.close({ timeoutMs: 0 });
    throw error;
  } finally {
    engine.context.clock.afterTick(release);
  }
}

/** MQTT.js takes its options after the URL. */
function signalAfterUrl(how: unknown): AbortSignal | undefined {
  try {
    return signalOf(how, 'connect');
  } catch (error) {
    throw invalidArgument(`${messageOf(error)}. The client's options go first: connect({ brokers: url, ... })`);
  }
}
