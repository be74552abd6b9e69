import type { IPublishPacket, Packet } from 'mqtt-packet';
import type * as holdfast from '../core.js';
import type { IClientPublishOptions } from './call-types.js';
import type { Calls } from './calls.js';
import { callError, invalid } from './errors.js';
import { isMqtt5 } from './options.js';
import { MessageIds } from './packets.js';
import type { Program } from './program.js';
import { messageOptionsOf, payloadOf } from './settings.js';

export type Callback = (error?: Error | null, packet?: Packet) => unknown;

const MOST_ALIASES = 65_535;

/** `publish()`. */
export class Publishing {
  readonly ids = new MessageIds();
  /** The program's aliases only name topics here. A message that waits out an outage could not keep one on the wire. */
  readonly #aliases = new Map<number, string>();

  constructor(
    private readonly program: Program,
    private readonly calls: Calls,
  ) {}

  publish(
    givenTopic: string,
    payload: string | Buffer,
    given: IClientPublishOptions,
    callback: Callback | undefined,
  ): void {
    const { program } = this;
    const { client } = program;
    const properties = isMqtt5(client.options) ? given.properties : undefined;
    const topic = properties?.topicAlias ? this.#topicOf(givenTopic, properties.topicAlias) : givenTopic;
    if (client.disconnecting || topic instanceof Error) {
      program.fail(callback, topic instanceof Error ? topic : new Error('client disconnecting'), 'publish failed');
      return;
    }
    const options = messageOptionsOf(given, properties);
    if (options.qos === 0 && !client.connected && client.options.queueQoSZero === false) {
      if (callback) program.call(callback, new Error('No connection to broker'));
      return;
    }

    const messageId = options.qos === 0 ? 0 : this.ids.next();
    const cbStorePut = options.qos === 0 ? undefined : given.cbStorePut;
    // The client underneath does not say when a publish() is on disk, and too early would be a false promise.
    const waitsForDelivery = cbStorePut !== undefined && client.options.holdfast?.store !== undefined;
    this.calls.start({
      kind: options.qos === 0 ? 'qos-0' : 'publish',
      send: (core) => core.publish(topic, payloadOf(payload), options),
      done: () => {
        if (waitsForDelivery) program.call(cbStorePut);
        if (!callback) return;
        if (options.qos === 0) program.call(callback);
        else program.call(callback, null, lastPacket(topic, payload, options, messageId, properties));
      },
      failed: (cause) => {
        const error = callError('Publish', cause);
        if (!callback) program.lost(error);
        else if (error === cause) program.call(callback, error);
        else
          program.call(callback, error, {
            cmd: options.qos === 1 ? 'puback' : 'pubrec',
            messageId,
            reasonCode: cause.reasonCode,
          });
      },
    });
    if (cbStorePut && !waitsForDelivery) program.call(cbStorePut);
  }

  #topicOf(topic: string, alias: number): string | Error {
    if (!Number.isInteger(alias) || alias < 1 || alias > MOST_ALIASES)
      return invalid('Sending Topic Alias out of range');
    if (topic !== '') this.#aliases.set(alias, topic);
    return (
      this.#aliases.get(alias) ?? invalid(`the topic is empty, and no earlier message has had the topicAlias ${alias}`)
    );
  }
}

/** What MQTT.js gives a callback: the last packet that it sent for the message. */
function lastPacket(
  topic: string,
  payload: string | Buffer,
  { qos, retain = false }: holdfast.MessageOptions,
  messageId: number,
  properties: IPublishPacket['properties'] | undefined,
): Packet {
  if (qos === 2) return { cmd: 'pubrel', messageId };
  const packet: IPublishPacket = { cmd: 'publish', topic, payload, qos: 1, retain, messageId, dup: false };
  if (properties) packet.properties = properties;
  return packet;
}
