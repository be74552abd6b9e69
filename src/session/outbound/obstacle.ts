import { MqttError } from '../../base/error.js';
import { EXPIRY_BYTES, publishSize } from '../../wire/packet-buffer.js';
import { MAX_VARINT } from '../../wire/packets.js';
import type { BrokerLimits } from '../context.js';
import type { Entry } from './entry.js';

/** The error for a message that no broker can take, which need not wait for one. */
export function oversize({ payload: { length } }: Entry): MqttError | undefined {
  if (length <= MAX_VARINT) return undefined;
  const message = `the payload is ${length} bytes long, and MQTT allows at most 256 MiB`;
  return new MqttError('too-large', message, { delivery: 'not-sent' });
}

/** Why this broker cannot be sent this message, if it cannot. Sending it anyway would cost the link. */
export function obstacle(entry: Entry, limits: BrokerLimits): [MqttError['code'], string] | undefined {
  if (entry.qos > limits.maximumQos) {
    return ['unsupported', `the broker does not take QoS ${entry.qos}: publish with qos ${limits.maximumQos}`];
  }
  if (entry.retain && !limits.retainAvailable) {
    return ['unsupported', 'the broker does not keep retained messages: publish without retain'];
  }
  const size = publishSize(entry, entry.extras && entry.extras.expiresAt < Infinity ? EXPIRY_BYTES : 0);
  if (size <= limits.maxPacketBytes) return undefined;
  return [
    'too-large',
    `the message takes ${size} bytes as a packet, and the broker's limit is ${limits.maxPacketBytes}`,
  ];
}
