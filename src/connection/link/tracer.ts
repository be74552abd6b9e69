import type { Log } from '../../base/log.js';
import type { Transport } from '../../transport/transport.js';
import type { Cursor } from '../../wire/cursor.js';
import { PacketReader } from '../../wire/packet-reader.js';
import { MAX_PACKET_BYTES, type ControlPacket, type Packet, type ProtocolVersion } from '../../wire/packets.js';

/** Logs each packet of a link. It reads back what is written, so that the writing costs nothing more while tracing is off. */
export class Tracer extends PacketReader {
  /** The requests that have been encoded and not yet written, by packet id. CONNECT has none, and is under 0. */
  readonly #requests = new Map<number, ControlPacket>();

  constructor(
    private readonly transport: Transport,
    version: ProtocolVersion,
    private readonly log: Log,
  ) {
    super(MAX_PACKET_BYTES, { version });
  }

  encoded(packet: ControlPacket): void {
    if (packet.type === 'connect') this.#requests.set(0, packet);
    else if ('filters' in packet) this.#requests.set(packet.packetId, packet);
  }

  write(bytes: Uint8Array): boolean {
    this.push(bytes);
    for (let packet = this.next(); packet; packet = this.next()) this.trace('sent', packet);
    return this.transport.write(bytes);
  }

  trace(verb: 'sent' | 'received', packet: Packet): void {
    this.log.trace(describePacket(packet), `${verb} ${packet.type.toUpperCase()}`);
  }

  protected override readRequest(header: number, body: Cursor): ControlPacket {
    const packetId = header === 0x10 ? 0 : body.packetId();
    const packet = this.#requests.get(packetId) as ControlPacket;
    this.#requests.delete(packetId);
    body.skip(body.remaining);
    return packet;
  }
}

/** What a trace shows of a packet. It names each field, so that no payload or secret can slip in. */
function describePacket(packet: Packet): object {
  switch (packet.type) {
    case 'connect':
      return { cleanStart: packet.cleanStart, keepAlive: packet.keepAlive };
    case 'publish': {
      const { topic, qos, retain, dup, packetId } = packet;
      return { topic, qos, retain, dup, packetId, bytes: packet.payload.length, alias: packet.properties.topicAlias };
    }
    case 'subscribe':
      return { packetId: packet.packetId, filters: packet.filters.map(({ filter }) => filter) };
    case 'unsubscribe':
      return { packetId: packet.packetId, filters: packet.filters };
    case 'suback':
    case 'unsuback':
      return { packetId: packet.packetId, reasonCodes: packet.reasonCodes };
    default:
      return {
        packetId: 'packetId' in packet ? packet.packetId : undefined,
        reasonCode: 'reasonCode' in packet ? packet.reasonCode : undefined,
      };
  }
}
