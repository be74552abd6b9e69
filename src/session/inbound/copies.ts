/** Some brokers send one copy of a message for each filter that matches. A reader gets one of them. */
import type { FilterTable } from '../subscriptions/filter-table.js';
import { CARE, EntryState, type InboundMessage, type InboxEntry, type Stream } from './message.js';

/** Finds the copies on one link: equal messages that come in a row, name different filters, and meet no change of filters. */
export class CopyFinder {
  #previous: InboundMessage | undefined;
  #revision = 0;

  constructor(
    private readonly table: FilterTable<Stream>,
    /** Whether the broker may have filters that this process does not know. */
    private readonly isResumed: boolean,
  ) {}

  /** Call for each PUBLISH, with the message if it is no resend. */
  arrived(message: InboundMessage | undefined): void {
    if (this.table.size > 1 || this.isResumed) this.#compare(message);
  }

  #compare(message: InboundMessage | undefined): void {
    const previous = this.#previous;
    const { revision } = this.table;
    this.#previous = message;
    if (revision !== this.#revision) this.#revision = revision;
    else if (previous === undefined || message === undefined) return;
    // Messages in a row tend to share their properties, and then name the same filters.
    else if (previous.packet.properties !== message.packet.properties) this.#joinIfCopies(previous, message);
  }

  /** Lets go of the last message, unless it still waits for a subscription or has another filter. */
  rest(): void {
    const previous = this.#previous;
    if (previous?.isUnclaimed === false && this.table.matching(previous.packet.topic).length < 2)
      this.#previous = undefined;
  }

  #joinIfCopies(previous: InboundMessage, message: InboundMessage): void {
    const { topic, retain } = message.packet;
    if (this.table.isVerbatim || previous.packet.topic !== topic || previous.packet.retain !== retain) return;
    const identifiers: number[] = [];
    for (const copy of [...(previous.copies ?? [previous]), message]) {
      const named = copy.packet.properties.subscriptionIdentifiers;
      if (!named || named.some((one) => identifiers.includes(one))) return;
      identifiers.push(...named);
    }
    const isShared = identifiers.some((one) => this.table.withIdentifier(one).some(({ mayBeShared }) => mayBeShared));
    if (isShared || previous.contentDigest() !== message.contentDigest()) return;
    (message.copies = previous.copies ??= [previous]).push(message);
  }
}

/** The entry by which this one's reader has had its message already: that of another subscription, or of another copy. */
export function standInFor(entry: InboxEntry, clientStream: Stream): InboxEntry | undefined {
  const { message, owner } = entry;
  const isForClient = owner.readFrom === clientStream;
  if (isForClient && message.takenByClient !== undefined) return message.takenByClient;
  if (!isForClient && !owner.hasSeveralFilters) return undefined;
  const wasTaken = (one: InboxEntry): boolean =>
    one.owner === owner && (one.state === EntryState.HandedOver || one.state === EntryState.Done);
  return message.copies
    ?.map((copy) => (isForClient ? copy.takenByClient : copy.entries().find(wasTaken)))
    .find((taken) => taken && canStandFor(taken, entry));
}

/** A copy that the broker would send again must not be finished by one that is acknowledged sooner, or not at all. */
function canStandFor(taken: InboxEntry, entry: InboxEntry): boolean {
  if (!entry.message.awaitsProgram || entry.isAcknowledged) return true;
  return taken.message.qos > 0 && CARE[taken.owner.ack] >= CARE[entry.owner.ack];
}
