import type { InboundMessage, Stream } from './message.js';

/** What all subscriptions together may remember, and about what one topic takes besides its own length. */
const MOST_BYTES = 16 * 1024 * 1024;
const OVERHEAD_BYTES = 64;

/** Remembers the last retained value of each topic that a subscription has had, until a live message follows it. */
export class RetainedValues {
  #bytes = 0;

  has({ replayed }: Stream, message: InboundMessage): boolean {
    return replayed?.get(message.packet.topic) === message.contentDigest();
  }

  /** The subscription is given this message. */
  note(stream: Stream, message: InboundMessage): void {
    const { topic, retain } = message.packet;
    this.forget(stream, topic);
    if (!retain || stream.name === undefined || this.#bytes >= MOST_BYTES) return;
    (stream.replayed ??= new Map()).set(topic, message.contentDigest());
    this.#bytes += topic.length + OVERHEAD_BYTES;
  }

  forget({ replayed }: Stream, topic: string): void {
    if (replayed?.delete(topic)) this.#bytes -= topic.length + OVERHEAD_BYTES;
  }

  forgetAll(stream: Stream): void {
    for (const topic of stream.replayed?.keys() ?? []) this.forget(stream, topic);
  }
}
