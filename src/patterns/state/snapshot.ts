import { MqttError, tap, type Message, type MqttClient } from '../../core.js';
import { checkOptions, invalid, wrong } from '../checks.js';
import { stateCall, tooManyTopics, type RetainedOptions, type StateCall, type StateOptions } from './options.js';
import { Values } from './values.js';

/** The message that the broker now retains on `topic`, if it has one. Otherwise it is like {@link snapshot}. */
export async function retained(
  client: MqttClient,
  topic: string,
  options?: RetainedOptions,
): Promise<Message | undefined> {
  if (typeof topic !== 'string') throw wrong('the topic', 'a string', topic);
  if (topic === '') throw invalid('the topic is empty: name one, such as "pumps/7/level"');
  if (/[+#]/.test(topic)) throw invalid('the topic holds a wildcard: name one exact topic, or use snapshot()');
  checkOptions(options, 'retained', ['quietMs', 'signal']);
  const messages = await read(client, stateCall('retained', client, topic, options));
  // Not by name: RabbitMQ delivers `a.b` as `a/b`.
  return messages.values().next().value;
}

/**
 * The messages that the broker now retains under `filter`, by topic. It waits while the client is offline, and starts again
 * after a cut. A subscription to the same filter keeps its QoS and its backlog.
 */
export async function snapshot(
  client: MqttClient,
  filter: string,
  options?: StateOptions,
): Promise<Map<string, Message>> {
  return read(client, stateCall('snapshot', client, filter, options));
}

async function read(client: MqttClient, call: StateCall): Promise<Map<string, Message>> {
  const { filter, quietMs, signal, maxTopics } = call;
  for (;;) {
    const values = new Values(maxTopics);
    try {
      await tap(client, filter, (message) => values.put(message), { retained: 'only', quietMs, signal });
    } catch (error) {
      if (!(error instanceof MqttError && error.code === 'connection-lost')) throw error;
      continue;
    }
    if (values.hasOverflowed) throw tooManyTopics(call);
    return values.toMap();
  }
}
