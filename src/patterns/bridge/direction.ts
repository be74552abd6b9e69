import { MqttError, topicMatches } from '../../core.js';
import { commonTopic, isSharedFilter } from './filters.js';
import type { BridgeCall } from './options.js';

/** Those of the bridges that run in this process, oldest first. */
const directions = new Set<Direction>();

/** Where one bridge carries which topics. It refuses a bridge that would send another's messages back. */
export class Direction {
  #hasNoLocal: boolean;
  /** The brokers that its two clients were last connected to. */
  #fromBroker: string | undefined;
  #toBroker: string | undefined;
  /** The bridges that run the other way. */
  readonly #opposites = new Set<Direction>();

  constructor(
    private readonly call: BridgeCall,
    private readonly refuse: (error: MqttError) => void,
  ) {
    // A shared subscription cannot have noLocal. [MQTT-3.8.3-4]
    this.#hasNoLocal = !call.filters.some(isSharedFilter);
  }

  get hasNoLocal(): boolean {
    return this.#hasNoLocal;
  }

  /** Whether some topic is carried in both directions. */
  get isTwoWay(): boolean {
    return [...this.#opposites].some((other) => (this.#topicFor(other) ?? other.#topicFor(this)) !== undefined);
  }

  enter(): void {
    const { from, to } = this.call;
    directions.add(this);
    for (const client of [from, to]) client.on('connected', this.#review);
    this.#hasNoLocal &&= from.connection?.protocolVersion !== 4;
    this.#review();
  }

  leave(): void {
    directions.delete(this);
    for (const client of [this.call.from, this.call.to]) client.off('connected', this.#review);
    for (const other of this.#opposites) other.#opposites.delete(this);
  }

  /** Its subscription has to do without `noLocal`. */
  loseNoLocal(): void {
    this.#hasNoLocal = false;
    this.#review();
  }

  /** Trying names cannot find every loop through two `topic` functions, so each message is checked before it leaves. */
  checkDeparture(topic: string): void {
    for (const other of this.#opposites) if (other.#hears(this) && other.#takes(topic)) throw other.#loopError(topic);
  }

  readonly #review = (): void => {
    this.#fromBroker = this.call.from.connection?.broker ?? this.#fromBroker;
    this.#toBroker = this.call.to.connection?.broker ?? this.#toBroker;
    let isOlder = true;
    for (const other of directions) {
      isOlder &&= other !== this;
      if (!directions.has(this) || !this.#opposes(other)) continue;
      this.#opposites.add(other);
      other.#opposites.add(this);
      const error = this.#loopThrough(other) ?? other.#loopThrough(this);
      if (error) (isOlder ? this : other).refuse(error);
    }
  };

  /** One URL on both sides says nothing: it may serve two tenants. */
  #opposes(other: Direction): boolean {
    if (this.call.to === other.call.from && this.call.from === other.call.to) return true;
    const [from, to] = [this.#fromBroker, this.#toBroker];
    return (
      from !== undefined && to !== undefined && from !== to && from === other.#toBroker && to === other.#fromBroker
    );
  }

  /** Whether its subscription gets what the opposite bridge publishes. */
  #hears(other: Direction): boolean {
    return !this.#hasNoLocal || this.call.from !== other.call.to;
  }

  #loopThrough(other: Direction): MqttError | undefined {
    const topic = other.#hears(this) ? this.#topicFor(other) : undefined;
    return topic === undefined ? undefined : other.#loopError(topic);
  }

  /** A topic that this bridge publishes and the other takes. */
  #topicFor(other: Direction): string | undefined {
    // A function that adds or removes a prefix does the same to a filter.
    const theirs = other.call.filters.flatMap((filter) => [filter, other.#tryRename(filter) ?? filter]);
    for (const filter of this.call.filters) {
      for (const name of new Set([filter, ...theirs].map((one) => commonTopic(filter, one)))) {
        const topic = topicMatches(filter, name) ? this.#tryRename(name) : undefined;
        if (topic !== undefined && other.#takes(topic)) return topic;
      }
    }
    return undefined;
  }

  #takes(topic: string): boolean {
    return this.call.filters.some((filter) => topicMatches(filter, topic)) && this.#tryRename(topic) !== undefined;
  }

  #tryRename(name: string): string | undefined {
    try {
      const topic: unknown = this.call.rename(name);
      return typeof topic === 'string' ? topic : undefined;
    } catch {
      return undefined;
    }
  }

  #loopError(topic: string): MqttError {
    const lack = this.call.filters.some(isSharedFilter) ? 'a shared subscription' : 'MQTT 3.1.1';
    const cause = this.#hasNoLocal
      ? 'the two directions have different clients. Use the same two for both, or give'
      : `${lack} cannot leave out a client's own messages. Give`;
    const words = `a message that is bridged to "${topic}" would be carried back, since ${cause} each direction topics of its own`;
    return new MqttError('unsupported', words);
  }
}
