import type { Abortable, Hook, MqttClient } from '../../core.js';
import { checkClient, checkFunction, checkOptions, checkSignal, invalid, wrong } from '../checks.js';
import { widestFilters } from './filters.js';

/** The options of {@link bridge}. An abort stops it, and makes it resolve. */
export interface BridgeOptions extends Abortable {
  /** What to subscribe to at `from`. */
  filters: string | readonly string[];
  /**
   * Gives the topic that a message has at `to`, or undefined to leave it out. It must depend on nothing but the name: beside
   * a bridge in the other direction, it is also called with made-up names, to look for a loop.
   */
  topic?: Hook<[name: string], string | undefined> | undefined;
}

export interface BridgeCall extends Abortable {
  readonly from: MqttClient;
  readonly to: MqttClient;
  readonly filters: string[];
  readonly rename: (name: string) => string | undefined;
}

/** The form of a filter is left to `subscribe()`. */
export function bridgeCall(from: MqttClient, to: MqttClient, options: BridgeOptions | undefined): BridgeCall {
  checkClient(from, 'from');
  checkClient(to, 'to');
  checkOptions(options, 'bridge', ['filters', 'topic', 'signal']);
  const { filters, topic = (name: string) => name, signal } = options ?? {};
  const list: unknown[] = [filters].flat();
  for (const filter of list) {
    if (typeof filter !== 'string') throw wrong('filters', "a string such as 'sensors/#', or a list of them", filter);
  }
  if (list.length === 0) throw invalid('filters is empty: give at least one');
  checkFunction(topic, 'topic');
  checkSignal(signal);
  return { from, to, filters: widestFilters(list as string[]), rename: topic, signal };
}
