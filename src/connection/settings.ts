import type { BrokerAddress } from '../base/broker-url.js';
import type { MqttError } from '../base/error.js';
import type { Hook } from '../base/hook.js';
import type { Dial, TlsOptions } from '../base/network-options.js';
import type { ProxyAddress } from '../base/proxy-url.js';
import type { Outlet, SessionSettings } from '../session/context.js';
import type { ProtocolVersion, UserProperty, WillMessage } from '../wire/packets.js';

/** A value, or a promise of one. */
export type MaybePromise<T> = T | PromiseLike<T>;

/** MQTT 5 enhanced authentication. It runs on each connection, and on `reauthenticate()`. */
export interface Authenticator {
  /** The method's name, such as `'SCRAM-SHA-256'`. */
  method: string;
  /** The data that opens the exchange. */
  start?: Hook<[], MaybePromise<Uint8Array | undefined>> | undefined;
  /** The answer to each challenge from the broker. */
  challenge?: Hook<[data: Uint8Array | undefined], MaybePromise<Uint8Array | undefined>> | undefined;
  /** Gets the data that came with the broker's acceptance. Throw to reject the broker. */
  finish?: Hook<[data: Uint8Array | undefined], MaybePromise<void>> | undefined;
}

/** What `beforeConnect` is told. */
export interface ConnectAttempt {
  /** The broker's URL, without credentials or query. */
  broker: string;
  /** Counts from 1, and starts again after a stable connection. */
  attempt: number;
  /** Why the last attempt failed, or the last connection ended. */
  lastError?: MqttError;
  /** Aborts when the attempt times out or the client closes. */
  signal: AbortSignal;
}

/** One broker, with all that may differ from one attempt to the next. */
export interface Endpoint {
  readonly address: BrokerAddress;
  readonly username: string | undefined;
  readonly password: Uint8Array | undefined;
  readonly tls: TlsOptions | undefined;
  /** Whether it shares `tls` with a broker that is encrypted. */
  readonly isTlsForOthers?: boolean;
  readonly headers: Record<string, string> | undefined;
  readonly will: WillMessage | undefined;
  readonly birth: Outlet['birth'];
  readonly userProperties: readonly UserProperty[] | undefined;
}

/** What `reconnecting` announces. */
export interface NextAttempt {
  readonly broker: string;
  readonly attempt: number;
  readonly delayMs: number;
}

export interface ReconnectSettings {
  readonly minDelayMs: number;
  readonly maxDelayMs: number;
  readonly stableAfterMs: number;
  readonly suspectAfterMs: number;
  readonly failbackAfterMs: number;
  readonly shouldRetry: ((error: MqttError, attempt: number) => unknown) | undefined;
  readonly chooseDelayMs: ((next: NextAttempt) => unknown) | undefined;
  readonly followRedirects: boolean;
}

/** The client's options, checked and completed. */
export interface Settings extends SessionSettings {
  readonly endpoints: readonly Endpoint[];
  readonly protocolVersion: ProtocolVersion | 'auto';
  /** Whether the program chose the client id, so that a later process can come back to the session. */
  readonly isNamed: boolean;
  /** Runs `beforeConnect`, and applies what it returns. */
  readonly prepare: ((endpoint: Endpoint, attempt: ConnectAttempt) => Promise<Endpoint>) | undefined;
  readonly dial: Dial | undefined;
  readonly proxy: ProxyAddress | undefined;
  readonly authenticator: Authenticator | undefined;
  readonly cleanStart: boolean;
  readonly sessionExpirySeconds: number;
  readonly keepAliveSeconds: number;
  readonly connectTimeoutMs: number;
  readonly ackTimeoutMs: number;
  readonly reconnect: ReconnectSettings;
  readonly receiveMaximum: number;
  readonly maxPacketBytes: number;
  /** `'outbound'` uses the broker's offer of aliases, and makes none. */
  readonly topicAliases: boolean | 'outbound';
}
