export type { IConnackPacket, IDisconnectPacket, IPublishPacket, Packet } from 'mqtt-packet';
export type * from './call-types.js';
export { Client, MqttClient, type IClientOptions, type StreamBuilder } from './client.js';
export { connect, connectAsync } from './connect.js';
export { ErrorWithReasonCode, ErrorWithSubackPacket } from './errors.js';
export type * from './event-types.js';
export type { HoldfastOptions, ISecureClientOptions, MqttProtocol } from './option-types.js';
