import type { PublishPacket } from '../../wire/packets.js';
import { contentDigestOf } from '../digest.js';
import type { Filter, Member, Replay } from '../subscriptions/filter.js';
import type { InboundMessage, Stream } from './message.js';

/** How many retained messages are remembered for each SUBSCRIBE, to tell whose replay the next one is. */
const MOST_REPLAYED = 1_024;

/** Changes to what is remembered. They are made only if the message is let in: a skipped one comes again. */
export type Notes = ((message: InboundMessage) => void)[];

/** The last message of a subscription that has several filters. */
interface Last {
  readonly digest: number;
  /** The filters by which copies of it have come. */
  readonly filters: Filter<Stream>[];
  /** The copy that was taken. */
  readonly message: InboundMessage;
}

/** Recognises a message that a subscription has had already: by another of its filters, or in an earlier replay. */
export class Copies {
  readonly #replayed = new WeakMap<Replay, Set<number>>();
  readonly #last = new WeakMap<Stream, Last>();

  /** With `retainAsPublished`, a live message looks the same as a replayed one, so it counts as live. */
  isReplay(packet: PublishPacket, { members }: Filter<Stream>): boolean {
    return packet.retain && members.some(({ replay, request }) => replay && !request.retainAsPublished);
  }

  /**
   * Each SUBSCRIBE makes the broker replay its retained messages, and nothing says which SUBSCRIBE a copy answers. It goes
   * to the newest members that lack it. If none does, it is the late replay of an earlier member.
   */
  replayOwners(packet: PublishPacket, { members }: Filter<Stream>, notes: Notes): Stream[] {
    const digest = contentDigestOf(packet);
    const hasHad = (member: Member<Stream>): boolean => this.#hasHad(member, digest);
    const lacking = members.filter((member) => member.replay && !hasHad(member));
    let chosen = lacking.filter(({ replay }) => replay?.isExpected);
    if (chosen.length === 0) chosen = members.length === 1 ? [...members] : lacking;
    for (const { replay } of chosen) if (replay) notes.push(() => this.#noteReplayed(replay, digest));
    return chosen
      .filter((member) => hasHad(member) || !member.subscriber.memberships.some(hasHad))
      .map(({ subscriber }) => subscriber);
  }

  /** For a replay that is routed again: an old value must not follow a newer one where it has been, or is not wanted. */
  stillWanting(packet: PublishPacket, { members }: Filter<Stream>, holders: ReadonlySet<Stream>): Stream[] {
    const digest = contentDigestOf(packet);
    const wants = (member: Member<Stream>): boolean =>
      member.request.retainHandling !== 2 && !this.#hasHad(member, digest);
    return members
      .filter((member) => holders.has(member.subscriber) || wants(member))
      .map(({ subscriber }) => subscriber);
  }

  /**
   * Some brokers send one copy for each filter that matches, one right after the other. Acknowledgements keep their order,
   * so a later copy can be let go: its own waits for that of the first. An earlier one that is routed again cannot, and
   * one that was acknowledged before it came to this subscription stands for no other.
   */
  isAnotherCopy(packet: PublishPacket, seq: number, filter: Filter<Stream>, stream: Stream, notes: Notes): boolean {
    if (stream.memberships.length === 1 || filter.mayBeShared) return false;
    const digest = contentDigestOf(packet) * (packet.retain ? -1 : 1);
    const last = this.#last.get(stream);
    const isCopy = last?.digest === digest && last.message.seq <= seq && !last.filters.includes(filter);
    notes.push((message) => {
      // The same packet may name several of the filters.
      const now = this.#last.get(stream);
      if (now && (isCopy || now !== last)) now.filters.push(filter);
      else if (message.ack === 'pending' || stream.ack === 'on-arrival')
        this.#last.set(stream, { digest, filters: [filter], message });
      // The first copy now stands for this one too, in case the `subscribe()` fails and it is routed again.
      if (isCopy && filter.members.length === 1) addIdentifier(last.message.packet, filter.identifier);
    });
    return isCopy;
  }

  #hasHad({ replay }: Member<Stream>, digest: number): boolean {
    return replay !== undefined && this.#replayed.get(replay)?.has(digest) === true;
  }

  #noteReplayed(replay: Replay, digest: number): void {
    const digests = this.#replayed.get(replay) ?? new Set();
    if (digests.size < MOST_REPLAYED) this.#replayed.set(replay, digests.add(digest));
  }
}

/** Messages in a row may share one object of properties, so this packet gets its own. */
function addIdentifier(packet: PublishPacket, identifier: number): void {
  const { subscriptionIdentifiers = [] } = packet.properties;
  packet.properties = { ...packet.properties, subscriptionIdentifiers: [...subscriptionIdentifiers, identifier] };
}
