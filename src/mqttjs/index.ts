/**
 * The interface of MQTT.js 5 on this client, for programs that are written for that. Start with {@link connect}.
 *
 * @module holdfast-mqtt/mqttjs
 */
import * as mqtt from './exports.js';

export * from './exports.js';
/** @hidden */
export default mqtt;
