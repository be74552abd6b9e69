import { LazyMap } from '../../base/lazy.js';
import type { PacketIds } from '../packet-ids.js';
import type { Records } from '../records.js';

/** Half of all ids, so that the rest can always carry messages. */
const MOST_ABANDONED = 32_768;
/** A broker without QoS 2 hangs up on a PUBREL. After this many links in a row without an answer, the ids just stay reserved. */
const MOST_UNANSWERED_LINKS = 3;

/**
 * QoS 2 ids that a broker may still hold although we have moved on. It would take a new message with such an id for a
 * resend, and drop it. So they stay out of use until that broker is met again and has answered a PUBREL.
 */
export class AbandonedIds {
  /** By id, those that may hold it. */
  readonly brokers = new LazyMap<number, Set<string>>();
  #unansweredLinks = 0;

  constructor(
    private readonly ids: PacketIds,
    private readonly records: Records | undefined,
  ) {}

  /** The id may still belong to a message, which goes on under it with another broker. */
  add(id: number, broker: string): void {
    this.brokers.set(id, (this.brokers.get(id) ?? new Set<string>()).add(broker));
    if (!this.ids.holder(id)) this.ids.hold(id, this);
    if (this.brokers.size > MOST_ABANDONED) this.#forget(this.brokers.first?.[0] as number);
    this.records?.noteChanged();
  }

  /** A message is done with its id: it becomes free, unless a broker may still hold it. */
  handBack(id: number): void {
    if (this.brokers.size > 0 && this.brokers.has(id)) this.ids.hold(id, this);
    else this.ids.release(id);
  }

  /** The ids for which a new link to this broker, which has the session, is to send PUBREL. */
  toRelease(broker: string): number[] {
    if (this.#unansweredLinks >= MOST_UNANSWERED_LINKS) return [];
    const ids: number[] = [];
    for (const [id, brokers] of this.brokers) {
      if (!brokers.has(broker)) continue;
      if (this.ids.holder(id) === this) ids.push(id);
      else this.released(id, broker); // Its message is still in flight, and will finish the exchange.
    }
    if (ids.length > 0) this.#unansweredLinks++;
    return ids;
  }

  released(id: number, broker: string): void {
    const brokers = this.brokers.get(id);
    this.#unansweredLinks = 0;
    brokers?.delete(broker);
    if (brokers?.size === 0) this.#forget(id);
    this.records?.noteChanged();
  }

  #forget(id: number): void {
    this.brokers.delete(id);
    if (this.ids.holder(id) === this) this.ids.release(id);
  }
}
