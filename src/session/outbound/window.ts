import { RecentSet } from '../../base/recent-set.js';
import { NO_EXPIRY } from '../../wire/packet-buffer.js';
import type { AckPacket } from '../../wire/packets.js';
import { isFailure, ReasonCode } from '../../wire/reason-codes.js';
import type { Context, Outlet } from '../context.js';
import { IdTable } from '../id-table.js';
import type { Journal } from '../journal.js';
import type { PacketIds } from '../packet-ids.js';
import { reasonInWords } from '../refusal.js';
import type { Flight } from '../storage.js';
import type { AbandonedIds } from './abandoned-ids.js';
import { EntryList, resultOf, SUCCESS, type Entry } from './entry.js';
import { Numbering } from './numbering.js';
import { RateLimit } from './rate-limit.js';
import { remedyFor } from './refusals.js';
import { EXPIRED, MEMORY_BOUNDS, type Settlement } from './settlement.js';
import { needsProperties, obstacle } from './obstacle.js';
import { windowSize, type WindowSize } from './window-size.js';

/** With a store, how many messages may wait at once for their packet ids to be synced. */
const MOST_NUMBERING = 2_000;
const MOST_REFUSED_IDS = 10;
const MOST_GUILTY_TOPICS = 1_024;

/** Where the window gets its messages. */
export interface Source {
  /** The message that may leave the queue next, while `underWay` have left it and have no answer. */
  next(underWay: number): Entry | undefined;
  hasUrgent(): boolean;
  putBack(entry: Entry): void;
  /** The broker has taken it. */
  passed(entry: Entry): void;
}

/** The messages that are under way: it sends and resends them in order, and takes the broker's answers. */
export class Window {
  readonly numbering: Numbering;
  /** Topics for which the broker has hung up. Their messages go alone, so that one more close tells. */
  readonly guiltyTopics = new RecentSet<string>(MOST_GUILTY_TOPICS);
  /** To be sent on this link: those that an earlier link left unfinished, and those that wait for the store. */
  readonly #due = new EntryList();
  /** Sent on this link, and not yet acknowledged. */
  readonly #sent = new EntryList();
  /** QoS 0 messages on their way to the socket, and the position on the link at which each ends. */
  readonly #writing = new EntryList();
  #writingEnds: number[] = [];
  /** A message that lets others go first on this link. */
  readonly #aside = new EntryList();
  readonly #lists = [this.#sent, this.#due, this.#writing, this.#aside];
  readonly #rateLimit: RateLimit | undefined;
  #size: WindowSize = { all: 0, withQos2: 0 };
  #turns = 0;
  #outlet: Outlet | undefined;
  /** How much of this link's output the broker has shown that it has read. */
  #confirmed = 0;
  /** By packet id, where in that output the latest packet of each message ends. */
  #ends = new IdTable<number>();

  constructor(
    private readonly context: Context,
    ids: PacketIds,
    abandoned: AbandonedIds,
    private readonly journal: Journal | undefined,
    private readonly settlement: Settlement,
    private readonly source: Source,
  ) {
    this.numbering = new Numbering(ids, abandoned, journal, (entry) => this.#released(entry));
    this.#rateLimit = context.settings.queue.maxPerSecond < Infinity ? new RateLimit(context) : undefined;
  }

  get messages(): number {
    return this.#due.size + this.#sent.size + this.#writing.size + this.#aside.size;
  }

  get bytes(): number {
    return this.#due.bytes + this.#sent.bytes + this.#writing.bytes + this.#aside.bytes;
  }

  /** Sent on this link, and not yet acknowledged. */
  get inflight(): number {
    return this.#sent.size;
  }

  /**
   * The oldest that is unfinished on this link. It may be waiting for the store. Each link has a new birth message, which
   * would hide the message behind it for ever, so that counts only when it is alone.
   */
  get suspect(): Entry | undefined {
    const { first } = this.#sent;
    return first?.seq === 0 ? (first.next ?? first) : first;
  }

  /** The message that has waited longest for the broker. */
  get oldest(): Entry | undefined {
    const { first } = this.#sent;
    return first?.stage === 'releasing' ? undefined : first;
  }

  get isTryingGuiltyTopic(): boolean {
    return this.guiltyTopics.size > 0 && this.guiltyTopics.has(this.#sent.first?.topic ?? '');
  }

  get unconfirmed(): { from: number; to: number } {
    return { from: this.#confirmed, to: this.#ends.get(this.oldest?.packetId ?? 0) ?? Infinity };
  }

  entries(): Entry[] {
    return this.#lists.flatMap((list) => list.toArray());
  }

  /** Whether a queued message up to this one is here. It is quick if so, since the oldest are near the front. */
  hasUpTo(lastSeq: number): boolean {
    for (const list of this.#lists) {
      for (let entry = list.first; entry; entry = entry.next) if (entry.seq > 0 && entry.seq <= lastSeq) return true;
    }
    return false;
  }

  /** The message with this number, if it is yet to be sent on this link. */
  findDue(seq: number | undefined): Entry | undefined {
    let entry = this.#aside.first ?? this.#due.first;
    while (entry && entry.seq !== seq) entry = entry.next;
    return entry;
  }

  /** Lets others go first, or ends that. Returns whether there are any. */
  setAside(entry: Entry, isAside: boolean): boolean {
    if (isAside) this.#aside.push(entry);
    else this.#due.insert(entry, turnOf);
    return this.#due.size > 0 || this.source.next(0) !== undefined;
  }

  /** Takes over a message that an earlier process may have sent. */
  adopt(entry: Entry, flight: Flight): void {
    this.takeAmongAdopted([entry]);
    this.numbering.inherit(entry, flight);
  }

  /** The messages of an earlier process go in the order of their calls. */
  takeAmongAdopted(entries: readonly Entry[]): void {
    for (const entry of entries) {
      entry.turn = entry.seq;
      this.#turns = Math.max(this.#turns, entry.turn);
      this.#due.insert(entry, turnOf);
    }
  }

  /** `leftBroker` is the last broker, if this one is another or has lost the session. */
  attach(outlet: Outlet, leftBroker: string | undefined, birth: Entry | undefined): void {
    this.#outlet = outlet;
    this.#confirmed = 0;
    this.#ends = new IdTable();
    this.#size = windowSize(outlet, this.context.settings);
    if (birth) this.#due.insert(birth, turnOf);
    if (leftBroker === undefined) return;
    // Mosquitto and aedes pass a QoS 2 message on only at PUBREL. So PUBREC is worth no more than the session.
    const trustsPubrec = outlet.abilities.sessionExpiry && outlet.info.sessionExpirySeconds > 0;
    for (const entry of this.#due.toArray()) {
      if (entry.stage === 'queued' || entry.stage === 'numbering' || entry.stage === 'numbered') continue;
      this.numbering.abandon(entry, leftBroker);
      if (outlet.info.sessionPresent) continue;
      if (entry.stage === 'sent' || !trustsPubrec) this.numbering.renumber(entry);
      else this.settlement.delivered(entry, entry.extras?.result ?? SUCCESS);
    }
  }

  /** The link is gone, after the socket took `writtenBytes`. Returns the QoS 0 messages that this left unwritten. */
  detach(writtenBytes: number, broker: string): Entry[] {
    this.#outlet = undefined;
    this.#rateLimit?.stop();
    this.written(writtenBytes);
    const unwritten = this.#writing.toArray();
    this.#writingEnds = [];
    for (const entry of unwritten) {
      entry.hasLeft = false;
      this.settlement.mayExpire(entry);
    }
    for (const list of [this.#writing, this.#sent, this.#aside]) this.#due.merge(list.toArray(), turnOf);
    const { first } = this.#due;
    if (first?.seq === 0) {
      // The next link has a birth message of its own.
      this.numbering.abandon(first, broker);
      this.settlement.delivered(first, undefined);
    }
    this.#returnUnsent(true);
    return unwritten;
  }

  /** Sends what is due, and with `takesNew` then the queue, while fewer than `allowance` messages await an answer. */
  send(outlet: Outlet, allowance: number, takesNew: boolean): void {
    const { all: receiveMaximum, withQos2 } = this.#size;
    if (takesNew && this.#due.size > 0 && this.source.hasUrgent()) this.#returnUnsent(false);
    if (takesNew && this.journal) this.#numberAhead(outlet, Math.min(receiveMaximum, allowance));
    while (outlet.hasRoom && this.#sent.size < allowance) {
      const entry =
        this.#due.first ?? (takesNew && this.journal === undefined ? this.source.next(this.#sent.size) : undefined);
      if (entry === undefined || entry.stage === 'numbering' || entry.stage === 'releasing') return;
      if (entry.extras?.request?.mustWait()) return;
      if (entry.stage !== 'released' && !this.#canGo(entry, outlet)) continue;
      const most = entry.qos === 2 || this.#sent.first?.qos === 2 ? withQos2 : receiveMaximum;
      if (entry.qos > 0 && (this.#sent.size >= most || this.#mustWaitForSuspect(entry))) return;
      if (entry.qos > 0 && entry.stage === 'queued') {
        if (!this.numbering.number(entry)) return;
        if (this.journal) continue;
      }
      if (entry.qos === 2 && entry.stage !== 'released' && this.numbering.isMoveUnstored) return;
      if (entry.stage !== 'released' && this.#rateLimit?.take() === false) return;
      this.#transmit(entry, outlet);
    }
  }

  /** A message that will be sent as soon as it is on disk gets its packet id in the same write, which saves a sync. */
  numberEarly(entry: Entry): void {
    if (this.#outlet && entry.qos > 0 && this.#due.size === 0) this.numbering.number(entry);
  }

  /** The broker has refused it, so it is as good as unsent. So are those that were about to follow it. */
  takeBack(entry: Entry): void {
    this.forgetId(entry);
    const extras = entry.ensureExtras();
    extras.hadLeft ||= entry.hasLeft;
    entry.hasLeft = extras.resent = false;
    entry.list?.remove(entry);
    this.settlement.mayExpire(entry);
    this.#returnUnsent(true);
    // After a restart, unsent messages may also stand between those that are resent.
    for (const other of this.#due.toArray()) {
      const isBehind = other.isUrgent === entry.isUrgent ? other.seq > entry.seq : entry.isUrgent;
      if (isBehind && other.topic === entry.topic && other.seq > 0 && !other.hasLeft) this.source.putBack(other);
    }
  }

  /** The socket has taken the first `position` bytes of this link. Returns how many messages that delivered. */
  written(position: number): number {
    const ends = this.#writingEnds;
    let count = 0;
    for (let entry = this.#writing.first; entry !== undefined && ends[count] <= position; entry = this.#writing.first) {
      this.settlement.delivered(entry, SUCCESS);
      count++;
    }
    if (count > 0) this.#writingEnds = ends.slice(count);
    return count;
  }

  /** Returns whether it was an answer that some message was waiting for. */
  answer(packet: AckPacket, outlet: Outlet): boolean {
    const { type, packetId, reasonCode } = packet;
    const entry = this.numbering.holderOf(packetId);
    if (entry === undefined) {
      if (type === 'pubcomp') this.numbering.completed(packetId, undefined);
      // The broker holds this id, perhaps for an earlier process, until it hears PUBREL.
      if (type === 'pubrec' && !isFailure(reasonCode)) {
        outlet.ack('pubrel', packetId, ReasonCode.PacketIdentifierNotFound);
      }
      return false;
    }
    if (entry.list === this.#sent) this.#confirmed = Math.max(this.#confirmed, this.#ends.get(packetId) ?? 0);
    if (type === 'pubcomp') {
      if (entry.stage !== 'released') return false;
      this.numbering.completed(packetId, entry);
      this.settlement.delivered(entry, reasonCode === 0 ? (entry.extras?.result ?? SUCCESS) : resultOf(packet));
    } else if (entry.stage !== 'sent') {
      return false;
    } else if (isFailure(reasonCode)) {
      this.#refused(entry, packet, outlet);
    } else if (entry.qos !== (type === 'puback' ? 1 : 2)) {
      return false;
    } else if (type === 'puback') {
      this.#passed(entry);
      this.settlement.delivered(entry, resultOf(packet));
    } else {
      const result = resultOf(packet);
      if (result !== SUCCESS) entry.ensureExtras().result = result;
      this.#passed(entry);
      this.numbering.release(entry);
    }
    return true;
  }

  forgetId(entry: Entry): void {
    if (entry.packetId === 0) return;
    this.#ends.delete(entry.packetId);
    this.numbering.forget(entry);
  }

  /** The store cannot be written. QoS 1 can do without it; returns the QoS 2 messages, which have to wait. */
  storeFailed(): Entry[] {
    const held = this.entries().filter(({ stage }) => stage === 'numbering' || stage === 'releasing');
    for (const entry of held) if (entry.qos === 1) entry.stage = 'numbered';
    return held.filter(({ qos }) => qos === 2);
  }

  /** Many packet ids share one sync, instead of each waiting for its own. */
  #numberAhead(outlet: Outlet, windowSize: number): void {
    while (this.#due.size < MOST_NUMBERING && this.bytes < MEMORY_BOUNDS.maxBytes) {
      const underWay = this.#due.size + this.#sent.size;
      const entry = this.source.next(underWay);
      if (!entry || (underWay >= windowSize && (entry.qos > 0 || this.#due.size > 0))) return;
      if (!this.#canGo(entry, outlet)) continue;
      if (entry.qos > 0 && entry.stage === 'queued' && !this.numbering.number(entry)) return;
      entry.turn = ++this.#turns;
      this.#due.push(entry);
    }
  }

  /** Gives the queue back those at the end that have never left, with any packet id that they have. */
  #returnUnsent(urgentToo: boolean): void {
    const unsent: Entry[] = [];
    for (let entry = this.#due.last; entry && entry.seq > 0 && !entry.hasLeft; entry = entry.previous) {
      if (urgentToo || !entry.isUrgent) unsent.push(entry);
    }
    for (const entry of unsent.reverse()) this.source.putBack(entry);
  }

  #mustWaitForSuspect({ topic }: Entry): boolean {
    return (
      this.guiltyTopics.size > 0 && this.#sent.size > 0 && (this.guiltyTopics.has(topic) || this.isTryingGuiltyTopic)
    );
  }

  #passed(entry: Entry): void {
    if (this.guiltyTopics.size > 0) this.guiltyTopics.delete(entry.topic);
    this.source.passed(entry);
  }

  /** If it cannot, it is no longer next. */
  #canGo(entry: Entry, outlet: Outlet): boolean {
    const { extras } = entry;
    if (extras !== undefined && !entry.hasLeft) {
      if (extras.expiresAt <= this.context.clock.now()) {
        this.settlement.failed(entry, 'expired', EXPIRED);
        return false;
      }
      if (extras.request) entry.properties = extras.request.properties();
    }
    const found = obstacle(entry, outlet.info.limits) ?? needsProperties(entry, outlet.abilities, this.context);
    if (found === undefined) return true;
    this.numbering.abandon(entry, outlet.info.broker);
    this.settlement.refused(entry, { code: found[0], message: found[1], broker: outlet.info.broker });
    return false;
  }

  #released(entry: Entry): void {
    if (entry.list !== this.#sent || this.#outlet === undefined) return;
    this.#outlet.ack('pubrel', entry.packetId);
    this.#ends.set(entry.packetId, this.#outlet.position);
  }

  #transmit(entry: Entry, outlet: Outlet): void {
    if (entry.list !== this.#due) entry.turn = ++this.#turns;
    if (entry.stage === 'released') {
      outlet.ack('pubrel', entry.packetId);
    } else {
      const dup = entry.stage === 'sent';
      if (dup) entry.ensureExtras().resent = true;
      outlet.publish(entry, entry.packetId, dup, this.#secondsLeft(entry));
      entry.stage = entry.qos === 0 ? 'queued' : 'sent';
      entry.hasLeft = true;
      if (entry.extras !== undefined) this.settlement.cannotExpire(entry);
    }
    if (entry.qos > 0) {
      this.#ends.set(entry.packetId, outlet.position);
      this.#sent.insert(entry, turnOf);
    } else {
      this.#writing.push(entry);
      this.#writingEnds.push(outlet.position);
    }
  }

  #secondsLeft({ extras }: Entry): number {
    if (extras === undefined || extras.expiresAt === Infinity) return NO_EXPIRY;
    const seconds = Math.ceil((extras.expiresAt - this.context.clock.now()) / 1000);
    return Math.min(Math.max(1, seconds), extras.expirySeconds);
  }

  #refused(entry: Entry, { reasonCode, properties }: AckPacket, outlet: Outlet): void {
    if (remedyFor(reasonCode) === 'renumber') {
      const extras = entry.ensureExtras();
      if (entry.qos === 2 && (extras.resent || entry.list === this.#due)) {
        this.numbering.release(entry); // It is our own first copy that holds the id.
        return;
      }
      if (++extras.idsRefused < MOST_REFUSED_IDS) {
        this.#ends.delete(entry.packetId);
        this.numbering.renumberFarAway(entry);
        this.#due.insert(entry, turnOf);
        return;
      }
    }
    const message = `the broker refused the message: ${reasonInWords(reasonCode, properties)}`;
    const { reasonString } = properties;
    this.settlement.refused(entry, { code: 'rejected', message, reasonCode, reasonString, broker: outlet.info.broker });
  }
}

function turnOf({ turn }: Entry): number {
  return turn;
}
