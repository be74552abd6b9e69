/** Writes every packet but PUBLISH and its plain acknowledgements. This is the only module that calls mqtt-packet. */
import { asBuffer, checkFieldLength, NO_BYTES, utf8Length, varintBytes, writeVarint } from './bytes.js';
import { numbers, writeToStream } from './mqtt-packet-parts.js';
import type { AckPacket, ConnectPacket, ControlPacket, Properties, ProtocolVersion } from './packets.js';
import { isFailure, ReasonCode } from './reason-codes.js';
import { returnCodeOf } from './return-codes.js';

const CONNECT_FLAGS_OFFSET = 7;
const PASSWORD_FLAG = 0x40;

export function encodeControl(packet: ControlPacket | AckPacket, version: ProtocolVersion = 5): Buffer {
  checkFields(packet);
  // Its DISCONNECT has no reason, and discards the will. To leave for any other reason, one just closes.
  if (version === 4 && packet.type === 'disconnect' && packet.reasonCode !== ReasonCode.Success) return NO_BYTES;
  if (packet.type === 'connect' && packet.password && packet.username === undefined) {
    // MQTT 3.1.1 has no password without a user name, but the name may be empty.
    return version === 4
      ? encodeControl({ ...packet, username: '' }, 4)
      : encodeWithoutUsername(packet, packet.password);
  }
  const chunks: Uint8Array[] = [];
  const sink = {
    write(chunk: string | Uint8Array): boolean {
      chunks.push(typeof chunk === 'string' ? Buffer.from(chunk) : chunk);
      return true;
    },
    destroy(error: Error): never {
      throw error;
    },
  };
  const fields = { cmd: packet.type, ...fieldsOf(packet, version) };
  withoutFillingCache(() => writeToStream(fields, sink, { protocolVersion: version }));
  return Buffer.concat(chunks);
}

/**
 * mqtt-packet's cache of numbers takes 68 ms and 9 MB to fill, and only pays for PUBLISH. Its switch is global, and an
 * MQTT.js in the same process relies on it, so it is off only during `write`. A cache that is full already is used:
 * switching that on again would list all its keys.
 */
function withoutFillingCache(write: () => void): void {
  const wouldFill = writeToStream.cacheNumbers && !(0 in numbers.cache);
  if (wouldFill) writeToStream.cacheNumbers = false;
  try {
    write();
  } finally {
    if (wouldFill) writeToStream.cacheNumbers = true;
  }
}

/** mqtt-packet checks no lengths. */
function checkFields(value: unknown): void {
  if (typeof value === 'string') checkFieldLength(utf8Length(value));
  else if (ArrayBuffer.isView(value)) checkFieldLength(value.byteLength);
  else if (typeof value === 'object' && value !== null) Object.values(value).forEach(checkFields);
}

function fieldsOf(packet: ControlPacket | AckPacket, version: ProtocolVersion): object {
  if (!('properties' in packet)) return {};
  const properties = convert(packet.properties);
  switch (packet.type) {
    case 'connect': {
      const { clientId, cleanStart, keepAlive, username, password, will } = packet;
      return {
        protocolVersion: version,
        clientId,
        // Without an id there is no session to resume, and mqtt-packet insists that the flag says so.
        clean: cleanStart || clientId === '',
        keepalive: keepAlive,
        username,
        password: password && asBuffer(password),
        will: will && { ...will, payload: asBuffer(will.payload), properties: convert(will.properties) },
        properties,
      };
    }
    case 'connack':
      return { ...packet, returnCode: returnCodeOf(packet.reasonCode), properties };
    case 'subscribe': {
      const subscriptions = packet.filters.map(({ filter, qos, noLocal, retainAsPublished, retainHandling }) => ({
        topic: filter,
        qos,
        nl: noLocal,
        rap: retainAsPublished,
        rh: retainHandling,
      }));
      return { messageId: packet.packetId, subscriptions, properties };
    }
    case 'unsubscribe':
      return { messageId: packet.packetId, unsubscriptions: packet.filters, properties };
    case 'suback':
    case 'unsuback':
      return {
        messageId: packet.packetId,
        granted: version === 4 ? packet.reasonCodes.map(withOneFailure) : packet.reasonCodes,
        properties,
      };
    default:
      return { ...packet, messageId: 'packetId' in packet ? packet.packetId : undefined, properties };
  }
}

function withOneFailure(reasonCode: number): number {
  return isFailure(reasonCode) ? ReasonCode.UnspecifiedError : reasonCode;
}

function convert(properties: Properties): object {
  const { userProperties, subscriptionIdentifiers, correlationData, authenticationData, ...same } = properties;
  return {
    ...same,
    subscriptionIdentifier: subscriptionIdentifiers?.[0],
    correlationData: correlationData && asBuffer(correlationData),
    authenticationData: authenticationData && asBuffer(authenticationData),
    // One object for each pair keeps their order and their repeats. An empty list would yield no packet at all.
    userProperties: userProperties?.length ? userProperties.map(([name, value]) => ({ [name]: value })) : undefined,
  };
}

/** MQTT 5 allows a password with no user name, and mqtt-packet does not: append it, and set its flag. */
function encodeWithoutUsername(packet: ConnectPacket, password: Uint8Array): Buffer {
  const bare = encodeControl({ ...packet, password: undefined });
  let bodyStart = 2;
  while (bare[bodyStart - 1] >= 0x80) bodyStart++;
  const body = Buffer.concat([
    bare.subarray(bodyStart),
    Buffer.from([password.length >> 8, password.length & 0xff]),
    password,
  ]);
  body[CONNECT_FLAGS_OFFSET] |= PASSWORD_FLAG;
  const header = Buffer.alloc(1 + varintBytes(body.length), bare[0]);
  writeVarint(header, 1, body.length);
  return Buffer.concat([header, body]);
}
