/**
 * One PUBLISH that the client has read. A *message* is what another client published. A *delivery* is one copy of it in
 * a broker's session, which has an *arrival* each time that it comes. A *hand-over* gives an arrival to a reader.
 */
export class Arrival {
  /** The first arrival of its delivery in this process. */
  first = this;
  handovers = [];
  acknowledgedInTurn = undefined;
  /** The code of its `dropped` event. */
  droppedAs = undefined;
  /** The subscriptions that had one of its filters when it came, and those that were made while it had to be kept. */
  owners = [];
  heirs = [];
  /** A tap may have drawn it. So it needs no reader but its owners and heirs. */
  isForTap = false;
  /** Those of the filters that it names which a tap has had. */
  tapped = [];
  /** The arrivals of which the client may take it for a resend, and for a copy. */
  mayResend = [];
  mayCopy = [];
  /** Earlier arrivals that the client must take it for. */
  repeats = [];
  /** The copies of its message, right before it, that a reader must get in its place. */
  copies = [];

  constructor({ delivery, packetId, qos, retain, properties }, referee, number) {
    const { message } = delivery;
    const { now, turn } = referee.world.loop;
    Object.assign(this, { delivery, message, packetId, qos, retain, referee, number, at: now, turn });
    /** The PUBLISH before it on its link. */
    this.previous = referee.lastArrival;
    /** The filters whose identifiers it has. */
    this.named = properties.subscriptionIdentifiers ? delivery.named : [];
    /** Equal for two arrivals just if the wire shows no difference in what their publishers wrote. */
    this.content = `${message.topic} ${message.payload.latin1Slice()} ${properties.responseTopic} ${properties.userProperties}`;
    this.expiresAt = now + 1000 * (properties.messageExpiryInterval ?? Infinity);
  }

  get isAcknowledged() {
    return this.acknowledgedInTurn !== undefined;
  }
}
