import { MqttError } from '../../../src/index.js';
import { DISK_FULL } from '../../../src/store/queue/storage.js';
import { storeOf } from '../../../src/store/queue/store.js';
import { Random } from '../random.js';

/** A store whose writes take time, can fail, and are lost in a crash unless they were synced. */
export class Disk {
  messages = new Map();
  isOpen = false;
  /** The turn of the latest write that failed. */
  failedInTurn = -1;
  /** How many messages fit. Past that, it takes new ones only in exchange for as many bytes of old ones. */
  capacity = Infinity;
  /** `{ writes, lands, isFull }`: how many more writes fail, whether they land all the same, and whether for lack of room. */
  fault = undefined;
  #flights = new Map();
  #received = new Map();
  #note = undefined;
  #totals = { messages: 0, bytes: 0, lastSeq: 0 };
  #call = undefined;
  /** The messages of a write that failed and landed all the same. As in the real stores, the next write overrules it. */
  #strays = [];
  /** What such a write has given up for them. The client counts those until it removes them itself. */
  #unheardRemovals = [];
  #lastWriteFailed = false;
  #unloggedFailures = 0;
  /** Whether the last write failed for lack of room, so that the next may offer old messages in exchange. */
  #wasRefusedAsFull = false;

  constructor(world) {
    this.world = world;
    this.random = new Random(world.seed, 2);
    this.store = storeOf({
      open: () => this.#later(() => this.#open()),
      read: (afterSeq, maxMessages, _, selection = 'ordinary') =>
        this.#later(() => this.#read(afterSeq, maxMessages, selection)),
      commit: (changes) => this.#commit(copyOf(changes)),
      close: () => this.#later(() => void (this.isOpen = false)),
    });
  }

  /** Whether the client may know something that the disk does not. */
  get isBehind() {
    return this.#call !== undefined || this.#lastWriteFailed;
  }

  /** The client has logged an error. Each failed write is cause for one. */
  answersFailure() {
    return this.#unloggedFailures-- > 0;
  }

  /** `lands` is whether a write that is under way gets there. */
  losePower(lands) {
    const changes = lands ? this.#call?.changes : undefined;
    if (changes) this.#landsUnheard(changes);
    if (changes) this.#apply(changes);
    this.#call = undefined;
    this.isOpen = false;
  }

  #later(work, changes) {
    const { world } = this;
    if (this.#call) world.fail('use of the store', 'a call was made while another was under way');
    const call = (this.#call = { changes });
    return new Promise((resolve) => {
      world.loop.after(this.random.between(0, world.setup.diskMs ?? 0), () => {
        if (this.#call !== call) return;
        this.#call = undefined;
        resolve(work());
      });
    });
  }

  hasInFlight(payload) {
    return [...this.#flights.keys()].some(
      (seq) => this.messages.has(seq) && payload.equals(this.messages.get(seq).payload),
    );
  }

  hasReleased(packetId) {
    return [...this.#flights.values()].some((flight) => flight.packetId === packetId && flight.released);
  }

  #open() {
    this.isOpen = true;
    this.#lastWriteFailed = false;
    this.#unloggedFailures = 0;
    this.#strays = [];
    const flights = new Map(this.#flights);
    return { totals: this.#totals, flights, received: new Map(this.#received), note: this.#note };
  }

  #read(afterSeq, maxMessages, selection) {
    const isSelected = {
      ordinary: ({ urgent }) => !urgent,
      urgent: ({ urgent }) => urgent,
      replace: ({ replace }) => replace,
      'in-flight': ({ seq }) => this.#flights.has(seq),
    }[selection];
    const found = [...this.messages.values()].filter((message) => message.seq > afterSeq && isSelected(message));
    found.sort((a, b) => a.seq - b.seq);
    return found.slice(0, this.world.setup.pageSize ?? maxMessages);
  }

  #commit(changes) {
    if (!this.isOpen) this.world.fail('use of the store', 'it was written while it was not open');
    return this.#later(() => {
      const isGrowing =
        changes.added.length > 0 && !(changes.removed.length > 0 && changes.totals.bytes <= this.#totals.bytes);
      if (isGrowing && changes.totals.messages > this.capacity) {
        this.world.trace?.('disk: full');
        this.world.count('writes to a full disk');
        this.#lastWriteFailed = this.#wasRefusedAsFull = true;
        this.#failed(changes);
        return Promise.reject(Object.assign(new MqttError('store-failed', 'the disk is full'), { [DISK_FULL]: true }));
      }
      this.#lastWriteFailed = this.fault !== undefined && this.fault.writes-- > 0;
      if (this.#lastWriteFailed && this.fault.lands) this.#landsUnheard(changes);
      if (this.#isExchange(changes)) this.world.outbound.note(this.#removedBy(changes), 'wasExchanged');
      this.#wasRefusedAsFull = this.#lastWriteFailed && this.fault.isFull;
      if (!this.#lastWriteFailed || this.fault.lands) this.#apply(changes);
      if (!this.#lastWriteFailed) return undefined;
      if (this.fault.lands) this.#strays = changes.added.map(({ seq }) => seq);
      this.world.trace?.('disk: the write fails');
      this.#failed(changes);
      return Promise.reject(
        Object.assign(new MqttError('store-failed', 'the disk is full'), { [DISK_FULL]: this.fault.isFull }),
      );
    }, changes);
  }

  #failed({ added }) {
    this.#unloggedFailures++;
    this.failedInTurn = this.world.loop.turn;
    this.world.outbound.note(added, 'wasNotWritten');
  }

  #removedBy({ removed }) {
    return removed.flatMap((seq) => this.messages.get(seq) ?? []);
  }

  #landsUnheard(changes) {
    if (!this.#isExchange(changes)) return;
    this.#unheardRemovals = changes.removed.filter((seq) => this.messages.has(seq));
    this.world.outbound.note(this.#removedBy(changes), 'wasExchangedUnheard');
  }

  /** Whether it may give up old messages for new ones. */
  #isExchange({ added }) {
    return this.#wasRefusedAsFull && added.length > 0;
  }

  #apply({ added, flights, removed, received, note, totals }) {
    for (const seq of this.#strays.splice(0)) this.messages.delete(seq);
    for (const message of added) this.messages.set(message.seq, message);
    this.world.outbound.note(added, 'wasOnDisk');
    update(this.#flights, flights);
    for (const seq of removed) this.messages.delete(seq);
    update(this.#received, received);
    this.#note = note ?? this.#note;
    this.#totals = totals;
    this.world.trace?.(
      `disk: seqs ${[...this.messages.keys()]} flights ${JSON.stringify([...this.#flights])} ` +
        `received ${[...this.#received.keys()]} note ${JSON.stringify(this.#note)}`,
    );
    const surplus = totals.messages - this.messages.size;
    if (surplus < 0 || surplus > this.#unheardRemovals.length) {
      this.world.fail('use of the store', `it holds ${this.messages.size} messages, and is told ${totals.messages}`);
    }
  }
}

function copyOf({ added, flights, removed, received, note, totals }) {
  return { added: [...added], flights: [...flights], removed: [...removed], received: [...received], note, totals };
}

function update(map, changes) {
  for (const [key, value] of changes) {
    if (value === undefined) map.delete(key);
    else map.set(key, value);
  }
}
