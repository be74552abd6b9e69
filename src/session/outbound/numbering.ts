import type { PacketIds } from '../packet-ids.js';
import type { Records } from '../records.js';
import { AbandonedIds } from './abandoned-ids.js';
import { OutboundMessage, State, TRANSITIONS } from './message.js';

/** Kept free, so that a SUBSCRIBE never waits behind a full window. */
const SPARE_IDS = 1;

/**
 * Gives messages their packet ids. With a store, a step that the broker could remember is taken only once it is on disk,
 * where a crash cannot undo it.
 */
export class Numbering {
  readonly abandoned: AbandonedIds;
  /** The broker that the packet ids belong to: that of the latest link, in this process or an earlier one. */
  broker = '';

  constructor(
    private readonly ids: PacketIds,
    private readonly records: Records | undefined,
  ) {
    this.abandoned = new AbandonedIds(ids, records);
  }

  holderOf(packetId: number): OutboundMessage | undefined {
    const holder = this.ids.holder(packetId);
    return holder instanceof OutboundMessage ? holder : undefined;
  }

  /**
   * For a link to another broker, or one that has lost the session. A broker may pass a QoS 2 message on only at PUBREL,
   * and another broker answers any PUBREL, so a message that is past PUBREC is sent as new too.
   */
  move(broker: string, sessionPresent: boolean, unfinished: readonly OutboundMessage[]): void {
    for (const message of unfinished) {
      this.abandon(message);
      if (message.state >= (sessionPresent ? State.Releasing : State.Sent)) this.renumber(message);
    }
    if (broker === this.broker) return;
    this.broker = broker;
    this.records?.brokerChanged();
  }

  /** Returns false if no id is free. */
  number(message: OutboundMessage): boolean {
    if (this.ids.free <= SPARE_IDS) return false;
    message.packetId = this.ids.take(message);
    message.take(TRANSITIONS.number);
    this.#store(message, undefined);
    return true;
  }

  /** To be sent as a new message. If no other id is free it keeps its own, which this session has never seen. */
  renumber(message: OutboundMessage): void {
    if (this.ids.free > SPARE_IDS) {
      this.abandoned.handBack(message.packetId);
      message.packetId = this.ids.take(message);
    }
    message.take(TRANSITIONS.renumber);
    this.#store(message, undefined);
  }

  /** The broker says that its id is in use. The ids next to it may well be, too. */
  renumberFarAway(message: OutboundMessage): void {
    this.ids.jump();
    this.renumber(message);
  }

  /** Its PUBREC has come. Calls back when its PUBREL may be sent. */
  release(message: OutboundMessage, then: (message: OutboundMessage) => void): void {
    message.take(TRANSITIONS.release);
    this.#store(message, then);
  }

  /** The client is done with the broker for this message. The broker may still hold its id, which then stays reserved. */
  abandon({ qos, state, packetId }: OutboundMessage): void {
    if (qos === 2 && state >= State.Sent && packetId !== 0) this.abandoned.add(packetId, this.broker);
  }

  /** Calls back once what has become of this abandoned id, and every earlier step, is on disk. */
  afterStored(packetId: number, then: () => void): void {
    if (this.records) this.records.afterSync(`id ${packetId}`, then);
    else then();
  }

  /** Takes its packet id away, if it has one. It is as good as unsent. */
  forget(message: OutboundMessage): void {
    message.state = State.Queued;
    if (message.packetId === 0) return;
    this.abandoned.handBack(message.packetId);
    if (message.owner !== 'link') this.records?.setFlight(message.seq, undefined);
    message.packetId = 0;
  }

  #store(message: OutboundMessage, then: ((message: OutboundMessage) => void) | undefined): void {
    if (this.records === undefined || (message.owner === 'link' && message.qos < 2)) {
      message.take(TRANSITIONS.store);
      then?.(message);
      return;
    }
    const { packetId, state, seq } = message;
    // The birth message is not stored, but the next process must know that the broker may hold its id.
    if (message.owner === 'link') this.abandoned.add(packetId, this.broker);
    else this.records.setFlight(seq, { packetId, released: state === State.Releasing });
    this.records.afterSync(seq, () => {
      if (message.state !== state || message.packetId !== packetId) return;
      message.take(TRANSITIONS.store);
      then?.(message);
    });
  }
}
