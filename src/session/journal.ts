import { ignore } from '../base/abort.js';
import { Alarm } from '../base/clock.js';
import { messageOf, MqttError } from '../base/error.js';
import { utf8Length } from '../wire/bytes.js';
import type { Context } from './context.js';
import { isDiskFull } from './storage.js';
import type { Changes, Flight, Selection, SessionNote, Snapshot, Storage, StoredMessage, Totals } from './storage.js';

const RETRY_MS = 1_000;
/** Changes that a crash could undo at no cost but a duplicate wait for the next write, up to this long and this many. */
const LAZY_MS = 2_000;
const MOST_LAZY = 256;
/** A failed write may have reached the disk after all, so its messages are deleted too, up to this many. */
const MOST_DOUBTFUL = 10_000;

/** Old messages that may be removed, if a full disk then takes the first `count` new ones. */
export interface Exchange {
  readonly count: number;
  readonly seqs: readonly number[];
  readonly bytes: number;
  end(wasTaken: boolean): void;
}

export interface JournalListener {
  totals(): Totals;
  note(): SessionNote;
  synced(added: readonly StoredMessage[]): void;
  /** A write failed. These messages are given up; its other changes will be tried again. */
  failed(added: readonly StoredMessage[], error: MqttError): void;
  offerRoom(added: readonly StoredMessage[]): Exchange | undefined;
}

export interface PageSize {
  readonly maxMessages: number;
  readonly maxBytes: number;
}

export interface PageRequest extends PageSize {
  readonly selection: Selection;
  afterSeq(): number;
  /** `throughSeq` is the last one read, which may since have been removed, or undefined at the end. */
  loaded(messages: StoredMessage[], throughSeq: number | undefined): void;
}

interface Waiter {
  readonly subject: number | string;
  readonly callback: () => void;
}

class Batch {
  added: StoredMessage[] = [];
  readonly removed = new Set<number>();
  readonly flights = new Map<number, Flight | undefined>();
  readonly received = new Map<number, number | undefined>();
  noteChanged = false;
  /** False while it holds only changes that can wait. */
  isDue = false;
  waiters: Waiter[] = [];
}

/** The one user of the store. Changes gather while a write is under way, and are synced together by the next. */
export class Journal {
  #batch: Batch | undefined;
  readonly #pages: PageRequest[] = [];
  #running: Promise<void> | undefined;
  #state: 'shut' | 'open' | 'failing' = 'shut';
  /** Whether the store has told of a problem while it opens. It may then be waiting for room on the disk. */
  #hasComplained = false;
  readonly #retry: Alarm;
  readonly #lazy: Alarm;

  constructor(
    private readonly context: Context,
    private readonly storage: Storage,
    private readonly listener: JournalListener,
  ) {
    this.#retry = new Alarm(context.clock, () => this.#resume());
    this.#lazy = new Alarm(context.clock, () => this.hurry());
  }

  async open(): Promise<Snapshot> {
    const { settings, log } = this.context;
    const snapshot = await this.storage.open(settings.clientId, (problem) => {
      this.#hasComplained = true;
      log.error({}, problem);
    });
    this.#state = 'open';
    return snapshot;
  }

  /** Waits for `opened`, which settles after `open`. A store that waits for room on the disk is told to give up. */
  async finishOpening(opened: Promise<void>): Promise<void> {
    const alarm = new Alarm(this.context.clock, () => {
      if (this.#hasComplained && this.#state === 'shut') this.storage.close().catch(ignore);
      else alarm.within(RETRY_MS / 2);
    });
    alarm.within(RETRY_MS / 2);
    await opened;
    alarm.clear();
  }

  /** Its caller is waiting to hear, so a failing disk is tried again at once. */
  add(message: StoredMessage): void {
    this.#change().added.push(message);
    if (this.#state === 'failing') this.#resume();
  }

  remove(seq: number): void {
    this.#change().removed.add(seq);
  }

  /** For a message that has been delivered. In a trickle, this saves a sync for each. */
  removeLater(seq: number): void {
    if (this.#lazyChange().removed.add(seq).size >= MOST_LAZY) this.hurry();
  }

  removeUnwritten(seq: number): void {
    if (this.#change().removed.size < MOST_DOUBTFUL) this.remove(seq);
  }

  setFlight(seq: number, flight: Flight | undefined): void {
    (flight ? this.#change() : this.#lazyChange()).flights.set(seq, flight);
  }

  setReceived(packetId: number, digest: number | undefined): void {
    this.#change().received.set(packetId, digest);
  }

  totalsChanged(): void {
    this.#change();
  }

  noteChanged(): void {
    this.#change().noteChanged = true;
  }

  /**
   * Calls back once every change made so far is on disk, however many tries that takes. While the disk fails, each new
   * link would add more, so then only the latest callback for each `subject` is kept.
   */
  afterSync(subject: Waiter['subject'], callback: () => void): void {
    this.#change().waiters.push({ subject, callback });
  }

  read(page: PageRequest): void {
    this.#pages.push(page);
    this.#start();
  }

  /** While the store opens: shows each message of a selection. */
  async readAll(selection: Selection, size: PageSize, each: (message: StoredMessage) => void): Promise<void> {
    const cursor: { afterSeq: number | undefined } = { afterSeq: 0 };
    const loaded: PageRequest['loaded'] = (messages, throughSeq) => {
      cursor.afterSeq = throughSeq;
      messages.forEach(each);
    };
    while (cursor.afterSeq !== undefined) {
      const { afterSeq } = cursor;
      this.read({ ...size, selection, afterSeq: () => afterSeq, loaded });
      await this.idle();
      if (cursor.afterSeq === afterSeq) throw new MqttError('store-failed', 'the store opened, but cannot be read');
    }
  }

  /** Writes the changes that could have waited. */
  hurry(): void {
    if (this.#batch) this.#change();
  }

  /** Resolves when all that was asked for is done, or has failed once more. */
  async idle(): Promise<void> {
    this.hurry();
    if (this.#state === 'failing') this.#resume();
    while (this.#running) await this.#running;
  }

  async close(): Promise<void> {
    if (this.#state === 'shut') return;
    await this.idle();
    this.#state = 'shut';
    this.#retry.clear();
    this.#lazy.clear();
    await this.storage.close().catch((error: unknown) => this.#logged(error));
  }

  #change(): Batch {
    const batch = (this.#batch ??= new Batch());
    if (!batch.isDue) {
      batch.isDue = true;
      this.#lazy.clear();
      this.#start();
    }
    return batch;
  }

  #lazyChange(): Batch {
    if (!this.#batch && this.#state !== 'shut') this.#lazy.within(LAZY_MS);
    return (this.#batch ??= new Batch());
  }

  get #dueBatch(): Batch | undefined {
    return this.#batch?.isDue && this.#state === 'open' ? this.#batch : undefined;
  }

  #resume(): void {
    this.#state = 'open';
    this.#retry.clear();
    this.#start();
  }

  #start(): void {
    if (this.#state !== 'shut') this.#running ??= this.#run();
  }

  /** Reads and writes take turns, so a page never holds a message that an unfinished write removes. */
  async #run(): Promise<void> {
    do {
      // What the last write set going joins the next, and does not wait for one more.
      await new Promise<void>((resolve) => this.context.clock.afterTick(resolve));
      const batch = this.#dueBatch;
      if (batch) await this.#commit(batch);
      if (this.#pages.length > 0 && !(await this.#read(this.#pages[0]))) break;
    } while (this.#pages.length > 0 || this.#dueBatch);
    this.#running = undefined;
  }

  async #read(page: PageRequest): Promise<boolean> {
    let messages: StoredMessage[];
    try {
      messages = await this.storage.read(page.afterSeq(), page.maxMessages, page.maxBytes, page.selection);
    } catch (error) {
      this.#logged(error);
      this.#state = 'failing';
      this.#retry.within(RETRY_MS);
      return false;
    }
    this.#pages.shift();
    const removed = this.#batch?.removed;
    page.loaded(removed?.size ? messages.filter(({ seq }) => !removed.has(seq)) : messages, messages.at(-1)?.seq);
    return true;
  }

  async #commit(batch: Batch): Promise<void> {
    this.#batch = undefined;
    const { added, flights, removed, received } = batch;
    const note = batch.noteChanged ? this.listener.note() : undefined;
    const changes = { added, flights, removed, received, note, totals: this.listener.totals() };
    try {
      await this.storage.commit(changes);
    } catch (error) {
      if (isDiskFull(error) && (await this.#commitInExchange(batch, changes))) return;
      if (await this.#commitWithoutMessages(changes)) for (const { callback } of batch.waiters) callback();
      else this.#keepForRetry(batch);
      this.listener.failed(added, this.#logged(error));
      return;
    }
    this.listener.synced(added);
    for (const { callback } of batch.waiters) callback();
  }

  /** The old messages are given up only once the new ones are on disk. New ones that they cannot pay for go next time. */
  async #commitInExchange(batch: Batch, changes: Changes): Promise<boolean> {
    const exchange = this.listener.offerRoom(changes.added);
    if (!exchange) return false;
    const added = changes.added.slice(0, exchange.count);
    const later = changes.added.slice(exchange.count);
    const { messages, bytes, lastSeq } = totalsWithout(later, changes);
    const totals = { messages: messages - exchange.seqs.length, bytes: bytes - exchange.bytes, lastSeq };
    const removed = new Set([...changes.removed, ...exchange.seqs]);
    const wasTaken = await this.#tryCommit({ ...changes, added, removed, totals });
    exchange.end(wasTaken);
    if (!wasTaken) return false;
    const next = this.#change();
    next.added = [...later.filter(({ seq }) => !changes.removed.has(seq)), ...next.added];
    this.listener.synced(added);
    for (const { callback } of batch.waiters) callback();
    return true;
  }

  /** A full disk refuses messages first. The other changes drain the queue, so new messages must not hold them up. */
  async #commitWithoutMessages(changes: Changes): Promise<boolean> {
    const { added, flights, removed, received, note } = changes;
    if (added.length === 0 || (flights.size + removed.size + received.size === 0 && !note)) return false;
    return this.#tryCommit({ ...changes, added: [], totals: totalsWithout(added, changes) });
  }

  #tryCommit(changes: Changes): Promise<boolean> {
    return this.storage.commit(changes).then(
      () => true,
      () => false,
    );
  }

  #keepForRetry(failed: Batch): void {
    const newer = this.#batch ?? new Batch();
    failed.added = newer.added;
    failed.noteChanged ||= newer.noteChanged;
    failed.waiters = latestOfEach([...failed.waiters, ...newer.waiters]);
    for (const seq of newer.removed) failed.removed.add(seq);
    for (const [seq, flight] of newer.flights) failed.flights.set(seq, flight);
    for (const [id, digest] of newer.received) failed.received.set(id, digest);
    this.#batch = failed;
    if (failed.added.length > 0) return;
    this.#state = 'failing';
    this.#retry.within(RETRY_MS);
  }

  #logged(thrown: unknown): MqttError {
    const error = storeFailure(thrown);
    this.context.log.error({ code: error.code, err: error }, error.message);
    return error;
  }
}

function latestOfEach(waiters: readonly Waiter[]): Waiter[] {
  const latest = new Map(waiters.map((waiter) => [waiter.subject, waiter]));
  return waiters.filter((waiter) => latest.get(waiter.subject) === waiter);
}

export function sizeOf({ topic, payload, properties }: StoredMessage): number {
  return utf8Length(topic) + payload.length + (properties?.length ?? 0);
}

function totalsWithout(messages: readonly StoredMessage[], { totals, removed }: Changes): Totals {
  const counted = messages.filter(({ seq }) => !removed.has(seq));
  const bytes = counted.reduce((sum, message) => sum + sizeOf(message), 0);
  return { ...totals, messages: totals.messages - counted.length, bytes: totals.bytes - bytes };
}

export function storeFailure(thrown: unknown): MqttError {
  if (thrown instanceof MqttError) return thrown;
  return new MqttError('store-failed', `the store failed: ${messageOf(thrown)}`, { cause: thrown });
}
