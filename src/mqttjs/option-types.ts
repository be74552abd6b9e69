import type { IConnectPacket } from 'mqtt-packet';
import type * as holdfast from '../core.js';

/** What a URL may start with. A browser uses `ws` for those without TLS, and `wss` for the others. */
export type MqttProtocol = 'mqtt' | 'tcp' | 'mqtts' | 'ssl' | 'tls' | 'ws' | 'wss' | 'mqtt+unix' | 'tcp+unix';

/** The options of Node's `tls.connect()`. A browser has no use for them. */
export interface ISecureClientOptions extends Omit<holdfast.TlsOptions, 'ALPNProtocols'> {
  ca?: string | string[] | Buffer | Buffer[] | undefined;
  cert?: string | string[] | Buffer | Buffer[] | undefined;
  ALPNProtocols?: string[] | Uint8Array[] | Uint8Array | undefined;
  /** Ignored, like the next two: only the command line of MQTT.js reads them. */
  keyPath?: string | undefined;
  certPath?: string | undefined;
  caPaths?: string | string[] | undefined;
}

/** Options of the client underneath. They go before those that are worked out from MQTT.js's. */
export interface HoldfastOptions extends Omit<
  holdfast.ClientOptions,
  'brokers' | 'clientId' | 'protocolVersion' | 'verbatim' | 'ack'
> {
  /**
   * Acknowledges a message only when the promises of its `'message'` listeners have resolved, and hands it over again if one
   * rejects. Messages come one at a time, so a listener that awaits a later message waits for ever. Default false.
   */
  ackAfterListeners?: boolean | undefined;
}

/** Options that tune the insides of MQTT.js. They are accepted, and change nothing. */
type Ignored = Partial<
  Record<
    | 'binary'
    | 'browserBufferSize'
    | 'browserBufferTimeout'
    | 'encoding'
    | 'messageIdProvider'
    | 'objectMode'
    | 'reschedulePings'
    | 'socksTimeout'
    | 'subscribeBatchSize'
    | 'timerVariant'
    | 'writeCache',
    unknown
  >
> & { log?: holdfast.Hook<unknown[], void> | undefined };

/** All options but `transformWsUrl`, whose type needs the client's. */
export interface Options extends ISecureClientOptions, Ignored {
  protocol?: MqttProtocol | undefined;
  /** Used if there is no `protocol`. */
  defaultProtocol?: MqttProtocol | undefined;
  host?: string | undefined;
  /** Goes before `host`. */
  hostname?: string | undefined;
  port?: number | undefined;
  /** That of a WebSocket, with its query, or of a Unix socket. */
  path?: string | undefined;
  unixSocket?: boolean | undefined;
  /** The URL's query, taken apart. Only its `clientId` is used. */
  query?: Record<string, string> | undefined;
  /** In place of `host` and `port`. */
  servers?: { host: string; port: number; protocol?: MqttProtocol | undefined }[] | undefined;
  /** Its `headers`, `origin` and TLS options are used. Node only. */
  wsOptions?: object | undefined;
  /** Uses a WebSocket whatever the protocol says, as a browser does. */
  forceNativeWebSocket?: boolean | undefined;
  /** A `socks5://` or `socks5h://` URL, for TCP and TLS. Default: the environment's `MQTTJS_SOCKS_PROXY`. */
  socksProxy?: string | undefined;
  username?: string | undefined;
  password?: Buffer | string | undefined;
  /** `username:password`. */
  auth?: string | undefined;
  clientId?: string | undefined;
  /** Default 4, which is MQTT 3.1.1. 3 is refused. */
  protocolVersion?: IConnectPacket['protocolVersion'] | undefined;
  protocolId?: IConnectPacket['protocolId'] | undefined;
  /** Default true. */
  clean?: boolean | undefined;
  /** In seconds. Default 60. */
  keepalive?: number | undefined;
  will?: IConnectPacket['will'] | undefined;
  /** Those of CONNECT, for MQTT 5. */
  properties?: IConnectPacket['properties'] | undefined;
  /** In milliseconds. Default 1,000. With 0, only `reconnect()` connects again. */
  reconnectPeriod?: number | undefined;
  /** Goes on trying after a broker has refused CONNECT. Default false. */
  reconnectOnConnackError?: boolean | undefined;
  /** In milliseconds. Default 30,000. */
  connectTimeout?: number | undefined;
  /** Waits for `client.connect()`. */
  manualConnect?: boolean | undefined;
  /** Subscribes again when the broker has no session. Default true. */
  resubscribe?: boolean | undefined;
  /** With false, a QoS 0 message fails while there is no connection. Default true. */
  queueQoSZero?: boolean | undefined;
  /** Either of these two has the client shorten repeated topics. */
  autoUseTopicAlias?: boolean | undefined;
  autoAssignTopicAlias?: boolean | undefined;
  holdfast?: HoldfastOptions | undefined;
}
