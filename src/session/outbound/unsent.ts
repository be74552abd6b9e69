import type { Context } from '../context.js';
import { Holds } from './holds.js';
import { MessageList, seqOf, type OutboundMessage } from './message.js';
import type { Numbering } from './numbering.js';
import type { Queue } from './queue.js';
import type { Settlement } from './settlement.js';

/** The unsent messages that keep one order: the urgent ones, or all the others. */
export interface Lane {
  readonly queue: Queue;
  /** Made when a message is first refused. */
  holds: Holds | undefined;
  /** Calls that wait for room. They are not in the queue yet, and do not count. */
  readonly waiting: MessageList;
  lastSentSeq: number;
}

/** All that a link has yet to send, in its order: what is due, then the urgent lane, then the ordinary one. */
export class Unsent {
  /** Those that an earlier link left unfinished, and those that wait for the store to take their packet ids. */
  readonly due = new MessageList();
  readonly urgent: Lane;
  readonly ordinary: Lane;
  readonly lanes: readonly Lane[];
  /** The last place in the order of sending that was given out. */
  turns = 0;
  /** Messages come back in order, so the search for the place of the next starts here. */
  #lastPutBack: OutboundMessage | undefined;

  constructor(
    private readonly context: Context,
    queues: { readonly urgent: Queue; readonly ordinary: Queue },
    private readonly numbering: Numbering,
    private readonly settlement: Settlement,
  ) {
    const laneOn = (queue: Queue): Lane => ({
      queue,
      holds: undefined,
      waiting: new MessageList(),
      lastSentSeq: 0,
    });
    this.lanes = [(this.urgent = laneOn(queues.urgent)), (this.ordinary = laneOn(queues.ordinary))];
  }

  get hasReady(): boolean {
    return this.urgent.queue.ready.size + this.ordinary.queue.ready.size > 0;
  }

  laneOf(message: OutboundMessage): Lane {
    return message.isUrgent ? this.urgent : this.ordinary;
  }

  holdsOf(message: OutboundMessage): Holds {
    const lane = this.laneOf(message);
    return (lane.holds ??= new Holds(this.context, lane.queue));
  }

  isHeld(message: OutboundMessage): boolean {
    return this.laneOf(message).holds?.isHeld(message) === true;
  }

  /** The queued message that is next to be sent. It stays in its lane. */
  next(): OutboundMessage | undefined {
    const { urgent, ordinary } = this;
    return this.#nextOf(urgent) ?? (urgent.queue.oldest === 'reading' ? undefined : this.#nextOf(ordinary));
  }

  hasUpTo({ queue, waiting, holds }: Lane, seq: number): boolean {
    return Math.min(queue.firstSeq, waiting.firstSeq) <= seq || holds?.hasUpTo(seq) === true;
  }

  putBack(message: OutboundMessage): void {
    const { ready } = this.laneOf(message).queue;
    const hint = this.#lastPutBack;
    ready.merge([message], seqOf, hint?.list === ready && hint.seq < message.seq ? hint : undefined);
    this.#lastPutBack = message;
  }

  /** Gives the lanes back the due messages at the end that have never left, with any packet id that they have. */
  returnDue(urgentToo: boolean): void {
    const returning: OutboundMessage[] = [];
    for (let message = this.due.last; message?.isUnsent && message.owner !== 'link'; message = message.previous) {
      if (urgentToo || !message.isUrgent) returning.push(message);
    }
    for (const message of returning.reverse()) this.putBack(message);
  }

  /** The broker has refused it, so it is as good as unsent. So are those that were about to follow it. */
  takeBack(message: OutboundMessage): void {
    this.numbering.forget(message);
    message.list?.remove(message);
    this.settlement.setExpiring(message, true);
    this.returnDue(true);
    // After a restart, unsent messages may also stand between those that are resent.
    for (const other of this.due.toArray()) {
      const isBehind = other.isUrgent === message.isUrgent ? other.seq > message.seq : message.isUrgent;
      const mayReturn = other.isUnsent && other.owner !== 'link';
      if (isBehind && mayReturn && other.topic === message.topic) this.putBack(other);
    }
  }

  refill(): void {
    for (const { holds, queue } of this.lanes) {
      holds?.letOut();
      queue.refill();
    }
  }

  /** A `publish()` is sent even on a held topic, since its caller wants the broker's answer. */
  #nextOf({ queue, holds }: Lane): OutboundMessage | undefined {
    for (let message = queue.next; holds !== undefined && message; message = queue.next) {
      const place = message.owner === 'queue' && !this.settlement.isAwaited(message) && holds.placeFor(message);
      if (!place) break;
      this.numbering.forget(message);
      place.add(message);
    }
    return queue.next;
  }
}
