import { callAll } from '../../base/abort.js';
import { LazySet } from '../../base/lazy.js';
import type { PublishPacket, QoS } from '../../wire/packets.js';
import type { Context, Outlet } from '../context.js';
import { AckOrder } from './acks.js';
import { Arrival } from './arrival.js';
import { BlockageWatch } from './blockage.js';
import { CatchUp } from './catch-up.js';
import { CopyFinder } from './copies.js';
import type { Dispatcher } from './dispatcher.js';
import { InboundMessage, type Stream } from './message.js';
import { Refetch } from './refetch.js';

/** Takes each PUBLISH of one link to the inbox, unless it is a resend or there is no room. */
export class Intake {
  readonly acks: AckOrder;
  readonly #copies: CopyFinder;
  /**
   * The link has brought a QoS 1 or 2 message that was not taken. No acknowledgement may overtake the one that it will
   * never get, so all after it are left for the broker to send again.
   */
  isSkipping = false;
  /** The link has brought a message. A replay that nobody wants does not count, since every link may bring that. */
  hasReceived = false;
  /** Set while the link is about to be left: the QoS 1 and 2 messages that have come since, and stay with the broker. */
  putOff: PublishPacket[] | undefined;
  /** Called when the link ends. */
  readonly onStop = new LazySet<() => void>();
  #arrival: Arrival | undefined;
  #refetch: Refetch | undefined;
  #catchUp: CatchUp | undefined;
  #blockage: BlockageWatch | undefined;
  /** The message that has filled the inbox. */
  #latest: InboundMessage | undefined;

  constructor(
    private readonly context: Context,
    readonly outlet: Outlet,
    private readonly dispatcher: Dispatcher,
  ) {
    this.acks = dispatcher.inbox.unacknowledged = new AckOrder(dispatcher.acks, outlet);
    this.#copies = new CopyFinder(dispatcher.table, outlet.info.sessionPresent);
    dispatcher.isSessionKept = outlet.info.sessionExpirySeconds !== 0;
  }

  arrive(packet: PublishPacket): void {
    const { dispatcher, acks } = this;
    const { inbox } = dispatcher;
    const { qos } = packet;
    const isFamiliar = qos > 0 && acks.mayKnow(packet);
    if (qos > 0 && !this.#isNew(packet, isFamiliar)) return;
    if (dispatcher.acks.expected.size > 0) dispatcher.acks.endResends();
    if (inbox.isClosed) {
      this.#cameTooLate(packet);
      return;
    }

    const { readAt } = this.context;
    if (this.#arrival?.at !== readAt) this.#arrival = new Arrival(readAt, dispatcher.unfinished);
    const message = new InboundMessage(packet, dispatcher.received + 1, this.#arrival);
    const routing = dispatcher.router.route(message);
    const { owners } = routing;
    if (isFamiliar && qos === 1 && !this.isSkipping) this.#dropOlderCopy(packet, owners);
    const isLetIn = !(qos > 0 && this.isSkipping) && dispatcher.backpressure.admit(message, owners);
    this.#copies.arrived(message);
    if (!isLetIn && qos > 0 && dispatcher.comesAgain) {
      this.#skip();
      return;
    }
    dispatcher.received++;
    this.hasReceived ||= !packet.retain || owners.length > 0;
    if (qos > 0) acks.add(message);
    if (isLetIn) dispatcher.deliver(message, routing);
    else inbox.discard(message, [], 'inbox-full');
    if (isLetIn && inbox.budget.isFull) this.#latest = message;
  }

  /** Only the first call counts, until that has been called back. */
  whenCaughtUp(then: () => void): void {
    this.#catchUp ??= new CatchUp(this.context.clock, this.outlet, this.acks, () => {
      this.#catchUp = undefined;
      then();
    });
  }

  /**
   * Pings, and calls back with how many messages the broker had unacknowledged when it answered. It has sent all that it
   * had if that is fewer than this link has once seen.
   */
  askForRest(then: (isAllHere: boolean, unacknowledged: number) => void): void {
    const { acks } = this;
    const answeredBefore = acks.acknowledged + acks.released - (acks.completing?.size ?? 0);
    this.outlet.ping(() => {
      const unacknowledged = acks.size + acks.acknowledged + acks.released - answeredBefore;
      // On a slow link the broker has far more under way than the client ever holds at once.
      acks.widest = Math.max(acks.widest, unacknowledged);
      then(!this.isSkipping && unacknowledged < acks.widest, unacknowledged);
    });
  }

  /** Lets in what was put off, up to this QoS. */
  takePutOff(highestQos: QoS): void {
    const packets = this.putOff ?? [];
    this.putOff = undefined;
    for (const packet of packets) if (packet.qos <= highestQos) this.arrive(packet);
  }

  /** Call after each burst of work. A link that is on trial stays, or the trial might never end. */
  review(awaitsBroker: boolean, isOnTrial: boolean): void {
    const { inbox, backpressure } = this.dispatcher;
    this.#copies.rest();
    if (inbox.isClosed) return;
    backpressure.review();
    if (!backpressure.isFull) this.#latest = undefined;
    const head = this.acks.blocking ?? this.#latest;
    if (head) this.#blockage ??= new BlockageWatch(this.context, this.acks, this.dispatcher);
    this.#blockage?.observe(head);
    if (!isOnTrial) this.#refetch?.review(awaitsBroker);
  }

  stop(): void {
    // The client may never be back. If it is, the broker sends these again, which would double one with QoS 2.
    this.takePutOff(1);
    this.acks.end();
    for (const part of [this.#refetch, this.#catchUp, this.#blockage]) part?.stop();
    callAll(this.onStop);
  }

  /** For a QoS 1 or 2 message. If it is put off or a resend, that has been seen to. */
  #isNew(packet: PublishPacket, isFamiliar: boolean): boolean {
    if (this.putOff?.push(packet)) return false;
    this.#catchUp?.arrived(packet, this.dispatcher.mayBeLive(packet));
    if (!isFamiliar || this.isSkipping || !this.acks.isResend(packet)) return true;
    this.#copies.arrived(undefined);
    return false;
  }

  /** An equal message of an earlier link has the same id. If it is still unread, this one takes its place. */
  #dropOlderCopy(packet: PublishPacket, owners: readonly Stream[]): void {
    const older = this.acks.equalTo(packet);
    if (older === undefined || older.list !== undefined) return;
    const unread = older.entries().filter(({ list, owner }) => list && owners.includes(owner));
    this.dispatcher.inbox.discard(older, unread, 'duplicate');
  }

  #cameTooLate(packet: PublishPacket): void {
    this.isSkipping ||= packet.qos > 0;
    if (packet.qos === 0 || !this.dispatcher.comesAgain) this.dispatcher.inbox.losses.report(packet, 'closed');
  }

  #skip(): void {
    if (this.isSkipping) return;
    const words = 'the broker sent more than the inbox can hold: the rest will be fetched again when it has room';
    this.context.log.info({ broker: this.outlet.info.broker }, words);
    this.#refetch = new Refetch(this.context, this.outlet, this.dispatcher.inbox.budget, this.acks);
    this.isSkipping = true;
  }
}
