import { ignore } from '../../base/abort.js';
import type { Delivery, MqttError } from '../../base/error.js';
import { List, type Linked } from '../../base/list.js';
import type { OutgoingMessage } from '../../wire/packet-buffer.js';
import type { AckPacket, QoS } from '../../wire/packets.js';

/** The broker's answer to a publish that succeeded. */
export interface PublishResult {
  /** 0, or `ReasonCode.NoMatchingSubscribers` from a broker that says so. Always 0 at QoS 0. */
  readonly reasonCode: number;
  readonly reasonString?: string;
  /** Those of the broker's acknowledgement, if it has any. */
  readonly userProperties?: ReadonlyArray<readonly [string, string]>;
}

export const SUCCESS: PublishResult = Object.freeze({ reasonCode: 0 });

export function resultOf({ reasonCode, properties: { reasonString, userProperties } }: AckPacket): PublishResult {
  if (reasonString === undefined && userProperties === undefined) return reasonCode === 0 ? SUCCESS : { reasonCode };
  return { reasonCode, ...(reasonString !== undefined && { reasonString }), ...(userProperties && { userProperties }) };
}

/** How far a message has come. A state that ends in "-ing" waits for room or for the store. The order counts. */
export const State = {
  Waiting: 0,
  Queued: 1,
  Numbering: 2,
  Numbered: 3,
  /** It has been sent, and will be sent as new under another packet id. From here on it cannot be called back. */
  Renumbering: 4,
  Renumbered: 5,
  /** A broker may know its packet id. */
  Sent: 6,
  Resent: 7,
  /** Its PUBREC has come. */
  Releasing: 8,
  Released: 9,
  /** It is delivered, given up or replaced. */
  Settled: 10,
} as const;

export type State = (typeof State)[keyof typeof State];

const { Queued, Numbering, Numbered, Renumbering, Renumbered, Sent, Resent, Releasing, Released } = State;

type Transition = Partial<Record<State, State>>;

/**
 * What each step of the protocol does to a message. In a state that is not listed, it does nothing. From any state, a
 * message may also go back to `Queued`, or be settled.
 */
export const TRANSITIONS = {
  number: { [Queued]: Numbering } as Transition,
  renumber: {
    [Sent]: Renumbering,
    [Resent]: Renumbering,
    [Releasing]: Renumbering,
    [Released]: Renumbering,
  } as Transition,
  send: { [Queued]: Sent, [Numbered]: Sent, [Renumbered]: Sent, [Sent]: Resent } as Transition,
  release: { [Sent]: Releasing, [Resent]: Releasing } as Transition,
  store: { [Numbering]: Numbered, [Renumbering]: Renumbered, [Releasing]: Released } as Transition,
};

/**
 * Who answers for a message. `'caller'`: a `publish()`, which hears of every failure. `'queue'`: the client, which tries
 * again, and raises `dropped` if it gives up. `'link'`: it is the birth message, and ends with its connection.
 */
export type Owner = 'caller' | 'queue' | 'link';

/** What the window asks about a request before it sends it. */
export interface RequestHooks {
  /** Its reply topic is known only when there is a connection. */
  properties(): Uint8Array | undefined;
  /** Until its reply topic has been subscribed, a quick reply would be missed. */
  mustWait(): boolean;
}

/** What only some messages have. Keeping it apart keeps the others small. */
export class Extras {
  /** On the monotonic clock. */
  expiresAt = Infinity;
  /** The most that may be announced as its time left. */
  expirySeconds = 0xffff_ffff;
  /** Its place among the expiries, or -1. */
  heapIndex = -1;
  signal: AbortSignal | undefined;
  stopWatchingSignal: (() => void) | undefined;
  request: RequestHooks | undefined;
  /** A PUBREC that said more than "success". */
  result: PublishResult | undefined;
  idsRefused = 0;
  /** For telemetry. It is called once. */
  onSettled: ((error?: MqttError) => void) | undefined;
  isUrgent = false;
  isForwarded = false;
  requiresSubscriber = false;
  replaces = false;

  constructor(readonly message: OutboundMessage) {}

  tellSettled(error?: MqttError): void {
    const { onSettled } = this;
    this.onSettled = undefined;
    onSettled?.(error);
  }
}

/** One outbound message, from the call until it is delivered or given up. */
export class OutboundMessage implements OutgoingMessage, Linked<OutboundMessage> {
  list: List<OutboundMessage> | undefined = undefined;
  previous: OutboundMessage | undefined = undefined;
  next: OutboundMessage | undefined = undefined;

  /** Its place in the order of the calls. */
  seq = 0;
  /** Its place in the order of sending, since it last left the queue. */
  turn = 0;
  state: State = State.Waiting;
  packetId = 0;
  /** Whether it may ever have reached a broker. */
  wasSent = false;
  extras: Extras | undefined = undefined;
  /** What it counts for against the queue's bound, also while its payload is on disk only. */
  size: number;

  #promise: Promise<unknown> | undefined = undefined;
  #resolve: ((outcome: PublishResult | undefined | Promise<never>) => void) | undefined = undefined;

  constructor(
    readonly topic: string,
    readonly topicBytes: number,
    public payload: Uint8Array,
    public qos: QoS,
    public retain: boolean,
    public properties: Uint8Array | undefined,
    public owner: Owner,
  ) {
    this.size = topicBytes + payload.length + (properties?.length ?? 0);
  }

  get hasCaller(): boolean {
    return this.#resolve !== undefined;
  }

  get isUrgent(): boolean {
    return this.extras?.isUrgent === true;
  }

  /** Whether it can still expire, be withdrawn or be replaced. */
  get isUnsent(): boolean {
    return this.state < Renumbering;
  }

  /** What to tell its caller if it is given up. */
  get delivery(): Delivery {
    return this.wasSent ? 'unknown' : 'not-sent';
  }

  /** Returns whether that step is possible in its present state. */
  take(transition: Transition): boolean {
    const state = transition[this.state];
    if (state === undefined) return false;
    this.state = state;
    return true;
  }

  ensureExtras(): Extras {
    return (this.extras ??= new Extras(this));
  }

  /** Makes the caller's promise. Only its `resolve` is kept, which can reject too, since memory counts here. */
  promise(): Promise<unknown> {
    return (this.#promise = new Promise((resolve) => (this.#resolve = resolve)));
  }

  /** Takes over the promise of another call, which is then returned in place of its own. */
  takePromiseOf(other: OutboundMessage): Promise<unknown> | undefined {
    this.#resolve = other.#resolve;
    return (this.#promise = other.#promise);
  }

  /** Resolves its caller's promise, or rejects it with a rejected one. */
  answer(outcome: PublishResult | undefined | Promise<never>): void {
    this.#resolve?.(outcome);
    this.#promise = this.#resolve = undefined;
    this.extras?.stopWatchingSignal?.();
  }

  /** The failure is logged too, so a promise that nobody awaits must not end the process. */
  reject(error: MqttError): void {
    this.extras?.tellSettled(error);
    if (!this.#promise) return;
    this.#promise.catch(ignore);
    const rejection = Promise.reject(error);
    rejection.catch(ignore);
    this.answer(rejection);
  }
}

export function seqOf({ seq }: OutboundMessage): number {
  return seq;
}

export function turnOf({ turn }: OutboundMessage): number {
  return turn;
}

/** Messages, with the sum of their sizes. */
export class MessageList extends List<OutboundMessage> {
  bytes = 0;

  /** For a list that is in order of sequence number. */
  get firstSeq(): number {
    return this.first?.seq ?? Infinity;
  }

  override remove(message: OutboundMessage): void {
    super.remove(message);
    this.bytes -= message.size;
  }

  protected override link(message: OutboundMessage, previous: OutboundMessage | undefined): void {
    super.link(message, previous);
    this.bytes += message.size;
  }
}
