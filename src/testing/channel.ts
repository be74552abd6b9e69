import { setTimeout } from 'node:timers';
import { encodePacket, PacketBuffer } from '../wire/packet-buffer.js';
import { malformed, PacketError } from '../wire/packet-error.js';
import { BrokerReader } from '../wire/broker-reader.js';
import {
  MAX_PACKET_BYTES,
  type AckType,
  type ControlPacket,
  type Packet,
  type ProtocolVersion,
} from '../wire/packets.js';
import { ReasonCode } from '../wire/reason-codes.js';
import { LINGER_MS, MAX_UNREAD_ANSWER_BYTES } from './bounds.js';
import type { Link } from './link.js';

export interface ChannelListener {
  packet(packet: Packet): void;
  /** Some bytes have come, and all whole packets among them have been handed over. */
  heard(): void;
  /** A write has gone through, so there may be room again. */
  drained(): void;
  /** Reading, or one of the calls above, threw. */
  failed(error: unknown): void;
  ended(problem: string | undefined): void;
}

const CONNECT_HEADER = 0x10;
/** Messages wait in their session, where they are counted, once this much is ready to be written. */
const BATCH_BYTES = 256 * 1024;

/** Packets over one link. It has one write under way at a time, and gathers the next one meanwhile. */
export class Channel {
  /** The largest packet that the client takes. */
  maxPacketBytes = MAX_PACKET_BYTES;
  readonly #reader: BrokerReader;
  readonly #output = new PacketBuffer();
  #state: 'open' | 'frozen' | 'closed' = 'open';
  #firstByte: number | undefined;
  #version: ProtocolVersion | undefined;
  #flushPlanned = false;
  #writing = false;
  #unreadAnswerBytes = 0;
  #ending: { problem: string | undefined } | undefined;

  constructor(
    private readonly link: Link,
    maxInboundBytes: number,
    private readonly listener: ChannelListener,
  ) {
    this.#reader = new BrokerReader(maxInboundBytes, { bounded: true });
    link.listen({
      data: (chunk) => {
        if (this.#state === 'closed' || this.#ending) return;
        this.#firstByte ??= chunk[0];
        this.#reader.push(chunk);
        this.#read();
      },
      ended: (problem) => {
        this.#ending ??= { problem };
        this.#read();
      },
    });
  }

  get hasRoom(): boolean {
    return this.#state === 'open' && this.#output.size < BATCH_BYTES;
  }

  get frozen(): boolean {
    return this.#state === 'frozen';
  }

  /** Whether the client has begun with a CONNECT, and so would understand a CONNACK. */
  get speaksMqtt(): boolean {
    return this.#firstByte === CONNECT_HEADER;
  }

  /** The version of the client's CONNECT. Until that has come, 5. */
  get version(): ProtocolVersion {
    return this.#version ?? this.#reader.version;
  }

  publish(...packet: Parameters<PacketBuffer['publish']>): void {
    this.#output.publish(...packet);
    this.#planFlush();
  }

  ack(type: AckType, packetId: number, reasonCode: number): void {
    this.#countAnswer(5);
    this.#output.ack(type, packetId, reasonCode);
    this.#planFlush();
  }

  send(packet: ControlPacket): void {
    const bytes = encodePacket(packet, this.version);
    if (bytes.length > this.maxPacketBytes) {
      const problem = `its packet size limit leaves no room for a ${packet.type.toUpperCase()}`;
      throw new PacketError(ReasonCode.PacketTooLarge, problem); // [MQTT-3.1.2-24]
    }
    this.#countAnswer(bytes.length);
    this.#output.bytes(bytes);
    this.#planFlush();
  }

  freeze(): void {
    if (this.#state !== 'open') return;
    this.#state = 'frozen';
    this.link.pause();
  }

  thaw(): void {
    if (this.#state !== 'frozen') return;
    this.#state = 'open';
    this.link.resume();
    this.#planFlush();
    this.listener.drained();
    this.#read();
  }

  /** Sends what is left, then the first of `farewells` that the client can take, and hangs up. */
  close(farewells: Uint8Array[]): void {
    if (this.#state !== 'open') {
      this.destroy();
      return;
    }
    this.#state = 'closed';
    const farewell = farewells.find((bytes) => bytes.length <= this.maxPacketBytes);
    if (farewell) this.#output.bytes(farewell);
    if (this.#output.size > 0) this.link.write(this.#output.take(), () => undefined);
    // Destroying a socket with unread input resets it, and the client might never see why.
    const { link } = this;
    link.end();
    setTimeout(destroyLink, LINGER_MS, link).unref();
  }

  destroy(): void {
    this.#state = 'closed';
    this.link.destroy();
  }

  #isOpen(): boolean {
    return this.#state === 'open';
  }

  #read(): void {
    if (!this.#isOpen()) return;
    try {
      if (this.#firstByte !== undefined && !this.speaksMqtt) throw notMqtt(this.#firstByte); // [MQTT-3.1.0-1]
      for (let packet = this.#reader.next(); packet; packet = this.#reader.next()) {
        // A second CONNECT changes the reader's mind, but not how the client is to be dismissed.
        this.#output.version = this.#version ??= this.#reader.version;
        this.listener.packet(packet);
        if (!this.#isOpen()) return;
      }
      if (this.#ending) this.listener.ended(this.#ending.problem);
      else this.listener.heard();
    } catch (error) {
      this.listener.failed(error);
    }
  }

  #countAnswer(bytes: number): void {
    if (!this.#writing) return;
    if (this.#unreadAnswerBytes > MAX_UNREAD_ANSWER_BYTES) {
      throw new PacketError(ReasonCode.QuotaExceeded, 'it keeps sending and does not read the answers');
    }
    this.#unreadAnswerBytes += bytes;
  }

  #planFlush(): void {
    if (this.#flushPlanned) return;
    this.#flushPlanned = true;
    // A promise, because a test's fake timers also replace nextTick and queueMicrotask.
    void Promise.resolve().then(() => this.#flush());
  }

  #flush(): void {
    this.#flushPlanned = false;
    if (!this.#isOpen() || this.#writing || this.#output.size === 0) return;
    this.#writing = true;
    this.#unreadAnswerBytes = 0;
    this.link.write(this.#output.take(), () => {
      this.#writing = false;
      if (!this.#isOpen()) return;
      this.#planFlush();
      this.listener.drained();
    });
  }
}

function destroyLink(link: Link): void {
  link.destroy();
}

function notMqtt(firstByte: number): PacketError {
  if (firstByte === 0x16) return malformed('it speaks TLS on a plain port: use mqtt://, or give the broker tls');
  if (firstByte === 0x47) return malformed("it speaks HTTP: WebSocket clients belong on the broker's wsUrl");
  return malformed('its first packet is not CONNECT');
}
