/**
 * Reads every packet but PUBLISH, its acknowledgements and a client's requests. mqtt-packet's parser is not used: it refuses legal packets
 * (an empty AUTH, reason codes that it does not list), accepts bad UTF-8 and loses user properties, so guarding it would
 * mean reading every field first.
 */
import { MOST_FILTERS, MOST_RESULTS, tooMany } from './bounds.js';
import type { Cursor } from './cursor.js';
import { illegal, malformed, PacketError } from './packet-error.js';
import {
  NO_PROPERTIES,
  type ConnackPacket,
  type ControlPacket,
  type ReasonPacket,
  type SubackPacket,
} from './packets.js';
import { describeReason, isFailure, ReasonCode } from './reason-codes.js';
import { RETURN_CODE_REASONS } from './return-codes.js';
import { readBrokerProperties, readLastProperties } from './salvage.js';

export function readControl(header: number, body: Cursor): ControlPacket {
  switch (header) {
    case 0x20:
      return readConnack(body);
    case 0x90:
      return readSuback('suback', body);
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

export function readList<T>(body: Cursor, readItem: (body: Cursor) => T): T[] {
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

function readReason(type: ReasonPacket['type'], body: Cursor): ReasonPacket {
  const reasonCode = body.hasOptionalField ? body.byte() : ReasonCode.Success;
  return { type, reasonCode, properties: readLastProperties(body, type) };
}
