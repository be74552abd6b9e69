import { once } from 'node:events';
import { setTimeout as sleep } from 'node:timers/promises';
import { quoted } from '../../base/text.js';
import type { ClientOptions, Message, MqttClient, MqttError } from '../../index.js';
import { Failure, messageOf } from '../failure.js';
import type { Stop } from '../stop.js';
import { say } from '../terminal.js';
import { counted, numeral } from '../words.js';

const ROOM = { maxMessages: 1_000_000, maxBytes: 256 * 1024 * 1024 };
/** Neither side can wait for room, since the broker's answers are behind the rest of its retained messages. */
export const REMOVAL_OPTIONS: Partial<ClientOptions> = { inbox: ROOM, queue: { ...ROOM, whenFull: 'reject' } };
/** Failures beyond this many are only counted. */
const MOST_NAMED = 10;
/** How long the removals that are under way may take after Ctrl-C or `-W`. */
const AFTER_STOP_MS = 2000;

/** `--remove-retained`: clears retained messages at the broker, and accounts for each. */
export class Removal {
  #asked = 0;
  #named = 0;
  /** The first million that it has asked to clear. */
  readonly #topics = new Set<string>();

  constructor(private readonly client: MqttClient) {
    client.on('dropped', ({ direction, topic, error }) => {
      if (direction === 'out') this.#name(topic, error);
    });
  }

  remove({ topic, retain, payload, filters }: Message): void {
    // An empty one is itself a removal. One with no filter is from an earlier run's, in a resumed session.
    if (!retain || payload.length === 0 || filters.length === 0) return;
    this.#asked++;
    if (this.#topics.size < ROOM.maxMessages) this.#topics.add(topic);
    const qos = this.client.connection?.limits.maximumQos === 0 ? 0 : 1;
    this.client.enqueue(topic, '', { qos, retain }).catch((thrown: unknown) => this.#name(topic, thrown as MqttError));
  }

  /** Whether it is one of these removals, which the broker has passed on. */
  isEcho({ topic, payload }: Message): boolean {
    return payload.length === 0 && this.#topics.has(topic);
  }

  /** Closes the client once the broker has confirmed every removal, and throws if it has not. */
  async finish(stop: Stop, endingFilters: string[]): Promise<void> {
    const { client } = this;
    // Each removal would come back as a message, and Nagle's algorithm at the broker then delays its acknowledgement.
    if (endingFilters.length > 0) client.unsubscribe(endingFilters).catch(() => undefined);
    const flushed = client.flush().catch(() => undefined);
    await stop.during(flushed);
    await Promise.race([flushed, once(stop.hurried, 'abort'), sleep(AFTER_STOP_MS)]);
    await client.close({ timeoutMs: 0 });
    const left = this.#asked - client.stats().published;
    if (left === 0) return;
    const words = `the broker has not confirmed the removal of ${numeral(left)} of ${counted(this.#asked, 'retained message')}`;
    // Status 27 is how a removal on a quiet topic ends when all is well.
    throw new Failure(words, stop.cause === undefined || stop.cause === 'timeout' ? 1 : stop.status);
  }

  #name(topic: string, error: MqttError): void {
    if (error.code !== 'closed' && this.#named++ < MOST_NAMED)
      say(`not removed: ${quoted(topic)}: ${messageOf(error)}`);
  }
}
