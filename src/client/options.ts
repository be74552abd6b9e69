/** The options that programs pass in. `undefined` always means "not given", and the objects are never changed. */
import type { MqttError } from '../base/error.js';
import type { Hook } from '../base/hook.js';
import type { Logger } from '../base/logger.js';
import type { Dial, TlsOptions } from '../base/network-options.js';
import type { Authenticator, ConnectAttempt, MaybePromise, NextAttempt } from '../connection/settings.js';
import type { AckMode, WhenFull } from '../session/context.js';
import type { Store } from '../session/store.js';
import type { QoS } from '../wire/packets.js';

/** What `openTelemetry()` of `holdfast-mqtt/otel` returns. One may serve many clients. */
export interface Telemetry {
  readonly [Symbol.toStringTag]: 'Telemetry';
}

/** Every wait can be cut short. */
export interface Abortable {
  /** Aborting it rejects the call with `'aborted'`. One signal may serve any number of calls. */
  signal?: AbortSignal | undefined;
}

/** A string goes as UTF-8. Bytes are copied at the call, so the buffer may be used again at once. */
export type Payload = string | Uint8Array | ArrayBuffer;

/** Names and values. Pairs keep their order, and a name may repeat. */
export type UserProperties = Record<string, string | string[]> | Iterable<readonly [string, string]>;

/** Who the client is to a broker, and how the link is secured. */
export interface Credentials {
  username?: string | undefined;
  password?: string | Uint8Array | undefined;
  /** For `mqtts://` and `wss://`; refused if no broker would use it. Certificates are verified unless it says otherwise. Node only. */
  tls?: TlsOptions | undefined;
  /** Sent with the WebSocket upgrade. Node only. */
  headers?: Record<string, string> | undefined;
}

/** A broker with credentials of its own, which go before those of the client. */
export interface BrokerOptions extends Credentials {
  url: string | URL;
}

/** `mqtt://`, `mqtts://`, `ws://`, `wss://`, `unix:///path`, or just `host:port`. A string may list several, with commas. */
export type Broker = string | URL | BrokerOptions;

/** What a message carries beside its payload. */
export interface MessageOptions {
  /** Default 1. It is never lowered: a broker that cannot do it makes the publish fail with `'unsupported'`. */
  qos?: QoS | undefined;
  /** Has the broker keep it for those who subscribe later. */
  retain?: boolean | undefined;
  /** Counts from the call, so time in the queue is part of it. */
  messageExpirySeconds?: number | undefined;
  contentType?: string | undefined;
  /** Marks the payload as UTF-8 text. */
  utf8?: boolean | undefined;
  responseTopic?: string | undefined;
  correlationData?: Payload | undefined;
  userProperties?: UserProperties | undefined;
}

/** The options of `publish()`, `enqueue()` and `reply()`. */
export interface PublishOptions extends MessageOptions, Abortable {
  /** Goes ahead of all that is not yet sent, also after a restart. Urgent messages keep their own order. */
  urgent?: boolean | undefined;
  /**
   * Joins the queue at the back, and then takes this topic's unsent `replace` message out. That is no loss: there is no
   * `dropped` event, and the earlier `publish()` settles as this message does.
   */
  replace?: boolean | undefined;
  /**
   * For `publish()` and `request()` at QoS 1 or 2: rejects with `'no-subscribers'` if the broker says that nobody is
   * subscribed. Not every broker says so. Default false.
   */
  requireSubscriber?: boolean | undefined;
  /**
   * For a message that is passed on for another sender, as by `bridge()`. It goes without what the broker lacks: at a lower
   * QoS, not retained, or with no properties. If it is enqueued and refused, it is held and never deleted, unless it is too large.
   */
  forwarded?: boolean | undefined;
}

/** The message that the broker publishes if this client vanishes. */
export interface Will extends MessageOptions {
  topic: string;
  payload: Payload;
  /** How long the broker waits for the client to come back first. */
  delaySeconds?: number | undefined;
}

/** The message that the client publishes first on each connection. */
export interface Birth extends MessageOptions {
  topic: string;
  payload: Payload;
}

/** The options of `subscribe()`. */
export interface SubscribeOptions extends Abortable {
  /** The highest QoS at which messages come. Default 1. */
  qos?: QoS | undefined;
  /** Default: the client's. */
  ack?: AckMode | undefined;
  /** Leaves out this client's own messages. */
  noLocal?: boolean | undefined;
  /** Keeps the `retain` flag on live messages. */
  retainAsPublished?: boolean | undefined;
  /**
   * When it gets the broker's retained messages. The default, `'always'`, is on every connection, less the values that it
   * has had replayed already. `'if-new'` is only when the broker did not have the subscription.
   */
  retainHandling?: 'always' | 'if-new' | 'never' | undefined;
  userProperties?: UserProperties | undefined;
}

/** The options of `close()`. */
export interface CloseOptions {
  /** How long to go on delivering the queue, connecting if need be. Default 5,000; 0 is not at all. */
  timeoutMs?: number | undefined;
  /** Has the broker publish the will. */
  sendWill?: boolean | undefined;
  /** Has the broker forget the session. Default: only if the client id was generated and the expiry left as it is. */
  endSession?: boolean | undefined;
  /** For the DISCONNECT packet, like the next two. */
  reasonCode?: number | undefined;
  reasonString?: string | undefined;
  userProperties?: UserProperties | undefined;
}

/** What `beforeConnect` may change, for one attempt. */
export interface ConnectOverrides extends Credentials {
  url?: string | URL | undefined;
  will?: Will | undefined;
  /** Sent on the connection that this attempt makes, so it can share a number with `will`. */
  birth?: Birth | undefined;
  userProperties?: UserProperties | undefined;
}

/** When to try again. */
export interface ReconnectOptions {
  /** The wait after the first failed pass over the brokers is up to this, and doubles with each. Default 500. */
  minDelayMs?: number | undefined;
  /** Default 30,000. */
  maxDelayMs?: number | undefined;
  /** A connection that ends sooner, and has delivered no message, counts as a failed attempt. Default 10,000. */
  stableAfterMs?: number | undefined;
  /**
   * How long a link may be silent while an answer is due. The client then dials again, and moves only if the new transport
   * comes up while the old link is still silent. After 0.6 times this with no CONNACK, it dials the next broker as well.
   * Default 5,000, or a quarter of `ackTimeoutMs` if that is more. `Infinity` leaves only the other timeouts.
   */
  suspectAfterMs?: number | undefined;
  /**
   * After this long on a later broker, the client tries the first again, and then with backoff. It leaves the working link
   * only once the first has accepted CONNECT, and after the exchanges under way. Default `Infinity`.
   */
  failbackAfterMs?: number | undefined;
  /** Asked after each failed attempt and lost connection. False closes the client with that error. Default: always. */
  shouldRetry?: Hook<[error: MqttError, attempt: number], boolean> | undefined;
  /**
   * Replaces the backoff. It is told of the next attempt, with the usual wait, and returns how long to wait, or nothing for the
   * usual. With `Infinity` the client holds no timer, and waits for `reconnect()` or, in a browser, a change of network.
   */
  chooseDelayMs?: Hook<[next: NextAttempt], number | undefined> | undefined;
  /**
   * Connects again when the broker says "not authorized" to three messages in a row. Default: if there is a `beforeConnect` or an
   * `authenticator`, which may bring fresh credentials.
   */
  renewCredentials?: boolean | undefined;
  /** Goes where a broker points, with the same credentials, and never from TLS to plain. Default false. */
  followRedirects?: boolean | undefined;
}

/** The bounds on outbound messages that are not yet acknowledged. */
export interface QueueOptions {
  /** Default 100,000; with a store, `Infinity`. */
  maxMessages?: number | undefined;
  /** Topics, payloads and properties. Default 64 MiB; with a store, 1 GiB. An empty queue takes one of any size. */
  maxBytes?: number | undefined;
  /** Default `'wait'`. At most 100,000 calls or 64 MiB wait; more fail with `'queue-full'`. */
  whenFull?: WhenFull | undefined;
  /**
   * How often a message, sent alone on a proven link, may make the broker hang up before it fails or is held. If the broker
   * gives no reason, that many times for each KiB, up to 8 KiB. Default 5.
   */
  poisonAfter?: number | undefined;
  /**
   * How many QoS 1 and 2 messages may await the broker's answer. Default and at most: its Receive Maximum. On MQTT 3.1.1 the
   * default is 20 at QoS 1 and one at QoS 2, and a number past the broker's own limit can lose QoS 2 messages.
   */
  maxInflight?: number | undefined;
  /** On MQTT 3.1.1, the same while a QoS 2 message is among them. Default: `maxInflight` if that is given, or else 1. */
  maxInflightQos2?: number | undefined;
  /** How many PUBLISH packets may leave in any one second, resends included. Default `Infinity`. */
  maxPerSecond?: number | undefined;
  /**
   * How many enqueued messages refusals may delete in an hour. The rest are held, as is any that the broker may yet take.
   * Default 10 with a store, else `Infinity`.
   */
  maxRefusedPerHour?: number | undefined;
  /**
   * An enqueued message for which the broker says that nobody is subscribed is held with its topic and tried again, never
   * deleted. Not every broker says so, and none at QoS 0. Default false.
   */
  requireSubscriber?: boolean | undefined;
}

/** The bounds on received messages that the program has not read, or not acknowledged. */
export interface InboxOptions {
  /** Default 10,000. */
  maxMessages?: number | undefined;
  /** Default 16 MiB. */
  maxBytes?: number | undefined;
  /**
   * How long a backlog waits unacknowledged for its `subscribe()`, and a message may hold up others without a warning. The
   * backlog is then acknowledged, and kept 20 times as long. Default 30,000.
   */
  holdUnclaimedMs?: number | undefined;
  /**
   * A full inbox stops the reading even while the broker's answer to a call is due, so no message is dropped for that. A handler
   * that awaits such a call may then wait for good. Default false.
   */
  pauseCalls?: boolean | undefined;
}

/** The options of a client. Only `brokers` is needed. */
export interface ClientOptions extends Credentials {
  /** Tried in order. */
  brokers: Broker | Broker[];
  /** 4 is MQTT 3.1.1. The default, `'auto'`, is MQTT 5, and 3.1.1 for a broker that says that it has no 5. */
  protocolVersion?: 5 | 4 | 'auto' | undefined;
  /** Default: 23 random letters and digits. With `''` the broker assigns one, which is kept for reconnects. */
  clientId?: string | undefined;
  /** Runs before every attempt, inside its timeout: the place for fresh tokens. Throwing fails only that attempt. */
  // eslint-disable-next-line @typescript-eslint/no-invalid-void-type -- a hook that returns nothing must fit
  beforeConnect?: Hook<[attempt: ConnectAttempt], MaybePromise<ConnectOverrides | void>> | undefined;
  /**
   * An `http://`, `https://`, `socks5://` or `socks5h://` URL, with `user:password@` if the proxy wants a login. TLS and
   * WebSocket go on top. `socks5` resolves the broker's name here, and the others at the proxy. Node only, and not with `dial`.
   */
  proxy?: string | URL | undefined;
  /** Replaces the TCP connect, for a tunnel of your own. TLS and WebSocket still go on top. Node only. */
  dial?: Dial | undefined;
  authenticator?: Authenticator | undefined;
  will?: Will | undefined;
  /** Sent ahead of the queue on every connection, and never stored. The counterpart of `will`. */
  birth?: Birth | undefined;
  /** Sent with CONNECT. */
  userProperties?: UserProperties | undefined;
  /**
   * Discards the broker's session, on the first connection only. With `sessionExpirySeconds: 0`, every connection starts
   * clean. Default false.
   */
  cleanStart?: boolean | undefined;
  /** How long the broker keeps the session without us. Default 3,600, or 300 with a generated id. `Infinity`: for ever. */
  sessionExpirySeconds?: number | undefined;
  /** Default 30; 0 turns it off. A link that is silent for one and a half times this is dead. */
  keepAliveSeconds?: number | undefined;
  /** For one attempt, from `beforeConnect` to CONNACK. Default 10,000. */
  connectTimeoutMs?: number | undefined;
  /** How long the oldest packet may go unanswered before the client reconnects. Default 20,000. */
  ackTimeoutMs?: number | undefined;
  reconnect?: ReconnectOptions | undefined;
  queue?: QueueOptions | undefined;
  inbox?: InboxOptions | undefined;
  /** Default `'auto'`. */
  ack?: AckMode | undefined;
  /**
   * For a program that sorts messages by itself. The client's own stream gets every message, in order of arrival, whatever
   * subscriptions get it too: each copy for overlapping filters, each retained replay, and what follows an `unsubscribe()`.
   * No backlog is kept for a later `subscribe()`. Default false.
   */
  verbatim?: boolean | undefined;
  /**
   * How many QoS 1 and 2 messages the broker may send ahead. Default `inbox.maxMessages`, at most 65,535. Some brokers
   * drop what is past it, so a low value can lose messages.
   */
  receiveMaximum?: number | undefined;
  /** The largest packet that the client accepts. Default 64 MiB. */
  maxPacketBytes?: number | undefined;
  /**
   * By default the client shortens the repeated topics that it sends. `true` lets the broker do so too, which loses
   * messages on a broker that keeps aliases across connections. `false` turns both off.
   */
  topicAliases?: boolean | undefined;
  /** Keeps the queue across restarts. It needs a `clientId`. */
  store?: Store | undefined;
  /** Spans and metrics: what `openTelemetry()` of `holdfast-mqtt/otel` returns. */
  telemetry?: Telemetry | undefined;
  /** Default: warnings and errors on stderr. False is silence. */
  logger?: Logger | false | undefined;
}
