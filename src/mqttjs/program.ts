import type { IAuthPacket, IPublishPacket } from 'mqtt-packet';
import * as holdfast from '../core.js';
import type { DoneCallback, PacketCallback } from './call-types.js';
import type { Emitter } from './emitter.js';
import type { MqttClientEventCallbacks } from './event-types.js';
import type { Options } from './option-types.js';

/** The client as its parts see it: what a program can read, replace and listen to. */
export interface Facade extends Emitter {
  options: Options & {
    transformWsUrl?: holdfast.Hook<[url: string, options: Options, client: Facade], string> | undefined;
  };
  connected: boolean;
  reconnecting: boolean;
  disconnecting: boolean;
  disconnected: boolean;
  readonly keepalive: number;
  stream: NodeJS.EventEmitter;
  handleMessage(packet: IPublishPacket, callback: DoneCallback): void;
  handleAuth(packet: IAuthPacket, callback: PacketCallback): void;
}

/** Tells the program what happens. What its code throws is an uncaught exception, as with MQTT.js, and disturbs nothing here. */
export class Program {
  #logger: holdfast.Logger | undefined;
  #lastLoss: Error | undefined;

  constructor(readonly client: Facade) {}

  emit<T extends keyof MqttClientEventCallbacks>(event: T, ...values: Parameters<MqttClientEventCallbacks[T]>): void {
    if (this.client.listenerCount(event) > 0) this.call(() => this.client.emit(event, ...values));
  }

  call<Values extends unknown[]>(callback: (...values: Values) => unknown, ...values: Values): void {
    try {
      callback(...values);
    } catch (thrown) {
      throwUncaught(thrown);
    }
  }

  /** For a failure that has no callback, and that is already in the log. A whole queue that fails alike is one event. */
  lost(error: Error): void {
    if (error === this.#lastLoss) return;
    this.#lastLoss = error;
    void Promise.resolve().then(() => (this.#lastLoss = undefined));
    this.emit('error', error);
  }

  /** For a failure of which the client underneath logs nothing. */
  fail(callback: ((error: Error) => unknown) | undefined, error: Error, subject: string): void {
    if (callback) {
      this.call(callback, error);
    } else {
      this.warn(`${subject}: ${error.message}`);
      this.emit('error', error);
    }
  }

  warn(words: string): void {
    const { clientId, holdfast: { logger = (this.#logger ??= holdfast.consoleLogger()) } = {} } = this.client.options;
    if (logger === false) return;
    // An error makes its message safe to print. winston takes a whole entry as one object.
    const { message } = new holdfast.MqttError('closed', words);
    const entry = 'transports' in logger ? [{ clientId, message }] : [{ clientId }, message];
    this.call(() => logger.warn(...(entry as Parameters<holdfast.LogFn>)));
  }
}

export function throwUncaught(thrown: unknown): void {
  queueMicrotask(() => {
    throw thrown;
  });
}

/** Resolves once input and every pending promise have had their turn. */
export function pause(ms = 0): Promise<void> {
  return new Promise((resolve) => setTimeout(resolve, ms));
}
