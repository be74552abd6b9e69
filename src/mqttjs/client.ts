import type { IAuthPacket, IConnackPacket, IDisconnectPacket, IPublishPacket, Packet } from 'mqtt-packet';
import type * as holdfast from '../core.js';
import type {
  ClientSubscribeCallback,
  DoneCallback,
  IClientPublishOptions,
  IClientSubscribeOptions,
  IClientSubscribeProperties,
  IClientUnsubscribeProperties,
  ISubscriptionGrant,
  ISubscriptionMap,
  PacketCallback,
} from './call-types.js';
import { Calls } from './calls.js';
import { Connection, type Parts } from './connection.js';
import { Delivery } from './delivery.js';
import { Emitter } from './emitter.js';
import { Ending } from './ending.js';
import { invalid, isClosed, unsupported } from './errors.js';
import { EventEmitter } from './host.js';
import type { Options } from './option-types.js';
import { complete, refuseUnsupported } from './options.js';
import { Program } from './program.js';
import { Publishing, type Callback } from './publishing.js';
import { checkSecurity } from './security.js';
import { closeOptionsOf } from './settings.js';
import { Subscribing } from './subscribing.js';

/** The options of a client, with the defaults of MQTT.js. Other names are ignored, since frameworks pass their own. */
export interface IClientOptions extends Options {
  /** Returns the URL for each attempt over a WebSocket. It may change the options too. */
  transformWsUrl?: ((url: string, options: IClientOptions, client: MqttClient) => string) | undefined;
}

/** Opens the stream for each attempt, with TLS or a WebSocket if it needs one. Node only. */
export type StreamBuilder = (client: MqttClient, options?: IClientOptions) => holdfast.DialedStream;

/** A client with the interface of MQTT.js. {@link connect} makes one. */
export class MqttClient extends Emitter {
  /** They are read again for each attempt. */
  options: IClientOptions;
  connected = false;
  /** From `'offline'` until the next `'connect'`. */
  reconnecting = false;
  /** From the call of `end()` until that of `reconnect()`. */
  disconnecting = false;
  /** From `'end'` until the call of `reconnect()`. */
  disconnected = false;
  /** It is no socket: it takes listeners, and has the event `'close'`. Nagle's algorithm is always off. */
  readonly stream: NodeJS.EventEmitter & { setNoDelay(noDelay?: boolean): void };
  readonly #parts: Parts;
  readonly #publishing: Publishing;
  readonly #connection: Connection;
  #ending: Ending | undefined;

  constructor(streamBuilder: StreamBuilder | undefined, options: IClientOptions) {
    super();
    this.options = complete(options);
    if (!streamBuilder) checkSecurity(this.options);
    this.stream = Object.assign(new EventEmitter(), { setNoDelay: ignore });
    const program = new Program(this);
    const calls = new Calls(program);
    const delivery = new Delivery(program, USUAL_HANDLE_MESSAGE);
    this.#parts = { program, calls, delivery, subscribing: new Subscribing(program, calls, delivery) };
    this.#publishing = new Publishing(program, calls);
    const dial = streamBuilder && (() => streamBuilder(this, this.options));
    this.#connection = new Connection(this.#parts, dial, (error) => this.#giveUp(error));
    this.on('error', ignore);
    (this as unknown as NodeJS.EventEmitter).on('newListener', (event) => {
      if (event === 'message') queueMicrotask(() => delivery.startIfHeard());
    });
    if (!this.options.manualConnect) this.#connection.start(false);
  }

  /** The client underneath, for `stats()`, `lastError` and the like. It is a new one after `end()`, or a change of address or id. */
  get holdfast(): holdfast.MqttClient {
    const core = this.#connection.latest;
    if (!core) throw invalid('a client with manualConnect has none underneath before connect() is called');
    return core;
  }

  /** Its `length` is the number of messages that wait to be sent. */
  get queue(): { readonly length: number } {
    const { queued = this.#parts.calls.publishes, inflight = 0 } = this.#connection.core?.stats() ?? {};
    return { length: queued - inflight };
  }

  /** In seconds: the broker's if it has set one, or else that of the options. */
  get keepalive(): number {
    return this.serverProperties?.serverKeepAlive ?? this.options.keepalive ?? 0;
  }

  /** The properties of this connection's CONNACK. */
  get serverProperties(): IConnackPacket['properties'] {
    return this.#connection.announcer.serverProperties;
  }

  /** Starts a client that has `manualConnect`, has stopped or has ended. */
  connect(): this {
    if (this.#ending) this.#ending.afterwards.push(() => this.connect());
    else if (!this.connected) this.#connection.start(false);
    return this;
  }

  /** Leaves any connection or wait, and connects again, also after `end()`. The queue and the filters are kept. */
  reconnect(options?: Record<string, never>): this {
    refuseUnsupported(options ?? {});
    if (this.#ending) this.#ending.afterwards.push(() => this.reconnect());
    else this.#connection.start(true);
    return this;
  }

  /** Calls back when the broker has the message; at QoS 0, when the socket has. Without a callback, a failure is an `'error'`. */
  publish(topic: string, message: string | Buffer, callback?: PacketCallback): this;
  publish(topic: string, message: string | Buffer, options?: IClientPublishOptions, callback?: PacketCallback): this;
  publish(
    topic: string,
    message: string | Buffer,
    options?: IClientPublishOptions | PacketCallback,
    callback?: PacketCallback,
  ): this {
    this.#publishing.publish(
      topic,
      message,
      optionsAmong(options),
      callbackAmong(options, callback) as Callback | undefined,
    );
    this.#connection.warnOfStrandedQueue();
    return this;
  }

  publishAsync(topic: string, message: string | Buffer, options?: IClientPublishOptions): Promise<Packet | undefined> {
    return promised((callback) => this.publish(topic, message, options, callback));
  }

  /** A filter that the client has at this QoS or a higher one is not sent again, and is left out of what is granted. */
  subscribe(filters: string | string[] | ISubscriptionMap, callback?: ClientSubscribeCallback): this;
  subscribe(
    filters: string | string[] | ISubscriptionMap,
    options?: IClientSubscribeOptions | IClientSubscribeProperties,
    callback?: ClientSubscribeCallback,
  ): this;
  subscribe(
    filters: string | string[] | ISubscriptionMap,
    options?: IClientSubscribeProperties | ClientSubscribeCallback,
    callback?: ClientSubscribeCallback,
  ): this {
    this.#parts.subscribing.subscribe(filters, optionsAmong(options), callbackAmong(options, callback));
    this.#parts.delivery.startIfHeard();
    return this;
  }

  subscribeAsync(
    filters: string | string[] | ISubscriptionMap,
    options?: IClientSubscribeOptions | IClientSubscribeProperties,
  ): Promise<ISubscriptionGrant[]> {
    return promised((callback) => this.subscribe(filters, options, callback));
  }

  /** Without a connection it calls back at once, and the broker hears on the next. */
  unsubscribe(filters: string | string[], callback?: PacketCallback): this;
  unsubscribe(filters: string | string[], options?: IClientUnsubscribeProperties, callback?: PacketCallback): this;
  unsubscribe(
    filters: string | string[],
    options?: IClientUnsubscribeProperties | PacketCallback,
    callback?: PacketCallback,
  ): this {
    this.#parts.subscribing.unsubscribe(filters, callbackAmong(options, callback) as Callback | undefined);
    return this;
  }

  unsubscribeAsync(filters: string | string[], options?: IClientUnsubscribeProperties): Promise<Packet | undefined> {
    return promised((callback) => this.unsubscribe(filters, options, callback));
  }

  /**
   * Delivers what is queued, and disconnects. It gives up after 5 s without a connection, or with `force` at once. Each call that
   * is left then fails with `'closed'`.
   */
  end(callback?: DoneCallback): this;
  end(forceOrOptions?: boolean | Partial<IDisconnectPacket>, callback?: DoneCallback): this;
  end(force?: boolean, options?: Partial<IDisconnectPacket>, callback?: DoneCallback): this;
  end(...values: unknown[]): this {
    const { program } = this.#parts;
    const callback = values.find((value) => typeof value === 'function') as DoneCallback | undefined;
    const packet = values.find((value) => typeof value === 'object' && value !== null);
    const options = closeOptionsOf(this.options, packet);
    if (this.disconnecting && !this.#ending) {
      if (callback) program.call(callback);
      return this;
    }
    const isFirst = !this.#ending;
    const ending = (this.#ending ??= new Ending(this.#parts, this.#connection));
    this.disconnecting = true;
    if (callback) ending.afterwards.push(callback);
    if (values[0] === true) ending.force();
    if (isFirst) void ending.run(options).then(() => this.#ended(ending));
    return this;
  }

  endAsync(forceOrOptions?: boolean | Partial<IDisconnectPacket>): Promise<void>;
  endAsync(force?: boolean, options?: Partial<IDisconnectPacket>): Promise<void>;
  endAsync(force?: boolean | Partial<IDisconnectPacket>, options?: Partial<IDisconnectPacket>): Promise<void> {
    return promised((callback) => this.end(force as boolean, options, callback));
  }

  /** Replace it to slow the broker down: a message is acknowledged, and the next handed over, once it has called back. */
  handleMessage(_packet: IPublishPacket, callback: DoneCallback): void {
    callback();
  }

  /** Replace it to answer the challenges of `properties.authenticationMethod`: call back with an AUTH packet. */
  handleAuth(_packet: IAuthPacket, callback: PacketCallback): void {
    callback();
  }

  /** The `messageId` that the callback of the latest QoS 1 or 2 `publish()` will see. */
  getLastMessageId(): number {
    return this.#publishing.ids.last;
  }

  /** @internal */
  removeOutgoingMessage(): never {
    throw unsupported('removeOutgoingMessage()', 'use client.holdfast.publish() with a signal');
  }

  #giveUp(error: Error | undefined): void {
    if (error) this.#parts.program.emit('error', error);
    this.end(true);
  }

  #ended({ afterwards }: Ending): void {
    const { program } = this.#parts;
    this.#ending = undefined;
    this.disconnected = true;
    program.emit('end');
    for (const step of afterwards) program.call(step);
  }
}

/** The other name that MQTT.js has for the class. */
export const Client: typeof MqttClient = MqttClient;

// eslint-disable-next-line @typescript-eslint/unbound-method -- it is only compared
const USUAL_HANDLE_MESSAGE = MqttClient.prototype.handleMessage;
const NO_OPTIONS = {};

function ignore(): void {}

function optionsAmong<T extends object>(value: T | ((...values: never[]) => unknown) | undefined): Partial<T> {
  return typeof value === 'function' || !value ? NO_OPTIONS : value;
}

function callbackAmong<T>(options: unknown, callback: T | undefined): T | undefined {
  const given = typeof options === 'function' ? options : callback;
  return typeof given === 'function' ? (given as T) : undefined;
}

/** MQTT.js leaves pending what `end()` cuts off. So that rejection, which is logged, ends no process that does not await it. */
function promised<T>(start: (callback: (error?: Error | null, value?: T) => void) => void): Promise<T> {
  const promise = new Promise<T>((resolve, reject) => {
    start((error, value) => {
      if (error) reject(error);
      else resolve(value as T);
      if (isClosed(error)) queueMicrotask(() => void promise.catch(ignore));
    });
  });
  return promise;
}
