import { illegal } from '../wire/packet-error.js';
import type { Packet } from '../wire/packets.js';
import { isFailure } from '../wire/reason-codes.js';
import type { Abilities, Awaited, Context, LinkEnd, LinkOutcome, Outlet } from './context.js';
import { Intake } from './inbound/intake.js';
import type { Stream } from './inbound/message.js';
import { PendingAcks } from './inbound/pending-acks.js';
import { Journal, storeFailure } from './journal.js';
import { AbandonedIds } from './outbound/abandoned-ids.js';
import { Outbox } from './outbound/outbox.js';
import { PacketIds } from './packet-ids.js';
import { PoisonDetector } from './poison/detector.js';
import { Isolation } from './poison/isolation.js';
import { FilterExchange } from './subscriptions/filter-exchange.js';
import { FilterTable } from './subscriptions/filter-table.js';
import type { SessionTrust } from './subscriptions/restorer.js';
import { Subscriptions } from './subscriptions/subscriptions.js';

const CREDIBLE_LINK_MS = 1_000;

/** All that a link sees of the session. */
export interface LinkSession {
  /** Takes any packet of an open connection but DISCONNECT and AUTH. Throws a `PacketError` for one that has no place. */
  receive(packet: Packet): void;
  /** Gives the outlet what it can take. */
  send(): void;
  /** Gives the outlet only the SUBSCRIBE and UNSUBSCRIBE packets that wait, as the link is about to be left. */
  sendFilters(): void;
  /** The socket has taken the first `position` bytes. Returns how many QoS 0 messages that has delivered. */
  written(position: number): number;
  /** Whether the inbox is full, and nothing that the program waits for depends on reading on. */
  readonly wantsPause: boolean;
  /** The oldest packet of each kind that the broker has yet to answer. */
  oldestUnanswered(): Awaited[];
  /** The size of the messages that are being sent, or await an answer. */
  readonly bytesUnderWay: number;
  /** The part of the link's output between the last message that was answered and the oldest that was not. */
  readonly unconfirmed: { readonly from: number; readonly to: number };
  /** A burst of work is over. */
  review(): void;
  detach(end: LinkEnd): LinkOutcome;
}

/** All that the connection manager sees of it. */
export interface ManagedSession extends LinkSession {
  /** Opens the store, if there is one. Rejects with `'store-failed'`. */
  open(): Promise<void>;
  /** This broker may have acted on a CONNECT whose answer never came. */
  connectUnanswered(broker: string): void;
  /** Returns true if there was a session, and the broker does not have it. A fallback is any broker but the first. */
  attach(outlet: Outlet, isFallback: boolean): boolean;
  readonly hasSubscriptions: boolean;
}

/** The state of the protocol that outlives a link. It does no I/O: a link feeds it packets, and asks it for more. */
export class Session implements ManagedSession {
  readonly outbox: Outbox;
  readonly intake: Intake;
  readonly subscriptions: Subscriptions<Stream>;
  readonly journal: Journal | undefined;
  /** How many replies are awaited. They must be read even when the inbox is full. */
  awaitedReplies = 0;

  readonly #acks: PendingAcks;
  readonly #exchange: FilterExchange;
  readonly #poison: PoisonDetector;
  readonly #isolation: Isolation;
  readonly #abandoned: AbandonedIds;
  /** The broker that last had this session, in this process or an earlier one. */
  #broker: string | undefined;
  /** That broker has since had a CONNECT whose answer was lost. It may have started a new session without our knowing. */
  #doubtful = false;
  #outlet: Outlet | undefined;
  /** When the present link began, and how many messages had been delivered and received by then. */
  #atAttach = { time: 0, published: 0, received: 0 };

  constructor(private readonly context: Context) {
    const { storage, queue } = context.settings;
    const ids = new PacketIds();
    const filters = new FilterTable<Stream>();
    this.journal =
      storage &&
      new Journal(context, storage, {
        totals: () => this.outbox.totals(),
        note: () => ({
          broker: this.#broker ?? '',
          abandoned: this.#abandoned.list(),
          refusals: this.outbox.budget.list(),
        }),
        synced: (added) => this.outbox.synced(added),
        failed: (added, error) => this.outbox.writeFailed(added, error),
        offerRoom: (added) => this.outbox.offerRoom(added),
      });
    this.#abandoned = new AbandonedIds(ids, this.journal);
    this.outbox = new Outbox(context, ids, this.#abandoned, this.journal);
    this.#acks = new PendingAcks(context.clock, this.journal);
    this.intake = new Intake(context, filters, this.#acks);
    this.#exchange = new FilterExchange(ids);
    this.subscriptions = new Subscriptions(context, filters, this.#exchange, this.intake);
    this.#poison = new PoisonDetector(context.clock, queue.poisonAfter, ids, this.outbox.window.guiltyTopics);
    this.#isolation = new Isolation(this.#poison, this.outbox, this.#exchange, this.#abandoned);
  }

  get wantsPause(): boolean {
    return this.intake.backpressure.wantsPause && !this.#awaitsBroker;
  }

  get bytesUnderWay(): number {
    return this.outbox.window.bytes;
  }

  get unconfirmed(): LinkSession['unconfirmed'] {
    return this.outbox.window.unconfirmed;
  }

  /** Those of the present connection, or else the most that the next may have. */
  get abilities(): Abilities {
    return (this.#outlet ?? this.context.settings).abilities;
  }

  get hasSubscriptions(): boolean {
    return this.subscriptions.hasAny;
  }

  async open(): Promise<void> {
    if (!this.journal) return;
    try {
      const snapshot = await this.journal.open();
      this.#broker = snapshot.note?.broker || undefined;
      this.#acks.restore(snapshot.received);
      for (const [packetId, broker] of snapshot.note?.abandoned ?? []) this.#abandoned.add(packetId, broker);
      await this.outbox.restore(snapshot, this.journal);
    } catch (thrown) {
      throw storeFailure(thrown);
    }
  }

  connectUnanswered(broker: string): void {
    if (broker === this.#broker) this.#doubtful = true;
  }

  attach(outlet: Outlet, isFallback: boolean): boolean {
    const { broker, sessionPresent } = outlet.info;
    const previous = this.#broker;
    let trust: SessionTrust = this.#doubtful ? 'doubtful' : 'kept';
    if (!sessionPresent) trust = 'lost';
    else if (previous !== undefined && previous !== broker) trust = 'elsewhere';

    this.#outlet = outlet;
    this.#broker = broker;
    this.#doubtful = false;
    this.#atAttach = {
      time: this.context.clock.now(),
      published: this.outbox.published,
      received: this.intake.received,
    };
    this.outbox.window.numbering.attach(broker, previous !== broker);
    const hasMoved = trust === 'lost' || trust === 'elsewhere';
    this.#poison.attach(outlet);
    this.outbox.budget.isOnFallback = isFallback;
    this.outbox.attach(outlet, hasMoved ? (previous ?? broker) : undefined);
    this.#abandoned.attach(outlet);
    this.intake.attach(outlet);
    this.subscriptions.attach(trust, outlet.abilities);
    return !sessionPresent && previous !== undefined;
  }

  receive(packet: Packet): void {
    if (packet.type === 'publish') {
      this.intake.arrive(packet);
      return;
    }
    const outlet = this.#outlet as Outlet;
    switch (packet.type) {
      case 'pubrel':
        this.#acks.release(packet.packetId, outlet);
        return;
      case 'puback':
      case 'pubrec':
      case 'pubcomp':
        if (this.outbox.window.answer(packet, outlet)) this.#poison.messageAnswered(!isFailure(packet.reasonCode));
        break;
      case 'suback':
      case 'unsuback':
        this.#exchange.answer(packet, outlet);
        break;
      case 'pingresp':
        this.#poison.trial?.pingAnswered();
        this.intake.pingAnswered();
        this.#exchange.pingAnswered();
        break;
      default:
        throw illegal(`${packet.type.toUpperCase()} is not allowed on an open connection`);
    }
    this.#acks.brokerAnswered();
  }

  /** Resends go first, but for subscriptions that were made before them. Checks go last, and so delay no message. */
  send(): void {
    this.outbox.changed();
    const outlet = this.#outlet;
    if (!outlet || this.#poison.trial?.hasPassed === false) return;
    const { window, queue } = this.outbox;
    const exchange = this.#exchange;
    if (!this.#poison.isIsolating || !this.#isolation.sendOne(outlet)) {
      const { allowance } = this.#poison;
      if (exchange.unsent > 0) {
        if (outlet.info.sessionPresent && !exchange.isOverdue) window.send(outlet, allowance, false);
        exchange.send(outlet, false);
      }
      if (exchange.unsent === 0) {
        window.send(outlet, allowance, true);
        if (!window.isTryingGuiltyTopic) exchange.sendChecks(outlet, false);
      }
    }
    queue.refill();
  }

  sendFilters(): void {
    if (this.#outlet && !this.#poison.trial) this.#exchange.send(this.#outlet, false);
  }

  written(position: number): number {
    return this.outbox.window.written(position);
  }

  /** A check is not timed at first, outside a trial: nobody waits for it, and its answer may be behind a long backlog. */
  oldestUnanswered(): Awaited[] {
    const awaited: Awaited[] = [];
    const entry = this.outbox.window.oldest;
    const sent = this.#exchange.oldest(this.#poison.isIsolating);
    if (entry) {
      const { stage, seq, packetId } = entry;
      awaited.push({ packet: stage === 'released' ? 'PUBREL' : 'PUBLISH', subject: seq, packetId });
    }
    // While reading is paused, the answer to a check may be waiting in the socket.
    if (sent && !this.wantsPause) {
      const { kind, filter } = sent.change;
      const packet = kind === 'unsubscribe' ? 'UNSUBSCRIBE' : 'SUBSCRIBE';
      awaited.push({ packet, subject: filter.text, packetId: sent.packetId });
    }
    if (this.#poison.trial?.awaitsPingresp) awaited.push({ packet: 'PINGREQ', subject: '', packetId: 0 });
    return awaited;
  }

  review(): void {
    this.intake.review(this.#awaitsBroker);
  }

  detach(end: LinkEnd): LinkOutcome {
    let hasUnwritten = false;
    this.#outlet = undefined;
    const hasVerdict = this.#isolation.judge(end, () => {
      hasUnwritten = this.outbox.detach(end.writtenBytes);
      this.intake.detach();
      this.subscriptions.detach();
    });
    return { hasUnwritten, hasDelivered: this.#hasDelivered, wantsTrial: this.#poison.wantsTrial, hasVerdict };
  }

  /** A socket takes QoS 0 messages even if nobody reads them, so those count only on a link that has lasted a while. */
  get #hasDelivered(): boolean {
    const { time, published, received } = this.#atAttach;
    if (this.intake.received > received) return true;
    const isCredible = this.unconfirmed.from > 0 || this.context.clock.now() - time >= CREDIBLE_LINK_MS;
    return isCredible && this.outbox.published > published;
  }

  /** Whether something that is waited for can only come by reading on. */
  get #awaitsBroker(): boolean {
    if (this.outbox.window.inflight > 0 || this.#exchange.inflight > 0 || this.awaitedReplies > 0) return true;
    return (
      this.#poison.trial?.awaitsPingresp === true || (this.#poison.isIsolating && this.#exchange.checksInFlight > 0)
    );
  }
}
