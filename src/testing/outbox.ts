import { illegal } from '../wire/packet-error.js';
import { MAX_PACKET_ID, type AckPacket } from '../wire/packets.js';
import { describeReason, isFailure, ReasonCode } from '../wire/reason-codes.js';
import { Backlog } from './backlog.js';
import { SWEEP_INTERVAL_MS } from './bounds.js';
import type { Level } from './log.js';
import { hasExpired, type Delivery } from './message.js';
import type { Limits } from './options.js';
import type { Sender } from './sender.js';

export interface OutboxListener {
  dropped(level: Level, delivery: Delivery, why: string): void;
  overflowed(): void;
  /** A message has left the queue, or was acknowledged. */
  advanced(): void;
}

const EXPIRED = 'its expiry interval ran out';

/** What one session has yet to receive or acknowledge. It outlives connections. */
export class Outbox {
  readonly #backlog = new Backlog();
  /** Awaiting PUBACK or PUBREC, in the order of sending. */
  readonly #published = new Map<number, Delivery>();
  /** Awaiting PUBCOMP, in the order of their PUBRECs. */
  readonly #released = new Set<number>();
  /** The part of `#published` that was sent on an earlier connection and not yet on this one. */
  #toResend = new Map<number, Delivery>();
  #sender: Sender | undefined;
  #bytes = 0;
  #lastPacketId = 0;
  #nextSweepAt = 0;

  constructor(
    private readonly limits: Limits,
    private readonly listener: OutboxListener,
  ) {}

  /** Whether the client has something to read or to acknowledge. */
  get awaitsClient(): boolean {
    return this.#sender?.hasRoom === false || this.#published.size + this.#released.size > 0;
  }

  /** Resends what is unacknowledged, in order and inside the new window [MQTT-4.4.0-1]. */
  attach(sender: Sender): void {
    this.#sender = sender;
    this.#toResend = new Map(this.#published);
    for (const packetId of this.#released) sender.release(packetId); // [MQTT-3.3.4-10]
    this.pump();
  }

  /** QoS 0 messages are not kept for a client that is away. */
  detach(): void {
    this.#sender = undefined;
    this.#toResend.clear();
    for (const { message } of this.#backlog.remove(({ qos }) => qos === 0)) this.#bytes -= message.bytes;
  }

  add(delivery: Delivery, now: number): void {
    const sender = this.#sender;
    if (!sender && delivery.qos === 0) return;
    this.pump(now);
    const leavesNow = sender?.hasRoom === true && (delivery.qos === 0 || this.#windowIsOpen(sender));
    let full = this.#limitPassed(delivery, leavesNow);
    if (full && this.#sweep(now)) full = this.#limitPassed(delivery, leavesNow);
    if (full) {
      this.listener.dropped('warn', delivery, `its queue is full (limits.${full} is ${this.limits[full]})`);
      this.listener.overflowed();
      return;
    }
    this.#bytes += delivery.message.bytes;
    if (leavesNow) this.#send(sender, delivery, now);
    else this.#backlog.push(delivery);
  }

  /** Sends as much as the window and the socket take. */
  pump(now: number = performance.now()): void {
    const sender = this.#sender;
    if (!sender) return;
    for (const [packetId, delivery] of this.#toResend) {
      if (!sender.hasRoom || !this.#windowIsOpen(sender)) break;
      this.#toResend.delete(packetId);
      this.#publish(sender, delivery, packetId, true, now);
      this.listener.advanced();
    }
    while (sender.hasRoom) {
      const delivery = this.#backlog.shift(this.#windowIsOpen(sender));
      if (!delivery) return;
      // [MQTT-3.3.2-5]
      if (hasExpired(delivery.message, now)) this.#drop('info', delivery, EXPIRED);
      else this.#send(sender, delivery, now);
      this.listener.advanced();
    }
  }

  /** Takes a PUBACK, PUBREC or PUBCOMP. One for an unknown identifier changes nothing. */
  acknowledge({ type, packetId, reasonCode }: AckPacket): void {
    const delivery = this.#published.get(packetId);
    if (delivery) {
      if (type !== (delivery.qos === 1 ? 'puback' : 'pubrec')) {
        throw illegal(`it answered a QoS ${delivery.qos} PUBLISH with ${type.toUpperCase()}`);
      }
      this.#published.delete(packetId);
      this.#toResend.delete(packetId);
      if (isFailure(reasonCode)) this.#drop('warn', delivery, `it refused it (${describeReason(reasonCode)})`);
      else this.#bytes -= delivery.message.bytes;
      if (type === 'pubrec' && !isFailure(reasonCode)) this.#released.add(packetId);
      this.listener.advanced();
    } else if (type === 'pubcomp') {
      this.#released.delete(packetId);
    }
    if (type === 'pubrec' && !isFailure(reasonCode)) {
      const known = this.#released.has(packetId);
      this.#sender?.release(packetId, known ? ReasonCode.Success : ReasonCode.PacketIdentifierNotFound);
    }
    this.pump();
  }

  /** Empties the outbox for good, and returns what the client has not confirmed, oldest first. */
  abandon(): { sent: Delivery[]; unsent: Delivery[] } {
    const sent = [...this.#published.values()];
    this.#published.clear();
    return { sent, unsent: this.#backlog.remove(() => true) };
  }

  #windowIsOpen(sender: Sender): boolean {
    return this.#published.size - this.#toResend.size + this.#released.size < sender.receiveMaximum; // [MQTT-3.3.4-9]
  }

  #limitPassed({ message, qos }: Delivery, leavesNow: boolean): 'maxQueuedMessages' | 'maxQueuedBytes' | undefined {
    if (leavesNow && qos === 0) return undefined;
    if (this.#bytes > 0 && this.#bytes + message.bytes > this.limits.maxQueuedBytes) return 'maxQueuedBytes';
    return !leavesNow && this.#backlog.length >= this.limits.maxQueuedMessages ? 'maxQueuedMessages' : undefined;
  }

  #sweep(now: number): boolean {
    if (now < this.#nextSweepAt) return false;
    this.#nextSweepAt = now + SWEEP_INTERVAL_MS;
    const expired = this.#backlog.remove(({ message }) => hasExpired(message, now));
    for (const delivery of expired) this.#drop('info', delivery, EXPIRED);
    return expired.length > 0;
  }

  #send(sender: Sender, delivery: Delivery, now: number): void {
    const packetId = delivery.qos === 0 ? 0 : this.#freePacketId();
    if (packetId !== 0) this.#published.set(packetId, delivery);
    this.#publish(sender, delivery, packetId, false, now);
  }

  /** There is one whenever the window is open. */
  #freePacketId(): number {
    do this.#lastPacketId = (this.#lastPacketId % MAX_PACKET_ID) + 1;
    while (this.#published.has(this.#lastPacketId) || this.#released.has(this.#lastPacketId));
    return this.#lastPacketId;
  }

  #publish(sender: Sender, delivery: Delivery, packetId: number, dup: boolean, now: number): void {
    if (!sender.publish(delivery, packetId, dup, now)) {
      this.#published.delete(packetId);
      this.#drop('warn', delivery, 'it is larger than the packets that the client takes'); // [MQTT-3.1.2-25]
    } else if (delivery.qos === 0) {
      this.#bytes -= delivery.message.bytes;
    }
  }

  #drop(level: Level, delivery: Delivery, why: string): void {
    this.#bytes -= delivery.message.bytes;
    this.listener.dropped(level, delivery, why);
  }
}
