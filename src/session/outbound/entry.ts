import { ignore } from '../../base/abort.js';
import type { Delivery, MqttError } from '../../base/error.js';
import { List, type Linked } from '../../base/list.js';
import { NO_BYTES } from '../../wire/bytes.js';
import type { OutgoingMessage } from '../../wire/packet-buffer.js';
import type { AckPacket, QoS } from '../../wire/packets.js';

/** The broker's answer to a publish that succeeded. */
export interface PublishResult {
  /** 0, or `ReasonCode.NoMatchingSubscribers` from a broker that says so. Always 0 at QoS 0. */
  readonly reasonCode: number;
  readonly reasonString?: string;
}

export const SUCCESS: PublishResult = Object.freeze({ reasonCode: 0 });

export function resultOf({ reasonCode, properties: { reasonString } }: AckPacket): PublishResult {
  if (reasonString !== undefined) return { reasonCode, reasonString };
  return reasonCode === 0 ? SUCCESS : { reasonCode };
}

/**
 * How far a message has come with its present packet id. The two stages that end in "-ing" wait for the store:
 * queued → numbering → numbered → sent → releasing → released.
 */
export type Stage = 'queued' | 'numbering' | 'numbered' | 'sent' | 'releasing' | 'released';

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
  /** Whether it has been sent twice under its present packet id. */
  resent = false;
  idsRefused = 0;
  /** Whether it has left, and has come back to the queue. */
  hadLeft = false;
  /** Set once the broker has said "not now": since when, and how often in a row right after a later message passed. */
  refusals: { readonly since: number; strikes: number } | undefined;
  /** For telemetry. It is called once. */
  onSettled: ((error?: MqttError) => void) | undefined;
  isUrgent = false;
  replaces = false;
  /** A later message would have replaced it, had it not been under way. */
  isSuperseded = false;
  /** The message under way that it supersedes. That one counts again if this one fails unsent. */
  supersedes: Entry | undefined;
  /** It has taken the place of another, and so cannot be withdrawn. */
  hasReplaced = false;
  /** One of those had left, and its caller will be told what becomes of this one. */
  hasReplacedSent = false;
  /** How many messages had been delivered when the first of those before it was replaced. */
  waitsSincePublished: number | undefined;
  /** The messages that it has replaced, and whose callers wait for it now. */
  followers: Set<Entry> | undefined;
  /** Those of another message, if it is among them. */
  following: Set<Entry> | undefined;
  /** Until it is synced: the payload of a stored message that it has replaced, which is lost if the write fails. */
  displaced: Uint8Array | undefined;

  constructor(readonly entry: Entry) {}

  tellSettled(error?: MqttError): void {
    const { onSettled } = this;
    this.onSettled = undefined;
    onSettled?.(error);
  }
}

/** One outbound message, from the call until it is delivered or given up. The list that it is in says where it is. */
export class Entry implements OutgoingMessage, Linked<Entry> {
  list: List<Entry> | undefined = undefined;
  previous: Entry | undefined = undefined;
  next: Entry | undefined = undefined;

  /** Its place in the order of the calls. The birth message has 0. */
  seq = 0;
  /** Its place in the order of sending, since it last left the queue. */
  turn = 0;
  stage: Stage = 'queued';
  packetId = 0;
  /** Whether it may ever have reached a broker, under this packet id or another. */
  hasLeft = false;
  extras: Extras | undefined = undefined;
  /** What it counts for against the queue's bound, also while its payload is on disk only. */
  size: number;

  #promise: Promise<unknown> | undefined = undefined;
  #resolve: ((outcome: PublishResult | undefined | Promise<never>) => void) | undefined = undefined;

  constructor(
    readonly topic: string,
    readonly topicBytes: number,
    public payload: Uint8Array,
    readonly qos: QoS,
    readonly retain: boolean,
    public properties: Uint8Array | undefined,
    /** Whether its caller waits only until it is in the queue. */
    public enqueued: boolean,
  ) {
    this.size = topicBytes + payload.length + (properties?.length ?? 0);
  }

  get hasCaller(): boolean {
    return this.#resolve !== undefined;
  }

  /** Whether a call waits for it: its own, or that of a message which it has replaced. */
  get isAwaited(): boolean {
    return this.hasCaller || Boolean(this.extras?.followers?.size);
  }

  get isUrgent(): boolean {
    return this.extras?.isUrgent === true;
  }

  ensureExtras(): Extras {
    return (this.extras ??= new Extras(this));
  }

  /** Makes the caller's promise. Only its `resolve` is kept, which can reject too, since memory counts here. */
  promise(): Promise<unknown> {
    return (this.#promise = new Promise((resolve) => (this.#resolve = resolve)));
  }

  /** It is in the queue, and with a store on disk. That is all that `enqueue()` waits for. */
  queued(): void {
    if (this.enqueued) this.settle(undefined);
    if (this.extras === undefined) return;
    this.extras.displaced = undefined;
    for (const follower of this.extras.followers ?? []) follower.queued();
  }

  resolve(outcome: PublishResult | undefined): void {
    this.settle(outcome);
    if (this.extras === undefined) return;
    this.extras.tellSettled();
    for (const follower of this.extras.followers ?? []) follower.resolve(outcome);
  }

  /** The failure is logged too, so a promise that nobody awaits must not end the process. */
  reject(error: MqttError): void {
    for (const follower of this.extras?.followers ?? []) follower.reject(error);
    this.rejectOwnCall(error);
  }

  rejectOwnCall(error: MqttError): void {
    this.extras?.tellSettled(error);
    if (!this.#promise) return;
    this.#promise.catch(ignore);
    const rejection = Promise.reject(error);
    rejection.catch(ignore);
    this.settle(rejection);
  }

  takeCallersOf(replaced: Entry): void {
    const theirs = replaced.ensureExtras();
    theirs.tellSettled();
    if (!replaced.isAwaited) return;
    const followers = theirs.followers ?? new Set();
    const ours = this.ensureExtras();
    for (const follower of ours.followers ?? []) follower.follow(followers);
    if (replaced.hasCaller) replaced.follow(followers);
    ours.followers = followers;
    ours.hasReplacedSent ||= deliveryOf(replaced) === 'unknown';
    theirs.followers = theirs.displaced = undefined;
    replaced.payload = NO_BYTES;
  }

  /**
   * Calls that must settle alike share one promise, so that replacing costs no memory however long an outage lasts.
   * Call it before this entry's own promise is handed out. Returns the one to hand out instead, if there is one.
   */
  shareFollowersPromise(): Promise<unknown> | undefined {
    if (this.enqueued || this.extras?.signal || !this.hasCaller) return undefined;
    for (const follower of this.extras?.followers ?? []) {
      if (follower.enqueued || follower.extras?.signal) continue;
      this.#promise = follower.#promise;
      this.#resolve = follower.#resolve;
      this.extras?.followers?.delete(follower);
      return this.#promise;
    }
    return undefined;
  }

  // Methods that start with # would add a field to each entry.
  private follow(followers: Set<Entry>): void {
    this.ensureExtras().following = followers.add(this);
  }

  private settle(outcome: PublishResult | undefined | Promise<never>): void {
    this.#resolve?.(outcome);
    this.#promise = this.#resolve = undefined;
    this.extras?.stopWatchingSignal?.();
    this.extras?.following?.delete(this);
  }
}

export function hasEverLeft(entry: Entry): boolean {
  return entry.hasLeft || entry.extras?.hadLeft === true;
}

/** What to tell the callers of a message that is given up. */
export function deliveryOf(entry: Entry): Delivery {
  return hasEverLeft(entry) || entry.extras?.hasReplacedSent ? 'unknown' : 'not-sent';
}

export function seqOf(entry: Entry): number {
  return entry.seq;
}

/** Entries, with the sum of their sizes. */
export class EntryList extends List<Entry> {
  bytes = 0;

  /** For a list that is in order of sequence number. */
  get firstSeq(): number {
    return this.first?.seq ?? Infinity;
  }

  override remove(entry: Entry): void {
    super.remove(entry);
    this.bytes -= entry.size;
  }

  protected override link(entry: Entry, previous: Entry | undefined): void {
    super.link(entry, previous);
    this.bytes += entry.size;
  }
}
