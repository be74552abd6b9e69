import { List, Slot } from '../../base/list.js';
import type { PublishPacket } from '../../wire/packets.js';
import { ReasonCode } from '../../wire/reason-codes.js';
import type { Outlet } from '../context.js';
import { IdTable } from '../id-table.js';
import type { Journal } from '../journal.js';
import type { Arrival } from './arrival.js';
import { digestOf } from './digest.js';

/** The acknowledgement that is owed for one QoS 1 or 2 message. */
export class Receipt {
  /** Its place in the order of acknowledgements, while the present link has delivered it. */
  readonly turn = new Slot<Receipt>(this);
  stage: 'open' | 'syncing' | 'finished' = 'open';

  constructor(
    readonly packetId: number,
    readonly qos: number,
    /** Let go when it is finished, from when the digest stands for it. */
    public arrival: Arrival | undefined,
    public digest: number | undefined,
  ) {}
}

/** Acknowledges messages in the order of their arrival [MQTT-4.6.0-2, -3], and knows a resend when it sees one. */
export class Receipts {
  #owed = new IdTable<Receipt>();
  readonly #order = new List<Slot<Receipt>>();
  /** QoS 2 messages that are finished, until their PUBREL: each id with the digest of its message. */
  #received = new Map<number, number>();
  #outlet: Outlet | undefined;

  constructor(private readonly journal: Journal | undefined) {}

  /** The message that all acknowledgements on this link are waiting for. */
  get blocking(): Arrival | undefined {
    return this.#order.first?.value.arrival;
  }

  get owedOnLink(): number {
    return this.#order.size;
  }

  /** Whether the broker still waits for it: its session has not been lost. */
  isOwed(receipt: Receipt): boolean {
    return this.#owed.get(receipt.packetId) === receipt;
  }

  restore(received: ReadonlyMap<number, number>): void {
    this.#received = new Map(received);
  }

  attach(outlet: Outlet): void {
    this.#outlet = outlet;
    if (outlet.info.sessionPresent) return;
    // These ids will now be given to other messages.
    this.#owed = new IdTable();
    for (const id of this.#received.keys()) this.journal?.setReceived(id, undefined);
    this.#received.clear();
  }

  detach(): void {
    this.#outlet = undefined;
    while (this.#order.first) this.#order.first.leave();
  }

  /** If this message has come before, sees to its acknowledgement and returns true. */
  isResend(packet: PublishPacket): boolean {
    const { packetId, qos } = packet;
    let receipt = this.#owed.get(packetId);
    if (receipt) {
      receipt.digest ??= digestOf((receipt.arrival as Arrival).packet);
      if (receipt.qos !== qos || receipt.digest !== digestOf(packet)) return false;
    } else {
      const digest = qos === 2 ? this.#received.get(packetId) : undefined;
      if (digest === undefined || digest !== digestOf(packet)) return false;
      receipt = new Receipt(packetId, qos, undefined, digest);
      receipt.stage = 'finished';
      this.#owed.set(packetId, receipt);
    }
    if (!receipt.turn.list) this.#order.push(receipt.turn);
    this.#acknowledge();
    return true;
  }

  open(arrival: Arrival): Receipt {
    const { packet } = arrival;
    // At QoS 2 the digest is taken before the program can change the payload. At QoS 1 that could only double it.
    const receipt = new Receipt(packet.packetId, packet.qos, arrival, packet.qos === 2 ? digestOf(packet) : undefined);
    const superseded = this.#owed.get(packet.packetId);
    this.#owed.set(packet.packetId, receipt);
    this.#order.push(receipt.turn);
    if (superseded) {
      superseded.turn.leave();
      this.#acknowledge();
    }
    return receipt;
  }

  finish(receipt: Receipt): void {
    const { arrival } = receipt;
    if (!arrival) return;
    const isNext = this.#order.first === receipt.turn;
    if (!isNext && !this.isOwed(receipt)) return;
    if (!isNext) receipt.digest ??= digestOf(arrival.packet);
    receipt.arrival = undefined;
    receipt.stage = 'finished';
    if (receipt.qos === 2) this.#record(receipt);
    if (isNext) this.#acknowledge();
  }

  /** Answers a PUBREL. The broker may reuse the id once it has PUBCOMP, so the store must have forgotten it by then. */
  release(packetId: number, outlet: Outlet): void {
    const known = this.#received.delete(packetId);
    const receipt = this.#owed.get(packetId);
    if (receipt?.qos === 2 && receipt.stage !== 'open') {
      this.#owed.delete(packetId);
      receipt.turn.leave();
      this.#acknowledge();
    }
    const reasonCode = known ? ReasonCode.Success : ReasonCode.PacketIdentifierNotFound;
    if (!this.journal) {
      outlet.ack('pubcomp', packetId, reasonCode);
      return;
    }
    this.journal.setReceived(packetId, undefined);
    this.journal.afterSync(() => {
      if (this.#outlet === outlet) outlet.ack('pubcomp', packetId, reasonCode);
    });
  }

  #record(receipt: Receipt): void {
    this.#received.set(receipt.packetId, receipt.digest as number);
    if (!this.journal) return;
    receipt.stage = 'syncing';
    this.journal.setReceived(receipt.packetId, receipt.digest);
    this.journal.afterSync(() => {
      receipt.stage = 'finished';
      this.#acknowledge();
    });
  }

  #acknowledge(): void {
    for (let turn = this.#order.first; turn?.value.stage === 'finished'; turn = this.#order.first) {
      const { packetId, qos } = turn.value;
      this.#order.remove(turn);
      this.#owed.delete(packetId);
      this.#outlet?.ack(qos === 1 ? 'puback' : 'pubrec', packetId);
    }
  }
}
