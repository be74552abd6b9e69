/**
 * A resilient MQTT 5 client. Start with {@link connect}.
 *
 * @module holdfast-mqtt
 */
export { MqttError, type Delivery, type MqttErrorCode, type MqttErrorDetails } from './base/error.js';
export type { Hook } from './base/hook.js';
export { consoleLogger, type LogFn, type Logger, type LogLevel } from './base/logger.js';
export type { BrokerCertificate, Dial, DialedStream, DialTarget, Pem, TlsOptions } from './base/network-options.js';
export { connect, MqttClient, type Stats } from './client/client.js';
export type { ClientEvents, ClientState } from './client/events.js';
export type { Message } from './client/message.js';
export type * from './client/options.js';
export type * from './client/readers/options.js';
export type { Subscription } from './client/subscription.js';
export { tap, type Tap, type TapOptions } from './client/tap/tap.js';
export type { NextAttempt } from './connection/manager.js';
export type { Authenticator, ConnectAttempt, MaybePromise } from './connection/settings.js';
export type { AckMode, BrokerLimits, ConnectionInfo, Loss, WhenFull } from './session/context.js';
export type { PublishResult } from './session/outbound/message.js';
export type { Store } from './session/store.js';
export type { ProtocolVersion, QoS } from './wire/packets.js';
export { ReasonCode } from './wire/reason-codes.js';
export { topicMatches } from './wire/topics.js';
