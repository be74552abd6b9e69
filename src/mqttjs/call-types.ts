import type { IPublishPacket, ISubackPacket, ISubscribePacket, IUnsubscribePacket, Packet, QoS } from 'mqtt-packet';
import type { ErrorWithReasonCode } from './errors.js';

/** The options of `publish()`. */
export interface IClientPublishOptions {
  /** Default 0. */
  qos?: QoS | undefined;
  retain?: boolean | undefined;
  /** Ignored: the client marks its own resends. */
  dup?: boolean | undefined;
  /** Left out on MQTT 3.1.1. */
  properties?: IPublishPacket['properties'] | undefined;
  /** For QoS 1 and 2: called once the message is queued or, with a store, delivered. */
  cbStorePut?: StorePutCallback | undefined;
}

/** What one `subscribe()` gives all of its filters. */
export interface IClientSubscribeProperties {
  properties?: ISubscribePacket['properties'] | undefined;
}

/** The options of `subscribe()`. All but `qos` are left out on MQTT 3.1.1. */
export interface IClientSubscribeOptions extends IClientSubscribeProperties {
  qos: QoS;
  /** No Local. */
  nl?: boolean | undefined;
  /** Retain As Published. */
  rap?: boolean | undefined;
  /** Retain Handling. */
  rh?: number | undefined;
}

/** A filter with its options. */
export interface ISubscriptionRequest extends IClientSubscribeOptions {
  topic: string;
}

/** A filter with the QoS that the broker has granted. */
export interface ISubscriptionGrant extends Omit<ISubscriptionRequest, 'qos' | 'properties'> {
  qos: QoS | 128;
}

/** Options by filter. With `resubscribe`, filters that the client already has are sent again. */
export type ISubscriptionMap = Record<string, IClientSubscribeOptions> & { resubscribe?: boolean | undefined };

/** The options of `unsubscribe()`. They are not sent. */
export interface IClientUnsubscribeProperties {
  properties?: IUnsubscribePacket['properties'] | undefined;
}

export type StorePutCallback = () => void;
export type DoneCallback = (error?: Error) => void;
export type CloseCallback = (error?: Error) => void;
export type PacketCallback = (error?: Error | ErrorWithReasonCode, packet?: Packet) => unknown;
export type ClientSubscribeCallback = (
  error: Error | null,
  granted?: ISubscriptionGrant[],
  packet?: ISubackPacket,
) => void;
