import { Alarm } from '../base/clock.js';
import { messageOf, MqttError } from '../base/error.js';
import { utf8Length } from '../wire/bytes.js';
import type { Context } from './context.js';
import type { Changes, Flight, SessionNote, Snapshot, Storage, StoredMessage, Totals } from './storage.js';

const RETRY_MS = 1_000;
/** A failed write may have reached the disk after all, so its messages are deleted too, up to this many. */
const MOST_DOUBTFUL = 10_000;

export interface JournalListener {
  totals(): Totals;
  note(): SessionNote;
  /** The messages up to this one are on disk. */
  synced(lastSeq: number): void;
  /** A write failed. Its messages, up to this one, are given up; its other changes will be tried again. */
  failed(lastSeq: number, error: MqttError): void;
}

export interface PageRequest {
  afterSeq(): number;
  readonly maxMessages: number;
  readonly maxBytes: number;
  /** `throughSeq` is the last one read, which may since have been removed, or undefined at the end. */
  loaded(messages: StoredMessage[], throughSeq: number | undefined): void;
}

class Batch {
  added: StoredMessage[] = [];
  readonly removed = new Set<number>();
  readonly flights = new Map<number, Flight | undefined>();
  readonly received = new Map<number, number | undefined>();
  noteChanged = false;
  callbacks: (() => void)[] = [];
}

/** The one user of the store. Changes gather while a write is under way, and are synced together by the next. */
export class Journal {
  #batch: Batch | undefined;
  #page: PageRequest | undefined;
  #running: Promise<void> | undefined;
  #state: 'shut' | 'open' | 'failing' = 'shut';
  readonly #retry: Alarm;

  constructor(
    private readonly context: Context,
    private readonly storage: Storage,
    private readonly listener: JournalListener,
  ) {
    this.#retry = new Alarm(context.clock, () => this.#resume());
  }

  async open(): Promise<Snapshot> {
    const { settings, log } = this.context;
    const snapshot = await this.storage.open(settings.clientId, (problem) => log.error({}, problem));
    this.#state = 'open';
    return snapshot;
  }

  /** Its caller is waiting to hear, so a failing disk is tried again at once. */
  add(message: StoredMessage): void {
    this.#change().added.push(message);
    if (this.#state === 'failing') this.#resume();
  }

  remove(seq: number): void {
    this.#change().removed.add(seq);
  }

  removeUnwritten(seq: number): void {
    if (this.#change().removed.size < MOST_DOUBTFUL) this.remove(seq);
  }

  setFlight(seq: number, flight: Flight | undefined): void {
    this.#change().flights.set(seq, flight);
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

  /** Calls back once every change made so far is on disk, however many tries that takes. */
  afterSync(callback: () => void): void {
    this.#change().callbacks.push(callback);
  }

  read(page: PageRequest): void {
    this.#page = page;
    this.#start();
  }

  /** Resolves when all that was asked for is done, or has failed once more. */
  async idle(): Promise<void> {
    if (this.#state === 'failing') this.#resume();
    while (this.#running) await this.#running;
  }

  async close(): Promise<void> {
    if (this.#state === 'shut') return;
    await this.idle();
    this.#state = 'shut';
    this.#retry.clear();
    await this.storage.close().catch((error: unknown) => this.#logged(error));
  }

  #change(): Batch {
    if (!this.#batch) {
      this.#batch = new Batch();
      this.#start();
    }
    return this.#batch;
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
      if (this.#batch && this.#state === 'open') await this.#commit(this.#batch);
      if (this.#page && !(await this.#read(this.#page))) break;
    } while (this.#page ?? (this.#batch && this.#state === 'open'));
    this.#running = undefined;
  }

  async #read(page: PageRequest): Promise<boolean> {
    let messages: StoredMessage[];
    try {
      messages = await this.storage.read(page.afterSeq(), page.maxMessages, page.maxBytes);
    } catch (error) {
      this.#logged(error);
      this.#state = 'failing';
      this.#retry.within(RETRY_MS);
      return false;
    }
    this.#page = undefined;
    const removed = this.#batch?.removed;
    page.loaded(removed?.size ? messages.filter(({ seq }) => !removed.has(seq)) : messages, messages.at(-1)?.seq);
    return true;
  }

  async #commit(batch: Batch): Promise<void> {
    this.#batch = undefined;
    const { added, flights, removed, received } = batch;
    const lastSeq = added.at(-1)?.seq ?? 0;
    const note = batch.noteChanged ? this.listener.note() : undefined;
    const changes = { added, flights, removed, received, note, totals: this.listener.totals() };
    try {
      await this.storage.commit(changes);
    } catch (error) {
      if (await this.#commitWithoutMessages(changes)) for (const callback of batch.callbacks) callback();
      else this.#keepForRetry(batch);
      this.listener.failed(lastSeq, this.#logged(error));
      return;
    }
    this.listener.synced(lastSeq);
    for (const callback of batch.callbacks) callback();
  }

  /** A full disk refuses messages first. The other changes drain the queue, so new messages must not hold them up. */
  async #commitWithoutMessages(changes: Changes): Promise<boolean> {
    const { added, flights, removed, received, note } = changes;
    if (added.length === 0 || (flights.size + removed.size + received.size === 0 && !note)) return false;
    const totals = { ...changes.totals };
    for (const { seq, topic, payload, properties } of added) {
      if (removed.has(seq)) continue;
      totals.messages--;
      totals.bytes -= utf8Length(topic) + payload.length + (properties?.length ?? 0);
    }
    return this.storage.commit({ ...changes, added: [], totals }).then(
      () => true,
      () => false,
    );
  }

  #keepForRetry(failed: Batch): void {
    const newer = this.#batch ?? new Batch();
    failed.added = newer.added;
    failed.noteChanged ||= newer.noteChanged;
    failed.callbacks = failed.callbacks.concat(newer.callbacks);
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

export function storeFailure(thrown: unknown): MqttError {
  if (thrown instanceof MqttError) return thrown;
  return new MqttError('store-failed', `the store failed: ${messageOf(thrown)}`, { cause: thrown });
}
