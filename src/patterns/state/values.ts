import type { Message } from '../../core.js';

const FEWEST_CLEARED = 1_000;

/** The latest message of each topic, as one connection has brought them. */
export class Values {
  /** A topic did not fit. Nothing changes from then on. */
  hasOverflowed = false;
  /** Whether its own replay may be still under way. */
  isFilling = true;
  /**
   * A cleared topic stays for a while, as `undefined`. That keeps a late replay from bringing it back. Also, in V8 a key
   * that is deleted and set again and again costs more the larger its map is.
   */
  #byTopic = new Map<string, Message | undefined>();
  /** The topics that were last cleared at QoS 1 or 2, or by expiry. */
  readonly #clearedInQueue = new Set<string>();
  #size = 0;

  constructor(private readonly maxTopics: number) {}

  /**
   * Whether the last word on this topic was a live message, or cleared it. If both came at QoS 1 or 2, that stood ahead of the
   * replay in the broker's queue, and is older.
   */
  isNewerThan({ topic, qos }: Message): boolean {
    const last = this.#byTopic.get(topic);
    const wasQueued = last ? last.qos > 0 : this.#clearedInQueue.has(topic);
    return this.#byTopic.has(topic) && !last?.retain && !(wasQueued && qos > 0);
  }

  /** Returns whether that changed anything. */
  put(message: Message): boolean {
    if (this.hasOverflowed) return false;
    if (message.payload.length === 0) return this.#clear(message.topic, message.qos > 0);
    const former = this.#byTopic.get(message.topic);
    if (former && message.retain && saysTheSame(former, message)) return false;
    if (!former && this.#size >= this.maxTopics) {
      this.hasOverflowed = true;
      return false;
    }
    if (!former) this.#size++;
    this.#byTopic.set(message.topic, message);
    return true;
  }

  /** Takes over the messages of `earlier` that still hold. Returns whether anything differs. */
  succeed(earlier: Values): boolean {
    let kept = 0;
    for (const [topic, message] of this.#byTopic) {
      const former = earlier.#byTopic.get(topic);
      if (!message || !former || !saysTheSame(former, message)) continue;
      this.#byTopic.set(topic, former);
      kept++;
    }
    return kept !== this.#size || kept !== earlier.#size;
  }

  /** Clears what has expired. Returns whether there was any, and the seconds until the next expiry. */
  expire(): { hasChanged: boolean; nextSeconds: number } {
    const expired: string[] = [];
    let nextSeconds = Infinity;
    for (const [topic, message] of this.#byTopic) {
      const seconds = message?.messageExpirySeconds ?? Infinity;
      if (seconds === 0) expired.push(topic);
      else nextSeconds = Math.min(nextSeconds, seconds);
    }
    for (const topic of expired) this.#clear(topic, true);
    return { hasChanged: expired.length > 0, nextSeconds };
  }

  toMap(): Map<string, Message> {
    const map = new Map<string, Message>();
    for (const [topic, message] of this.#byTopic) if (message) map.set(topic, message);
    return map;
  }

  #clear(topic: string, wasQueued: boolean): boolean {
    const hadIt = this.#byTopic.get(topic) !== undefined;
    if (hadIt) this.#size--;
    this.#byTopic.set(topic, undefined);
    if (wasQueued) this.#clearedInQueue.add(topic);
    else this.#clearedInQueue.delete(topic);
    const mostCleared = Math.max(FEWEST_CLEARED, this.isFilling ? this.maxTopics : this.#size);
    if (this.#byTopic.size - this.#size > mostCleared) {
      this.#byTopic = this.toMap();
      this.#clearedInQueue.clear();
    }
    return hadIt;
  }
}

/** Messages that expire are never alike: the later one may have longer to live. */
function saysTheSame(one: Message, other: Message): boolean {
  if (one.messageExpirySeconds !== undefined || other.messageExpirySeconds !== undefined) return false;
  return (
    areEqual(one.payload, other.payload) &&
    one.contentType === other.contentType &&
    one.utf8 === other.utf8 &&
    one.responseTopic === other.responseTopic &&
    areEqual(one.correlationData ?? [], other.correlationData ?? []) &&
    areEqual(one.userProperties.flat(), other.userProperties.flat())
  );
}

function areEqual(these: ArrayLike<unknown>, those: ArrayLike<unknown>): boolean {
  if (these.length !== those.length) return false;
  for (let at = 0; at < these.length; at++) if (these[at] !== those[at]) return false;
  return true;
}
