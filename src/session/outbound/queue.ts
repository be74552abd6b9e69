import type { Context } from '../context.js';
import type { Journal } from '../journal.js';
import type { Shelf } from './backlog.js';
import { hasEverLeft, type Entry, type Extras } from './entry.js';
import { Lane } from './lane.js';
import type { Settlement } from './settlement.js';
import { ExpiryStamps } from './stamps.js';

/** What the queue needs to know of the messages that have left it for the window. They count until they are settled. */
export interface Taken {
  entries(): Entry[];
  /** It will not be sent for now. */
  forgetId(entry: Entry): void;
}

/** The messages that have not been sent, in two lanes, and the count of all that are not settled. */
export class Queue {
  messages = 0;
  bytes = 0;
  readonly ordinary: Lane;
  readonly urgent: Lane;
  /** The urgent lane first. */
  readonly lanes: readonly Lane[];
  readonly stamps: ExpiryStamps;
  /** For each topic, the latest message that was queued with `replace`, until it is settled. */
  readonly replaceable = new Map<string, Entry>();

  constructor(
    private readonly context: Context,
    private readonly journal: Journal | undefined,
    private readonly settlement: Settlement,
    private readonly taken: Taken,
  ) {
    this.stamps = new ExpiryStamps(context.clock);
    const shelf: Shelf | undefined = journal && {
      journal,
      stamps: this.stamps,
      replaceable: this.replaceable,
      underWay: () => taken.entries().map(({ seq }) => seq),
      pageRead: () => {
        this.#correctCounts();
        settlement.changed();
      },
    };
    this.ordinary = new Lane(context, 'ordinary', shelf, settlement);
    this.urgent = new Lane(context, 'urgent', shelf, settlement);
    this.lanes = [this.urgent, this.ordinary];
  }

  laneOf(entry: Entry): Lane {
    return entry.isUrgent ? this.urgent : this.ordinary;
  }

  isReady(entry: Entry): boolean {
    return entry.list === this.laneOf(entry).ready;
  }

  isHeld(entry: Entry): boolean {
    return this.laneOf(entry).holds.holdFor(entry) !== undefined;
  }

  isShelved(entry: Entry): boolean {
    return entry.list === this.laneOf(entry).backlog?.shells || this.isHeld(entry);
  }

  /** The message that is next to be sent. It stays in the queue. */
  next(): Entry | undefined {
    return this.#nextOf(this.urgent) ?? (this.urgent.backlog?.spilled ? undefined : this.#nextOf(this.ordinary));
  }

  /** Whether this message waits for the store, and for no other message. */
  goesOnceSynced(entry: Entry): boolean {
    if (this.journal === undefined) return false;
    const { backlog, ready, holds } = this.laneOf(entry);
    const leadsItsLane = backlog?.unsynced.first === entry && ready.size === 0 && !backlog.spilled;
    return leadsItsLane && holds.isEmpty && !this.urgent.hasUpTo(entry.seq - 1);
  }

  /** A message that was put back keeps its packet id while the link lasts. The next process would take it for sent. */
  forgetIds(): void {
    if (!this.journal) return;
    for (const { ready } of this.lanes) for (const entry of ready.toArray()) this.taken.forgetId(entry);
  }

  /** The unsent message whose place this one would take. */
  predecessorOf(entry: Entry): Entry | undefined {
    const latest = entry.extras?.replaces ? this.replaceable.get(entry.topic) : undefined;
    return latest && !latest.hasLeft ? latest : undefined;
  }

  add(entry: Entry): void {
    const { backlog, ready } = this.laneOf(entry);
    entry.list?.remove(entry);
    this.messages++;
    this.bytes += entry.size;
    if (backlog === undefined) ready.push(entry);
    else backlog.add(entry);
    if (entry.extras?.replaces) this.noteReplaceable(entry);
    if (backlog !== undefined) return;
    entry.queued();
    this.context.wake();
  }

  /** Of two such messages on one topic, the later takes the place of the earlier, unless that has left. */
  noteReplaceable(entry: Entry): void {
    const earlier = this.replaceable.get(entry.topic);
    this.replaceable.set(entry.topic, entry);
    // An urgent message comes in ahead of earlier calls that wait for room. The latest go first, so that none gets in.
    for (const waiting of entry.isUrgent ? this.ordinary.waiting.toArray().reverse() : []) {
      const isOlder = waiting.extras?.replaces && waiting.topic === entry.topic && waiting.seq < entry.seq;
      if (isOlder) this.settlement.replaced(waiting, entry);
    }
    if (!earlier) return;
    entry.ensureExtras().supersedes = earlier.hasLeft ? earlier : earlier.extras?.supersedes;
    if (!earlier.hasLeft) this.settlement.replaced(earlier, entry);
    else earlier.ensureExtras().isSuperseded = entry.ensureExtras().hasReplaced = true;
  }

  /** Call for a message that is settled, while it is still in its list. */
  remove(entry: Entry, how: 'passed' | 'refused' | 'otherwise' | 'unwritten'): void {
    const { waiting, backlog, holds } = this.laneOf(entry);
    if (entry.list === waiting || entry.seq === 0) return;
    this.messages--;
    this.bytes -= entry.size;
    if (entry.extras?.replaces) this.#forgetReplaceable(entry.extras);
    if (!holds.isEmpty) {
      if (backlog && entry.list === backlog.shells && entry.seq <= backlog.loadedSeq) holds.forget(entry);
      else holds.settled(entry, how === 'unwritten' ? 'otherwise' : how);
    }
    if (this.journal === undefined) return;
    this.stamps.forget(entry);
    if (how === 'unwritten') this.journal.removeUnwritten(entry.seq);
    else if (how === 'passed' && entry.qos < 2) this.journal.removeLater(entry.seq);
    else this.journal.remove(entry.seq);
  }

  refill(): void {
    this.urgent.refill();
    this.ordinary.refill();
  }

  #forgetReplaceable(extras: Extras): void {
    const { entry, supersedes } = extras;
    extras.supersedes = undefined;
    if (this.replaceable.get(entry.topic) !== entry) return;
    this.replaceable.delete(entry.topic);
    if (hasEverLeft(entry) || !supersedes?.list) return;
    supersedes.ensureExtras().isSuperseded = false;
    this.replaceable.set(entry.topic, supersedes);
  }

  #nextOf({ ready, offered, holds }: Lane): Entry | undefined {
    if (offered.size > 0) return undefined;
    for (let entry = ready.first; !holds.isEmpty && entry; entry = ready.first) {
      const hold = holds.holdFor(entry);
      if (!hold) break;
      this.taken.forgetId(entry);
      hold.add(entry);
    }
    return ready.first;
  }

  /** The stored totals are all that says how much there should have been. */
  #correctCounts(): void {
    const { lanes } = this;
    if (lanes.some(({ backlog }) => !backlog?.isAllRead)) return;
    const entries = [...this.taken.entries(), ...lanes.flatMap((lane) => lane.entries())].filter(({ seq }) => seq > 0);
    const onDisk = lanes.flatMap(({ holds }) => holds.all.map((hold) => hold.onDisk));
    const messages = onDisk.reduce((sum, part) => sum + part.messages, entries.length);
    const bytes = onDisk.reduce(
      (sum, part) => sum + part.bytes,
      entries.reduce((sum, { size }) => sum + size, 0),
    );
    const lost = this.messages - messages;
    if (lost === 0 && bytes === this.bytes) return;
    if (lost > 0) this.context.log.error({ lost }, `the store is damaged: ${lost} queued messages are lost`);
    this.messages = messages;
    this.bytes = bytes;
    for (const entry of lanes.flatMap(({ backlog }) => backlog?.shells.toArray() ?? [])) {
      if (this.isHeld(entry)) continue;
      entry.list?.remove(entry);
      this.replaceable.delete(entry.topic);
    }
    this.journal?.totalsChanged();
  }
}
