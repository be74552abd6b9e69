/** `write-control.ts` for browsers, where mqtt-packet's weight counts. It writes only what a client sends. */
import { checkFieldLength, varintBytes, writeVarint } from './bytes.js';
import type { ConnectPacket, ControlPacket, FilterRequest, Properties } from './packets.js';
import { encodeMessageProperties, MESSAGE_EXPIRY, REASON_STRING } from './properties.js';

const PROTOCOL_VERSION = 5;

/** What `encodeMessageProperties` leaves out: the id, the name, and the size of a number or 0 for a string or bytes. */
const PROPERTIES = [
  [MESSAGE_EXPIRY, 'messageExpiryInterval', 4],
  [0x11, 'sessionExpiryInterval', 4],
  [0x15, 'authenticationMethod', 0],
  [0x16, 'authenticationData', 0],
  [0x17, 'requestProblemInformation', 1],
  [0x18, 'willDelayInterval', 4],
  [0x19, 'requestResponseInformation', 1],
  [0x1c, 'serverReference', 0],
  [REASON_STRING, 'reasonString', 0],
  [0x21, 'receiveMaximum', 2],
  [0x22, 'topicAliasMaximum', 2],
  [0x27, 'maximumPacketSize', 4],
] as const;

export function encodeControl(packet: ControlPacket): Buffer {
  const [header, ...body] = partsOf(packet);
  return Buffer.concat([header, sized(body)]);
}

/** The first byte, and then all that follows the length. */
function partsOf(packet: ControlPacket): Uint8Array[] {
  switch (packet.type) {
    case 'connect':
      return [integer(0x10), ...connectBody(packet)];
    case 'subscribe':
      return [integer(0x82), integer(packet.packetId, 2), block(packet.properties), ...packet.filters.flatMap(request)];
    case 'unsubscribe':
      return [integer(0xa2), integer(packet.packetId, 2), block(packet.properties), ...packet.filters.map(field)];
    case 'pingreq':
      return [integer(0xc0)];
    case 'disconnect':
    case 'auth':
      return [integer(packet.type === 'auth' ? 0xf0 : 0xe0), integer(packet.reasonCode), block(packet.properties)];
    default:
      throw new TypeError(`a client never sends ${packet.type}`);
  }
}

function connectBody(packet: ConnectPacket): Uint8Array[] {
  const { clientId, username, password, will } = packet;
  const flags =
    (username === undefined ? 0 : 0x80) |
    (password ? 0x40 : 0) |
    (will ? (will.retain ? 0x20 : 0) | (will.qos << 3) | 0x04 : 0) |
    (packet.cleanStart || clientId === '' ? 0x02 : 0);
  return [
    field('MQTT'),
    integer(PROTOCOL_VERSION),
    integer(flags),
    integer(packet.keepAlive, 2),
    block(packet.properties),
    field(clientId),
    ...(will ? [block(will.properties), field(will.topic), field(will.payload)] : []),
    ...[username, password].flatMap((value) => (value === undefined ? [] : [field(value)])),
  ];
}

function request({ filter, qos, noLocal, retainAsPublished, retainHandling }: FilterRequest): Uint8Array[] {
  return [field(filter), integer(qos | (noLocal ? 0x04 : 0) | (retainAsPublished ? 0x08 : 0) | (retainHandling << 4))];
}

function block(properties: Properties): Uint8Array {
  const parts = PROPERTIES.flatMap(([id, name, size]) => {
    const value = properties[name];
    if (value === undefined) return [];
    return [integer(id), typeof value === 'string' || typeof value === 'object' ? field(value) : integer(+value, size)];
  });
  return sized([...parts, encodeMessageProperties(properties) ?? new Uint8Array()]);
}

function integer(value: number, size = 1): Uint8Array {
  return Uint8Array.from({ length: size }, (_, index) => value >>> (8 * (size - 1 - index)));
}

function field(value: string | Uint8Array): Uint8Array {
  const bytes = typeof value === 'string' ? Buffer.from(value) : value;
  checkFieldLength(bytes.length);
  return Buffer.concat([integer(bytes.length, 2), bytes]);
}

function sized(parts: Uint8Array[]): Uint8Array {
  const body = Buffer.concat(parts);
  const length = new Uint8Array(varintBytes(body.length));
  writeVarint(length, 0, body.length);
  return Buffer.concat([length, body]);
}
