import type { AuthConfig } from './auth/config.js';

/** Where the broker reports what it does. `console`, pino, winston and the client's logger all fit. */
export type BrokerLogger = Record<'debug' | 'info' | 'warn' | 'error', (fields: object, message: string) => void>;

/** What the broker allows. Lower these to imitate a stricter broker. */
export interface BrokerLimits {
  /** Unacknowledged QoS 1 and 2 messages that one client may have on their way to the broker. Default 65,535. */
  receiveMaximum?: number | undefined;
  /** The highest QoS that a client may publish at, or is granted. Default 2. */
  maximumQos?: 0 | 1 | 2 | undefined;
  /** The largest packet that a client may send. Default 16 MiB. */
  maxPacketBytes?: number | undefined;
  /** Topic aliases for each connection and direction. Default 64. */
  topicAliasMaximum?: number | undefined;
  /** Replaces the keep-alive that each client asks for; 0 turns it off. By default the client's own holds. */
  keepAliveSeconds?: number | undefined;
  /** Whether messages may be retained. Default true. */
  retainAvailable?: boolean | undefined;
  /** Messages that may wait unsent for one session. Further ones are dropped with a warning. Default 100,000. */
  maxQueuedMessages?: number | undefined;
  /** Bytes of unsent and unacknowledged messages for one session. An empty queue takes any size. Default 64 MiB. */
  maxQueuedBytes?: number | undefined;
}

/** Certificates and keys are PEM contents, not paths. */
export interface BrokerTlsOptions {
  /** The broker's certificate, followed by its chain if it has one. */
  cert: string | Uint8Array;
  /** The private key of `cert`, unencrypted. */
  key: string | Uint8Array;
  /**
   * Asks clients for a certificate, and refuses one that these authorities did not sign. Without `auth` a client must
   * show one; with it, a client may also get in by the file's other methods.
   */
  ca?: string | Uint8Array | ReadonlyArray<string | Uint8Array> | undefined;
  /** The field of a client certificate's subject that holds the user name. Default `'CN'`. */
  usernameField?: string | undefined;
}

/** The options of {@link startBroker}. */
export interface BrokerOptions {
  /** The address to listen on. Default `'127.0.0.1'`. */
  host?: string | undefined;
  /** The port for MQTT over TCP or TLS. Default 0: any free one. */
  port?: number | undefined;
  /** The port for MQTT over WebSocket. Default 0: any free one. */
  wsPort?: number | undefined;
  /** Puts both ports behind TLS. */
  tls?: BrokerTlsOptions | undefined;
  /** The path of an auth file, or its contents as an object. Without it, everyone may do everything. */
  auth?: string | AuthConfig | undefined;
  /** What the broker allows. */
  limits?: BrokerLimits | undefined;
  /** The versions of MQTT that clients may speak: 4 is 3.1.1. Default `[4, 5]`. */
  protocolVersions?: ReadonlyArray<4 | 5> | undefined;
  /** By default warnings and errors go to stderr. `false` silences the broker. */
  logger?: BrokerLogger | false | undefined;
}

/** A running broker. Its methods need no `this`, so they can be passed around. */
export interface TestBroker extends AsyncDisposable {
  /** Such as `mqtt://127.0.0.1:40123`, or `mqtts://…` with TLS. */
  readonly url: string;
  /** Such as `ws://127.0.0.1:40124`, or `wss://…` with TLS. Any path may be added. */
  readonly wsUrl: string;
  /** Cuts every link with no DISCONNECT, as a network failure would. Sessions stay, and wills fall due. */
  dropConnections(): void;
  /** Stops reading and writing while links stay open. New connections are accepted and get no answer. */
  freeze(): void;
  /** Ends {@link freeze}, and works through what clients sent in the meantime. */
  thaw(): void;
  /** Answers each new CONNECT with `reasonCode`, by default 0x88 (server unavailable). Existing links go on. */
  refuse(reasonCode?: number): void;
  /** Ends {@link refuse}. */
  accept(): void;
  /** Acts like a restart without persistence: links are cut, and sessions, wills and retained messages are gone. */
  forgetSessions(): void;
  /** Tells clients that the broker is shutting down, and frees the ports. It may be called twice, and never rejects. */
  close(): Promise<void>;
}
