import { ADVICE } from '../../base/advice.js';
import { MqttError } from '../../base/error.js';
import { EXPIRY_BYTES, publishSize } from '../../wire/packet-buffer.js';
import { MAX_VARINT } from '../../wire/packets.js';
import { decodeMessageProperties, optionsOfMqtt5 } from '../../wire/properties.js';
import type { Abilities, BrokerLimits, Context } from '../context.js';
import type { OutboundMessage } from './message.js';

/** The most that a PUBLISH adds to a topic, payload and properties: the header, two lengths and a packet id. */
const MOST_FRAMING_BYTES = 5 + 2 + 4 + 2;

export type Obstacle = [code: MqttError['code'], words: string];

/** The error for a message that no connection of this client can take, which need not wait for one. */
export function impossibility(message: OutboundMessage, context: Context): MqttError | undefined {
  const { length } = message.payload;
  if (length <= MAX_VARINT && message.properties === undefined) return undefined;
  const found: Obstacle | undefined =
    length > MAX_VARINT
      ? ['too-large', `the payload is ${length} bytes long, and MQTT allows at most 256 MiB`]
      : needsProperties(message, context.settings.abilities, context);
  return found && new MqttError(...found, { delivery: 'not-sent' });
}

/** A trace context is left out without a word, if the client has added it or may have in an earlier process. */
export function needsProperties(
  message: OutboundMessage,
  abilities: Abilities,
  { observer }: Context,
): Obstacle | undefined {
  if (message.properties === undefined || abilities.properties || message.extras?.isForwarded) return undefined;
  const properties = decodeMessageProperties(message.properties);
  const traceFields = observer?.traceFields() ?? (message.hasCaller ? [] : ['traceparent', 'tracestate']);
  const userProperties = properties.userProperties?.filter(([name]) => !traceFields.includes(name));
  const names = optionsOfMqtt5({ ...properties, userProperties });
  if (names.length === 0) return undefined;
  return ['unsupported', `MQTT 3.1.1 has no ${names.join(' or ')}: ${ADVICE.withoutMqtt5}`];
}

/** Why this broker cannot be sent this message, if it cannot. Sending it anyway would cost the link. */
export function obstacle(message: OutboundMessage, limits: BrokerLimits): Obstacle | undefined {
  if (message.qos > limits.maximumQos) {
    return [
      'unsupported',
      `the broker does not take QoS ${message.qos}: ${limits.maximumQos === 1 ? ADVICE.qos1 : ADVICE.qos0}`,
    ];
  }
  if (message.retain && !limits.retainAvailable) {
    return ['unsupported', `the broker does not keep retained messages: ${ADVICE.noRetain}`];
  }
  if (message.extras === undefined && message.size + MOST_FRAMING_BYTES <= limits.maxPacketBytes) return undefined;
  const size = publishSize(message, message.extras && message.extras.expiresAt < Infinity ? EXPIRY_BYTES : 0);
  if (size <= limits.maxPacketBytes) return undefined;
  return [
    'too-large',
    `the message takes ${size} bytes as a packet, and the broker's limit is ${limits.maxPacketBytes}`,
  ];
}
