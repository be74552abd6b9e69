import { NO_BYTES, utf8Length, varintBytes, writeText, writeUint16, writeVarint } from './bytes.js';
import type { AckType, Packet, ProtocolVersion, QoS } from './packets.js';
import { encodeMessageProperties, MESSAGE_EXPIRY, TOPIC_ALIAS } from './properties.js';
import { encodeControl } from './write-control.js';

/** A message, in the form that is quickest to send more than once. */
export interface OutgoingMessage {
  readonly topic: string;
  /** The length of `topic` as UTF-8. */
  readonly topicBytes: number;
  readonly payload: Uint8Array;
  readonly qos: QoS;
  readonly retain: boolean;
  /** From `encodeMessageProperties`. */
  readonly properties: Uint8Array | undefined;
}

export const NO_EXPIRY = -1;
export const EXPIRY_BYTES = 5;
export const ALIAS_BYTES = 3;

const ACK_HEADERS: Record<AckType, number> = { puback: 0x40, pubrec: 0x50, pubrel: 0x62, pubcomp: 0x70 };
const SMALLEST_CHUNK = 128;
const LARGEST_FIRST_CHUNK = 128 * 1024;
/** From this size on, a payload is passed along as it is, not copied. */
const LARGE_PAYLOAD = 32 * 1024;

/** The size of the whole PUBLISH packet, with its topic and `extraPropertyBytes` for an expiry or an alias. */
export function publishSize(
  message: OutgoingMessage,
  extraPropertyBytes: number,
  version: ProtocolVersion = 5,
): number {
  const propertyBytes = (message.properties?.length ?? 0) + extraPropertyBytes;
  const length = headLength(message.qos, message.topicBytes, propertyBytes, version) + message.payload.length;
  return 1 + varintBytes(length) + length;
}

/** The length of the variable header: all that lies between the packet's length and its payload. */
function headLength(qos: QoS, topicBytes: number, propertyBytes: number, version: ProtocolVersion): number {
  const idBytes = qos === 0 ? 0 : 2;
  const blockBytes = version === 4 ? 0 : varintBytes(propertyBytes) + propertyBytes;
  return 2 + topicBytes + idBytes + blockBytes;
}

/** Encodes packets one after another, so that many leave in one write. */
export class PacketBuffer {
  /** How the next packet is written. At 4, properties and the reason codes of acknowledgements are left out. */
  version: ProtocolVersion = 5;
  #sealed: Uint8Array[] = [];
  #sealedBytes = 0;
  #chunk: Buffer = NO_BYTES;
  #offset = 0;
  #lastBatchBytes = 0;
  /** Messages in a row tend to have the same topic. From the second on, it is copied and not encoded. */
  #lastTopic = '';
  #encodedTopic: Uint8Array | undefined;

  get size(): number {
    return this.#sealedBytes + this.#offset;
  }

  /** Hands over all that was added, and starts afresh. */
  take(): Uint8Array[] {
    this.#seal();
    const chunks = this.#sealed;
    this.#lastBatchBytes = this.#sealedBytes;
    this.#sealed = [];
    this.#sealedBytes = 0;
    return chunks;
  }

  /** `alias` is 0 for none. The payload must not change until it has been written. */
  publish(
    message: OutgoingMessage,
    packetId: number,
    dup: boolean,
    expirySeconds: number,
    alias: number,
    withTopic: boolean,
  ): void {
    const { payload, properties, qos } = message;
    const { version } = this;
    const hasTopic = withTopic || version === 4;
    const topicBytes = hasTopic ? message.topicBytes : 0;
    const propertyBytes =
      (properties?.length ?? 0) + (expirySeconds === NO_EXPIRY ? 0 : EXPIRY_BYTES) + (alias === 0 ? 0 : ALIAS_BYTES);
    const payloadBytes = payload.length;
    const headBytes = headLength(qos, topicBytes, propertyBytes, version);
    const isLarge = payloadBytes >= LARGE_PAYLOAD;
    const chunk = this.#reserve(5 + headBytes + (isLarge ? 0 : payloadBytes));

    let at = this.#offset;
    chunk[at] = 0x30 | (dup ? 8 : 0) | (qos << 1) | (message.retain ? 1 : 0);
    at = writeVarint(chunk, at + 1, headBytes + payloadBytes);
    at = hasTopic ? this.#writeTopic(chunk, at, message) : writeUint16(chunk, at, 0);
    if (qos !== 0) at = writeUint16(chunk, at, packetId);
    if (version === 5) {
      at = writeVarint(chunk, at, propertyBytes);
      if (expirySeconds !== NO_EXPIRY) {
        chunk[at] = MESSAGE_EXPIRY;
        at = chunk.writeUInt32BE(expirySeconds, at + 1);
      }
      if (alias !== 0) {
        chunk[at] = TOPIC_ALIAS;
        at = writeUint16(chunk, at + 1, alias);
      }
      if (properties !== undefined) {
        chunk.set(properties, at);
        at += properties.length;
      }
    }
    if (isLarge) {
      this.#offset = at;
      this.#seal();
      this.#sealed.push(payload);
      this.#sealedBytes += payloadBytes;
    } else {
      chunk.set(payload, at);
      this.#offset = at + payloadBytes;
    }
  }

  ack(type: AckType, packetId: number, reasonCode = 0): void {
    const hasCode = reasonCode !== 0 && this.version === 5;
    const chunk = this.#reserve(5);
    const at = this.#offset;
    chunk[at] = ACK_HEADERS[type];
    chunk[at + 1] = hasCode ? 3 : 2;
    this.#offset = writeUint16(chunk, at + 2, packetId);
    if (hasCode) chunk[this.#offset++] = reasonCode;
  }

  /** A packet that is already encoded. */
  bytes(packet: Uint8Array): void {
    this.#reserve(packet.length).set(packet, this.#offset);
    this.#offset += packet.length;
  }

  #writeTopic(chunk: Buffer, at: number, { topic, topicBytes }: OutgoingMessage): number {
    const isRepeat = topic === this.#lastTopic;
    if (isRepeat && this.#encodedTopic !== undefined) {
      chunk.set(this.#encodedTopic, at);
      return at + 2 + topicBytes;
    }
    const end = writeText(chunk, at, topic, topicBytes);
    this.#lastTopic = topic;
    this.#encodedTopic = isRepeat ? new Uint8Array(chunk.subarray(at, end)) : undefined;
    return end;
  }

  #reserve(bytes: number): Buffer {
    return this.#offset + bytes <= this.#chunk.length ? this.#chunk : this.#grow(bytes);
  }

  /** A batch tends to be as large as the last, so that is the first guess. An idle buffer holds no memory. */
  #grow(bytes: number): Buffer {
    const guess = Math.max(SMALLEST_CHUNK, Math.min(this.#lastBatchBytes + 16, LARGEST_FIRST_CHUNK));
    const grown = Buffer.allocUnsafe(Math.max(guess, this.#offset * 2 + bytes));
    if (this.#offset > 0) this.#chunk.copy(grown, 0, 0, this.#offset);
    return (this.#chunk = grown);
  }

  #seal(): void {
    if (this.#offset > 0) this.#sealed.push(this.#chunk.subarray(0, this.#offset));
    this.#sealedBytes += this.#offset;
    this.#chunk = NO_BYTES;
    this.#offset = 0;
  }
}

/** Adds any packet. It is no method, so that a bundle of the client, which has no use for it, leaves it out. */
export function addPacket(buffer: PacketBuffer, packet: Packet): void {
  switch (packet.type) {
    case 'publish': {
      const { messageExpiryInterval = NO_EXPIRY, topicAlias = 0 } = packet.properties;
      const properties = encodeMessageProperties(packet.properties);
      const message = { ...packet, topicBytes: utf8Length(packet.topic), properties };
      buffer.publish(message, packet.packetId, packet.dup, messageExpiryInterval, topicAlias, true);
      break;
    }
    case 'puback':
    case 'pubrec':
    case 'pubrel':
    case 'pubcomp':
      if (packet.properties.reasonString === undefined) buffer.ack(packet.type, packet.packetId, packet.reasonCode);
      else buffer.bytes(encodeControl(packet, buffer.version));
      break;
    default:
      buffer.bytes(encodeControl(packet, buffer.version));
  }
}

export function encodePacket(packet: Packet, version: ProtocolVersion = 5): Buffer {
  const buffer = new PacketBuffer();
  buffer.version = version;
  addPacket(buffer, packet);
  return Buffer.concat(buffer.take());
}
