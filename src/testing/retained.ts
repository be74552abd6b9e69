import { quoted } from '../base/text.js';
import { hasWildcard, topicMatches } from '../wire/topics.js';
import { MAX_RETAINED_BYTES, MAX_RETAINED_MESSAGES, MAX_RETAINED_TOPIC_BYTES, SWEEP_INTERVAL_MS } from './bounds.js';
import type { Log } from './log.js';
import { hasExpired, type Message } from './message.js';

/** The last retained message of each topic. */
export class Retained {
  readonly #messages = new Map<string, Message>();
  #bytes = 0;
  #topicBytes = 0;
  #nextSweepAt = 0;

  constructor(private readonly log: Log) {}

  /** Replaces the topic's message, or only removes it for an empty payload. Returns false if there is no room. */
  store(message: Message, now: number): boolean {
    const keep = message.payload.length > 0; // [MQTT-3.3.1-6]
    if (keep && !this.#fits(message)) {
      this.#sweep(now);
      if (!this.#fits(message)) return false;
    }
    this.#delete(message.topic);
    if (keep) {
      this.#messages.set(message.topic, message);
      this.#bytes += message.bytes;
      this.#topicBytes += message.topicBytes;
    }
    return true;
  }

  /** Oldest first. */
  matching(filter: string, now: number): Message[] {
    const candidates = hasWildcard(filter) ? this.#messages.values() : [this.#messages.get(filter)];
    const found: Message[] = [];
    for (const message of candidates) {
      if (message && !this.#expire(message, now) && topicMatches(filter, message.topic)) found.push(message);
    }
    return found;
  }

  clear(why: string): void {
    const dropped = this.#messages.size;
    if (dropped > 0) this.log.write('info', { dropped }, `dropped the retained messages (${dropped}): ${why}`);
    this.#messages.clear();
    this.#bytes = this.#topicBytes = 0;
  }

  #fits(message: Message): boolean {
    const replaced = this.#messages.get(message.topic);
    if (!replaced && this.#messages.size >= MAX_RETAINED_MESSAGES) return false;
    if (!replaced && this.#topicBytes + message.topicBytes > MAX_RETAINED_TOPIC_BYTES) return false;
    return this.#bytes - (replaced?.bytes ?? 0) + message.bytes <= MAX_RETAINED_BYTES;
  }

  #sweep(now: number): void {
    if (now < this.#nextSweepAt) return;
    this.#nextSweepAt = now + SWEEP_INTERVAL_MS;
    for (const message of this.#messages.values()) this.#expire(message, now);
  }

  #expire(message: Message, now: number): boolean {
    if (!hasExpired(message, now)) return false;
    const { topic } = message;
    this.#delete(topic);
    this.log.write('info', { topic, dropped: 1 }, `the retained message on ${quoted(topic)} has expired`);
    return true;
  }

  #delete(topic: string): void {
    const message = this.#messages.get(topic);
    this.#bytes -= message?.bytes ?? 0;
    this.#topicBytes -= message?.topicBytes ?? 0;
    this.#messages.delete(topic);
  }
}
