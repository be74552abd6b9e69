import { LazySet } from '../../base/lazy.js';
import { List } from '../../base/list.js';
import type { SessionSettings } from '../context.js';
import type { InboundMessage } from './message.js';

/** Retained messages have this many times `inbox.maxBytes` for themselves: a broker replays them all at once. */
const RETAINED_FACTOR = 4;
/** About what a waiting message takes in memory besides its own bytes. */
const OVERHEAD_BYTES = 512;

/** Counts what the inbox holds against its bounds, and knows what to drop first. */
export class InboxBudget {
  /** Rises each time that a message leaves the inbox's own allowance. */
  drained = 0;
  /** Whether that allowance is used up. */
  isFull = false;
  #inboxMessages = 0;
  #inboxBytes = 0;
  /** What it holds under the other allowances. */
  readonly #outside = { messages: 0, bytes: 0, retainedBytes: 0 };
  /** The messages that were let in past the bound because reading had to go on, oldest first. */
  readonly #overflow = new LazySet<InboundMessage>();
  /**
   * The QoS 0 messages that wait, oldest first, by whether their streams are read. Only a full inbox that may have to
   * drop one needs this, so it is kept from then until the inbox is empty.
   */
  #isRanking = false;
  #mayHaveUnread = false;
  readonly #read = new List<InboundMessage>();
  readonly #unread = new List<InboundMessage>();

  constructor(
    private readonly bounds: SessionSettings['inbox'],
    /** A message that was past the bound is now inside it. */
    private readonly onRoom: (message: InboundMessage) => void,
    private readonly allWaiting: () => InboundMessage[],
  ) {}

  /** All that it holds, under any allowance. */
  get messages(): number {
    return this.#inboxMessages + this.#outside.messages;
  }

  get bytes(): number {
    return this.#inboxBytes + this.#outside.bytes;
  }

  get isHalfEmpty(): boolean {
    return this.#inboxMessages <= this.bounds.maxMessages / 2 && this.#inboxBytes <= this.bounds.maxBytes / 2;
  }

  get canOverflow(): boolean {
    return this.#overflow.size < this.bounds.overflowMessages;
  }

  get oldestRead(): InboundMessage | undefined {
    if (!this.#isRanking) this.#startRanking();
    return this.#read.first;
  }

  get oldestUnread(): InboundMessage | undefined {
    if (!this.#isRanking && this.#mayHaveUnread) this.#startRanking();
    return this.#unread.first;
  }

  hasRoomForRetained({ size }: InboundMessage): boolean {
    return this.#outside.retainedBytes + size + OVERHEAD_BYTES <= RETAINED_FACTOR * this.bounds.maxBytes;
  }

  /** Call when an entry of the message has changed, or its stream has begun or ceased to be read. */
  update(message: InboundMessage): void {
    const { takesRoom } = message;
    if (this.#isRanking) this.#rank(message, takesRoom);
    else if (takesRoom && message.qos === 0 && mayBeUnread(message)) this.#mayHaveUnread = true;
    if (takesRoom === message.isCounted) return;
    message.isCounted = takesRoom;
    if (message.allowance === 'inbox') this.#count(message, takesRoom ? 1 : -1);
    else this.#countOutside(message, takesRoom ? 1 : -1);
    if (!takesRoom && (this.#overflow.size > 0 || this.#isRanking || this.#mayHaveUnread)) this.#useRoom();
  }

  #startRanking(): void {
    this.#isRanking = true;
    for (const message of this.allWaiting().sort((a, b) => a.seq - b.seq)) this.#rank(message, message.takesRoom);
  }

  #count({ size }: InboundMessage, sign: number): void {
    this.#inboxMessages += sign;
    this.#inboxBytes += sign * size;
    this.isFull = this.#inboxMessages >= this.bounds.maxMessages || this.#inboxBytes >= this.bounds.maxBytes;
    if (sign < 0) this.drained++;
  }

  #countOutside(message: InboundMessage, sign: number): void {
    const outside = this.#outside;
    outside.messages += sign;
    outside.bytes += sign * message.size;
    if (message.allowance === 'retained') outside.retainedBytes += sign * (message.size + OVERHEAD_BYTES);
    else if (sign > 0) this.#overflow.add(message);
    else this.#overflow.delete(message);
    if (sign < 0) message.allowance = 'inbox';
  }

  /** A message has left, so one that was past the bound may now be inside it. */
  #useRoom(): void {
    for (const message of this.#overflow.size > 0 ? this.#overflow : []) {
      if (this.isFull) break;
      this.#countOutside(message, -1);
      this.#count(message, 1);
      this.onRoom(message);
    }
    if (this.messages === 0) this.#isRanking = this.#mayHaveUnread = false;
  }

  #rank(message: InboundMessage, isWaiting: boolean): void {
    if (message.qos > 0) return;
    let list = isWaiting && message.allowance !== 'retained' ? this.#unread : undefined;
    for (let entry = list && message.firstEntry; entry && list !== this.#read; entry = entry.sibling) {
      if (entry.list && !entry.owner.readFrom.isUnread) list = this.#read;
    }
    if (list === message.list) return;
    if (list) list.push(message);
    else message.list?.remove(message);
  }
}

function mayBeUnread({ firstEntry }: InboundMessage): boolean {
  return firstEntry !== undefined && (firstEntry.owner.readFrom.isUnread || firstEntry.sibling !== undefined);
}
