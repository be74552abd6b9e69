import { NO_BYTES } from './bytes.js';
import type { Cursor, Oddity } from './cursor.js';
import { Framer } from './framer.js';
import { illegal, malformed, PacketError } from './packet-error.js';
import {
  NO_PROPERTIES,
  type AckPacket,
  type AckType,
  type ControlPacket,
  type Packet,
  type Properties,
  type ProtocolVersion,
  type PublishPacket,
  type QoS,
} from './packets.js';
import { readProperties } from './properties.js';
import { readControl } from './read-control.js';
import { ReasonCode } from './reason-codes.js';
import { isTopicName, readLastProperties, salvagePublish } from './salvage.js';
import { hasWildcard } from './topics.js';

export interface ReaderOptions {
  /**
   * Read whatever is well framed and has one plain meaning, since a broker would send the same again on every connection.
   * Reserved flags, spare bytes and odd properties are left out, and so is an answer to the packet id 0, which no packet
   * has. A topic that cannot be used sets `topicProblem`.
   */
  lenient?: boolean;
  /** Refuse a packet with more items than `bounds.ts` allows. A lenient reader leaves those out instead. */
  bounded?: boolean;
  /** Hears what a lenient reader has excused, in any packet but PUBLISH. */
  onOddity?: (oddity: Oddity, type: Packet['type']) => void;
  /** Default 5. */
  version?: ProtocolVersion;
}

/** Turns a stream of bytes into the packets that a broker sends. It is of no use after it has thrown. */
export class PacketReader {
  readonly #framer: Framer;
  readonly #lenient: boolean;
  readonly #onOddity: ReaderOptions['onOddity'];
  /** Messages in a row tend to have the same topic and properties. These are the last, and their sizes on the wire. */
  #lastTopic = '';
  #lastTopicBytes = 0;
  #lastProperties = NO_PROPERTIES;
  #lastPropertiesBytes = 0;

  constructor(maxPacketBytes: number, { lenient = false, bounded = false, version = 5, onOddity }: ReaderOptions = {}) {
    this.#lenient = lenient;
    this.#framer = new Framer(maxPacketBytes);
    this.#onOddity = onOddity;
    if (lenient) this.#framer.body.oddities = [];
    this.#framer.body.isBounded = lenient || bounded;
    this.version = version;
  }

  /** How the next packet is read. */
  get version(): ProtocolVersion {
    return this.#framer.body.version;
  }

  set version(version: ProtocolVersion) {
    this.#framer.body.version = version;
    this.#framer.body.lastPropertiesAt = -1;
    // A broker of MQTT 3.1.1 cannot be told the limit, and would send the message again on every connection.
    this.#framer.cutsLargePublishes = this.#lenient && version === 4;
  }

  /** Bytes pushed and not yet returned as a packet. */
  get pendingBytes(): number {
    return this.#framer.pendingBytes;
  }

  /** The reader keeps `chunk`, so the caller must not change it afterwards. A chunk that `isLent` it keeps until `giveBack`. */
  push(chunk: Uint8Array, isLent = false): void {
    this.#framer.push(chunk, isLent);
  }

  giveBack(): void {
    this.#framer.giveBack();
  }

  /** The next packet, if all of it has come. Throws a `PacketError`, and nothing else, for bad input. */
  next(): Packet | undefined {
    while (this.#framer.next()) {
      const { header, body, oversize } = this.#framer;
      if (oversize > 0) return { ...this.#readAnyPublish(header, body), payload: NO_BYTES, oversize };
      if (header >> 4 === 3)
        return this.#lenient ? this.#readAnyPublish(header, body) : this.#readPublish(header, body);
      const packet = this.#readOther(header, body);
      if (body.remaining > 0 && !body.excuses('spare bytes')) {
        throw malformed(`${packet.type.toUpperCase()} has bytes after its last field`);
      }
      const { oddities } = body;
      if (oddities === undefined || oddities.length === 0) return packet;
      const answersNothing = oddities.includes('packet id 0');
      for (const oddity of oddities.splice(0)) this.#onOddity?.(oddity, packet.type);
      if (!answersNothing) return packet;
    }
    return undefined;
  }

  /** For CONNECT, SUBSCRIBE and UNSUBSCRIBE. */
  protected readRequest(header: number, body: Cursor): ControlPacket;
  protected readRequest(header: number): ControlPacket {
    throw illegal(`only a client may send a packet that starts with 0x${header.toString(16)}`);
  }

  #readOther(header: number, body: Cursor): Packet {
    switch (header) {
      case 0x40:
        return readAck('puback', body);
      case 0x50:
        return readAck('pubrec', body);
      case 0x62:
        return readAck('pubrel', body);
      case 0x70:
        return readAck('pubcomp', body);
      case 0x10:
      case 0x82:
      case 0xa2:
        return this.readRequest(header, body);
      default: {
        const type = header & 0xf0;
        const proper = type === 0x60 || type === 0x80 || type === 0xa0 ? type | 2 : type;
        return header !== proper && body.excuses('reserved flags')
          ? this.#readOther(proper, body)
          : readControl(header, body);
      }
    }
  }

  /** The usual message is read strictly, which is quickest. Any other, or one with many properties, is read again. */
  #readAnyPublish(header: number, body: Cursor): PublishPacket {
    const { offset, end } = body;
    try {
      const packet = this.#readPublish(header, body);
      const { responseTopic } = packet.properties;
      if (responseTopic === undefined || isTopicName(responseTopic)) return packet;
    } catch (error) {
      if (!(error instanceof PacketError) || (header & 6) === 6) throw error;
    }
    body.point(body.buffer, offset, end);
    body.lastTopicAt = -1;
    return salvagePublish(header, body);
  }

  #readPublish(header: number, body: Cursor): PublishPacket {
    const qos = (header >> 1) & 3;
    if (qos === 3) throw malformed('PUBLISH has QoS 3');
    const topic = this.#readTopic(body);
    const packetId = qos === 0 ? 0 : body.packetId();
    const properties = this.#readProperties(body);
    if (topic === '' && properties.topicAlias === undefined) throw illegal('PUBLISH has no topic and no alias');
    return {
      type: 'publish',
      topic,
      payload: body.bytes(body.remaining),
      qos: qos as QoS,
      retain: (header & 1) !== 0,
      dup: (header & 8) !== 0,
      packetId,
      properties,
    };
  }

  #readTopic(body: Cursor): string {
    if (body.lastTopicAt >= 0 && body.skipIfSameAs(body.lastTopicAt, this.#lastTopicBytes)) return this.#lastTopic;
    body.lastTopicAt = body.offset;
    const topic = body.text();
    this.#lastTopicBytes = body.offset - body.lastTopicAt;
    if (hasWildcard(topic)) throw new PacketError(ReasonCode.TopicNameInvalid, 'a PUBLISH topic holds a wildcard');
    // The same string as before compares faster wherever it goes.
    return topic === this.#lastTopic ? this.#lastTopic : (this.#lastTopic = topic);
  }

  #readProperties(body: Cursor): Properties {
    const { offset, lastPropertiesAt } = body;
    if (lastPropertiesAt >= 0 && body.skipIfSameAs(lastPropertiesAt, this.#lastPropertiesBytes))
      return this.#lastProperties;
    const properties = readProperties(body, 'publish');
    // The program gets these two and may change them, so each message has its own.
    if (properties.userProperties ?? properties.correlationData) return properties;
    body.lastPropertiesAt = offset;
    this.#lastPropertiesBytes = body.offset - offset;
    return (this.#lastProperties = properties);
  }
}

function readAck(type: AckType, body: Cursor): AckPacket {
  const packetId = body.packetId(true);
  const reasonCode = body.hasOptionalField ? body.byte() : ReasonCode.Success;
  const properties = readLastProperties(body, type);
  return { type, packetId, reasonCode, properties };
}
