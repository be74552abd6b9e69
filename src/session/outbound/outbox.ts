import { onAbort, type Settler } from '../../base/abort.js';
import type { Delivery, MqttError, MqttErrorDetails } from '../../base/error.js';
import type { Context, Outlet } from '../context.js';
import type { Exchange, Journal } from '../journal.js';
import type { PacketIds } from '../packet-ids.js';
import type { Snapshot, StoredMessage, Totals } from '../storage.js';
import type { AbandonedIds } from './abandoned-ids.js';
import { Admission } from './admission.js';
import { deliveryOf, type Entry, type PublishResult } from './entry.js';
import { offerOldest } from './exchange.js';
import { Expiries } from './expiries.js';
import { Flushes } from './flushes.js';
import { inherit } from './inheritance.js';
import { impossibility } from './obstacle.js';
import { Queue } from './queue.js';
import { RefusalBudget, remedyFor } from './refusals.js';
import { Renewal } from './renewal.js';
import { EXPIRED, type Refusal, type Settlement } from './settlement.js';
import { StarvationWatch } from './starvation.js';
import { Throttle } from './throttle.js';
import { Window } from './window.js';

type Code = MqttError['code'];

/** Every outbound message from the call to its end. The queue and the window move it along; it is settled here. */
export class Outbox implements Settlement {
  readonly window: Window;
  readonly queue: Queue;
  readonly budget: RefusalBudget;
  published = 0;

  readonly #admission: Admission;
  readonly #throttle: Throttle;
  readonly #renewal: Renewal;
  readonly #expiries: Expiries;
  readonly #starvation: StarvationWatch;
  readonly #flushes = new Flushes();
  #outlet: Outlet | undefined;
  #lastSeq = 0;
  #skipsBirth = false;
  #refusal: (() => MqttError) | undefined;
  #closedError: MqttError | undefined;
  #state: 'opening' | 'open' | 'closed';

  constructor(
    private readonly context: Context,
    ids: PacketIds,
    abandoned: AbandonedIds,
    private readonly journal: Journal | undefined,
  ) {
    this.window = new Window(context, ids, abandoned, journal, this, {
      next: (underWay) => this.#throttle.next(underWay),
      hasUrgent: () => this.queue.urgent.ready.size > 0,
      putBack: (entry) => this.queue.laneOf(entry).putBack(entry),
      passed: (entry) => this.#passed(entry),
    });
    this.queue = new Queue(context, journal, this, this.window);
    this.budget = new RefusalBudget(context, () => journal?.noteChanged());
    this.#admission = new Admission(context, this.queue, this.window, this);
    this.#throttle = new Throttle(context, this.queue);
    this.#renewal = new Renewal(context);
    this.#starvation = new StarvationWatch(context);
    this.#expiries = new Expiries(context.clock, (expired) => this.failed(expired, 'expired', EXPIRED));
    this.#state = journal ? 'opening' : 'open';
  }

  get isEmpty(): boolean {
    return !this.#hasUpTo(Number.MAX_SAFE_INTEGER);
  }

  get hasUnsent(): boolean {
    return this.queue.lanes.some(({ ready }) => ready.size > 0);
  }

  get held(): number {
    return this.queue.ordinary.holds.messages + this.queue.urgent.holds.messages;
  }

  totals(): Totals {
    return { messages: this.queue.messages, bytes: this.queue.bytes, lastSeq: this.#lastSeq };
  }

  /** Puts what an earlier process left in front of the calls that were made while the store was opening. */
  async restore(snapshot: Snapshot, journal: Journal): Promise<void> {
    const { queue, window } = this;
    const { lastSeq } = snapshot.totals;
    for (const { waiting } of queue.lanes) for (const entry of waiting.toArray()) entry.seq += lastSeq;
    this.#flushes.shiftBy(lastSeq);
    this.#lastSeq += lastSeq;
    this.budget.restore(snapshot.note?.refusals);
    await inherit(snapshot, { journal, queue, window, settlement: this });
    this.#state = 'open';
    this.changed();
  }

  /** `leftBroker` is the last broker, if this one is another or has lost the session. */
  attach(outlet: Outlet, leftBroker: string | undefined): void {
    this.#outlet = outlet;
    for (const entry of this.queue.stamps.brokerReached()) if (!entry.hasLeft) this.mayExpire(entry);
    this.window.attach(outlet, leftBroker, this.#skipsBirth ? undefined : this.context.settings.birth?.());
    this.#skipsBirth = false;
    this.#admission.setLinkAtWork(true);
    for (const { holds } of this.queue.lanes) holds.attach(outlet.info.broker);
  }

  /** Returns whether a QoS 0 message was only partly written, or not at all. */
  detach(writtenBytes: number): boolean {
    const broker = this.#outlet?.info.broker ?? '';
    const unwritten = this.window.detach(writtenBytes, broker);
    this.queue.forgetIds();
    this.#outlet = undefined;
    this.#throttle.reset();
    // What replaces one of these may be urgent, and would then be overwritten.
    for (const entry of unwritten) this.dropIfSuperseded(entry, broker);
    this.#admission.setLinkAtWork(false);
    return unwritten.length > 0;
  }

  /** For a message that had left when a later one came to replace it, and that need not go again after all. */
  dropIfSuperseded(entry: Entry, broker: string): void {
    const successor = entry.list && entry.extras?.isSuperseded ? this.queue.replaceable.get(entry.topic) : undefined;
    // A caller cannot be left to wait for a message that is held, or on disk only.
    if (!successor || (entry.isAwaited && this.queue.isShelved(successor))) return;
    this.window.numbering.abandon(entry, broker);
    this.replaced(entry, successor);
  }

  add(entry: Entry, signal: AbortSignal | undefined): Promise<unknown> {
    const promise = entry.promise();
    const refusal = this.#refusal?.() ?? impossibility(entry, this.context);
    if (refusal !== undefined) {
      this.#tell(entry, refusal);
      return promise;
    }
    entry.seq = ++this.#lastSeq;
    if (signal !== undefined) {
      const abort = (): void => this.withdraw(entry, 'aborted', 'publish aborted', signal.reason);
      if (signal.aborted) {
        abort();
        return promise;
      }
      const extras = entry.ensureExtras();
      extras.signal = signal;
      extras.stopWatchingSignal = onAbort(signal, abort);
    }
    this.mayExpire(entry);
    this.#admission.add(entry);
    return entry.extras?.followers ? (entry.shareFollowersPromise() ?? promise) : promise;
  }

  /** Its caller gives up. A message that has left cannot be called back, so its exchange is finished quietly. */
  withdraw(entry: Entry, code: Code, message: string, cause?: unknown): void {
    // One that has replaced another is all that is left of both, so it goes on without its caller.
    const stays = entry.list !== undefined && entry.extras?.hasReplaced === true;
    entry.rejectOwnCall(
      this.context.explain(code, message, { delivery: stays ? 'unknown' : deliveryOf(entry), cause }),
    );
    if (stays) entry.enqueued = true;
    else if (!entry.hasLeft) this.#remove(entry, 'otherwise');
  }

  flush(settler: Settler<void>): () => void {
    if (this.#closedError) settler.reject(this.#closedError);
    const cancel = this.#flushes.add(this.#lastSeq, settler);
    this.#resolveFlushes();
    return cancel;
  }

  delivered(entry: Entry, result: PublishResult | undefined): void {
    const hasPassed = result !== undefined;
    if (hasPassed && entry.seq > 0) this.published++;
    if (hasPassed && this.#outlet !== undefined) this.#admission.setLinkAtWork(true);
    entry.resolve(result);
    this.#remove(entry, hasPassed ? 'passed' : 'otherwise');
  }

  failed(entry: Entry, code: Code, message: string, details?: MqttErrorDetails): void {
    this.#tell(entry, this.context.explain(code, message, { delivery: deliveryOf(entry), ...details }));
    this.#remove(entry, 'otherwise');
  }

  refused(entry: Entry, refusal: Refusal): void {
    const { code, message, ...details } = refusal;
    const remedy = remedyFor(code === 'rejected' ? refusal.reasonCode : undefined);
    const error = (): MqttError => this.context.explain(code, message, { delivery: deliveryOf(entry), ...details });
    const isNotNow = remedy === 'retry' || (remedy === 'renew' && this.#renewal.isPossible);
    if (entry.seq === 0) this.#skipsBirth = code === 'poison';
    if (entry.isAwaited && entry.enqueued) entry.reject(error()); // For the publish() calls that it has replaced.

    const isKeepable = entry.enqueued && entry.seq > 0;
    if (isKeepable && entry.extras?.isSuperseded) {
      this.#flushes.extend(entry, this.queue.replaceable.get(entry.topic) ?? entry);
      this.#remove(entry, 'refused'); // Sent again, it would overwrite the newer one.
    } else if (isKeepable && isNotNow && !this.#throttle.blames(entry)) {
      this.#retry(entry, refusal);
    } else if (isKeepable && !this.budget.take(refusal)) {
      this.window.takeBack(entry);
      this.queue.laneOf(entry).holds.add(entry, refusal);
      this.changed();
    } else {
      this.#tell(entry, error());
      this.#remove(entry, 'refused');
    }
    if (remedy === 'renew' && this.#outlet) this.#renewal.notAuthorized(this.#outlet);
  }

  replaced(entry: Entry, by: Entry): void {
    const extras = by.ensureExtras();
    extras.hasReplaced = true;
    extras.displaced ??= entry.enqueued && !entry.hasCaller ? entry.payload : entry.extras?.displaced;
    this.#flushes.extend(entry, by);
    if (!this.queue.isHeld(entry)) this.#starvation.replaced(entry, by, this.published, this.queue.messages);
    this.#remove(entry, 'otherwise');
    by.takeCallersOf(entry);
  }

  mayExpire(entry: Entry): void {
    if (entry.extras !== undefined) this.#expiries.add(entry);
  }

  cannotExpire(entry: Entry): void {
    this.#expiries.delete(entry);
  }

  changed(): void {
    if (this.#state !== 'open') return;
    this.#admission.admit();
    if (this.#flushes.size > 0) this.#resolveFlushes();
    this.queue.refill();
    this.context.wake();
  }

  synced(added: readonly StoredMessage[]): void {
    for (const lane of this.queue.lanes) lane.backlog?.synced(lastSeqOf(added, lane === this.queue.urgent));
    this.changed();
  }

  writeFailed(added: readonly StoredMessage[], { code, message, cause }: MqttError): void {
    const error = (delivery: Delivery): MqttError => this.context.explain(code, message, { delivery, cause });
    for (const lane of this.queue.lanes) {
      const lastSeq = lastSeqOf(added, lane === this.queue.urgent);
      for (const entry of lane.backlog?.unsynced.toArray().filter(({ seq }) => seq <= lastSeq) ?? []) {
        const { topic, extras } = entry;
        if (!entry.list) continue;
        if (extras?.displaced) {
          this.context.report({ direction: 'out', topic, payload: extras.displaced, error: error('unknown') }, false);
        }
        this.#tell(entry, error(deliveryOf(entry)));
        this.#remove(entry, 'unwritten');
      }
    }
    for (const entry of this.window.storeFailed()) {
      if (!entry.hasCaller || entry.extras?.request) continue; // A request has its own timeout.
      this.#tell(entry, error('stored'));
      entry.enqueued = true;
    }
    this.changed();
  }

  /** The disk is too full for these. */
  offerRoom(added: readonly StoredMessage[]): Exchange | undefined {
    const mayDrop = this.context.settings.queue.whenFull === 'drop-oldest' && this.#state === 'open';
    return mayDrop ? offerOldest(added, this.queue.ordinary, this) : undefined;
  }

  /** From now on new messages fail with this error, while the queue is still delivered. */
  refuse(error: () => MqttError): void {
    this.#refusal = error;
  }

  /** Nothing more is let in or read. With a store, call `close` once the writes under way have ended. */
  seal(): void {
    this.#state = 'closed';
    this.#expiries.stop();
    this.#admission.stop();
    for (const { backlog, holds } of this.queue.lanes) {
      backlog?.seal();
      holds.stop();
    }
  }

  /** Fails every call that still waits. What is in the store stays there; the rest is reported as lost. */
  close(errorFor: (delivery: Delivery | undefined) => MqttError): void {
    const { queue, window } = this;
    this.#expiries.stop();
    this.#closedError = errorFor(undefined);
    this.#flushes.rejectAll(this.#closedError);
    const admitted = [...window.entries(), ...queue.lanes.flatMap((lane) => lane.entries())];
    for (const entry of admitted.sort((a, b) => a.seq - b.seq)) {
      if (!this.journal || entry.extras?.request) {
        this.#tell(entry, errorFor(deliveryOf(entry)));
        // The next process must find a request that has left, to release its packet id.
        if (!this.journal || !entry.hasLeft) this.#remove(entry, 'otherwise');
      } else if (entry.hasCaller) {
        this.#tell(entry, errorFor('stored'));
      } else if (entry.isAwaited) {
        entry.reject(errorFor('stored'));
      }
    }
    for (const entry of queue.lanes.flatMap(({ waiting }) => waiting.toArray())) {
      this.#tell(entry, errorFor('not-sent'));
      this.#remove(entry, 'otherwise');
    }
  }

  /** Whether a message up to this one is not settled. */
  #hasUpTo(seq: number): boolean {
    const { ordinary, urgent } = this.queue;
    return this.#state === 'opening' || this.window.hasUpTo(seq) || ordinary.hasUpTo(seq) || urgent.hasUpTo(seq);
  }

  #resolveFlushes(): void {
    // The program may now exit without closing.
    if (this.#flushes.resolveUnless((seq) => this.#hasUpTo(seq))) this.journal?.hurry();
  }

  #passed(entry: Entry): void {
    this.#throttle.passed(entry);
    if (entry.seq > 0) this.#renewal.passed();
  }

  #retry(entry: Entry, { reasonCode, broker, message }: Refusal): void {
    this.window.takeBack(entry);
    this.queue.laneOf(entry).putBack(entry);
    if (this.#throttle.slowDown(entry, this.window.inflight)) {
      this.context.log.warn({ reasonCode, broker }, `${message}. It stays in the queue, and the client slows down`);
    }
  }

  #tell(entry: Entry, error: MqttError): void {
    const { topic, payload, hasCaller } = entry;
    // A publish with no caller has been aborted: its caller has had an answer.
    if (hasCaller || entry.enqueued) this.context.report({ direction: 'out', topic, payload, error }, hasCaller);
    entry.reject(error);
  }

  #remove(entry: Entry, how: Parameters<Queue['remove']>[1]): void {
    if (entry.extras !== undefined) {
      this.#expiries.delete(entry);
      this.#flushes.settled(entry);
    }
    if (entry.list === undefined) return;
    this.window.forgetId(entry);
    this.queue.remove(entry, how);
    entry.list.remove(entry);
    // Messages pass many at a time, and the link then asks for more. `Session.send` does this once for them all.
    if (how !== 'passed') this.changed();
  }
}

function lastSeqOf(added: readonly StoredMessage[], isUrgent: boolean): number {
  return added.findLast(({ urgent = false }) => urgent === isUrgent)?.seq ?? 0;
}
