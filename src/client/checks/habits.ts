/** Warnings for calls that are taken, but will not do what was meant. Most come from the habits of MQTT.js. */
import type { Log } from '../../base/log.js';

export function warnOfSecondArgument(value: unknown, log: Log): void {
  if (typeof value !== 'object' || value === null || Array.isArray(value)) return;
  log.warn({}, 'the options after the URL are ignored: write new MqttClient({ brokers: url, ...options })');
}

/** Warns once for each method that is given a callback after its options. */
export function warnOfCallback(value: unknown, call: string, log: Log): void {
  if (typeof value !== 'function') return;
  const words = `the callback of ${call}() is never called: write await client.${call}(...), and catch its error`;
  log.warnOnce(call, {}, words);
}
