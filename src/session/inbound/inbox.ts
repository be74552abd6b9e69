import { callAll } from '../../base/abort.js';
import { LazySet } from '../../base/lazy.js';
import type { Slot } from '../../base/list.js';
import type { Context } from '../context.js';
import { Expiries, type Expiry } from '../expiries.js';
import type { PendingAcks } from './acks.js';
import { InboxBudget } from './budget.js';
import { ClientStream } from './client-stream.js';
import { standInFor } from './copies.js';
import { isLoss, Losses, type DiscardReason } from './losses.js';
import {
  arrivalOrder,
  CARE,
  EntryState,
  InboxEntry,
  TRANSITIONS,
  type Ending,
  type InboundMessage,
  type Stream,
  type WaitingReader,
} from './message.js';
import { RetainedValues } from './retained.js';
import { leftByLoopWarning } from './warnings.js';

export interface InboxListener {
  /** A stream has got its first reader. */
  firstRead(stream: Stream): void;
  /** An entry of a message with `isUnclaimed` has changed. */
  unclaimedChanged(message: InboundMessage): void;
  /** A reader has put back a message that matched no subscription, or whose subscription has been handed back. */
  unclaimedAgain(entry: InboxEntry): void;
}

/** Holds received messages in their streams, hands them to readers, and has each acknowledged when all have done so. */
export class Inbox {
  readonly clientStream: ClientStream;
  readonly budget: InboxBudget;
  readonly losses: Losses;
  readonly retained = new RetainedValues();
  /** Every stream that may hold a message. */
  readonly streams = new Set<Stream>();
  /** How many readers wait on an empty stream. */
  waitingReaders = 0;
  /** The QoS 1 and 2 messages that the latest link has brought, for which the broker waits. */
  unacknowledged: { readonly size: number } = { size: 0 };
  /** Called when the inbox becomes full. */
  readonly onFull = new LazySet<() => void>();
  #expiries: Expiries<InboundMessage> | undefined;
  #comesAgain: ((message: InboundMessage) => boolean) | undefined;

  constructor(
    private readonly context: Context,
    private readonly acks: PendingAcks,
    private readonly listener: InboxListener,
  ) {
    this.clientStream = new ClientStream(context.settings.ack);
    this.streams.add(this.clientStream);
    this.losses = new Losses(context);
    this.budget = new InboxBudget(
      context.settings.inbox,
      (message) => {
        for (const entry of message.entries()) if (entry.owner.acksOnArrival) this.acknowledge(entry);
      },
      () => [...this.streams].flatMap((stream) => stream.messages()),
    );
  }

  get isClosed(): boolean {
    return this.clientStream.ending !== undefined;
  }

  /** Gives the message an entry in each of these streams. There must be at least one. */
  add(message: InboundMessage, owners: readonly Stream[]): void {
    if (owners.length === 1) this.#place(new InboxEntry(message, owners[0]));
    else this.#addToAll(message, owners);
  }

  /** All entries exist before a reader can acknowledge the first. */
  #addToAll(message: InboundMessage, owners: readonly Stream[]): void {
    const entries = owners.map((owner) => new InboxEntry(message, owner));
    for (const entry of entries.sort((a, b) => CARE[b.owner.ack] - CARE[a.owner.ack])) this.#place(entry);
  }

  startReading(stream: Stream): void {
    if (stream.hasBeenRead) {
      this.setUnread(stream, false);
      return;
    }
    stream.hasBeenRead = true;
    stream.readFrom = stream;
    stream.isUnread = true;
    this.setUnread(stream, false);
    this.#settle(stream);
    this.listener.firstRead(stream);
  }

  /** Says whether the QoS 0 messages that this stream's readers would get are the first to be dropped. */
  setUnread(stream: Stream, isUnread: boolean): void {
    if (stream.isUnread === isUnread) return;
    stream.isUnread = isUnread;
    for (const source of stream.sources) for (const message of source.messages()) this.budget.update(message);
    if (this.budget.isFull) this.context.wake();
  }

  /** Hands over the next message of this stream, if one waits. */
  take(stream: Stream): InboxEntry | undefined {
    let entry = stream.next;
    while (entry !== undefined && !this.handOver(entry)) entry = stream.next;
    return entry;
  }

  /** For an entry that waits, wherever it is in its stream. Returns false if it has expired instead. */
  handOver(entry: InboxEntry): boolean {
    const { message, owner } = entry;
    if (message.expiry !== undefined && this.dropIfExpired(entry)) return false;
    if (entry.timesLeft > 0) this.#warnOfLeftLoop(entry);
    this.#leaveStream(entry, owner.ack === 'on-arrival' ? EntryState.Done : TRANSITIONS.handOver[entry.state]);
    if (message.seq > owner.lastSeq) owner.lastSeq = message.seq;
    const reader = owner.readFrom;
    if (reader.isUnread) this.setUnread(reader, false);
    if (reader === this.clientStream || message.copies !== undefined) this.#standIn(entry);
    const keepsItsRoom = message.qos > 0 && message.isCounted && entry.state === EntryState.HandedOver;
    if (!keepsItsRoom || message.isUnclaimed) this.#update(message);
    return true;
  }

  /** For an entry that is about to be given to the program, for the first time or again. */
  dropIfExpired(entry: InboxEntry): boolean {
    if (this.isClosed || this.context.clock.now() < (entry.message.expiry?.expiresAt ?? Infinity)) return false;
    this.#expire(entry.message, entry);
    return true;
  }

  /** For a stream that has nothing to take. The reader gives up with `stopWaiting`. */
  wait(stream: Stream, slot: Slot<WaitingReader>): Slot<WaitingReader> {
    const ending = stream.ending ?? this.takeRefusal(stream);
    if (ending) {
      slot.value.end(ending.error);
    } else {
      stream.readers.push(slot);
      this.waitingReaders++;
      if (this.budget.isFull) this.context.wake();
    }
    return slot;
  }

  /** The end of a subscription that the client's readers read, of which one of them is to hear. */
  takeRefusal(stream: Stream): Ending | undefined {
    if (stream !== this.clientStream) return undefined;
    const { refused } = this.clientStream;
    this.clientStream.refused = undefined;
    return refused?.hasBeenRead === false && refused.ending?.error ? refused.ending : undefined;
  }

  /** Returns whether it was still waiting. */
  stopWaiting(slot: Slot<WaitingReader>): boolean {
    if (!slot.list) return false;
    slot.leave();
    this.waitingReaders--;
    return true;
  }

  /** For a reader that chooses its own messages: calls back when one comes to this stream, or it ends. Returns how to stop. */
  watch(stream: Stream, callback: () => void): () => void {
    const starved = stream.next === undefined ? 1 : 0;
    const watchers = (stream.watchers ??= new Set()).add(callback);
    this.waitingReaders += starved;
    if (this.budget.isFull) this.context.wake();
    return () => {
      if (watchers.delete(callback)) this.waitingReaders -= starved;
      if (watchers.size === 0 && stream.watchers === watchers) stream.watchers = undefined;
    };
  }

  acknowledge(entry: InboxEntry): void {
    const state = TRANSITIONS.acknowledge[entry.state];
    if (state === undefined) return;
    const wasPutBack = entry.state === EntryState.PutBack;
    entry.enter(state);
    if (wasPutBack) this.#takeBackOut(entry);
    if (wasPutBack || entry.message.qos > 0) this.#update(entry.message);
    if (entry.followers !== undefined) this.#finishFollowers(entry);
  }

  /** The program has not finished with it, so the next reader gets it first. Returns false if it is wanted, and no reader ever will. */
  putBack(entry: InboxEntry): boolean {
    const { message, timesLeft, followers = [] } = entry;
    if (entry.state !== EntryState.HandedOver) return entry.owner.ending?.how === 'unsubscribed' && !this.isClosed;
    if (this.#comesAgain) return this.#comesAgain(message);
    if (message.takenByClient === entry) message.takenByClient = undefined;
    entry.followers = undefined;
    for (const one of [entry, ...followers]) this.#returnToStream(Object.assign(one, { timesLeft }), one !== entry);
    return true;
  }

  /** Takes a message out of the streams of these entries, for a reason that is reported if it is a loss. */
  discard(message: InboundMessage, entries: readonly InboxEntry[], reason: DiscardReason): void {
    this.losses.report(message.packet, reason);
    for (const entry of entries) {
      if (isLoss(reason)) this.retained.forget(entry.owner, message.packet.topic);
      this.#leaveStream(entry, entry.state < EntryState.Done ? EntryState.Discarded : undefined);
      this.#finishFollowers(entry);
    }
    this.#update(message);
  }

  /** `subscribe()` was called. Its messages are kept for a reader that may start as soon as the call resolves. */
  open(stream: Stream): void {
    stream.isUnread = false;
    this.streams.add(stream);
  }

  /** No reader has started on this subscription, so until one does, the client's readers get its messages. */
  passToClient(stream: Stream): void {
    if (stream.hasBeenRead || stream.ending || stream.readFrom !== stream) return;
    stream.readFrom = this.clientStream;
    for (const entry of stream.waiting.toArray()) if (!this.#follow(entry)) this.budget.update(entry.message);
    this.#settle(stream);
    this.context.wake();
  }

  end(stream: Stream, ending: Ending): void {
    if (this.isClosed) return;
    if (ending.error) this.passToClient(stream);
    else for (const entry of stream.waiting.toArray()) this.discard(entry.message, [entry], 'unsubscribed');
    stream.ending = ending;
    this.retained.forgetAll(stream);
    this.#settle(stream);
    this.#endReaders(stream);
  }

  /** Its `subscribe()` has resolved, and was refused after all. If the client's readers read it, one of them hears that. */
  refusedLate(stream: Stream): void {
    const { clientStream } = this;
    const slot = clientStream.readers.first;
    if (stream.hasBeenRead) return;
    if (slot && this.stopWaiting(slot)) slot.value.end(stream.ending?.error);
    else clientStream.refused ??= stream;
    callAll(clientStream.watchers);
  }

  /** Ends every stream. What waits is not acknowledged, and is reported unless the broker will send it again. */
  close(comesAgain: (message: InboundMessage) => boolean): void {
    this.#comesAgain = comesAgain;
    this.#expiries?.stop();
    const unread = new Set<InboundMessage>();
    for (const stream of [...this.streams]) {
      stream.ending ??= { how: 'closed' };
      for (const entry of stream.waiting.toArray()) {
        unread.add(entry.message);
        this.#leaveStream(entry, EntryState.LeftToBroker);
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
    if (owner.onlyKeeps) entry.enter(EntryState.Kept);
    else if (owner.acksOnArrival && message.allowance !== 'overflow') entry.enter(EntryState.WaitingAcknowledged);
    if (message.packet.retain || owner.replayed !== undefined) this.retained.note(owner, message);
    const mayBeDuplicate = message.copies !== undefined || message.takenByClient !== undefined;
    if (!(mayBeDuplicate && this.#follow(entry))) this.#offer(entry);
  }

  #offer(entry: InboxEntry): void {
    const { owner } = entry;
    if (owner.readFrom.watchers !== undefined) callAll(owner.readFrom.watchers);
    const reader = owner.readFrom.readyReader;
    if (reader !== undefined) {
      if (!this.handOver(entry)) return;
      this.stopWaiting(reader);
      reader.value.give(entry);
      return;
    }
    const { waiting } = owner;
    if (waiting.last !== undefined && waiting.last.message.seq > entry.message.seq) waiting.insert(entry, arrivalOrder);
    else waiting.push(entry);
    if (waiting.first === entry || entry.message.packet.retain) this.#rank(owner);
    this.#update(entry.message);
  }

  /** The program has finished with it after all. */
  #takeBackOut(entry: InboxEntry): void {
    this.#leaveStream(entry, undefined);
    this.#standIn(entry);
  }

  #returnToStream(entry: InboxEntry, mayFollow: boolean): void {
    const { owner } = entry;
    entry.enter(owner.acksOnArrival ? EntryState.WaitingAcknowledged : EntryState.PutBack);
    if (owner.ending?.how === 'unsubscribed') this.discard(entry.message, [entry], 'unsubscribed');
    else if (!(mayFollow && this.#follow(entry))) this.#offer(entry);
    if (entry.list && (owner === this.clientStream || owner.ending?.how === 'handed-back'))
      this.listener.unclaimedAgain(entry);
  }

  #warnOfLeftLoop({ owner, message }: InboxEntry): void {
    if (!owner.shouldWarn('left-by-loop')) return;
    this.context.log.warn({ subscription: owner.name, topic: message.packet.topic }, leftByLoopWarning(owner));
  }

  /** A reader has this entry, and so needs no other of its message, nor of a copy. */
  #standIn(taken: InboxEntry): void {
    const { message } = taken;
    if (taken.owner.readFrom === this.clientStream) message.takenByClient = taken;
    if (message.copies === undefined && message.firstEntry?.sibling === undefined) return;
    for (const copy of message.copies ?? [message]) for (const one of copy.entries()) if (one.list) this.#follow(one);
  }

  /** If its reader has had the message by another entry, this one leaves its stream, and shares the fate of that. */
  #follow(entry: InboxEntry): boolean {
    const { message, owner } = entry;
    const taken = standInFor(entry, this.clientStream);
    if (!taken) return false;
    if (taken.state === EntryState.HandedOver) (taken.followers ??= []).push(entry);
    this.#leaveStream(entry, taken.isUnfinished && !owner.acksOnArrival ? EntryState.Following : EntryState.Discarded);
    owner.lastSeq = Math.max(owner.lastSeq, message.seq);
    this.#update(message);
    return true;
  }

  #finishFollowers(taken: InboxEntry): void {
    const { followers = [] } = taken;
    taken.followers &&= undefined;
    for (const entry of followers) this.acknowledge(entry);
  }

  #expire(message: InboundMessage, inHand?: InboxEntry): void {
    const entries = message.entries().filter((entry) => entry.list ?? entry === inHand);
    const isOnlyKept = message.hasSubscriber && entries.every(({ owner }) => owner.onlyKeeps);
    if (entries.length > 0) this.discard(message, entries, isOnlyKept ? 'duplicate' : 'expired');
  }

  #leaveStream(entry: InboxEntry, state: EntryState | undefined): void {
    const { owner } = entry;
    if (state !== undefined) entry.enter(state);
    if (entry.list === undefined) return;
    owner.waiting.remove(entry);
    if (owner.heapIndex >= 0 || owner.ending !== undefined) this.#rank(owner);
  }

  /** Call when it is known who reads a stream, if anyone does. The client's readers may have waited for that. */
  #settle(stream: Stream): void {
    const { clientStream } = this;
    this.#rank(stream);
    for (let slot = clientStream.readers.first; slot; slot = clientStream.readers.first) {
      const entry = this.take(clientStream);
      if (!entry) break;
      this.stopWaiting(slot);
      slot.value.give(entry);
    }
    callAll(clientStream.watchers);
  }

  /** Call when the first message of a stream has changed, or who reads it. */
  #rank(stream: Stream): void {
    this.clientStream.rank(stream);
    if (!stream.ending) return;
    if (stream.waiting.size === 0) this.streams.delete(stream);
    else this.streams.add(stream);
  }

  /** Brings the acknowledgement, the budget and the timer into line with the entries. */
  #update(message: InboundMessage): void {
    const { budget } = this;
    const wasFull = budget.isFull;
    if (message.isUnclaimed) this.listener.unclaimedChanged(message);
    if (message.awaitsProgram && message.isAcknowledged) this.acks.ready(message);
    budget.update(message);
    if (message.expiry !== undefined) this.#updateExpiry(message.expiry);
    if (wasFull) this.context.wake();
    else if (budget.isFull) callAll(this.onFull);
  }

  #updateExpiry(expiry: Expiry<InboundMessage>): void {
    if (this.isClosed) return;
    this.#expiries ??= new Expiries(this.context.clock, (expired) => this.#expire(expired));
    if (expiry.message.isCounted || expiry.message.isUnclaimed) this.#expiries.add(expiry);
    else this.#expiries.delete(expiry);
  }

  #endReaders(stream: Stream): void {
    for (const slot of stream.readers.toArray()) if (this.stopWaiting(slot)) slot.value.end(stream.ending?.error);
    if (!stream.ending?.error) callAll(stream.onEnd);
    callAll(stream.watchers);
  }
}
