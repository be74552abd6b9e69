import { Alarm } from '../../base/clock.js';
import type { Context } from '../context.js';
import { TIMERS } from '../timers.js';
import { seqOf, type OutboundMessage } from './message.js';
import type { Ending, HeldMessages, Queue } from './queue.js';
import { mayBeDeleted, remedyFor } from './refusals.js';
import type { Refusal } from './settlement.js';

/** Past this many topics, refused messages share one hold. It has the empty topic, and keeps no later message back. */
const MOST_TOPICS = 10_000;
/** How many of a hold's messages are looked at to find one that gives way, or one that the broker takes. */
const LOOK_AHEAD = 1_000;

/** The held messages of one topic, and when they are tried again. */
interface Hold {
  readonly topic: string;
  readonly messages: HeldMessages;
  refusal: Refusal;
  since: number;
  /** `'due'`: one message is to be tried. `'trying'`: it is on its way. `'released'`: it got through, and the rest follow. */
  state: 'held' | 'due' | 'trying' | 'released';
  dueAt: number;
  /** The messages up to this one have been let out. */
  letOutSeq: number;
  /** Whether they give way in a full queue: the broker has refused one for good, which may be deleted. */
  givesWay: boolean;
  /** Which message is tried: 0 for the oldest. */
  place: number;
  rounds: number;
}

/** The messages of one lane that are kept back because the broker refuses their topic, while the other topics flow. */
export class Holds {
  readonly #byTopic = new Map<string, Hold>();
  /** The holds that have messages to let out. */
  readonly #moving = new Set<Hold>();
  /** The holds over which the broker has hung up, and has taken no message since. It may be refusing everything. */
  readonly #unproven = new Set<Hold>();
  /** The hold whose messages give way at present. */
  #givingWay: Hold | undefined;
  #hurriedUntil = 0;
  readonly #alarm: Alarm;

  constructor(
    private readonly context: Context,
    private readonly queue: Queue,
  ) {
    this.#alarm = new Alarm(context.clock, () => this.#try(({ dueAt }) => dueAt <= context.clock.now()));
  }

  get isEmpty(): boolean {
    return this.#byTopic.size === 0;
  }

  /** A message that is being tried counts as held. One that follows it after a release does not. */
  get size(): number {
    return this.#kept().reduce((sum, { messages, state }) => sum + messages.size + (state === 'trying' ? 1 : 0), 0);
  }

  inMemory(): OutboundMessage[] {
    return [...this.#byTopic.values()].flatMap(({ messages }) => messages.inMemory.toArray());
  }

  hasUpTo(seq: number): boolean {
    for (const { messages } of this.#byTopic.values()) if (messages.firstSeq <= seq) return true;
    return false;
  }

  isHeld({ topic }: OutboundMessage): boolean {
    return (this.#byTopic.get(topic)?.state ?? 'released') !== 'released';
  }

  /** Whether the broker has hung up over this topic before, and has taken another message since. */
  hasProof({ topic }: OutboundMessage): boolean {
    const hold = this.#holdOf(topic);
    return hold !== undefined && isPoison(hold.refusal) && hold.state !== 'released' && !this.#unproven.has(hold);
  }

  /** Where this message must wait behind others of its topic, if it must. */
  placeFor({ topic, seq }: OutboundMessage): HeldMessages | undefined {
    const hold = this.#byTopic.get(topic);
    return hold && seq > hold.letOutSeq ? hold.messages : undefined;
  }

  add(message: OutboundMessage, refusal: Refusal, isFinal: boolean): void {
    const isCrowded = this.#byTopic.size >= MOST_TOPICS || this.#byTopic.has('');
    const topic = isCrowded && !this.#byTopic.has(message.topic) ? '' : message.topic;
    const hold = this.#byTopic.get(topic) ?? this.#open(topic, refusal);
    if (hold.state === 'released') {
      const { code, reasonCode, broker } = refusal;
      const words = `messages on "${message.topic}" are held in the queue, and will be tried again: ${refusal.message}`;
      this.context.log.error({ code, reasonCode, broker, topic: message.topic }, words);
      Object.assign(hold, { since: this.context.clock.now(), givesWay: false, place: 0, rounds: 0 });
    }
    hold.refusal = refusal;
    hold.givesWay ||= isFinal && mayBeDeleted(message, refusal);
    hold.messages.add(message);
    const lacksProof = !isFinal && isPoison(refusal);
    if (lacksProof) this.#unproven.add(hold);
    // There may be no other topic, so a later message of this one is tried at once, and another in each round.
    const later = Math.min(hold.messages.size - 1, LOOK_AHEAD);
    hold.place = lacksProof && hold.place === 0 && later > 0 ? 1 + (hold.rounds++ % later) : 0;
    if (hold.place > 0) this.#move(hold, 'due');
    else this.#wait(hold, isFinal, message.extras?.expiresAt);
  }

  /** The broker has acknowledged a message, so it does not refuse them all. */
  brokerTook(): void {
    if (this.#unproven.size === 0) return;
    for (const hold of this.#unproven) if (hold.state === 'held') this.#move(hold, 'due');
    this.#unproven.clear();
  }

  /** A message has been settled, which may be the one that was being tried. */
  settled(message: OutboundMessage, ending: Ending): void {
    const hold = this.#holdOf(message.topic);
    if (hold?.state !== 'trying' || hold.letOutSeq !== message.seq) return;
    const wasOldest = hold.place === 0;
    hold.place = 0;
    if (ending === 'refused') {
      hold.givesWay ||= !message.extras?.isForwarded;
      // The next message needs proof of its own.
      if (isPoison(hold.refusal)) this.#unproven.add(Object.assign(hold, { since: this.context.clock.now() }));
      this.#wait(hold, false);
    } else if (ending === 'passed' && wasOldest) {
      this.#release(hold);
    } else {
      this.#move(hold, 'due');
    }
  }

  /** A new link tries each hold. After a hang-up, those that would cost it too first let the other topics go. */
  linkOpened(broker: string, followsHangUp: boolean): void {
    const soon = this.context.clock.now() + TIMERS.hold.shortest;
    for (const hold of this.#byTopic.values()) hold.dueAt = Math.max(hold.dueAt, soon);
    this.#try(({ refusal }) => !followsHangUp || refusal.code !== 'poison' || refusal.broker !== broker);
  }

  /** Nothing is tried while there is no link. */
  linkClosed(): void {
    this.#alarm.clear();
  }

  /** The held message that gives way in a full queue, or `'reading'` while that is being fetched. */
  victim(ofAnyHold: boolean): OutboundMessage | 'reading' | undefined {
    const mayGiveWay = ({ messages, givesWay, state }: Hold): boolean =>
      messages.size > 0 && state !== 'released' && (givesWay || ofAnyHold);
    if (!this.#givingWay || !mayGiveWay(this.#givingWay)) {
      const holds = this.#kept().filter(mayGiveWay);
      this.#givingWay = holds.sort((a, b) => a.messages.firstSeq - b.messages.firstSeq).at(0);
    }
    const hold = this.#givingWay;
    if (hold?.messages.inMemory.size === 0) hold.messages.fetch(LOOK_AHEAD, () => this.#move(hold, hold.state));
    return hold && (hold.messages.inMemory.first ?? 'reading');
  }

  /** Moves what may be sent into the queue, and fetches more of it if need be. */
  letOut(): void {
    if (this.#moving.size === 0) return;
    for (const hold of this.#moving) {
      const { messages, state } = hold;
      const count = state === 'released' ? Infinity : Math.min(hold.place + 1, messages.size);
      const going = messages.inMemory.toArray(count).slice(state === 'released' ? 0 : count - 1);
      this.#moving.delete(hold);
      this.queue.ready.merge(going, seqOf);
      hold.letOutSeq = going.at(-1)?.seq ?? hold.letOutSeq;
      if (state === 'due' && going.length > 0) hold.state = 'trying';
      else if (messages.size === 0) this.#close(hold);
      else messages.fetch(count, () => this.#move(hold, hold.state));
    }
  }

  stop(): void {
    this.#alarm.clear();
    this.#moving.clear();
  }

  #kept(): Hold[] {
    return [...this.#byTopic.values()].filter(({ state }) => state !== 'released');
  }

  #holdOf(topic: string): Hold | undefined {
    return this.#byTopic.get(topic) ?? this.#byTopic.get('');
  }

  #open(topic: string, refusal: Refusal): Hold {
    const blank = { since: 0, dueAt: Infinity, letOutSeq: 0, givesWay: false, place: 0, rounds: 0 };
    const hold: Hold = { ...blank, topic, refusal, state: 'released', messages: this.queue.hold(topic) };
    this.#byTopic.set(topic, hold);
    return hold;
  }

  #close(hold: Hold): void {
    this.#unproven.delete(hold);
    hold.state = 'held';
    this.#byTopic.delete(hold.topic);
    hold.messages.end();
  }

  #move(hold: Hold, state: Hold['state']): void {
    hold.state = state;
    if (state === 'held' || state === 'due') hold.letOutSeq = 0;
    if (state === 'due' || state === 'released') this.#moving.add(hold);
    else this.#moving.delete(hold);
  }

  #release(hold: Hold): void {
    const { clock, log } = this.context;
    this.#move(hold, 'released');
    log.info({ topic: hold.topic }, `the broker takes messages on "${hold.topic}" again`);
    // Whatever was mended may have freed the others too, and reading them together saves a pass over the store for each.
    if (clock.now() < this.#hurriedUntil) return;
    const soon = (this.#hurriedUntil = clock.now() + TIMERS.hold.shortest);
    for (const other of this.#byTopic.values()) if (!isPoison(other.refusal)) other.dueAt = Math.min(other.dueAt, soon);
    this.#alarm.noLaterThan(soon);
  }

  /** Waits a quarter of the time that the topic has been held. Trying poison costs the connection, so that waits longer. */
  #wait(hold: Hold, isFinal: boolean, expiresAt = Infinity): void {
    const { shortest, longest, longestForPoison } = TIMERS.hold;
    const now = this.context.clock.now();
    const heldMs = now - hold.since;
    let waitMs = Math.min(heldMs / 4, longest);
    if (isPoison(hold.refusal)) waitMs = isFinal ? longestForPoison : Math.min(heldMs, longestForPoison);
    hold.dueAt = Math.min(now + Math.max(shortest, waitMs), expiresAt);
    this.#move(hold, 'held');
    this.#alarm.noLaterThan(hold.dueAt);
  }

  #try(isDue: (hold: Hold) => boolean): void {
    for (const hold of this.#byTopic.values()) {
      if (hold.state !== 'held') continue;
      if (isDue(hold)) this.#move(hold, 'due');
      else this.#alarm.noLaterThan(hold.dueAt);
    }
    this.context.wake();
  }
}

/** Whether the broker hung up, and did not say "not now". */
function isPoison({ code, reasonCode }: Refusal): boolean {
  return code === 'poison' && remedyFor(reasonCode) !== 'retry';
}
