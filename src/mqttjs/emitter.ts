import type { MqttClientEventCallbacks } from './event-types.js';
import { EventEmitter } from './host.js';

type Events = MqttClientEventCallbacks;

/** Node's emitter, typed for a client's events. */
export interface Emitter {
  on<T extends keyof Events>(event: T, listener: Events[T]): this;
  once<T extends keyof Events>(event: T, listener: Events[T]): this;
  off<T extends keyof Events>(event: T, listener: Events[T]): this;
  addListener<T extends keyof Events>(event: T, listener: Events[T]): this;
  prependListener<T extends keyof Events>(event: T, listener: Events[T]): this;
  prependOnceListener<T extends keyof Events>(event: T, listener: Events[T]): this;
  removeListener<T extends keyof Events>(event: T, listener: Events[T]): this;
  removeAllListeners(event?: keyof Events): this;
  emit<T extends keyof Events>(event: T, ...values: Parameters<Events[T]>): boolean;
  listeners<T extends keyof Events>(event: T): Events[T][];
  rawListeners<T extends keyof Events>(event: T): Events[T][];
  listenerCount<T extends keyof Events>(event: T, listener?: Events[T]): number;
  eventNames(): (keyof Events)[];
  setMaxListeners(count: number): this;
  getMaxListeners(): number;
}

export const Emitter: new () => Emitter = EventEmitter;
