/**
 * Node's ES modules load this file as CommonJS, from a file of its own. Node scans a CommonJS file for its exports when
 * an ES module imports it, and scanning mqtt-packet's writer would double the time to the first publish.
 */
export { default as numbers } from 'mqtt-packet/numbers.js';
export { default as writeToStream } from 'mqtt-packet/writeToStream.js';
