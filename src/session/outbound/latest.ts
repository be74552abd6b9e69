import { MqttError } from '../../base/error.js';
import { LazyMap } from '../../base/lazy.js';
import { NO_BYTES } from '../../wire/bytes.js';
import { MessageList, seqOf, State, type OutboundMessage, type PublishResult } from './message.js';
import type { Settlement } from './settlement.js';
import type { Unsent } from './unsent.js';

/** The `replace` messages of one topic, and the calls that wait for a newer message than their own. */
export class Latest {
  /** How many of its messages are not settled. */
  unsettled = 0;
  /** Those that a newer one has yet to pass, oldest first. */
  readonly replaceable = new Set<OutboundMessage>();
  /** That of the newest message that has been in the queue. All before it are superseded. */
  seq = 0;
  /** What has become of that message, once it is settled. */
  outcome: PublishResult | MqttError | undefined;
  /** Replaced messages whose `publish()` waits for a delivery, and those whose `enqueue()` waits for the disk. */
  readonly publishers = new MessageList();
  readonly enqueuers = new MessageList();
  /** The first and the last of the replaced messages for which no newer one has been settled yet. */
  replaced: { firstSeq: number; lastSeq: number; wasSent: boolean } | undefined;
  lastSent: OutboundMessage | undefined;
  /** The first message that was replaced since one was last sent. */
  waitsSince = Infinity;
  /**
   * A replacement joins at the back, so a topic that is replaced faster than the queue moves would never leave. Once the
   * link has passed the place where it first stood, this message keeps its place, though it is superseded.
   */
  kept: OutboundMessage | undefined;
}

/** Keeps only the latest value of each topic that is published with `replace`. */
export class LatestValues {
  /** What the messages that keep their place add to the queue. They take no room from any other. */
  readonly kept = { messages: 0, bytes: 0 };
  readonly #byTopic = new LazyMap<string, Latest>();

  constructor(private readonly outbox: Settlement & { readonly unsent: Unsent }) {}

  of(message: OutboundMessage): Latest | undefined {
    return message.extras?.replaces ? this.#byTopic.get(message.topic) : undefined;
  }

  isSuperseded(message: OutboundMessage): boolean {
    return message.seq < (this.of(message)?.seq ?? 0);
  }

  /** A superseded message is not sent as new. Nor is it resent once it could overwrite the newest. */
  mustGiveWay(message: OutboundMessage): boolean {
    const latest = this.of(message);
    // A broker drops the resend of a newer one at QoS 2, but not of this.
    const isOutlasted = message.qos === 1 && latest?.lastSent?.qos === 2 && latest.lastSent.seq > message.seq;
    return (message.state < State.Sent || isOutlasted) && message !== latest?.kept && this.isSuperseded(message);
  }

  sent(message: OutboundMessage): void {
    const latest = this.of(message);
    if (!latest) return;
    const { kept } = latest;
    latest.lastSent = message;
    if (message.seq > latest.waitsSince) latest.waitsSince = Infinity;
    if (kept === message) this.#keep(latest, undefined);
    else if (kept && kept.seq < message.seq) this.replace(kept);
  }

  /** Whether a message up to this one has been replaced by one that is not settled. */
  hasUpTo(seq: number): boolean {
    for (const { replaced } of this.#byTopic.values()) if (replaced && replaced.firstSeq <= seq) return true;
    return false;
  }

  /** The queued message whose place this one would take. */
  predecessorOf(message: OutboundMessage): OutboundMessage | undefined {
    for (const older of this.of(message)?.replaceable ?? []) {
      if (older.seq >= message.seq) break;
      if (older.isUnsent && older.state !== State.Waiting) return older;
    }
    return undefined;
  }

  /** Call for each new `replace` message, in the order of the calls. */
  add(message: OutboundMessage): void {
    const latest = this.of(message) ?? new Latest();
    this.#byTopic.set(message.topic, latest);
    latest.unsettled++;
    latest.replaceable.add(message);
  }

  /**
   * Replaces the unsent messages before this one. Until it `isSafe` in the queue, it replaces only those that are not
   * safe either, so that a failed write loses nothing that was stored.
   */
  replaceOlder(message: OutboundMessage, isSafe: boolean): void {
    const latest = this.of(message);
    if (!latest) return;
    if (isSafe && message.seq > latest.seq) Object.assign(latest, { seq: message.seq, outcome: undefined });
    for (const older of latest.replaceable) {
      if (older.seq >= message.seq) break;
      if (isSafe) latest.replaceable.delete(older);
      if (isSafe && !latest.kept && this.#hasMissedItsTurn(older, latest)) this.#keep(latest, older);
      else if (older.isUnsent && (isSafe || older.seq > latest.seq)) this.replace(older);
    }
    if (isSafe) answerBetween(0, message.seq, latest.enqueuers);
  }

  /** Takes out a message that a newer one stands for. Its caller waits for that one. */
  replace(message: OutboundMessage): void {
    const latest = this.of(message) as Latest;
    const { seq, wasSent } = message;
    const isOver = seq < latest.seq && latest.outcome !== undefined;
    if (!isOver) {
      const replaced = (latest.replaced ??= { firstSeq: seq, lastSeq: seq, wasSent });
      replaced.firstSeq = Math.min(replaced.firstSeq, seq);
      replaced.lastSeq = Math.max(replaced.lastSeq, seq);
      replaced.wasSent ||= wasSent;
      latest.waitsSince = Math.min(latest.waitsSince, seq);
    }
    message.extras?.tellSettled();
    this.outbox.dismissed(message);
    message.payload = NO_BYTES;
    if (isOver) answer(message, latest.outcome);
    else if (message.hasCaller)
      (message.owner === 'queue' ? latest.enqueuers : latest.publishers).insert(message, seqOf);
  }

  /**
   * Calls that must settle alike share one promise, so that replacing costs no memory however long an outage lasts.
   * Returns the promise to hand out in place of this message's own, if there is one.
   */
  sharePromise(message: OutboundMessage): Promise<unknown> | undefined {
    const earlier = this.of(message)?.publishers.last;
    if (!earlier || !isPlainPublish(earlier) || !isPlainPublish(message) || message.state === State.Waiting) return;
    earlier.list?.remove(earlier);
    message.wasSent ||= earlier.wasSent;
    return message.takePromiseOf(earlier);
  }

  /** Gives the outcome of a message to the calls that it stands for. */
  tell(message: OutboundMessage, outcome: PublishResult | MqttError): void {
    const latest = this.of(message);
    if (!latest) return;
    const afterSeq = standsForAfter(latest, message, outcome);
    for (const callers of [latest.publishers, latest.enqueuers]) answerBetween(afterSeq, message.seq, callers, outcome);
  }

  /** Call once for each `replace` message, before its state changes. It has no outcome if it was replaced or withdrawn. */
  settled(message: OutboundMessage, outcome: PublishResult | MqttError | undefined): void {
    const latest = this.of(message) as Latest;
    const { replaced } = latest;
    latest.replaceable.delete(message);
    if (latest.kept === message) this.#keep(latest, undefined);
    if (--latest.unsettled === 0) this.#byTopic.delete(message.topic);
    if (message.seq === latest.seq) latest.outcome = outcome;
    if (!replaced || !outcome || replaced.firstSeq <= standsForAfter(latest, message, outcome)) return;
    const firstSeq = Math.max(replaced.firstSeq, message.seq + 1);
    latest.replaced = firstSeq > replaced.lastSeq ? undefined : { ...replaced, firstSeq };
  }

  #keep(latest: Latest, message: OutboundMessage | undefined): void {
    this.kept.messages += message ? 1 : -1;
    this.kept.bytes += (message?.size ?? 0) - (latest.kept?.size ?? 0);
    latest.kept = message;
  }

  #hasMissedItsTurn(message: OutboundMessage, { waitsSince }: Latest): boolean {
    const { unsent } = this.outbox;
    const { lastSentSeq } = unsent.laneOf(message);
    return lastSentSeq > waitsSince && message.isUnsent && message.state !== State.Waiting && !unsent.isHeld(message);
  }
}

function isPlainPublish({ owner, hasCaller, extras }: OutboundMessage): boolean {
  return owner === 'caller' && hasCaller && !extras?.signal;
}

/**
 * An outcome holds for the replaced messages after this one. A superseded message that fails leaves them to the newer one,
 * and one that never was safe in the queue leaves the older one those that were there before it.
 */
function standsForAfter(latest: Latest, { seq, state }: OutboundMessage, outcome: PublishResult | MqttError): number {
  if (!(outcome instanceof MqttError) || seq === latest.seq) return 0;
  return seq < latest.seq || state === State.Waiting ? Infinity : latest.seq;
}

function answerBetween(after: number, before: number, callers: MessageList, outcome?: PublishResult | MqttError): void {
  for (let caller = callers.first, next; caller && caller.seq < before; caller = next) {
    next = caller.next;
    if (caller.seq <= after) continue;
    callers.remove(caller);
    answer(caller, outcome);
  }
}

function answer(caller: OutboundMessage, outcome: PublishResult | MqttError | undefined): void {
  if (!(outcome instanceof MqttError)) caller.answer(caller.owner === 'queue' ? undefined : outcome);
  else if (!caller.wasSent || outcome.delivery !== 'not-sent') caller.reject(outcome);
  else caller.reject(new MqttError(outcome.code, outcome.message, { cause: outcome, delivery: 'unknown' }));
}
