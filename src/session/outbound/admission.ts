import { Alarm } from '../../base/clock.js';
import type { Context } from '../context.js';
import { TIMERS } from '../timers.js';
import type { Lane } from './unsent.js';
import type { OutboundMessage } from './message.js';
import type { OutboxParts } from './parts.js';
import { MEMORY_BOUNDS } from './settlement.js';

/** With `whenFull: 'wait'`, urgent messages may go this far past the bounds. */
const URGENT_HEADROOM = { messages: 1_000, bytes: 1024 * 1024 };
const NO_HEADROOM = { messages: 0, bytes: 0 };

/** Lets messages into the queue, and does what `whenFull` says when it is full. */
export class Admission {
  #isAdmitting = false;
  /** Whether the link has delivered a message since calls last waited for it in vain. */
  #isLinkAtWork = false;
  #patience: Alarm | undefined;

  constructor(
    private readonly context: Context,
    private readonly host: OutboxParts & { enter(message: OutboundMessage): void },
  ) {}

  setLinkAtWork(isAtWork: boolean): void {
    this.#isLinkAtWork = isAtWork;
    if (isAtWork) return;
    this.#patience?.clear();
    this.host.changed();
  }

  add(message: OutboundMessage): void {
    const { host, context } = this;
    const { waiting, queue } = host.unsent.laneOf(message);
    if (waiting.size + host.unsent.urgent.waiting.size === 0 && queue.isAccepting && this.#fits(message)) {
      host.enter(message);
    } else {
      waiting.push(message);
      this.admit();
    }
    // A loop of awaited calls never ends its tick. What is in flight cannot be pushed out.
    const { whenFull, maxMessages } = context.settings.queue;
    if (whenFull === 'drop-oldest' && host.totals.messages >= maxMessages) context.sendNow();
    if (waiting.size > MEMORY_BOUNDS.maxMessages || (waiting.size > 1 && waiting.bytes > MEMORY_BOUNDS.maxBytes)) {
      if (whenFull === 'drop-oldest') this.setLinkAtWork(false);
      const words = 'publish failed: too many calls are waiting for room in the queue. Await each before the next';
      if (message.list === waiting) host.failed(message, 'queue-full', words);
    }
  }

  /** Lets in the waiting calls that can come in. */
  admit(): void {
    const { urgent, ordinary } = this.host.unsent;
    if (this.#isAdmitting || urgent.waiting.size + ordinary.waiting.size === 0) return;
    this.#isAdmitting = true;
    if (this.#admitFrom(urgent) && this.#admitFrom(ordinary)) this.#patience?.clear();
    this.#isAdmitting = false;
  }

  stop(): void {
    this.#patience?.clear();
  }

  /** Returns whether none is left. */
  #admitFrom({ waiting, queue }: Lane): boolean {
    for (let message = waiting.first; message; message = waiting.first) {
      if (!queue.isAccepting || message.extras?.signal?.aborted) return false; // If aborted, it is about to be withdrawn.
      if (this.#fits(message)) this.host.enter(message);
      else if (!this.#makeRoom(message)) return false;
    }
    return true;
  }

  /** A message that takes the place of another needs room only for the bytes that it adds. */
  #fits(message: OutboundMessage): boolean {
    const { totals, latest } = this.host;
    const replaced = message.extras && latest.predecessorOf(message);
    const messages = totals.messages - latest.kept.messages;
    const bytes = totals.bytes - latest.kept.bytes;
    if (replaced === undefined) return this.#fitsBeside(message, messages, bytes);
    return message.size <= replaced.size || this.#fitsBeside(message, Math.min(1, messages - 1), bytes - replaced.size);
  }

  #fitsBeside({ isUrgent, size }: OutboundMessage, messages: number, bytes: number): boolean {
    const { maxMessages, maxBytes, whenFull } = this.context.settings.queue;
    const headroom = isUrgent && whenFull === 'wait' ? URGENT_HEADROOM : NO_HEADROOM;
    return messages === 0 || (messages < maxMessages + headroom.messages && bytes + size <= maxBytes + headroom.bytes);
  }

  /** Gives up one message, which may be the newcomer. Returns false if the newcomer has to wait. */
  #makeRoom(newcomer: OutboundMessage): boolean {
    const { whenFull, maxMessages, maxBytes } = this.context.settings.queue;
    const { unsent, listsUnderWay, totals } = this.host;
    const sum = (what: 'size' | 'bytes'): number => listsUnderWay.reduce((total, list) => total + list[what], 0);
    const canFit = this.#fitsBeside(newcomer, sum('size'), sum('bytes'));
    let victim = canFit ? (unsent.ordinary.holds?.victim(false) ?? unsent.urgent.holds?.victim(false)) : undefined;
    let outcome = 'a held message was dropped';
    if (!victim) {
      if (whenFull === 'wait') return false;
      if (whenFull === 'drop-oldest' && this.#isLinkAtWork) {
        this.#patience ??= new Alarm(this.context.clock, () => this.setLinkAtWork(false));
        this.#patience.within(TIMERS.roomFromLink);
        return false;
      }
      victim = (whenFull === 'drop-oldest' && canFit ? this.#oldestBelow(newcomer) : undefined) ?? newcomer;
      outcome = victim === newcomer ? 'publish failed' : 'the oldest message was dropped';
    }
    if (victim === 'reading') return false;
    const bound =
      totals.messages >= maxMessages ? `queue.maxMessages is ${maxMessages}` : `queue.maxBytes is ${maxBytes}`;
    this.host.failed(victim, 'queue-full', `${outcome}: the queue is full (${bound})`);
    return true;
  }

  /** An urgent message gives way only to another, and only when no ordinary one can. */
  #oldestBelow(newcomer: OutboundMessage): OutboundMessage | 'reading' | undefined {
    const { ordinary, urgent } = this.host.unsent;
    const oldestOf = ({ holds, queue }: Lane): OutboundMessage | 'reading' | undefined =>
      holds?.victim(true) ?? queue.oldest;
    return oldestOf(ordinary) ?? (newcomer.isUrgent ? oldestOf(urgent) : undefined);
  }
}
