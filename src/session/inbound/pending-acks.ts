import type { Clock } from '../../base/clock.js';
import { List } from '../../base/list.js';
import { NO_BYTES } from '../../wire/bytes.js';
import type { PublishPacket } from '../../wire/packets.js';
import { ReasonCode } from '../../wire/reason-codes.js';
import type { Outlet } from '../context.js';
import { contentDigestOf, digestOf } from '../digest.js';
import { IdTable } from '../id-table.js';
import type { Journal } from '../journal.js';
import { InboundMessage } from './message.js';
import { ExpectedResends } from './resends.js';

/** Acknowledges messages in the order of their arrival [MQTT-4.6.0-2, -3], and recognises those that come again. */
export class PendingAcks {
  /** The messages for which the broker awaits a PUBACK or PUBREC. */
  #byId = new IdTable<InboundMessage>();
  /** Those of them that the present link has delivered. */
  readonly #order = new List<InboundMessage>();
  /** Acknowledged QoS 2 messages, until their PUBREL: each id with the digest of its message. */
  #awaitingPubrel = new Map<number, number>();
  /** The ids among those that an earlier process stored. Its digests may leave out the properties. */
  #inherited: Set<number> | undefined;
  readonly #resends: ExpectedResends;
  #outlet: Outlet | undefined;

  constructor(
    clock: Clock,
    private readonly journal: Journal | undefined,
  ) {
    this.#resends = new ExpectedResends(clock, (message) => {
      if (this.isAwaited(message)) this.#byId.delete(message.packetId);
    });
  }

  /** The message that all acknowledgements on this link are waiting for. */
  get blocking(): InboundMessage | undefined {
    const { first } = this.#order;
    return first?.ack === 'pending' ? first : undefined;
  }

  /** How many messages this link has delivered that are not acknowledged. */
  get size(): number {
    return this.#order.size;
  }

  /** Whether the broker still waits for its acknowledgement, and so would send it again. */
  isAwaited(message: InboundMessage): boolean {
    return this.#byId.get(message.packetId) === message;
  }

  restore(awaitingPubrel: ReadonlyMap<number, number>): void {
    this.#awaitingPubrel = new Map(awaitingPubrel);
    this.#inherited = new Set(awaitingPubrel.keys());
  }

  attach(outlet: Outlet): void {
    this.#outlet = outlet;
    this.#resends.attach(outlet.info.sessionPresent);
    if (outlet.info.sessionPresent) return;
    // These ids will now be given to other messages.
    this.#byId = new IdTable();
    for (const id of this.#awaitingPubrel.keys()) this.journal?.setReceived(id, undefined);
    this.#awaitingPubrel.clear();
    this.#inherited = undefined;
  }

  /** `hasSkipped`: the link passed over messages unseen, and expected resends may have been among them. */
  detach(hasSkipped: boolean): void {
    this.#outlet = undefined;
    const unacknowledged = this.#order.takeAll().filter(({ qos }) => qos === 1);
    this.#resends.detach(unacknowledged, hasSkipped);
  }

  /** The broker has answered a packet of this link. */
  brokerAnswered(): void {
    this.#resends.brokerAnswered();
  }

  /** If this message has come before, sees to its acknowledgement and returns true. */
  isResend(packet: PublishPacket): boolean {
    if (packet.dup) this.#resends.markedResend();
    const known = this.#byId.get(packet.packetId);
    const message = known === undefined ? this.#acknowledgedAtQos2(packet) : this.#sameAs(known, packet);
    if (message === undefined) {
      if (!packet.dup) this.#resends.newMessage();
      return false;
    }
    if (message.list !== this.#order) this.#order.push(message);
    this.#sendReady();
    return true;
  }

  add(message: InboundMessage): void {
    // At QoS 2 the digest is taken before the program can change the payload. At QoS 1 that could only double it.
    if (message.qos === 2) message.digest = contentDigestOf(message.packet);
    const superseded = this.#byId.get(message.packetId);
    this.#byId.set(message.packetId, message);
    this.#order.push(message);
    if (superseded === undefined) return;
    superseded.list?.remove(superseded);
    this.#sendReady();
  }

  /** Every subscription has acknowledged it. The broker is told when all earlier messages are ready too. */
  ready(message: InboundMessage): void {
    const isNext = this.#order.first === message;
    message.ack = 'ready';
    if (!isNext && !this.isAwaited(message)) return;
    if (isNext && message.qos === 1) {
      this.#sendReady();
      return;
    }
    const stub = this.#keepOnlyDigest(message);
    // A copy that nobody was given may stand behind one that is not finished, so it is stored only in its turn.
    if (stub.qos === 2 && message.firstEntry) this.#remember(stub);
    if (isNext) this.#sendReady();
  }

  /** Answers a PUBREL. The broker may reuse the id once it has PUBCOMP, so the store must have forgotten it by then. */
  release(packetId: number, outlet: Outlet): void {
    const known = this.#awaitingPubrel.delete(packetId);
    this.#inherited?.delete(packetId);
    const message = this.#byId.get(packetId);
    if (message?.qos === 2 && message.ack !== 'pending') {
      this.#byId.delete(packetId);
      message.list?.remove(message);
      this.#sendReady();
    }
    const reasonCode = known ? ReasonCode.Success : ReasonCode.PacketIdentifierNotFound;
    if (!this.journal) {
      outlet.ack('pubcomp', packetId, reasonCode);
      return;
    }
    this.journal.setReceived(packetId, undefined);
    this.journal.afterSync(`PUBCOMP ${packetId}`, () => {
      if (this.#outlet === outlet) outlet.ack('pubcomp', packetId, reasonCode);
    });
  }

  #sameAs(known: InboundMessage, packet: PublishPacket): InboundMessage | undefined {
    known.digest ??= contentDigestOf(known.packet);
    if (known.qos !== packet.qos || known.digest !== contentDigestOf(packet)) return undefined;
    if (packet.qos === 2) return known;
    // A broker may give up a QoS 1 message, and then use its id for an equal one.
    if (!packet.dup && areDifferentCopies(known.packet, packet)) return undefined;
    return (known.list === this.#order ? packet.dup : this.#resends.take(packet.dup)) ? known : undefined;
  }

  #acknowledgedAtQos2(packet: PublishPacket): InboundMessage | undefined {
    const digest = packet.qos === 2 ? this.#awaitingPubrel.get(packet.packetId) : undefined;
    if (digest === undefined) return undefined;
    const isSame =
      digest === contentDigestOf(packet) || (this.#inherited?.has(packet.packetId) && digest === digestOf(packet));
    return isSame ? this.#keepOnlyDigest(new InboundMessage(packet, 0)) : undefined;
  }

  /** The inbox stops counting a message that is acknowledged, so while that waits for its turn, a stub stands for it. */
  #keepOnlyDigest(message: InboundMessage): InboundMessage {
    const properties = { subscriptionIdentifiers: message.packet.properties.subscriptionIdentifiers };
    const stub = new InboundMessage({ ...message.packet, topic: '', payload: NO_BYTES, properties }, 0);
    stub.ack = 'ready';
    stub.digest = message.digest ?? contentDigestOf(message.packet);
    message.list?.replace(message, stub);
    this.#byId.set(stub.packetId, stub);
    return stub;
  }

  #remember(message: InboundMessage): void {
    this.#awaitingPubrel.set(message.packetId, message.digest as number);
    if (!this.journal) return;
    message.ack = 'storing';
    this.journal.setReceived(message.packetId, message.digest);
    this.journal.afterSync(`PUBREC ${message.packetId}`, () => {
      message.ack = 'ready';
      this.#sendReady();
    });
  }

  #sendReady(): void {
    for (let message = this.#order.first; message !== undefined; message = this.#order.first) {
      if (message.ack !== 'ready') return;
      if (message.qos === 2 && this.#awaitingPubrel.get(message.packetId) !== message.digest) {
        this.#remember(message);
        continue;
      }
      this.#order.remove(message);
      this.#byId.delete(message.packetId);
      this.#outlet?.ack(message.qos === 1 ? 'puback' : 'pubrec', message.packetId);
    }
  }
}

/** One message can come both live and as a replay, and once for each filter. */
function areDifferentCopies(one: PublishPacket, other: PublishPacket): boolean {
  if (one.retain !== other.retain) return true;
  const [these, those] = [one, other].map(({ properties }) => properties.subscriptionIdentifiers);
  return these !== undefined && those !== undefined && !these.some((identifier) => those.includes(identifier));
}
