import type { IConnackPacket, IDisconnectPacket, IPublishPacket, Packet } from 'mqtt-packet';
import type { ErrorWithReasonCode } from './errors.js';

export type VoidCallback = () => void;
export type OnConnectCallback = (packet: IConnackPacket) => void;
export type OnDisconnectCallback = (packet: IDisconnectPacket) => void;
export type OnMessageCallback = (topic: string, payload: Buffer, packet: IPublishPacket) => void;
export type OnPacketCallback = (packet: Packet) => void;
export type OnCloseCallback = () => void;
export type OnErrorCallback = (error: Error | ErrorWithReasonCode) => void;

/** What a client announces. */
export interface MqttClientEventCallbacks {
  connect: OnConnectCallback;
  message: OnMessageCallback;
  /** An attempt starts, other than the first. */
  reconnect: VoidCallback;
  /** An outage begins, in which the client will go on trying. */
  offline: VoidCallback;
  /** A connection or an attempt is over. */
  close: OnCloseCallback;
  /** The broker has sent DISCONNECT. */
  disconnect: OnDisconnectCallback;
  /** A connection has failed, or something is lost that has no callback to tell. Nothing has to listen. */
  error: OnErrorCallback;
  /** `end()` has finished. */
  end: VoidCallback;
  /** `end()` has had the last answer that it was waiting for. */
  outgoingEmpty: VoidCallback;
  /** Never fires. */
  packetsend: OnPacketCallback;
  /** Never fires. */
  packetreceive: OnPacketCallback;
}
