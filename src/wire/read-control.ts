/**
 * Reads every packet but PUBLISH and its acknowledgements. mqtt-packet's parser is not used: it refuses legal packets
 * (an empty AUTH, reason codes that it does not list), accepts bad UTF-8 and loses user properties, so guarding it would
 * mean reading every field first.
 */
import { MOST_FILTERS, MOST_RESULTS, tooMany } from './bounds.js';
import type { Cursor } from './cursor.js';
import { illegal, malformed, PacketError } from './packet-error.js';
import {
  NO_PROPERTIES,
  type ConnackPacket,
  type ConnectPacket,
  type ControlPacket,
  type FilterRequest,
  type QoS,
  type ReasonPacket,
  type SubackPacket,
  type WillMessage,
} from './packets.js';
import { readProperties } from './properties.js';
import { describeReason, isFailure, ReasonCode } from './reason-codes.js';
import { RETURN_CODE_REASONS } from './return-codes.js';
import { readBrokerProperties, readLastProperties } from './salvage.js';

export function readControl(header: number, body: Cursor): ControlPacket {
  switch (header) {
    case 0x10:
      return readConnect(body);
    case 0x20:
      return readConnack(body);
    case 0x82:
      return { type: 'subscribe', ...readStart('subscribe', body), filters: readList(body, readFilterRequest) };
    case 0x90:
      return readSuback('suback', body);
    case 0xa2:
      return { type: 'unsubscribe', ...readStart('unsubscribe', body), filters: readList(body, () => body.text()) };
    case 0xb0:
      return readSuback('unsuback', body);
    case 0xc0:
      return { type: 'pingreq' };
    case 0xd0:
      return { type: 'pingresp' };
    case 0xe0:
      return readReason('disconnect', body);
    case 0xf0:
      if (body.version === 4) throw malformed('MQTT 3.1.1 has no AUTH packet');
      return readReason('auth', body);
    default:
      throw malformed(`no packet starts with 0x${header.toString(16).padStart(2, '0')}`);
  }
}

function readConnect(body: Cursor): ConnectPacket {
  const protocol = body.text();
  if (protocol !== 'MQTT' && protocol !== 'MQIsdp') throw malformed('CONNECT does not name the MQTT protocol');
  const version = body.byte();
  if (version !== 5 && !(version === 4 && protocol === 'MQTT')) {
    throw new PacketError(ReasonCode.UnsupportedProtocolVersion, `CONNECT is of ${protocol} level ${version}`);
  }
  body.version = version;
  const flags = body.byte();
  const hasWill = (flags & 0x04) !== 0;
  if (flags & 0x01 || (flags & 0x18) === 0x18 || (!hasWill && flags & 0x38)) throw malformed('CONNECT has bad flags');
  if (version === 4 && (flags & 0xc0) === 0x40) throw malformed('CONNECT has a password and no user name');
  return {
    type: 'connect',
    cleanStart: (flags & 0x02) !== 0,
    keepAlive: body.uint16(),
    properties: readProperties(body, 'connect'),
    clientId: body.text(),
    will: hasWill ? readWill(flags, body) : undefined,
    username: flags & 0x80 ? body.text() : undefined,
    password: flags & 0x40 ? body.binary() : undefined,
  };
}

function readWill(flags: number, body: Cursor): WillMessage {
  return {
    qos: ((flags >> 3) & 3) as QoS,
    retain: (flags & 0x20) !== 0,
    properties: readProperties(body, 'will'),
    topic: body.text(),
    payload: body.binary(),
  };
}

function readConnack(body: Cursor): ConnackPacket {
  const flags = body.byte();
  if (flags > 1 && !body.excuses('reserved flags')) throw malformed('CONNACK has reserved flags set');
  const code = body.byte();
  const sessionPresent = (flags & 1) === 1;
  const isReturnCode = code < RETURN_CODE_REASONS.length;
  if (body.version === 4) {
    if (!isReturnCode && !isFailure(code)) throw illegal(`CONNACK has the return code ${code}, which does not exist`);
    // A broker of MQTT 5 alone may refuse in its own form.
    if (!isReturnCode) body.skip(body.remaining);
    const reasonCode = isReturnCode ? RETURN_CODE_REASONS[code] : code;
    return { type: 'connack', sessionPresent, reasonCode, properties: NO_PROPERTIES };
  }
  // A broker of MQTT 3.1.1 answers with its own return codes, 0 to 5, and no properties.
  if (isReturnCode && (code > 0 || body.remaining === 0)) throw answeredInOldForm(code);
  const properties = body.remaining > 0 ? readBrokerProperties(body, 'connack') : NO_PROPERTIES;
  return { type: 'connack', sessionPresent, reasonCode: code, properties };
}

function answeredInOldForm(returnCode: number): PacketError {
  if (returnCode <= 1) {
    return new PacketError(ReasonCode.UnsupportedProtocolVersion, 'the broker speaks MQTT 3.1.1 only, not MQTT 5');
  }
  const reasonCode = RETURN_CODE_REASONS[returnCode];
  return new PacketError(
    reasonCode,
    `the broker refused with return code ${returnCode} of MQTT 3.1.1: ${describeReason(reasonCode)}`,
  );
}

function readStart(
  type: 'subscribe' | 'unsubscribe',
  body: Cursor,
): Pick<ConnackPacket, 'properties'> & { packetId: number } {
  return { packetId: body.packetId(), properties: readProperties(body, type) };
}

function readList<T>(body: Cursor, readItem: (body: Cursor) => T): T[] {
  if (body.remaining === 0) throw illegal('a list of filters or of their results is empty');
  const items: T[] = [];
  // To a lenient reader, the rest are spare bytes.
  const most = body.oddities ? MOST_RESULTS : Infinity;
  while (body.remaining > 0 && items.length < most) {
    if (items.push(readItem(body)) > MOST_FILTERS && body.isBounded) throw tooMany('filters or results', MOST_FILTERS);
  }
  return items;
}

function readSuback(type: SubackPacket['type'], body: Cursor): SubackPacket {
  const packetId = body.packetId(true);
  const properties = body.hasOptionalField ? readBrokerProperties(body, type) : NO_PROPERTIES;
  const isBare = type === 'unsuback' && (body.version === 4 || (body.remaining === 0 && body.excuses('no results')));
  return { type, packetId, properties, reasonCodes: isBare ? [] : readList(body, () => body.byte()) };
}

function readFilterRequest(body: Cursor): FilterRequest {
  const filter = body.text();
  const options = body.byte();
  if (options & (body.version === 4 ? 0xfc : 0xc0)) throw malformed('SUBSCRIBE has reserved options set'); // [MQTT-3.8.3-5]
  const qos = options & 3;
  const retainHandling = options >> 4;
  if (qos === 3 || retainHandling === 3) throw illegal('SUBSCRIBE asks for QoS 3 or retain handling 3');
  return {
    filter,
    qos: qos as QoS,
    noLocal: (options & 4) !== 0,
    retainAsPublished: (options & 8) !== 0,
    retainHandling: retainHandling as 0 | 1 | 2,
  };
}

function readReason(type: ReasonPacket['type'], body: Cursor): ReasonPacket {
  const reasonCode = body.hasOptionalField ? body.byte() : ReasonCode.Success;
  return { type, reasonCode, properties: readLastProperties(body, type) };
}
