import { LazyMap } from '../../base/lazy.js';
import { List } from '../../base/list.js';
import { NO_BYTES } from '../../wire/bytes.js';
import type { PublishPacket } from '../../wire/packets.js';
import { ReasonCode } from '../../wire/reason-codes.js';
import type { Outlet } from '../context.js';
import { contentDigestOf } from '../digest.js';
import { IdTable } from '../id-table.js';
import type { Records } from '../records.js';
import { InboundMessage } from './message.js';

/** The messages for which the broker awaits an answer, on whichever link they came. */
export class PendingAcks {
  /** Those that await a PUBACK or PUBREC, by packet id. */
  byId = new IdTable<InboundMessage>();
  /** The QoS 1 messages of earlier links, which a broker resends first on the next [MQTT-4.4.0-1]. */
  readonly expected = new List<InboundMessage>();
  /** Acknowledged QoS 2 messages, until their PUBREL: each id with the digest of its message. */
  readonly awaitingPubrel = new LazyMap<number, number>();

  /** The next link is to the first broker, which was reached beside a working one. So the two share no session. */
  isFailingBack = false;
  /** What the first broker may resend at QoS 2 on this link, since the client has failed back: each message, or once it is finished its digest. */
  #resumed: Map<number, InboundMessage | number> | undefined;
  #leftAtFirst: Map<number, InboundMessage | number> | undefined;
  #isOnFirst = false;

  constructor(readonly records: Records | undefined) {}

  /** Whether the broker still waits for its acknowledgement, and so would send it again. */
  isAwaited(message: InboundMessage): boolean {
    return this.byId.get(message.packetId) === message && (message.list !== undefined || message.qos === 2);
  }

  /** A link begins. If the session is gone, or is another broker's, these ids may now stand for other messages. */
  meet(isFallback: boolean, isSameSession: boolean): void {
    this.#resumed = this.isFailingBack && !isFallback ? this.#leftAtFirst : undefined;
    if (!isFallback) this.#leftAtFirst = undefined;
    else if (this.#isOnFirst) {
      this.#leftAtFirst = new Map(this.awaitingPubrel);
      for (const one of this.byId.values().filter(({ qos }) => qos === 2))
        this.#leftAtFirst.set(one.packetId, one.ack === 'pending' ? one : one.contentDigest());
    }
    this.#isOnFirst = !isFallback;
    this.isFailingBack = false;
    if (isSameSession) return;
    this.byId = new IdTable();
    this.expected.takeAll();
    for (const id of this.awaitingPubrel.keys()) this.records?.setReceived(id, undefined);
    this.awaitingPubrel.clear();
  }

  /** A resend has this id, so what the first broker had sent under it counts again. Returns its digest, if that is all. */
  recall(packetId: number): number | undefined {
    const known = this.#resumed?.get(packetId);
    this.#resumed?.delete(packetId);
    if (typeof known !== 'object') return known;
    this.byId.set(packetId, known);
    return undefined;
  }

  /** What has not been resent by now has expired, has gone to another member of its share, or comes under another id. */
  endResends(): void {
    for (const message of this.expected.takeAll()) if (message.ack !== 'pending') this.byId.delete(message.packetId);
  }

  /** Every subscription has acknowledged it. The broker is told when all earlier messages are ready too. */
  ready(message: InboundMessage): void {
    const { list } = message;
    message.ack = 'ready';
    if (message.qos === 1 && list instanceof AckOrder && list.first === message) list.sendReady();
    else this.#waitForTurn(message);
  }

  #waitForTurn(message: InboundMessage): void {
    const { list } = message;
    if (this.isAwaited(message)) {
      const stub = this.keepOnlyDigest(message);
      // A copy that nobody was given may stand behind one that is not finished, so it is stored only in its turn.
      if (stub.qos === 2 && message.wasHandled) this.remember(stub);
      if (list instanceof AckOrder) list.sendReady();
    } else if (this.byId.get(message.packetId) === message) {
      this.byId.delete(message.packetId);
    }
  }

  /** The inbox stops counting a message that is acknowledged, so while that waits for its turn, a stub stands for it. */
  keepOnlyDigest(message: InboundMessage): InboundMessage {
    const properties = { subscriptionIdentifiers: message.packet.properties.subscriptionIdentifiers };
    const stub = new InboundMessage({ ...message.packet, topic: '', payload: NO_BYTES, properties }, 0);
    stub.ack = 'ready';
    stub.digest = message.contentDigest();
    message.list?.replace(message, stub);
    this.byId.set(stub.packetId, stub);
    return stub;
  }

  /** From now on, this QoS 2 message is known by its digest. Its PUBREC waits until the store has that. */
  remember(message: InboundMessage): void {
    this.awaitingPubrel.set(message.packetId, message.contentDigest());
    if (!this.records) return;
    message.ack = 'storing';
    this.records.setReceived(message.packetId, message.digest);
    this.records.afterSync(`PUBREC ${message.packetId}`, () => {
      message.ack = 'ready';
      if (message.list instanceof AckOrder) message.list.sendReady();
    });
  }
}

/** The unacknowledged messages of one link. It acknowledges them in the order of their arrival [MQTT-4.6.0-2, -3]. */
export class AckOrder extends List<InboundMessage> {
  acknowledged = 0;
  released = 0;
  /** The ids of those released whose PUBCOMP waits for the store. */
  completing: Set<number> | undefined;
  /** The most that it has held. A broker sends at least so many before it waits. */
  widest = 1;
  #hasEnded = false;

  constructor(
    private readonly pending: PendingAcks,
    private readonly outlet: Outlet,
  ) {
    super();
  }

  /** The message that all acknowledgements are waiting for. */
  get blocking(): InboundMessage | undefined {
    return this.first?.ack === 'pending' ? this.first : undefined;
  }

  /** Whether all messages up to this place in the order of arrival have been acknowledged. */
  hasPassed(seq: number): boolean {
    return this.first === undefined || this.first.seq > seq;
  }

  /** If not, it is neither a resend nor equal to a message that we hold. */
  mayKnow({ dup, qos, packetId }: PublishPacket): boolean {
    return dup || qos === 2 || this.pending.byId.get(packetId) !== undefined;
  }

  /**
   * If this message has come before, sees to its acknowledgement and returns true. At QoS 1, a broker may use an id again
   * for an equal message. So one of an earlier link counts only while it is expected, and one of this link only with DUP.
   */
  isResend(packet: PublishPacket): boolean {
    const recalled = packet.dup ? this.pending.recall(packet.packetId) : undefined;
    const message = this.equalTo(packet) ?? this.#acknowledgedAtQos2(packet, recalled);
    if (message === undefined) return false;
    if (packet.qos === 1 && (message.list === this ? !packet.dup : message.list === undefined)) return false;
    if (message.list !== this) this.push(message);
    this.sendReady();
    return true;
  }

  /** The message that we hold with this id and content. */
  equalTo(packet: PublishPacket): InboundMessage | undefined {
    const known = this.pending.byId.get(packet.packetId);
    if (known?.qos !== packet.qos || known.contentDigest() !== contentDigestOf(packet)) return undefined;
    return (packet.qos === 1 || !packet.dup) && areDifferentCopies(known.packet, packet) ? undefined : known;
  }

  add(message: InboundMessage): void {
    const { byId } = this.pending;
    // At QoS 2 the digest is taken before the program can change the payload. At QoS 1 that could only double it.
    if (message.qos === 2) message.contentDigest();
    const superseded = byId.get(message.packetId);
    byId.set(message.packetId, message);
    this.push(message);
    if (this.size > this.widest) this.widest = this.size;
    if (superseded === undefined) return;
    superseded.list?.remove(superseded);
    this.sendReady();
  }

  /** Answers a PUBREL. The broker may reuse the id once it has PUBCOMP, so the store must have forgotten it by then. */
  release(packetId: number): void {
    const { awaitingPubrel, byId, records } = this.pending;
    const reasonCode = awaitingPubrel.delete(packetId) ? ReasonCode.Success : ReasonCode.PacketIdentifierNotFound;
    const message = byId.get(packetId);
    this.released++;
    if (message?.qos === 2 && message.ack !== 'pending') {
      byId.delete(packetId);
      message.list?.remove(message);
      this.sendReady();
    }
    if (!records) {
      this.outlet.ack('pubcomp', packetId, reasonCode);
      return;
    }
    records.setReceived(packetId, undefined);
    (this.completing ??= new Set()).add(packetId);
    records.afterSync(`PUBCOMP ${packetId}`, () => {
      this.completing?.delete(packetId);
      if (!this.#hasEnded) this.outlet.ack('pubcomp', packetId, reasonCode);
    });
  }

  sendReady(): void {
    const { pending } = this;
    for (let message = this.first; message !== undefined && message.ack === 'ready'; message = this.first) {
      if (message.qos === 2 && pending.awaitingPubrel.get(message.packetId) !== message.digest) {
        pending.remember(message);
        continue;
      }
      this.remove(message);
      this.acknowledged++;
      pending.byId.delete(message.packetId);
      this.outlet.ack(message.qos === 1 ? 'puback' : 'pubrec', message.packetId);
    }
  }

  end(): void {
    this.#hasEnded = true;
    for (const message of this.takeAll()) if (message.qos === 1) this.pending.expected.push(message);
  }

  #acknowledgedAtQos2(packet: PublishPacket, recalled: number | undefined): InboundMessage | undefined {
    const { pending } = this;
    const digest = packet.qos === 2 ? (recalled ?? pending.awaitingPubrel.get(packet.packetId)) : undefined;
    if (digest === undefined || pending.byId.get(packet.packetId)) return undefined;
    const isSame = digest === contentDigestOf(packet) || pending.records?.hasOlderDigestOf(packet);
    return isSame ? pending.keepOnlyDigest(new InboundMessage(packet, 0)) : undefined;
  }
}

/** One message can come both live and as a replay, and once for each filter. */
function areDifferentCopies(one: PublishPacket, other: PublishPacket): boolean {
  if (one.retain !== other.retain) return true;
  const [these, those] = [one, other].map(({ properties }) => properties.subscriptionIdentifiers);
  return these !== undefined && those !== undefined && !these.some((identifier) => those.includes(identifier));
}
