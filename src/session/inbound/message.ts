/** The records of the inbox: a message, its entry for each subscription, and the stream in which an entry waits. */
import type { MqttError } from '../../base/error.js';
import type { HeapItem } from '../../base/heap.js';
import { LazyMap, LazySet } from '../../base/lazy.js';
import { List, type Linked, type Slot } from '../../base/list.js';
import { USER_PROPERTY_OVERHEAD } from '../../wire/bounds.js';
import type { Properties, PublishPacket, QoS, UserProperty } from '../../wire/packets.js';
import type { AckMode } from '../context.js';
import { contentDigestOf } from '../digest.js';
import type { Expiry } from '../expiries.js';
import type { Filter, Member, Subscriber } from '../subscriptions/filter.js';
import type { Arrival } from './arrival.js';

/** Numbers, since each message has its state looked at many times, and they compare faster than strings. The order counts. */
export const EntryState = {
  /** In its stream. */
  Waiting: 1,
  /** In its stream, and acknowledged already, as with `ack: 'on-arrival'`. */
  WaitingAcknowledged: 2,
  /** In its stream again, since the program did not finish with it. */
  PutBack: 3,
  /** Its reader has the message by another entry, with which this one is finished or put back. */
  Following: 4,
  /** The program has it, and has not acknowledged it. */
  HandedOver: 5,
  /** Acknowledged, and kept for a subscription that may yet be made. */
  Kept: 6,
  Done: 7,
  Discarded: 8,
  /** The client closed first, so no other subscription can have it acknowledged either. */
  LeftToBroker: 9,
} as const;

export type EntryState = (typeof EntryState)[keyof typeof EntryState];

const { Waiting, WaitingAcknowledged, PutBack, Following, HandedOver, Kept, Done, Discarded } = EntryState;

type Transition = Partial<Record<EntryState, EntryState>>;

/** What a reader's steps do to an entry. In a state that is not listed, it does nothing. */
export const TRANSITIONS = {
  handOver: { [Waiting]: HandedOver, [PutBack]: HandedOver, [WaitingAcknowledged]: Done } as Transition,
  acknowledge: { [Waiting]: WaitingAcknowledged, [PutBack]: Done, [Following]: Done, [HandedOver]: Done } as Transition,
};

/** How long each ack mode leaves a message with the broker. */
export const CARE: Record<AckMode, number> = { 'on-arrival': 0, auto: 1, manual: 2 };

/** Which of the inbox's bounds a message counts against. */
export type Allowance = 'inbox' | 'overflow' | 'retained';

/** About what it takes to wait for one subscription. */
const IDENTIFIER_OVERHEAD = 256;
/** With no more identifiers or user properties than this, the inbox's bound on messages covers their overhead. */
const FEW = 4;

/** One PUBLISH that came in. Its list is that of the pending acknowledgements, or at QoS 0 of what may be dropped. */
export class InboundMessage implements Linked<InboundMessage> {
  list: List<InboundMessage> | undefined = undefined;
  previous: InboundMessage | undefined = undefined;
  next: InboundMessage | undefined = undefined;

  packet: PublishPacket;
  /** Its place in the order of arrival. */
  readonly seq: number;
  readonly arrival: Arrival | undefined;
  readonly qos: QoS;
  readonly packetId: number;
  /** Its topic, payload and properties, in bytes, with the memory that each of many properties takes. */
  readonly size: number;
  /** The others follow by `sibling`. */
  firstEntry: InboxEntry | undefined = undefined;
  allowance: Allowance = 'inbox';
  /** Whether the budget counts it. */
  isCounted = false;
  /** Its PUBACK or PUBREC waits for the program, for the store, or only for its turn. */
  ack: 'pending' | 'storing' | 'ready' = 'pending';
  digest: number | undefined = undefined;
  /** Whether a subscription that is yet to be made may have a claim to it. */
  isUnclaimed = false;
  /** The entry that the client's own stream has handed over. */
  takenByClient: InboxEntry | undefined = undefined;
  /** All the copies that the broker has sent of it, if there are several. */
  copies: InboundMessage[] | undefined = undefined;
  expiry: Expiry<InboundMessage> | undefined = undefined;
  /** A passive stream has had it, and it is kept only in case a subscription to the same filter is made. */
  declare isSpare?: true;

  constructor(packet: PublishPacket, seq: number, arrival?: Arrival) {
    this.packet = packet;
    this.seq = seq;
    this.arrival = arrival;
    this.size = packet.topic.length + packet.payload.length + sizeOf(packet.properties);
    this.qos = packet.qos;
    this.packetId = packet.packetId;
  }

  /** Whether it is owed to nobody, by a filter's `spareQos`. One that was waiting before a tap came is not the tap's. */
  isSpareFor(spareQos: QoS): boolean {
    return this.isSpare ?? (spareQos === 2 || (this.firstEntry === undefined && this.qos <= spareQos));
  }

  /** Whether the broker's acknowledgement waits for the program. */
  get awaitsProgram(): boolean {
    return this.qos > 0 && this.ack === 'pending';
  }

  /** Whether it has been given to a subscription, and not only to a stream where it waits for one. */
  get hasSubscriber(): boolean {
    return this.isSpare ?? this.entries().some(({ owner }) => owner.name !== undefined);
  }

  /** Whether the program has had it, or has let it be acknowledged on arrival. */
  get wasHandled(): boolean {
    return this.entries().some(({ state }) => state === Done || state === WaitingAcknowledged);
  }

  /** Whether every subscription has acknowledged it. */
  get isAcknowledged(): boolean {
    for (let entry = this.firstEntry; entry !== undefined; entry = entry.sibling) {
      if (!entry.isAcknowledged) return false;
    }
    return true;
  }

  /** It takes room while it waits, and while the broker waits for the program to acknowledge it. */
  get takesRoom(): boolean {
    for (let entry = this.firstEntry; entry !== undefined; entry = entry.sibling) {
      if (entry.isWaiting || (this.qos > 0 && entry.state <= HandedOver)) return true;
    }
    return false;
  }

  entries(): InboxEntry[] {
    const entries: InboxEntry[] = [];
    for (let entry = this.firstEntry; entry; entry = entry.sibling) entries.push(entry);
    return entries;
  }

  /** It is taken once, and holds when the packet can no longer be relied on. */
  contentDigest(): number {
    return (this.digest ??= contentDigestOf(this.packet));
  }

  removeEntry(entry: InboxEntry): void {
    const before = this.entries().find(({ sibling }) => sibling === entry);
    if (before) before.sibling = entry.sibling;
    else this.firstEntry = entry.sibling;
  }
}

/** A message as it is owed to one subscription. It is in its owner's list for as long as it waits. */
export class InboxEntry implements Linked<InboxEntry> {
  list: List<InboxEntry> | undefined = undefined;
  previous: InboxEntry | undefined = undefined;
  next: InboxEntry | undefined = undefined;

  readonly message: InboundMessage;
  readonly owner: Stream;
  /** Only `enter` changes it. */
  state: EntryState = EntryState.Waiting;
  /** The program has yet to read it, or to acknowledge it. With `ack: 'manual'`, QoS 0 needs no acknowledgement. */
  isUnfinished = true;
  sibling: InboxEntry | undefined;
  /** How often a loop has been left with it. */
  timesLeft = 0;
  /** Its handler has failed, and was to try again. */
  declare isRetried?: true;
  /** The duplicates for which it stands while the program has it. */
  declare followers?: InboxEntry[] | undefined;

  constructor(message: InboundMessage, owner: Stream) {
    this.message = message;
    this.owner = owner;
    this.sibling = message.firstEntry;
    message.firstEntry = this;
    this.#count(1);
  }

  /** Also true while it is about to be put into its stream. */
  get isWaiting(): boolean {
    return this.state <= PutBack;
  }

  get isAcknowledged(): boolean {
    const { state } = this;
    return state === Done || state === WaitingAcknowledged || state === Discarded || state === Kept;
  }

  enter(state: EntryState): void {
    const isUnfinished = state === HandedOver ? this.owner.ack === 'auto' || this.message.qos > 0 : state < HandedOver;
    this.state = state;
    if (isUnfinished !== this.isUnfinished) this.#count(isUnfinished ? 1 : -1);
    this.isUnfinished = isUnfinished;
  }

  #count(change: 1 | -1): void {
    this.owner.unfinished += change;
    this.message.arrival?.count(change);
  }
}

/** A reader that waits for one message. */
export interface WaitingReader {
  give(entry: InboxEntry): void;
  /** The stream has ended: normally, or because the broker now refuses it. */
  end(error: MqttError | undefined): void;
}

/**
 * Why a stream gets no more messages. `'unsubscribed'`: the program wants none of those that are left. `'handed-back'`: they
 * go to whoever has its filters next. `'revoked'`, by the broker: its readers first get them. `'closed'`: they stay with the broker.
 */
export type Ending =
  | { readonly how: 'unsubscribed' | 'handed-back' | 'closed'; readonly error?: undefined }
  | { readonly how: 'revoked'; readonly error: MqttError };

/**
 * Who may need a message that a passive stream has seen, if no subscription has it. `'nobody'`. `'same-filter'`: only
 * a subscription to that filter, if one is made. `'anybody'`: it is as if the stream were not there.
 */
export type Need = 'nobody' | 'same-filter' | 'anybody';

/** The messages of one subscription, or of the client's own stream. It is data, which the inbox keeps up to date. */
export class Stream implements Subscriber<Stream>, HeapItem {
  readonly memberships = new LazyMap<Filter<Stream>, Member<Stream>>();
  readonly waiting = new List<InboxEntry>();
  readonly readers = new List<Slot<WaitingReader>>();
  /** The stream whose readers get its messages: itself, or the client's while nobody has read it. */
  readFrom: Stream = this;
  hasBeenRead = false;
  /** How many of its entries are unfinished. */
  unfinished = 0;
  /** How many handlers are running or wait to retry. Their messages may need no acknowledgement. */
  handlers = 0;
  /** How many messages its reader takes on at once. */
  capacity = 1;
  /** The latest place in the order of arrival among those that it has handed over. */
  lastSeq = 0;
  /** It has never been read, or has stood still for long in a full inbox. */
  isUnread = true;
  /** Readers that choose their own messages, and wait to look again. */
  watchers: Set<() => void> | undefined = undefined;
  /** By topic, the digest of the last retained value that it has had. */
  replayed: Map<string, number> | undefined = undefined;
  onlyKeeps = false;
  /** It was made with more than one, so it may get copies. */
  hasSeveralFilters = false;
  /** It is that of a reply topic, which tells its messages by their correlation data. */
  declare isForReplies?: true;
  isDraining = false;
  ending: Ending | undefined = undefined;
  /** Called when the program has unsubscribed or closed the client. */
  readonly onEnd = new LazySet<() => void>();
  heapIndex = -1;
  #warnings: Set<string> | undefined;

  constructor(
    /** Its filters, for warnings. Undefined for a stream that is no subscription. */
    readonly name: string | undefined,
    readonly ack: AckMode,
    /** Makes it passive: it sees each message at once, past the inbox, and again whenever one that waits is routed. */
    readonly overhear?: (message: InboundMessage, isNew: boolean) => Need,
  ) {}

  /** The entry that its readers get next. */
  get next(): InboxEntry | undefined {
    return this.waiting.first;
  }

  /** The reader that can be given a new message at once. */
  get readyReader(): Slot<WaitingReader> | undefined {
    return this.readers.first;
  }

  /** The streams in which messages wait for its readers. */
  get sources(): readonly Stream[] {
    return [this];
  }

  get isPassive(): boolean {
    return this.overhear !== undefined;
  }

  /** What waits in the client's own stream may yet go to a subscription, whose mode then counts. */
  get acksOnArrival(): boolean {
    return this.ack === 'on-arrival' && this.name !== undefined;
  }

  /** The messages that wait in it, oldest first. */
  messages(): InboundMessage[] {
    return this.waiting.toArray().map(({ message }) => message);
  }

  /** Returns true the first time that it is asked about this kind of warning. */
  shouldWarn(kind: 'blockage' | 'left-by-loop'): boolean {
    if (this.#warnings?.has(kind)) return false;
    (this.#warnings ??= new Set()).add(kind);
    return true;
  }
}

function sizeOf(properties: Properties): number {
  const { correlationData, responseTopic, contentType, deferredBytes, subscriptionIdentifiers } = properties;
  const identifiers = subscriptionIdentifiers?.length ?? 0;
  let size = (correlationData?.length ?? 0) + (responseTopic?.length ?? 0) + (contentType?.length ?? 0);
  if (identifiers > FEW) size += identifiers * IDENTIFIER_OVERHEAD;
  return size + (deferredBytes ?? (properties.userProperties ? sizeOfPairs(properties.userProperties) : 0));
}

function sizeOfPairs(pairs: readonly UserProperty[]): number {
  const each = pairs.length > FEW ? USER_PROPERTY_OVERHEAD : 5;
  return pairs.reduce((sum, pair) => sum + each + pair[0].length + pair[1].length, 0);
}

export function arrivalOrder({ message }: InboxEntry): number {
  return message.seq;
}
