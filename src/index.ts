/**
 * A resilient MQTT 5 client. Start with {@link connect}.
 *
 * @module holdfast-mqtt
 */
export * from './core.js';
