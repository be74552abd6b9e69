import { Alarm } from '../../base/clock.js';
import { RecentSet } from '../../base/recent-set.js';
import { TopicTree } from '../../wire/topic-tree.js';
import type { Context } from '../context.js';
import type { Filter } from '../subscriptions/filter.js';
import { inboxTimers } from '../timers.js';
import type { Inbox } from './inbox.js';
import { Stream, type InboundMessage } from './message.js';
import { keptWarning } from './warnings.js';

/** How many identifiers are held at once, and how many are remembered whose hold is over. */
const MOST_IDENTIFIERS = 65_536;

/**
 * Messages that came before their subscription, as the backlog of a resumed session does. This keeps the time for which
 * they wait, and finds those that a new filter may want. The router says who gets them.
 */
export class Unclaimed {
  /** Owns a message while it is held, unacknowledged, for a subscription that is yet to be made. Nobody reads it. */
  readonly heldStream = new Stream(undefined, 'auto');
  /** Owns it after that. It is then acknowledged, so that it holds up no other, and takes no room from any. */
  readonly keptStream = new Stream(undefined, 'auto');
  /** When the hold of each identifier ends, in that order. */
  readonly #holdEnds = new Map<number, number>();
  readonly #expired = new RecentSet<number>(MOST_IDENTIFIERS);
  /** Those of a drain that was cut short. Its messages are for the next subscription or process, however long that takes. */
  readonly heldForGood = new RecentSet<number>(MOST_IDENTIFIERS);
  readonly #awaited = new Map<InboundMessage, readonly number[]>();
  readonly #byIdentifier = new Map<number, Set<InboundMessage>>();
  readonly #byTopic = new TopicTree<InboundMessage>();
  readonly #keptUntil = new Map<InboundMessage, number>();
  /** Those of them that the inbox does not count. */
  readonly #onlyKept = new Set<InboundMessage>();
  keptBytes = 0;
  /** From when messages that match nothing are overdue. That time starts once a subscription is read. */
  #overdueFrom: number | undefined;
  #isPastDue = false;
  readonly #timers: ReturnType<typeof inboxTimers>;
  readonly #alarm: Alarm;

  constructor(
    private readonly context: Context,
    private readonly inbox: Inbox,
    private readonly routeAgain: (messages: InboundMessage[]) => void,
  ) {
    this.#timers = inboxTimers(context.settings.inbox);
    this.#alarm = new Alarm(context.clock, () => this.#endDueWaits());
    this.keptStream.onlyKeeps = true;
    inbox.streams.add(this.heldStream);
  }

  get kept(): number {
    return this.#onlyKept.size;
  }

  /** Whether a message that matches no subscription is acknowledged, since it would hold up those that are being read. */
  get isOverdue(): boolean {
    return this.#isPastDue && !this.inbox.clientStream.hasBeenRead;
  }

  /** Whether the client will acknowledge the messages of this stream by itself. */
  willFree(owner: Stream): boolean {
    const { clientStream } = this.inbox;
    return (
      owner === this.heldStream || (owner === clientStream && this.#overdueFrom !== undefined && !owner.hasBeenRead)
    );
  }

  /** The client's stream has got its first reader. */
  offerKept(): void {
    this.routeAgain([...this.#keptUntil.keys()].filter(({ hasSubscriber }) => !hasSubscriber));
  }

  /** Something has been read since this time, which messages that match nothing may hold up. */
  waitFrom(time: number): void {
    this.#overdueFrom = time + this.#timers.hold;
    this.#isPastDue = this.#overdueFrom < this.context.clock.now();
    if (!this.#isPastDue && !this.inbox.isClosed) this.#alarm.noLaterThan(this.#overdueFrom);
  }

  /** Whether messages are being held for the subscription with this identifier. */
  isHolding(identifier: number): boolean {
    return this.#holdEnds.has(identifier) || this.heldForGood.has(identifier);
  }

  /** The same, but the hold starts when this is first asked. */
  isHeld(identifier: number): boolean {
    if (this.isHolding(identifier)) return true;
    if (this.#expired.has(identifier) || this.#holdEnds.size >= MOST_IDENTIFIERS || this.inbox.isClosed) return false;
    this.#holdEnds.set(identifier, this.#deadline(this.#timers.hold));
    return true;
  }

  /** The program may try this subscription again. A hold that is running is not lengthened, or it might never end. */
  holdAgain(identifier: number): void {
    this.#expired.delete(identifier);
    this.isHeld(identifier);
  }

  add(message: InboundMessage, awaited: readonly number[]): void {
    this.#unlist(message);
    message.isUnclaimed = true;
    this.#awaited.set(message, awaited);
    this.#byTopic.add(message.packet.topic, message);
    for (const id of awaited) this.#byIdentifier.set(id, (this.#byIdentifier.get(id) ?? new Set()).add(message));
  }

  delete(message: InboundMessage): void {
    if (!message.isUnclaimed) return;
    this.#unlist(message);
    this.#setKept(message, false);
    message.isUnclaimed = false;
    this.#awaited.delete(message);
    this.#byTopic.delete(message.packet.topic, message);
  }

  /** A message stays unclaimed while it waits for an owner, and otherwise until it first leaves a stream. */
  review(message: InboundMessage): void {
    const entries = message.entries();
    const isKept = entries.some(({ list }) => list === this.keptStream.waiting);
    this.#setKept(message, isKept);
    if (isKept || entries.some(({ owner, isWaiting }) => isWaiting && owner.name === undefined)) return;
    if (entries.length === 0 || !entries.every(({ isWaiting }) => isWaiting)) this.delete(message);
  }

  /** The messages that this filter may want. One that a subscription has had by its topic is kept only for those it names. */
  candidatesFor(filter: Filter<Stream>): InboundMessage[] {
    if (this.#awaited.size === 0) return [];
    const byTopic = [...filter.patterns, ...filter.undottedPatterns]
      .flatMap((pattern) => this.#byTopic.matchedBy(pattern))
      .filter((message) => {
        const mayBeAnyones = message.isSpare && !message.packet.properties.subscriptionIdentifiers;
        return mayBeAnyones || !(this.#keptUntil.has(message) && message.hasSubscriber);
      });
    return [...byTopic, ...(this.#byIdentifier.get(filter.identifier) ?? [])];
  }

  /** Kept messages have only the room that the inbox does not need. */
  makeRoom(): void {
    if (this.#keptUntil.size === 0) return;
    const { maxMessages, maxBytes } = this.context.settings.inbox;
    const { budget } = this.inbox;
    this.#dropWhile(() => budget.messages + this.kept > maxMessages || budget.bytes + this.keptBytes > maxBytes);
  }

  close(): void {
    this.#dropWhile(() => true);
    this.#alarm.clear();
  }

  #deadline(delayMs: number): number {
    const at = this.context.clock.now() + delayMs;
    this.#alarm.noLaterThan(at);
    return at;
  }

  #unlist(message: InboundMessage): void {
    for (const identifier of this.#awaited.get(message) ?? []) {
      const messages = this.#byIdentifier.get(identifier);
      if (messages?.delete(message) && messages.size === 0) this.#byIdentifier.delete(identifier);
    }
  }

  #setKept(message: InboundMessage, isKept: boolean): void {
    if (this.#onlyKept.delete(message)) this.keptBytes -= message.size;
    if (isKept && !message.takesRoom) {
      this.#onlyKept.add(message);
      this.keptBytes += message.size;
    }
    if (isKept === this.#keptUntil.has(message)) return;
    const { topic } = message.packet;
    if (isKept && this.#keptUntil.size === 0 && !message.hasSubscriber) {
      this.context.log.warn({ topic }, keptWarning(topic, this.#timers.keep));
    }
    if (isKept) this.#keptUntil.set(message, this.#deadline(this.#timers.keep));
    else this.#keptUntil.delete(message);
  }

  /** Drops kept messages, oldest first. That is no loss if a subscription has had one. */
  #dropWhile(mustGo: (message: InboundMessage) => boolean): void {
    const { waiting } = this.keptStream;
    for (let entry = waiting.first; entry && mustGo(entry.message); entry = waiting.first) {
      this.inbox.discard(entry.message, [entry], entry.message.hasSubscriber ? 'duplicate' : 'unclaimed');
    }
  }

  #endDueWaits(): void {
    const now = this.context.clock.now();
    const isDue = (at = Infinity): boolean => {
      if (at > now) this.#alarm.noLaterThan(at);
      return at <= now;
    };
    const due: Iterable<InboundMessage>[] = [];
    for (const [identifier, end] of this.#holdEnds) {
      if (!isDue(end)) break;
      this.#holdEnds.delete(identifier);
      this.#expired.add(identifier);
      due.push(this.#byIdentifier.get(identifier) ?? []);
    }
    if (!this.#isPastDue && isDue(this.#overdueFrom)) {
      this.#isPastDue = true;
      due.push(this.inbox.clientStream.messages());
    }
    this.routeAgain(due.flatMap((messages) => [...messages]));
    this.#dropWhile((message) => isDue(this.#keptUntil.get(message)));
  }
}
