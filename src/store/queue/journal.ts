import { callAll, ignore } from '../../base/abort.js';
import { Alarm } from '../../base/clock.js';
import { messageOf, MqttError } from '../../base/error.js';
import type { Context } from '../../session/context.js';
import { digestOf } from '../../session/digest.js';
import type { SessionJournal } from '../../session/store.js';
import { utf8Length } from '../../wire/bytes.js';
import type { PublishPacket } from '../../wire/packets.js';
import { hasRemoved, isDiskFull } from './storage.js';
import type { Changes, Flight, Selection, SessionNote, Snapshot, Storage, StoredMessage, Totals } from './storage.js';

/** How much is read at a time. */
export const PAGE = { maxMessages: 2_000, maxBytes: 4 * 1024 * 1024 };
const RETRY_MS = 1_000;
/** Changes that a crash could undo at no cost but a duplicate wait for the next write, up to this long and this many. */
const LAZY_MS = 2_000;
const MOST_LAZY = 256;
/** A failed write may have reached the disk after all, so its messages are deleted too, up to this many. */
const MOST_DOUBTFUL = 10_000;

/** Old messages that may be removed, if a full disk then takes the first `count` new ones. */
export interface RoomOffer {
  readonly count: number;
  readonly seqs: readonly number[];
  readonly bytes: number;
  end(wasTaken: boolean): void;
}

export interface JournalListener {
  readonly totals: Totals;
  note(): SessionNote;
  synced(added: readonly StoredMessage[]): void;
  /** A write failed. These messages are given up; its other changes will be tried again. */
  failed(added: readonly StoredMessage[], error: MqttError): void;
  offerRoom(added: readonly StoredMessage[]): RoomOffer | undefined;
}

interface PageRequest {
  readonly selection: Selection;
  readonly afterSeq: number;
  /** `throughSeq` is the last one read, which may since have been removed, or undefined at the end. */
  loaded(messages: StoredMessage[], throughSeq: number | undefined): void;
}

class Batch {
  added: StoredMessage[] = [];
  readonly removed = new Set<number>();
  readonly flights = new Map<number, Flight | undefined>();
  readonly received = new Map<number, number | undefined>();
  noteChanged = false;
  /** False while it holds only changes that can wait. */
  isDue = false;
  readonly waiters = new Map<number | string, () => void>();
}

/** The one user of the store. Changes gather while a write is under way, and are synced together by the next. */
export class Journal implements SessionJournal {
  isMoveUnstored = false;
  #moves = 0;
  #batch: Batch | undefined;
  readonly #pages: PageRequest[] = [];
  #running: Promise<void> | undefined;
  #state: 'shut' | 'open' | 'failing' = 'shut';
  /** Whether the store has told of a problem while it opens. It may then be waiting for room on the disk. */
  #hasComplained = false;
  /** The last write had room only to remove messages. */
  #couldOnlyRemove = false;
  /** The digests that an earlier process stored. In format 1 they left out a message's properties. */
  #inheritedDigests = new Map<number, number>();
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
    this.#inheritedDigests = new Map(snapshot.received);
    return snapshot;
  }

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

  /** In a trickle, this saves a sync for each message. */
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
    this.#inheritedDigests.delete(packetId);
    this.#change().received.set(packetId, digest);
  }

  hasOlderDigestOf(packet: PublishPacket): boolean {
    return this.#inheritedDigests.get(packet.packetId) === digestOf(packet);
  }

  totalsChanged(): void {
    this.#change();
  }

  noteChanged(): void {
    this.#change().noteChanged = true;
  }

  brokerChanged(): void {
    const move = ++this.#moves;
    this.noteChanged();
    this.isMoveUnstored = true;
    this.afterSync('move', () => (this.isMoveUnstored = move < this.#moves));
  }

  afterSync(subject: number | string, callback: () => void): void {
    const { waiters } = this.#change();
    waiters.delete(subject);
    waiters.set(subject, callback);
  }

  read(selection: Selection, afterSeq: number, loaded: PageRequest['loaded']): void {
    this.#pages.push({ selection, afterSeq, loaded });
    this.#start();
  }

  /** While the store opens: waits until the pages that were asked for have been read. */
  async pagesRead(): Promise<void> {
    await this.idle();
    if (this.#pages.length > 0) throw new MqttError('store-failed', 'the store opened, but cannot be read');
  }

  /** While the store opens: shows each message of a selection. */
  readAll(selection: Selection, each: (message: StoredMessage) => void): Promise<void> {
    const loaded: PageRequest['loaded'] = (messages, throughSeq) => {
      messages.forEach(each);
      if (throughSeq !== undefined) this.read(selection, throughSeq, loaded);
    };
    this.read(selection, 0, loaded);
    return this.pagesRead();
  }

  hurry(): void {
    if (this.#batch) this.#change();
  }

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
      messages = await this.storage.read(page.afterSeq, PAGE.maxMessages, PAGE.maxBytes, page.selection);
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
    const changes = { added, flights, removed, received, note, totals: { ...this.listener.totals } };
    const failure = await this.#write(changes);
    const isRepeat = this.#couldOnlyRemove && hasRemoved(failure);
    this.#couldOnlyRemove = hasRemoved(failure);
    // With an offer, the old messages are given up only once the new ones are on disk.
    const offer = isDiskFull(failure) ? this.listener.offerRoom(added) : undefined;
    const offerFailure = offer && (await this.#write(withFirst(offer.count, changes, offer)));
    const wasOfferTaken = offer !== undefined && !offerFailure;
    // A write that fails for any other reason than room may have landed, and the old messages would be gone unreported.
    offer?.end(!isDiskFull(offerFailure));
    if (!failure || wasOfferTaken) {
      const later = added.splice(offer?.count ?? Infinity).filter(({ seq }) => !removed.has(seq));
      if (later.length > 0) this.#change().added = [...later, ...this.#change().added];
      this.listener.synced(added);
      callAll(batch.waiters.values());
      return;
    }
    // A full disk refuses messages first. The other changes drain the queue, so new messages must not hold them up.
    const hasOthers = added.length > 0 && (flights.size + removed.size + received.size > 0 || note);
    if (hasOthers && !(await this.#write(withFirst(0, changes)))) callAll(batch.waiters.values());
    else this.#keepForRetry(batch);
    this.listener.failed(added, isRepeat ? failure : this.#logged(failure));
  }

  /** Resolves with the error, if it fails. */
  #write(changes: Changes): Promise<MqttError | undefined> {
    return this.storage.commit(changes).then(() => undefined, storeFailure);
  }

  #keepForRetry(failed: Batch): void {
    const newer = this.#batch ?? new Batch();
    this.#batch = failed;
    if (this.#couldOnlyRemove) {
      for (const seq of failed.removed) failed.flights.delete(seq);
      failed.removed.clear();
      failed.isDue = newer.isDue;
    }
    failed.added = newer.added;
    failed.noteChanged ||= newer.noteChanged;
    for (const [subject, callback] of newer.waiters) this.afterSync(subject, callback);
    for (const seq of newer.removed) failed.removed.add(seq);
    for (const [seq, flight] of newer.flights) failed.flights.set(seq, flight);
    for (const [id, digest] of newer.received) failed.received.set(id, digest);
    if (failed.added.length > 0) return;
    if (this.#couldOnlyRemove) {
      // Such a store is drained at full speed: what is left waits for the next write.
      this.#lazy.within(RETRY_MS);
      return;
    }
    this.#state = 'failing';
    this.#retry.within(RETRY_MS);
  }

  #logged(thrown: unknown): MqttError {
    const error = storeFailure(thrown);
    this.context.log.error({ code: error.code, err: error }, error.message);
    return error;
  }
}

export function sizeOf({ topic, payload, properties }: StoredMessage): number {
  return utf8Length(topic) + payload.length + (properties?.length ?? 0);
}

/** The same changes with only the first `count` new messages, and without the old ones that are offered for them. */
function withFirst(count: number, changes: Changes, offer?: RoomOffer): Changes {
  const { added, removed, totals } = changes;
  const leftOut = added.slice(count).filter(({ seq }) => !removed.has(seq));
  const messages = totals.messages - leftOut.length - (offer?.seqs.length ?? 0);
  const bytes = leftOut.reduce((left, message) => left - sizeOf(message), totals.bytes - (offer?.bytes ?? 0));
  const allRemoved = new Set([...removed, ...(offer?.seqs ?? [])]);
  return { ...changes, added: added.slice(0, count), removed: allRemoved, totals: { ...totals, messages, bytes } };
}

export function storeFailure(thrown: unknown): MqttError {
  if (thrown instanceof MqttError) return thrown;
  return new MqttError('store-failed', `the store failed: ${messageOf(thrown)}`, { cause: thrown });
}
