import { illegal } from '../wire/packet-error.js';
import type { Packet, PublishPacket } from '../wire/packets.js';
import type { Awaited, Context, LinkEnd, LinkOutcome, Outlet } from './context.js';
import { Departure, type Exchanges } from './departure.js';
import type { Dispatcher } from './inbound/dispatcher.js';
import { Intake } from './inbound/intake.js';
import type { Stream } from './inbound/message.js';
import { SKIPS_WHILE_PUBLISHING } from './inbound/warnings.js';
import { State } from './outbound/message.js';
import type { Outbox } from './outbound/outbox.js';
import type { PoisonDetector } from './outbound/poison.js';
import type { Window } from './outbound/window.js';
import type { PacketIds } from './packet-ids.js';
import { Grants } from './subscriptions/grants.js';
import type { Subscriptions } from './subscriptions/subscriptions.js';
import { TIMERS } from './timers.js';
import { PoisonTrial } from './trial.js';
import { condemn, poisonError, verdictOn } from './verdict.js';

/** All that a link sees of the session. */
export interface LinkSession {
  /** There was a session, and this broker does not have it. */
  readonly isSessionLost: boolean;
  readonly intake: { arrive(packet: PublishPacket): void };
  /** Takes any packet of an open connection but PUBLISH, DISCONNECT and AUTH. Throws a `PacketError` for one that has no place. */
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
  /** The broker has answered a ping that was sent after this packet. */
  passedByPing(awaited: Awaited): void;
  /** The size of the messages that are being sent, or await an answer. */
  readonly bytesUnderWay: number;
  /** The part of the link's output between the last message that was answered and the oldest that was not. */
  readonly unconfirmed: { readonly from: number; readonly to: number };
  /** Whether it has sent a message that no answer will vouch for. */
  readonly hasSentAtQos0: boolean;
  /** A burst of work is over. */
  review(): void;
  /**
   * Sends no more messages, and calls back once these exchanges have finished, or have had their time. `isSafe`: a move to
   * another broker would double no QoS 2 message, and leave no backlog or reply behind.
   */
  finishExchanges(exchanges: Exchanges, then: (isSafe: boolean) => void): void;
  /** Undoes that. */
  resume(): void;
  /** The link is about to be left for the first broker, which has a session of its own. */
  leaveForFirst(): void;
  readonly finishing: Exchanges | undefined;
  /** It is finding out whether one packet makes the broker hang up. Leaving would start that afresh. */
  readonly isOnTrial: boolean;
  detach(end: LinkEnd): LinkOutcome;
}

/** What outlives a link. */
export interface SessionParts {
  readonly ids: PacketIds;
  readonly outbox: Outbox;
  readonly dispatcher: Dispatcher;
  readonly subscriptions: Subscriptions<Stream>;
  readonly poison: PoisonDetector;
  /** How many replies are awaited. They must be read even when the inbox is full. */
  readonly awaitedReplies: number;
  /** That of the present link. */
  intake: Intake | undefined;
}

/** The session's part of one link: it says what is sent next, and where each packet goes. It is thrown away with the link. */
export class Attachment implements LinkSession {
  readonly isSessionLost: boolean;
  readonly intake: Intake;
  readonly #window: Window;
  readonly #budget: { readonly isFull: boolean };
  readonly #grants: Grants<Stream>;
  readonly #trial: PoisonTrial | undefined;
  #departure: Departure | undefined;
  /** When the link began, and how many messages had been delivered and received by then. */
  readonly #atStart: { readonly time: number; readonly published: number };

  constructor(
    private readonly context: Context,
    private readonly session: SessionParts,
    private readonly outlet: Outlet,
    { lastBroker, isInDoubt, isFallback }: { lastBroker: string; isInDoubt: boolean; isFallback: boolean },
  ) {
    const { outbox, dispatcher, subscriptions, poison } = session;
    const { broker, sessionPresent } = outlet.info;
    const hasMoved = lastBroker !== '' && lastBroker !== broker;
    this.isSessionLost = !sessionPresent && lastBroker !== '';
    this.#atStart = { time: context.clock.now(), published: outbox.published };
    this.#trial = poison.isIsolating ? new PoisonTrial(poison.pings, context.clock, outlet) : undefined;
    this.#budget = dispatcher.inbox.budget;
    this.#window = outbox.openWindow(outlet, isFallback, poison.hasHungUp);
    dispatcher.acks.meet(isFallback, sessionPresent && !hasMoved);
    this.intake = session.intake = new Intake(context, outlet, dispatcher);
    subscriptions.meet(outlet, !sessionPresent || hasMoved || isInDoubt, hasMoved);
    this.#grants = subscriptions.link = new Grants(context, outlet, session.ids, subscriptions);
  }

  get wantsPause(): boolean {
    return this.#budget.isFull && this.#mayPause();
  }

  get bytesUnderWay(): number {
    return this.#window.sent.bytes + this.#window.writing.bytes + this.session.outbox.unsent.due.bytes;
  }

  get unconfirmed(): LinkSession['unconfirmed'] {
    return this.#window.unconfirmed;
  }

  get hasSentAtQos0(): boolean {
    return this.#window.hasSentAtQos0;
  }

  get isOnTrial(): boolean {
    return this.session.poison.isIsolating;
  }

  get finishing(): Exchanges | undefined {
    return this.#departure?.exchanges;
  }

  receive(packet: Packet): void {
    switch (packet.type) {
      case 'pubrel':
        this.intake.acks.release(packet.packetId);
        break;
      case 'puback':
      case 'pubrec':
      case 'pubcomp':
        this.#window.answer(packet);
        break;
      case 'suback':
      case 'unsuback':
        this.#grants.answer(packet);
        break;
      case 'pingresp':
        this.#grants.pingAnswered();
        break;
      default:
        throw illegal(`${packet.type.toUpperCase()} is not allowed on an open connection`);
    }
  }

  /** Resends go first, but for subscriptions that were made before them. Checks go last, and so delay no message. */
  send(): void {
    const { outbox, poison } = this.session;
    const window = this.#window;
    const grants = this.#grants;
    outbox.changed();
    if (this.#trial?.hasPassed === false || this.#holdsMessages) return;
    if (!poison.isIsolating || !this.#sendAlone()) {
      const allowance = poison.allowanceAfter(window.answers);
      if (grants.unsent.size > 0 && !grants.mayBeOlderThanResends) window.send(allowance, false);
      grants.send(grants.unsent, false);
      if (grants.unsent.size === 0) {
        window.send(allowance);
        if (!window.isTryingGuiltyTopic) grants.send(grants.checks, false);
        if (grants.deferred.size > 0) this.intake.whenCaughtUp(() => grants.askForReplays());
      }
    }
    outbox.unsent.refill();
  }

  sendFilters(): void {
    if (!this.#trial) this.#grants.send(this.#grants.unsent, false);
  }

  written(position: number): number {
    return this.#window.written(position);
  }

  /** A check is not timed at first, outside a trial: nobody waits for it, and its answer may be behind a long backlog. */
  oldestUnanswered(): Awaited[] {
    const awaited: Awaited[] = [];
    // While reading is paused, any answer may be waiting in the socket.
    if (this.wantsPause) return awaited;
    const message = this.#window.oldest;
    const sent = this.#grants.oldest(this.session.poison.isIsolating);
    const unheard = this.#window.unheard.first;
    if (unheard?.[1] === State.Released) awaited.push({ packet: 'PUBREL', subject: '', packetId: unheard[0] });
    if (message) {
      const { state, seq, packetId, qos } = message;
      awaited.push({ packet: state === State.Released ? 'PUBREL' : 'PUBLISH', subject: seq, packetId, qos });
    }
    if (sent) {
      const { kind, filter } = sent.change;
      const packet = kind === 'unsubscribe' ? 'UNSUBSCRIBE' : 'SUBSCRIBE';
      awaited.push({ packet, subject: filter.text, packetId: sent.packetId });
    }
    if (this.#trial?.awaitsPingresp) awaited.push({ packet: 'PINGREQ', subject: '', packetId: 0 });
    return awaited;
  }

  passedByPing({ subject }: Awaited): void {
    const { oldest } = this.#window;
    if (oldest?.seq !== subject) return;
    this.session.poison.relax();
    this.#window.passedByPing(oldest);
  }

  review(): void {
    const isOverfull = this.intake.isSkipping && !this.session.dispatcher.inbox.isClosed;
    if (isOverfull && this.#window.answers + this.#window.sent.size > 0) {
      this.context.log.warnOnce('skips', { broker: this.outlet.info.broker }, SKIPS_WHILE_PUBLISHING);
    }
    this.#departure?.review();
    if (this.session.intake === this.intake) this.intake.review(this.#awaitsBroker(), this.isOnTrial);
  }

  finishExchanges(exchanges: Exchanges, then: (isSafe: boolean) => void): void {
    const { acks } = this.intake;
    const isQos2 = ({ qos }: { qos: number }): boolean => qos === 2;
    // A QoS 0 message may still be in the system's buffer, until a ping behind it is answered.
    let isAllRead = exchanges === 'all' || !this.hasSentAtQos0;
    if (!isAllRead) this.outlet.ping(() => (isAllRead = true));
    const isDone = (): boolean =>
      exchanges === 'all'
        ? !this.#awaitsBroker() && acks.size === 0 && !acks.completing?.size
        : isAllRead && !this.#window.sent.toArray().some(isQos2);
    const isSafe = (): boolean =>
      this.#departure?.hasCaughtUp === true &&
      this.session.awaitedReplies === 0 &&
      ![...this.session.outbox.underWay().filter(({ isUnsent }) => !isUnsent), ...acks.toArray()].some(isQos2);
    this.#departure ??= new Departure(this.context.clock, this.intake, exchanges, isDone, () => then(isSafe()));
    this.review();
  }

  resume(): void {
    this.#departure?.stop();
    this.#departure = undefined;
    if (this.session.intake === this.intake) this.intake.takePutOff(2);
    this.context.wake();
  }

  /** A member of a group would go on getting its share here, for a session that nobody reads. */
  leaveForFirst(): void {
    const { outlet } = this;
    const { ids, subscriptions, dispatcher } = this.session;
    const { broker } = outlet.info;
    const filters = subscriptions.table.all().filter(({ reader }) => reader);
    dispatcher.acks.isFailingBack = true;
    if (filters.length === 0 || !dispatcher.comesAgain) return;
    const packetIds = filters.flatMap(({ text, mayBeShared }) => {
      if (!mayBeShared || ids.free === 0) return [];
      const packetId = ids.take(this);
      outlet.send(outlet.encode({ type: 'unsubscribe', packetId, filters: [text], properties: {} }));
      return packetId;
    });
    for (const packetId of packetIds) ids.release(packetId);
    const waiting = this.intake.putOff?.filter(({ qos }) => qos === 2).length ?? 0;
    const words = `failing back: ${waiting} messages for this client, and any that come later, wait in its session on ${broker}`;
    this.context.log.warn({ broker, waiting }, words);
  }

  detach(end: LinkEnd): LinkOutcome {
    const { outbox, subscriptions, poison } = this.session;
    const isTried = poison.isIsolating && this.#trial?.hasJustSent === true;
    const { messages, change } = verdictOn(this.session, { window: this.#window, grants: this.#grants, isTried }, end);
    if (isTried || end.ignored || this.#window.answers > 0) poison.backlogEnd = outbox.totals.lastSeq;
    const news = messages.filter((message) => condemn(outbox, message, end) && message.seq <= poison.backlogEnd);
    this.session.intake = undefined;
    for (const part of [this.#departure, this.#trial, this.#grants, this.intake]) part?.stop();
    const hasUnwritten = outbox.closeWindow(end.writtenBytes);
    subscriptions.linkEnded();
    if (change) subscriptions.refused(change, poisonError(change, end));
    return {
      hasUnwritten,
      hasDelivered: this.#hasDelivered && !poison.wasInVain,
      hasHungUp: end.byPeer && poison.hasHungUp,
      wantsTrial: poison.wantsTrial,
      hasVerdict: change !== undefined || news.length > 0,
    };
  }

  /** Sends filters, then the suspect message, then checks, each alone. Returns false once they are all through. */
  #sendAlone(): boolean {
    const { poison, outbox } = this.session;
    const grants = this.#grants;
    const { position } = this.outlet;
    const isSuspectDue = (): boolean => outbox.unsent.due.toArray().some(({ seq }) => seq === poison.suspects?.seq);
    if (this.#window.sent.size + grants.sent.size > 0) return true;
    grants.send(grants.unsent, true);
    const areFiltersThrough = grants.unsent.size + grants.sent.size === 0;
    if (areFiltersThrough && isSuspectDue()) {
      this.#window.send(1, false);
      // It may have failed unsent, and then no answer is to come.
      if (!isSuspectDue() && this.outlet.position === position) return this.#sendAlone();
    } else if (areFiltersThrough) {
      grants.askForReplays();
      grants.send(grants.checks, true);
      if (grants.checks.size + grants.sent.size === 0) poison.clearSuspect();
    }
    if (this.outlet.position > position) this.#trial?.sent();
    return poison.isIsolating;
  }

  /** A socket takes QoS 0 messages even if nobody reads them, so those count only on a link that has lasted a while. */
  get #hasDelivered(): boolean {
    const { time, published } = this.#atStart;
    if (this.intake.hasReceived) return true;
    const isCredible = this.unconfirmed.from > 0 || this.context.clock.now() - time >= TIMERS.credibleLink;
    return isCredible && this.session.outbox.published > published;
  }

  /** While a message is being handled or a reply is awaited, the work may depend on one that is yet to be sent. */
  get #holdsMessages(): boolean {
    if (this.#departure === undefined) return false;
    return this.#departure.exchanges === 'sent' || this.intake.acks.size + this.session.awaitedReplies === 0;
  }

  #mayPause(): boolean {
    const { dispatcher, subscriptions } = this.session;
    if (!dispatcher.backpressure.wantsPause) return false;
    return this.context.settings.inbox.pauseCalls || !this.#awaitsBroker(subscriptions.isAwaited);
  }

  /** Whether something that is waited for can only come by reading on. */
  #awaitsBroker(countingFilters = true): boolean {
    const { awaitedReplies, poison } = this.session;
    const { sent, unheard } = this.#window;
    if (sent.size + unheard.size > 0 || (countingFilters && this.#grants.inflight > 0) || awaitedReplies > 0)
      return true;
    return this.#trial?.awaitsPingresp === true || (poison.isIsolating && this.#grants.checksInFlight > 0);
  }
}
