/**
 * A resilient MQTT 5 client. Start with {@link connect}.
 *
 * @module holdfast-mqtt
 */
export * from './core.js';
export * from './patterns/bridge/index.js';
export * from './patterns/requests/index.js';
export * from './patterns/state/index.js';
export * from './patterns/topics/index.js';
