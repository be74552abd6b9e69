/**
 * Writes the control packets that a client sends. mqtt-packet's writer cannot be bundled in part, and most of it is for
 * PUBLISH, for a broker's packets and for a parser's tables. test/browser/write-control.test.ts holds the two writers together.
 */
import { checkFieldLength, NO_BYTES, varintBytes, writeVarint } from './bytes.js';
import type {
  AckPacket,
  ConnectPacket,
  ControlPacket,
  FilterRequest,
  Properties,
  ProtocolVersion,
  UserProperty,
} from './packets.js';
import { DEFINITIONS, type Kind } from './properties.js';
import { ReasonCode } from './reason-codes.js';

export function encodeControl(packet: ControlPacket | AckPacket, version: ProtocolVersion = 5): Buffer {
  switch (packet.type) {
    case 'connect':
      return frame(0x10, connectFields(packet, version));
    case 'subscribe':
      return frame(0x82, [
        uint16(packet.packetId),
        propertyBlock(packet.properties, version),
        ...packet.filters.flatMap((request) => [text(request.filter), byte(subscriptionOptions(request, version))]),
      ]);
    case 'unsubscribe':
      return frame(0xa2, [
        uint16(packet.packetId),
        propertyBlock(packet.properties, version),
        ...packet.filters.map(text),
      ]);
    case 'pingreq':
      return frame(0xc0, []);
    case 'disconnect':
      if (version === 5) return frame(0xe0, [byte(packet.reasonCode), propertyBlock(packet.properties, version)]);
      // MQTT 3.1.1's DISCONNECT has no reason, and discards the will. To leave for any other reason, one just closes.
      return packet.reasonCode === ReasonCode.Success ? frame(0xe0, []) : NO_BYTES;
    case 'auth':
      return frame(0xf0, [byte(packet.reasonCode), propertyBlock(packet.properties, version)]);
    default:
      throw new Error(`holdfast-mqtt has a bug: the browser build cannot write this ${packet.type.toUpperCase()}`);
  }
}

function connectFields(packet: ConnectPacket, version: ProtocolVersion): Uint8Array[] {
  const { clientId, will, password } = packet;
  // MQTT 3.1.1 has no password without a user name, but the name may be empty.
  const username = packet.username ?? (version === 4 && password ? '' : undefined);
  // Without an id there is no session to resume.
  let flags = packet.cleanStart || clientId === '' ? 0x02 : 0;
  const payload = [text(clientId)];
  if (will) {
    flags |= 0x04 | (will.qos << 3) | (will.retain ? 0x20 : 0);
    payload.push(propertyBlock(will.properties, version), text(will.topic), binary(will.payload));
  }
  if (username !== undefined) {
    flags |= 0x80;
    payload.push(text(username));
  }
  if (password) {
    flags |= 0x40;
    payload.push(binary(password));
  }
  const properties = propertyBlock(packet.properties, version);
  return [text('MQTT'), byte(version), byte(flags), uint16(packet.keepAlive), properties, ...payload];
}

function subscriptionOptions(request: FilterRequest, version: ProtocolVersion): number {
  const { qos, noLocal, retainAsPublished, retainHandling } = request;
  return version === 4 ? qos : qos | (noLocal ? 4 : 0) | (retainAsPublished ? 8 : 0) | (retainHandling << 4);
}

function propertyBlock(properties: Properties, version: ProtocolVersion): Uint8Array {
  if (version === 4) return NO_BYTES;
  const fields = DEFINITIONS.flatMap((definition, id) => {
    const value = definition && properties[definition.name];
    if (!definition || value === undefined) return [];
    // A property that may repeat is a list, and each item is written as a property of its own.
    const items: unknown[] = Array.isArray(value) ? value : [value];
    return items.flatMap((item) => [byte(id), propertyValue(definition.kind, item)]);
  });
  return withLength(fields);
}

function propertyValue(kind: Kind, value: unknown): Uint8Array {
  switch (kind) {
    case 'flag':
    case 'bit':
      return byte(Number(value));
    case 'uint16':
      return uint16(value as number);
    case 'uint32':
      return uint32(value as number);
    case 'varint':
      return varint(value as number);
    case 'text':
      return text(value as string);
    case 'binary':
      return binary(value as Uint8Array);
    case 'pair':
      return Buffer.concat((value as UserProperty).map(text));
  }
}

function frame(header: number, fields: Uint8Array[]): Buffer {
  return Buffer.concat([byte(header), withLength(fields)]);
}

function withLength(fields: Uint8Array[]): Uint8Array {
  const body = Buffer.concat(fields);
  return Buffer.concat([varint(body.length), body]);
}

function text(value: string): Uint8Array {
  return binary(Buffer.from(value));
}

function binary(value: Uint8Array): Uint8Array {
  checkFieldLength(value.length);
  return Buffer.concat([uint16(value.length), value]);
}

function byte(value: number): Uint8Array {
  return Uint8Array.of(value);
}

function uint16(value: number): Uint8Array {
  return Uint8Array.of(value >>> 8, value);
}

function uint32(value: number): Uint8Array {
  return Uint8Array.of(value >>> 24, value >>> 16, value >>> 8, value);
}

function varint(value: number): Uint8Array {
  const bytes = new Uint8Array(varintBytes(value));
  writeVarint(bytes, 0, value);
  return bytes;
}
