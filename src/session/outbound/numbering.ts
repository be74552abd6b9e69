import type { Journal } from '../journal.js';
import type { PacketIds } from '../packet-ids.js';
import type { Flight } from '../storage.js';
import type { AbandonedIds } from './abandoned-ids.js';
import { Entry, type Stage } from './entry.js';

/** Kept free, so that a SUBSCRIBE never waits behind a full window. */
const SPARE_IDS = 1;

/**
 * Gives messages their packet ids, and takes them from one stage to the next. With a store, a step that the broker could
 * remember is taken only once it is on disk, where a crash cannot undo it.
 */
export class Numbering {
  /** That of the present link, or of the last. */
  #broker = '';
  #moves = 0;
  #storedMoves = 0;

  constructor(
    private readonly ids: PacketIds,
    private readonly abandoned: AbandonedIds,
    private readonly journal: Journal | undefined,
    /** Its PUBREL may be sent. */
    private readonly onReleased: (entry: Entry) => void,
  ) {}

  /** No QoS 2 message may go while this is so. After a crash, the next process must know which broker holds its id. */
  get isMoveUnstored(): boolean {
    return this.#storedMoves < this.#moves;
  }

  holderOf(packetId: number): Entry | undefined {
    const holder = this.ids.holder(packetId);
    return holder instanceof Entry ? holder : undefined;
  }

  attach(broker: string, hasChanged: boolean): void {
    this.#broker = broker;
    if (!hasChanged || !this.journal) return;
    const move = ++this.#moves;
    this.journal.noteChanged();
    this.journal.afterSync('move', () => (this.#storedMoves = move));
  }

  /** For a message that an earlier process may have sent. */
  inherit(entry: Entry, { packetId, released }: Flight): void {
    this.ids.inherit(packetId, entry);
    entry.packetId = packetId;
    entry.stage = released ? 'released' : 'sent';
    entry.hasLeft = true;
  }

  /** Returns false if no id is free. */
  number(entry: Entry): boolean {
    if (this.ids.free <= SPARE_IDS) return false;
    entry.packetId = this.ids.take(entry);
    this.#advance(entry, 'numbering', 'numbered');
    return true;
  }

  /** To be sent as a new message. If no other id is free it keeps its own, which this session has never seen. */
  renumber(entry: Entry): void {
    if (entry.extras) entry.extras.resent = false;
    if (this.ids.free > SPARE_IDS) {
      this.abandoned.handBack(entry.packetId);
      entry.packetId = this.ids.take(entry);
    }
    this.#advance(entry, 'numbering', 'numbered');
  }

  /** The broker says that its id is in use. The ids next to it may well be, too. */
  renumberFarAway(entry: Entry): void {
    this.ids.jump();
    this.renumber(entry);
  }

  /** Its PUBREC has come. */
  release(entry: Entry): void {
    this.#advance(entry, 'releasing', 'released');
  }

  /** The client is done with this broker for this message. The broker may still hold its id, which then stays reserved. */
  abandon(entry: Entry, broker: string): void {
    if (entry.qos === 2 && entry.hasLeft && entry.packetId !== 0) this.abandoned.add(entry.packetId, broker);
  }

  /** The broker has completed an exchange, and holds this id no more. */
  completed(packetId: number, entry: Entry | undefined): void {
    if (entry === undefined) this.abandoned.completed(packetId, this.#broker);
    else if (entry.seq === 0) this.abandoned.clear(packetId, this.#broker);
  }

  forget(entry: Entry): void {
    this.abandoned.handBack(entry.packetId);
    if (entry.seq > 0) this.journal?.setFlight(entry.seq, undefined);
    entry.packetId = 0;
    entry.stage = 'queued';
  }

  #advance(entry: Entry, waiting: Stage, reached: Stage): void {
    if (this.journal === undefined || (entry.seq === 0 && entry.qos < 2)) {
      this.#reach(entry, reached);
      return;
    }
    const { packetId } = entry;
    entry.stage = waiting;
    // The birth message is not stored, but the next process must know that the broker may hold its id.
    if (entry.seq > 0) this.journal.setFlight(entry.seq, { packetId, released: reached === 'released' });
    else this.abandoned.add(packetId, this.#broker);
    this.journal.afterSync(entry.seq, () => {
      if (entry.stage === waiting && entry.packetId === packetId) this.#reach(entry, reached);
    });
  }

  #reach(entry: Entry, stage: Stage): void {
    entry.stage = stage;
    if (stage === 'released') this.onReleased(entry);
  }
}
