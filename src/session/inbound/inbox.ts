import type { MqttError } from '../../base/error.js';
import { Heap } from '../../base/heap.js';
import { Slot } from '../../base/list.js';
import type { AckMode, Context } from '../context.js';
import { InboxBudget } from './budget.js';
import type { DiscardReason, Losses } from './losses.js';
import {
  arrivalOrder,
  EntryState,
  InboxEntry,
  Stream,
  TRANSITIONS,
  type InboundMessage,
  type WaitingReader,
} from './message.js';
import type { PendingAcks } from './pending-acks.js';
import { leftByLoopWarning } from './warnings.js';

/** Where the client's stream hands over one message for several subscriptions, the most careful mode counts. */
const CARE: Record<AckMode, number> = { 'on-arrival': 0, auto: 1, manual: 2 };

export interface InboxListener {
  /** A subscription is being read. */
  subscriptionRead(): void;
  /** An entry of a message with `isUnclaimed` has changed. */
  unclaimedChanged(message: InboundMessage): void;
}

/** Holds received messages in their streams, hands them to readers, and has each acknowledged when all have done so. */
export class Inbox {
  /** Owns the messages that match no subscription. Its readers also get those of subscriptions that were never read. */
  readonly clientStream: Stream;
  readonly budget: InboxBudget;
  /** How many readers wait on an empty stream. */
  waitingReaders = 0;
  /** Every stream that may hold a message. */
  readonly streams = new Set<Stream>();
  /** The streams that have messages for the client's readers, by which has the oldest. */
  readonly #forClient = new Heap<Stream>((a, b) => firstArrival(a) < firstArrival(b));
  /** Readers that choose their own messages, and wait to look again. */
  readonly #watchers = new Set<() => void>();
  #comesAgain: ((message: InboundMessage) => boolean) | undefined;

  constructor(
    private readonly context: Context,
    private readonly acks: PendingAcks,
    private readonly losses: Losses,
    private readonly listener: InboxListener,
  ) {
    this.clientStream = new Stream(undefined, context.settings.ack);
    this.streams.add(this.clientStream);
    this.budget = new InboxBudget(
      context.settings.inbox,
      (message) => {
        for (const entry of message.entries()) if (entry.owner.acksOnArrival) this.acknowledge(entry);
      },
      () => [...this.streams].flatMap(({ waiting }) => waiting.toArray().map(({ message }) => message)),
    );
  }

  get isClosed(): boolean {
    return this.clientStream.ending !== undefined;
  }

  /** How many QoS 1 and 2 messages the present link has brought, for which the broker waits. */
  get unacknowledged(): number {
    return this.acks.size;
  }

  /** Gives the message an entry in each of these streams. There must be at least one. */
  add(message: InboundMessage, owners: readonly Stream[]): void {
    if (owners.length === 1) {
      this.#place(new InboxEntry(message, owners[0]));
      return;
    }
    // All entries exist before a reader can acknowledge the first.
    const entries = owners.map((owner) => new InboxEntry(message, owner));
    for (const entry of entries.sort((a, b) => CARE[b.owner.ack] - CARE[a.owner.ack])) this.#place(entry);
  }

  /** A reader begins: a loop, which must call `stopLoop`, or one `receive()`. */
  startReading(stream: Stream, how: 'loop' | 'poll'): void {
    if (how === 'loop') stream.loops++;
    stream.polled = how === 'poll';
    if (stream.hasBeenRead) this.#reviewReaders(stream);
    else this.#readFirst(stream);
    if (stream.leftByLoop.length > 0) this.#acknowledgeLeft(stream.leftByLoop.splice(0));
  }

  stopLoop(stream: Stream): void {
    stream.loops--;
    // Another loop often follows at once.
    this.context.clock.afterTick(() => this.#reviewReaders(stream));
  }

  /** Reading has been paused for long, so whoever last called `receive()` may not be coming back. */
  forgetPollers(): void {
    for (const stream of this.streams) {
      stream.polled = false;
      if (stream.hasBeenRead) this.#reviewReaders(stream);
    }
  }

  /** Hands over the next message of this stream, if one waits. */
  take(stream: Stream): InboxEntry | undefined {
    const entry = stream === this.clientStream ? this.#nextForClient() : stream.waiting.first;
    if (entry !== undefined) this.handOver(entry);
    return entry;
  }

  /** For an entry that waits, wherever it is in its stream. */
  handOver(entry: InboxEntry): void {
    const { message, owner } = entry;
    this.#leaveStream(entry, owner.ack === 'on-arrival' ? EntryState.Done : TRANSITIONS.handOver[entry.state]);
    if (owner.readFrom === this.clientStream) this.#takeForClient(message);
    const keepsItsRoom = message.qos > 0 && message.isCounted && entry.state === EntryState.HandedOver;
    if (!keepsItsRoom || message.isUnclaimed) this.#update(message);
  }

  /** For a stream that has nothing to take. The reader gives up with `stopWaiting`. */
  wait(stream: Stream, reader: WaitingReader): Slot<WaitingReader> {
    const slot = new Slot(reader);
    if (stream.ending) {
      reader.end(stream.ending.error);
    } else {
      stream.readers.push(slot);
      this.waitingReaders++;
      if (this.budget.isFull) this.context.wake();
    }
    return slot;
  }

  /** Calls back when a message comes, to any stream, or a stream ends. Returns a function that stops it. */
  watch(stream: Stream, callback: () => void): () => void {
    const starved = stream.waiting.size === 0 ? 1 : 0;
    this.#watchers.add(callback);
    this.waitingReaders += starved;
    if (this.budget.isFull) this.context.wake();
    return () => {
      if (this.#watchers.delete(callback)) this.waitingReaders -= starved;
    };
  }

  /** Returns whether it was still waiting. */
  stopWaiting(slot: Slot<WaitingReader>): boolean {
    if (!slot.list) return false;
    slot.leave();
    this.waitingReaders--;
    return true;
  }

  acknowledge(entry: InboxEntry): void {
    const state = TRANSITIONS.acknowledge[entry.state];
    if (state === undefined) return;
    entry.state = state;
    this.#update(entry.message);
  }

  /** A loop on `stream` was left with this message, by `break` or by `throw`: the two look the same. */
  leaveUnacknowledged(stream: Stream, entry: InboxEntry): void {
    if (this.#isUnsubscribed(entry.owner)) this.acknowledge(entry);
    else if (!entry.isAcknowledged) stream.leftByLoop.push(entry);
  }

  /** Its handler failed, so the next reader gets it first. Returns false if it is wanted, and no reader will ever get it. */
  putBack(entry: InboxEntry): boolean {
    const state = TRANSITIONS.putBack[entry.state];
    if (this.#isUnsubscribed(entry.owner)) {
      this.acknowledge(entry);
      return true;
    }
    if (!state) return false;
    if (this.#comesAgain) return this.#comesAgain(entry.message);
    entry.state = state;
    this.#offer(entry);
    return true;
  }

  /** Takes a message out of the streams of these entries, where it waits, for a reason that is reported if it is a loss. */
  discard(message: InboundMessage, entries: readonly InboxEntry[], reason: DiscardReason): void {
    this.losses.report(message.packet, reason);
    for (const entry of entries) this.#leaveStream(entry, TRANSITIONS.discard[entry.state]);
    this.#update(message);
  }

  /** `subscribe()` was called. Its messages are kept for a reader that may start as soon as the call resolves. */
  open(stream: Stream): void {
    stream.hasReader = true;
    this.streams.add(stream);
  }

  /** No reader has started on this subscription, so until one does, the client's readers get its messages. */
  passToClient(stream: Stream): void {
    const { clientStream } = this;
    if (stream.hasBeenRead || stream.ending || stream.readFrom === clientStream) return;
    stream.readFrom = clientStream;
    for (const entry of stream.waiting.toArray()) {
      if (entry.message.takenByClient) this.discard(entry.message, [entry], 'duplicate');
      else this.budget.update(entry.message);
    }
    this.#rank(stream);
    for (let slot = clientStream.readers.first; slot && this.#forClient.first; slot = clientStream.readers.first) {
      this.stopWaiting(slot);
      slot.value.give(this.take(clientStream) as InboxEntry);
    }
    this.context.wake();
  }

  /** With an error, readers first get what the stream holds. Without, the program has unsubscribed, and that is discarded. */
  end(stream: Stream, error: MqttError | undefined): void {
    if (this.isClosed) return;
    if (error) {
      this.passToClient(stream);
    } else {
      for (const entry of stream.waiting.toArray()) this.discard(entry.message, [entry], 'unsubscribed');
      for (const entry of [...stream.leftByLoop.splice(0), ...this.#leftByClientFor(stream)]) this.acknowledge(entry);
    }
    stream.ending = { error };
    this.#rank(stream);
    this.#endReaders(stream);
  }

  /** Ends every stream. What waits is not acknowledged, and is reported unless the broker will send it again. */
  close(comesAgain: (message: InboundMessage) => boolean): void {
    this.#comesAgain = comesAgain;
    const unread = new Set<InboundMessage>();
    for (const stream of [...this.streams]) {
      stream.ending ??= { error: undefined };
      for (const entry of stream.waiting.toArray()) {
        unread.add(entry.message);
        this.#leaveStream(entry, TRANSITIONS.close[entry.state]);
      }
      this.#endReaders(stream);
    }
    for (const message of unread) {
      if (!comesAgain(message)) this.losses.report(message.packet, 'closed');
      this.budget.update(message);
    }
  }

  #place(entry: InboxEntry): void {
    const { owner, message } = entry;
    if (owner.acksOnArrival && message.allowance !== 'overflow') entry.state = EntryState.WaitingAcknowledged;
    if (message.takenByClient && owner.readFrom === this.clientStream) this.discard(message, [entry], 'duplicate');
    else this.#offer(entry);
  }

  #offer(entry: InboxEntry): void {
    const { owner } = entry;
    if (this.#watchers.size > 0) this.#tellWatchers();
    const reader = owner.readFrom.readers.first;
    if (reader !== undefined) {
      this.stopWaiting(reader);
      this.handOver(entry);
      reader.value.give(entry);
      return;
    }
    const { waiting } = owner;
    if (waiting.last !== undefined && waiting.last.message.seq > entry.message.seq) waiting.insert(entry, arrivalOrder);
    else waiting.push(entry);
    if (waiting.first === entry) this.#rank(owner);
    this.#update(entry.message);
  }

  #takeForClient(message: InboundMessage): void {
    message.takenByClient = true;
    for (let other = message.firstEntry; other; other = other.sibling) {
      if (this.#waitsForClient(other)) this.discard(message, [other], 'duplicate');
    }
  }

  #nextForClient(): InboxEntry | undefined {
    let entry = this.#forClient.first?.waiting.first;
    for (let other = entry?.message.firstEntry; entry && other; other = other.sibling) {
      if (this.#waitsForClient(other) && CARE[other.owner.ack] > CARE[entry.owner.ack]) entry = other;
    }
    return entry;
  }

  #waitsForClient(entry: InboxEntry): boolean {
    return entry.list !== undefined && entry.owner.readFrom === this.clientStream;
  }

  #leaveStream(entry: InboxEntry, state: EntryState | undefined): void {
    const { owner } = entry;
    entry.state = state ?? entry.state;
    if (entry.list === undefined) return;
    owner.waiting.remove(entry);
    if (owner.heapIndex >= 0 || owner.ending !== undefined) this.#rank(owner);
  }

  /** Call when the first message of a stream has changed, or who reads it. */
  #rank(stream: Stream): void {
    const isEmpty = stream.waiting.size === 0;
    if (!isEmpty && stream.readFrom === this.clientStream) this.#forClient.set(stream);
    else this.#forClient.delete(stream);
    if (!stream.ending) return;
    if (isEmpty) this.streams.delete(stream);
    else this.streams.add(stream);
  }

  /** Brings the acknowledgement and the budget into line with the entries. */
  #update(message: InboundMessage): void {
    const { budget } = this;
    const wasFull = budget.isFull;
    if (message.isUnclaimed) this.listener.unclaimedChanged(message);
    if (message.qos > 0 && message.ack === 'pending' && message.isAcknowledged) this.acks.ready(message);
    budget.update(message);
    if (wasFull) this.context.wake();
  }

  #readFirst(stream: Stream): void {
    const wasPassed = stream.readFrom !== stream;
    stream.hasBeenRead = true;
    stream.readFrom = stream;
    this.#reviewReaders(stream, wasPassed);
    if (stream === this.clientStream) return;
    this.#rank(stream);
    this.#acknowledgeLeft(this.#leftByClientFor(stream));
    this.listener.subscriptionRead();
  }

  #reviewReaders(stream: Stream, hasMoved = false): void {
    const hasReader = stream.loops > 0 || stream.polled;
    if (hasReader === stream.hasReader && !hasMoved) return;
    stream.hasReader = hasReader;
    for (const { waiting } of stream === this.clientStream ? this.#forClient.items : [stream]) {
      for (let entry = waiting.first; entry; entry = entry.next) this.budget.update(entry.message);
    }
    if (this.budget.isFull) this.context.wake();
  }

  #leftByClientFor(owner: Stream): InboxEntry[] {
    return this.clientStream.leftByLoop.filter((entry) => entry.owner === owner);
  }

  #acknowledgeLeft(entries: readonly InboxEntry[]): void {
    for (const entry of entries) {
      const { owner, message } = entry;
      if (message.qos > 0 && !entry.isAcknowledged && owner.shouldWarn('left-by-loop')) {
        this.context.log.warn({ subscription: owner.name, topic: message.packet.topic }, leftByLoopWarning(owner));
      }
      this.acknowledge(entry);
    }
  }

  #isUnsubscribed({ ending }: Stream): boolean {
    return ending !== undefined && !ending.error && !this.isClosed;
  }

  #endReaders(stream: Stream): void {
    for (const slot of stream.readers.toArray()) if (this.stopWaiting(slot)) slot.value.end(stream.ending?.error);
    if (!stream.ending?.error) for (const callback of stream.onEnd) callback();
    this.#tellWatchers();
  }

  #tellWatchers(): void {
    for (const callback of this.#watchers) callback();
  }
}

function firstArrival({ waiting }: Stream): number {
  return waiting.first?.message.seq ?? Infinity;
}
