import type { PublishPacket } from '../../wire/packets.js';

/** The most aliases that are kept in each direction. */
export const MOST_ALIASES = 256;
/** After this many misses for each alias, the table is started afresh, in case other topics have become the busy ones. */
const MISSES_PER_ALIAS = 64;

/** Our aliases on one link. Topics get them as they come, which costs one look-up for each message. */
export class OutboundAliases {
  readonly #byTopic = new Map<string, number>();
  readonly #capacity: number;
  #misses = 0;

  constructor(brokerMaximum: number) {
    this.#capacity = Math.min(brokerMaximum, MOST_ALIASES);
  }

  /** 0 if the broker knows no alias for it. */
  find(topic: string): number {
    return this.#byTopic.get(topic) ?? 0;
  }

  /** The alias to send along with the topic, or 0 if none is free. */
  assign(topic: string): number {
    if (this.#byTopic.size >= this.#capacity) {
      if (++this.#misses < this.#capacity * MISSES_PER_ALIAS) return 0;
      this.#misses = 0;
      this.#byTopic.clear();
    }
    this.#byTopic.set(topic, this.#byTopic.size + 1);
    return this.#byTopic.size;
  }
}

/** The broker's aliases on one link. */
export class InboundAliases {
  readonly #topics: (Pick<PublishPacket, 'topic' | 'topicProblem'> | undefined)[] = [];

  /** `misused` hears of each alias that the broker was not offered, or has not set. */
  constructor(
    private readonly offered: number,
    private readonly misused: () => void,
  ) {}

  /** Gives a packet the topic of its alias, or learns that. An unknown alias sets `topicProblem`. */
  resolve(packet: PublishPacket, alias: number): void {
    const known = this.#topics[alias];
    if (alias > this.offered || (packet.topic === '' && !known)) this.misused();
    if (packet.topic !== '') {
      if (alias <= MOST_ALIASES) this.#topics[alias] = { topic: packet.topic, topicProblem: packet.topicProblem };
    } else if (known) {
      packet.topic = known.topic;
      if (known.topicProblem) packet.topicProblem = known.topicProblem;
    } else {
      packet.topicProblem = 'is an unknown topic alias';
    }
  }
}
