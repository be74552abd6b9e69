import { ignore } from '../../base/abort.js';
import { List, Slot, type Linked } from '../../base/list.js';
import { CARE, type InboxEntry, type Stream } from '../../session/inbound/message.js';
import * as check from '../checks/values.js';
import type { Message } from '../message.js';
import { messageFor, peekAt } from './host.js';
import type { Run } from './run.js';

type Key = string | number;

/** A message that has been looked at. It is in the list of those that were passed over while it waits for its key. */
class KeyedMessage implements Linked<KeyedMessage> {
  list: List<KeyedMessage> | undefined = undefined;
  previous: KeyedMessage | undefined = undefined;
  next: KeyedMessage | undefined = undefined;
  /** Its place among the messages of its key. */
  readonly turn = new Slot<KeyedMessage>(this);

  constructor(
    readonly entry: InboxEntry,
    readonly message: Message,
  ) {}
}

/** The messages of a busy key, oldest first. */
type Chain = List<Slot<KeyedMessage>>;

/**
 * Runs the messages of one key one at a time. Those that wait for their key stay in the stream, so they count against the
 * inbox, and are still there for the next reader. A key is remembered only while it is busy.
 */
export class KeyedReader {
  readonly #busy = new Map<Key, Chain>();
  /** For each stream in which they wait. The client's own stream reads from several. */
  readonly #passedOver = new WeakMap<Stream, List<KeyedMessage>>();
  readonly #seen = new Map<InboxEntry, KeyedMessage>();

  constructor(
    private readonly run: Run<Message>,
    private readonly keyOf: (message: Message) => unknown,
  ) {}

  /** Resolves when the run has stopped, and its handlers have ended. */
  async read(concurrency: number): Promise<void> {
    const { run } = this;
    const tasks = { running: 0, ended: ignore };
    const oneEnds = (): Promise<void> => new Promise((resolve) => (tasks.ended = resolve));
    const start = async (task: () => Promise<void>): Promise<void> => {
      tasks.running++;
      await task();
      tasks.running--;
      tasks.ended();
    };
    // Apart from the loop, which would keep the last task while it waits.
    const startNext = (): Promise<void> | undefined => {
      const task = this.#nextTask();
      return task ? void start(task) : run.change();
    };
    while (!run.isStopped) {
      // Stopping would cut retries short, so at the stream's end the handlers finish first.
      const wait = tasks.running >= (run.isDry ? 1 : concurrency) ? oneEnds() : (run.host.pace.rest() ?? startNext());
      if (wait) await wait;
    }
    while (tasks.running > 0) await oneEnds();
  }

  /** Takes the oldest message that can start now. The task goes on with the later messages of its key. */
  #nextTask(): (() => Promise<void>) | undefined {
    const { run } = this;
    for (let entry = this.#unseen(); entry && !run.isStopped; entry = this.#unseen()) {
      const keyed = new KeyedMessage(entry, peekAt(run.host, entry));
      let key: Key | undefined;
      try {
        key = checkedKey(this.keyOf(keyed.message));
      } catch (thrown) {
        if (!this.#take(keyed)) continue;
        return () => run.giveUp(keyed.message, [entry], thrown);
      }
      const chain = key === undefined ? undefined : this.#busy.get(key);
      if (chain) this.#passOver(keyed, chain);
      else if (this.#take(keyed)) return this.#taskFor(keyed, key);
    }
    return undefined;
  }

  #taskFor(first: KeyedMessage, key: Key | undefined): () => Promise<void> {
    const chain: Chain = new List();
    if (key !== undefined) this.#busy.set(key, chain);
    return async () => {
      await this.run.handle(first.message, [first.entry]);
      while (chain.size > 0 && !this.run.isStopped) await (this.run.host.pace.rest() ?? this.#handleFirst(chain));
      if (key !== undefined) this.#busy.delete(key);
      this.run.lookAgain();
    };
  }

  /** The oldest that has not been looked at. Of two entries of one message, the more careful mode counts. */
  #unseen(): InboxEntry | undefined {
    const { stream } = this.run;
    const { next, sources } = stream;
    if (!next || !this.#seen.has(next)) return next;
    const entries = sources.flatMap((source) => this.#unseenIn(source) ?? []);
    const oldest = entries.sort((a, b) => a.message.seq - b.message.seq || CARE[b.owner.ack] - CARE[a.owner.ack]).at(0);
    return oldest?.owner.readFrom === stream ? oldest : undefined;
  }

  /** The head is looked at too, since another reader may have put a message back there. */
  #unseenIn(source: Stream): InboxEntry | undefined {
    const { first } = source.waiting;
    const passedOver = this.#passedOver.get(source);
    if (!first || !passedOver || !this.#seen.has(first)) return first;
    while (passedOver.last && !passedOver.last.entry.list) this.#forget(passedOver.last);
    let entry: InboxEntry | undefined = passedOver.last?.entry ?? first;
    while (entry && this.#seen.has(entry)) entry = entry.next;
    return entry;
  }

  #passOver(keyed: KeyedMessage, chain: Chain): void {
    // A full inbox drops QoS 0 messages, and they must not pile up here instead.
    if (this.#seen.size > 2 * this.run.host.inbox.budget.messages) {
      for (const other of this.#seen.values()) if (!other.entry.list) this.#forget(other);
    }
    chain.push(keyed.turn);
    const passedOver = this.#passedOver.get(keyed.entry.owner) ?? new List();
    this.#passedOver.set(keyed.entry.owner, passedOver);
    passedOver.push(keyed);
    this.#seen.set(keyed.entry, keyed);
  }

  #handleFirst(chain: Chain): Promise<void> | undefined {
    const first = chain.first?.value as KeyedMessage;
    this.#forget(first);
    return this.#take(first) ? this.run.handle(first.message, [first.entry]) : undefined;
  }

  #forget(keyed: KeyedMessage): void {
    keyed.turn.leave();
    keyed.list?.remove(keyed);
    this.#seen.delete(keyed.entry);
  }

  /** Returns false if the message has left the stream meanwhile. */
  #take({ entry, message }: KeyedMessage): boolean {
    const { host } = this.run;
    if (!entry.list || entry.owner.readFrom !== this.run.stream || !host.inbox.handOver(entry)) return false;
    messageFor(host, entry, message);
    return true;
  }
}

function checkedKey(key: unknown): Key | undefined {
  if (typeof key === 'string' || typeof key === 'number' || key === undefined) return key;
  throw check.wrong('what key() returns', 'a string, a number or undefined', key);
}
