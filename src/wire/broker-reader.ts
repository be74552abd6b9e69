/** What only a broker has to read: CONNECT, SUBSCRIBE and UNSUBSCRIBE. A bundle of the client leaves it out. */
import type { Cursor } from './cursor.js';
import { illegal, malformed, PacketError } from './packet-error.js';
import { PacketReader } from './packet-reader.js';
import type { ConnectPacket, ControlPacket, FilterRequest, Properties, QoS, WillMessage } from './packets.js';
import { readProperties } from './properties.js';
import { readList } from './read-control.js';
import { ReasonCode } from './reason-codes.js';

/** Reads every kind of packet. A CONNECT sets its version, even one that turns out to be faulty. */
export class BrokerReader extends PacketReader {
  protected override readRequest(header: number, body: Cursor): ControlPacket {
    if (header === 0x10) return readConnect(body);
    return header === 0x82
      ? { type: 'subscribe', ...readStart('subscribe', body), filters: readList(body, readFilterRequest) }
      : { type: 'unsubscribe', ...readStart('unsubscribe', body), filters: readList(body, () => body.text()) };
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

function readStart(type: 'subscribe' | 'unsubscribe', body: Cursor): { packetId: number; properties: Properties } {
  return { packetId: body.packetId(), properties: readProperties(body, type) };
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
