import { onAbort, type Settler } from '../../base/abort.js';
import type { Delivery, MqttError } from '../../base/error.js';
import { RecentSet } from '../../base/recent-set.js';
import type { Context, Outlet } from '../context.js';
import { Expiries } from '../expiries.js';
import type { PacketIds } from '../packet-ids.js';
import type { Totals } from '../records.js';
import type { SessionStore, StoreHost, StoreMaker } from '../store.js';
import { Admission } from './admission.js';
import { Flushes } from './flushes.js';
import { LatestValues } from './latest.js';
import { MemoryQueue } from './memory-queue.js';
import { OutboundMessage, State, turnOf, type MessageList, type PublishResult } from './message.js';
import { Numbering } from './numbering.js';
import { impossibility } from './obstacle.js';
import type { Ending } from './queue.js';
import { RateLimit } from './rate-limit.js';
import { RefusalHandler } from './refusal-handler.js';
import { EXPIRED, type Refusal } from './settlement.js';
import { Unsent } from './unsent.js';
import { Window, type WindowHost } from './window.js';

const MOST_GUILTY_TOPICS = 1_024;

type Code = MqttError['code'];

/** Every outbound message from the call to its end. The lanes and the window move it along; it is settled here. */
export class Outbox implements StoreHost, WindowHost {
  readonly Message = OutboundMessage;
  readonly totals: Totals = { messages: 0, bytes: 0, lastSeq: 0 };
  readonly store: SessionStore | undefined;
  readonly numbering: Numbering;
  readonly unsent: Unsent;
  readonly latest: LatestValues;
  readonly refusals: RefusalHandler;
  readonly flushes = new Flushes();
  readonly rateLimit: RateLimit | undefined;
  readonly guiltyTopics = new RecentSet<string>(MOST_GUILTY_TOPICS);
  /** That of the present link. */
  window: Window | undefined;
  published = 0;
  /** A QoS 2 message was given up since it had no answer, and none has had one since. */
  isQos2Ignored = false;

  readonly #admission: Admission;
  #expiries: Expiries<OutboundMessage> | undefined;
  #refusal: (() => MqttError) | undefined;
  #closedError: MqttError | undefined;
  #state: 'opening' | 'open' | 'closed';

  constructor(
    private readonly context: Context,
    readonly ids: PacketIds,
    makeStore: StoreMaker | undefined,
  ) {
    const store = (this.store = makeStore?.(context, this));
    const queues = store ?? { urgent: new MemoryQueue(this), ordinary: new MemoryQueue(this) };
    this.numbering = new Numbering(ids, store?.journal);
    this.unsent = new Unsent(context, queues, this.numbering, this);
    this.latest = new LatestValues(this);
    this.rateLimit = context.settings.queue.maxPerSecond < Infinity ? new RateLimit(context) : undefined;
    this.#admission = new Admission(context, this);
    this.refusals = new RefusalHandler(context, this, store?.journal);
    this.#state = store ? 'opening' : 'open';
  }

  get isEmpty(): boolean {
    return !this.#hasUpTo(Number.MAX_SAFE_INTEGER);
  }

  get held(): number {
    return this.unsent.lanes.reduce((sum, { holds }) => sum + (holds?.size ?? 0), 0);
  }

  get listsUnderWay(): MessageList[] {
    return this.window ? [this.window.sent, this.window.writing, this.unsent.due] : [this.unsent.due];
  }

  underWay(): OutboundMessage[] {
    return this.listsUnderWay.flatMap((list) => list.toArray()).filter(({ owner }) => owner !== 'link');
  }

  /** A new link begins. `isFallback`: its broker is not the first of the list. */
  openWindow(outlet: Outlet, isFallback: boolean, followsHangUp: boolean): Window {
    const { unsent, numbering, refusals, context } = this;
    const { broker, sessionPresent } = outlet.info;
    if (!sessionPresent || broker !== numbering.broker) numbering.move(broker, sessionPresent, this.underWay());
    // These leave the disk in the write that numbers their successors, so no later process takes them for sent.
    for (const message of this.underWay()) if (this.latest.mustGiveWay(message)) this.latest.replace(message);
    this.store?.brokerReached();
    refusals.budget.isOnFallback = isFallback;
    const birth = refusals.skipsBirth ? undefined : outlet.birth?.();
    refusals.skipsBirth = false;
    if (birth) unsent.due.insert(Object.assign(birth, { state: State.Queued }), turnOf);
    this.#admission.setLinkAtWork(true);
    for (const { holds } of unsent.lanes) holds?.linkOpened(broker, followsHangUp);
    return (this.window = new Window(context, outlet, this));
  }

  /** The link is gone. Returns whether a QoS 0 message was only partly written, or not at all. */
  closeWindow(writtenBytes: number): boolean {
    const { unsent } = this;
    const hasUnwritten = this.window?.end(writtenBytes) === true;
    this.window = undefined;
    // The next link has a birth message of its own.
    if (unsent.due.first?.owner === 'link') this.dismissed(unsent.due.first);
    unsent.returnDue(true);
    for (const { holds } of unsent.lanes) holds?.linkClosed();
    this.store?.linkEnded();
    this.#admission.setLinkAtWork(false);
    return hasUnwritten;
  }

  add(message: OutboundMessage, signal: AbortSignal | undefined): Promise<unknown> {
    const promise = message.promise();
    const refusal = this.#refusal?.() ?? impossibility(message, this.context);
    if (refusal !== undefined) {
      this.report(message, refusal);
      return promise;
    }
    message.seq = ++this.totals.lastSeq;
    if (message.extras === undefined && signal === undefined) {
      this.#admission.add(message);
      return promise;
    }
    const extras = message.ensureExtras();
    if (extras.replaces) this.latest.add(message);
    if (signal) {
      const abort = (): void => this.withdraw(message, 'aborted', 'publish aborted', signal.reason);
      if (signal.aborted) {
        abort();
        return promise;
      }
      extras.signal = signal;
      extras.stopWatchingSignal = onAbort(signal, abort);
    }
    this.setExpiring(message, true);
    this.#admission.add(message);
    return this.latest.sharePromise(message) ?? promise;
  }

  enter(message: OutboundMessage): void {
    message.list?.remove(message);
    message.state = State.Queued;
    this.totals.messages++;
    this.totals.bytes += message.size;
    this.unsent.laneOf(message).queue.add(message);
  }

  queued(message: OutboundMessage): void {
    if (message.owner === 'queue') message.answer(undefined);
    if (message.extras !== undefined) this.latest.replaceOlder(message, true);
    this.context.wake();
  }

  /** Its caller gives up. A message that has left cannot be called back, so its exchange is finished quietly. */
  withdraw(message: OutboundMessage, code: Code, words: string, cause?: unknown): void {
    const latest =
      message.state === State.Waiting || message.state === State.Settled ? undefined : this.latest.of(message);
    // One that may have replaced another is all that is left of both, so it goes on without its caller.
    const stays = latest !== undefined && (latest.unsettled > 1 || latest.replaced !== undefined);
    message.reject(this.context.explain(code, words, { delivery: stays ? 'unknown' : message.delivery, cause }));
    if (stays) message.owner = 'queue';
    else if (message.isUnsent) this.#settle(message, 'otherwise', undefined);
    else if (message.state === State.Settled) message.list?.remove(message);
  }

  flush(settler: Settler<void>): () => void {
    if (this.#closedError) settler.reject(this.#closedError);
    const cancel = this.flushes.add(this.totals.lastSeq, settler);
    this.#resolveFlushes();
    return cancel;
  }

  passed(message: OutboundMessage): void {
    if (this.guiltyTopics.size > 0) this.guiltyTopics.delete(message.topic);
    if (message.qos === 2) this.isQos2Ignored = false;
    if (message.owner !== 'link') this.refusals.brokerTook();
  }

  delivered(message: OutboundMessage, result: PublishResult): void {
    if (message.owner !== 'link') this.published++;
    this.#admission.setLinkAtWork(true);
    message.answer(result);
    if (message.extras !== undefined) {
      message.extras.tellSettled();
      this.latest.tell(message, result);
    }
    this.#settle(message, 'passed', result);
  }

  failed(message: OutboundMessage, code: Code, words: string): void {
    this.giveUp(message, this.errorFor(message, { code, message: words }), 'otherwise');
  }

  dismissed(message: OutboundMessage): void {
    this.numbering.abandon(message);
    this.#settle(message, 'otherwise', undefined);
  }

  refused(message: OutboundMessage, refusal: Refusal): void {
    this.refusals.refused(message, refusal, this.window as Window);
  }

  errorFor(message: OutboundMessage, { code, message: words, ...details }: Refusal): MqttError {
    return this.context.explain(code, words, { delivery: this.#deliveryOf(message), ...details });
  }

  giveUp(message: OutboundMessage, error: MqttError, ending: Ending): void {
    this.report(message, error);
    this.#settle(message, ending, error);
  }

  report(message: OutboundMessage, error: MqttError): void {
    const { topic, payload, hasCaller, owner } = message;
    // A publish with no caller has been aborted: its caller has had an answer.
    if (hasCaller || owner !== 'caller') this.context.report({ direction: 'out', topic, payload, error }, hasCaller);
    message.reject(error);
    this.latest.tell(message, error);
  }

  isAwaited(message: OutboundMessage): boolean {
    return message.hasCaller || Boolean(this.latest.of(message)?.publishers.size);
  }

  setExpiring({ extras }: OutboundMessage, canExpire: boolean): void {
    if (extras === undefined || extras.expiresAt === Infinity) return;
    this.#expiries ??= new Expiries(this.context.clock, (expired) => this.failed(expired, 'expired', EXPIRED));
    if (canExpire) this.#expiries.add(extras);
    else this.#expiries.delete(extras);
  }

  changed(): void {
    if (this.#state !== 'open') return;
    this.#admission.admit();
    if (this.flushes.size > 0) this.#resolveFlushes();
    this.unsent.refill();
    this.context.wake();
  }

  /** The store has handed over what it holds. */
  start(): void {
    this.#state = 'open';
    this.changed();
  }

  /** From now on new messages fail with this error, while the queue is still delivered. */
  refuse(error: () => MqttError): void {
    this.#refusal = error;
  }

  /** Nothing more is let in or read. With a store, call `close` once the writes under way have ended. */
  seal(): void {
    this.#state = 'closed';
    this.#expiries?.stop();
    this.#admission.stop();
    this.store?.seal();
    for (const { holds } of this.unsent.lanes) holds?.stop();
  }

  /** Fails every call that still waits. What is in the store stays there; the rest is reported as lost. */
  close(errorFor: (delivery: Delivery | undefined) => MqttError): void {
    const { lanes } = this.unsent;
    this.#expiries?.stop();
    this.#closedError = errorFor(undefined);
    this.flushes.rejectAll(this.#closedError);
    const queued = lanes.flatMap(({ queue, holds }) => [...queue.messages(), ...(holds?.inMemory() ?? [])]);
    const admitted = [...this.underWay(), ...queued].sort((a, b) => a.seq - b.seq);
    for (const message of [...admitted, ...lanes.flatMap(({ waiting }) => waiting.toArray())]) {
      if (!this.store?.keeps(message, errorFor)) this.giveUp(message, errorFor(this.#deliveryOf(message)), 'otherwise');
    }
  }

  /** Whether a message up to this one is not settled. It is quick if so, since the oldest are near the front. */
  #hasUpTo(seq: number): boolean {
    for (const list of this.listsUnderWay) {
      for (let one = list.first; one; one = one.next) if (one.seq <= seq && one.owner !== 'link') return true;
    }
    return (
      this.#state === 'opening' ||
      this.unsent.lanes.some((lane) => this.unsent.hasUpTo(lane, seq)) ||
      this.latest.hasUpTo(seq)
    );
  }

  #resolveFlushes(): void {
    // The program may now exit without closing.
    if (this.flushes.resolveUnless((seq) => this.#hasUpTo(seq))) this.store?.journal.hurry();
  }

  #deliveryOf(message: OutboundMessage): Delivery {
    return this.latest.of(message)?.replaced?.wasSent ? 'unknown' : message.delivery;
  }

  #settle(message: OutboundMessage, ending: Ending, outcome: PublishResult | MqttError | undefined): void {
    if (message.state === State.Settled) return;
    const wasCounted = message.state !== State.Waiting && message.owner !== 'link';
    if (message.extras !== undefined) {
      this.#expiries?.delete(message.extras);
      if (message.extras.replaces) this.latest.settled(message, outcome);
    }
    this.numbering.forget(message);
    message.state = State.Settled;
    message.list?.remove(message);
    if (wasCounted) {
      const { queue, holds } = this.unsent.laneOf(message);
      this.totals.messages--;
      this.totals.bytes -= message.size;
      queue.remove(message, ending);
      holds?.settled(message, ending);
    }
    // Messages pass many at a time, and the link then asks for more. `Attachment.send` does this once for them all.
    if (ending !== 'passed') this.changed();
  }
}
