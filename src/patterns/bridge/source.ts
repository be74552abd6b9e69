import { MqttError, type MqttClient, type Subscription } from '../../core.js';
import { invalid } from '../checks.js';
import type { Direction } from './direction.js';
import type { BridgeCall } from './options.js';

/** For each client, the sources of its bridges, stopped ones included. */
const sourcesByClient = new WeakMap<MqttClient, Set<BridgeSource>>();

/**
 * The subscription of one bridge. It outlasts the bridge, with all that was not carried, and the next bridge over the same
 * filters takes it over. A second subscription beside it would leave it unread, and so hold up every acknowledgement.
 */
export class BridgeSource {
  /** Whether it was made for MQTT 3.1.1, which has no options. */
  isPlain = false;
  #subscribing: Promise<Subscription> | undefined;
  #release: (() => void) | undefined;
  readonly #released = new Promise<void>((resolve) => (this.#release = resolve));
  readonly #siblings: Set<BridgeSource>;

  constructor(
    private readonly call: BridgeCall,
    private readonly direction: Direction,
    private readonly stopped: AbortSignal,
  ) {
    this.#siblings = sourcesByClient.get(call.from) ?? new Set();
    sourcesByClient.set(call.from, this.#siblings);
  }

  /** It takes no signal: an aborted `subscribe()` would end the filter at the broker, and with it an earlier backlog. */
  open(): Promise<Subscription> {
    const { filters, to } = this.call;
    const wanted = new Set(filters);
    const left = [...this.#siblings].filter(
      (one) => one.stopped.aborted && one.call.filters.some((f) => wanted.has(f)),
    );
    const same = left.filter(
      ({ call }) => call.filters.length === wanted.size && call.filters.every((f) => wanted.has(f)),
    );
    const previous = same.find(({ call }) => call.to === to) ?? same.at(0);
    previous?.forget();
    this.#siblings.add(this);
    return (this.#subscribing = this.#follow(previous ? [previous] : left, previous !== undefined));
  }

  /** Call when the subscription has failed. Subscribes again if that was for want of MQTT 5, and otherwise throws. */
  reopen(error: unknown): Promise<Subscription> {
    if (!this.#lacksMqtt5(error)) throw error;
    return (this.#subscribing = this.#subscribePlainly(error));
  }

  /** The bridge has put back all that it had taken. */
  release(): void {
    this.#release?.();
  }

  /** The subscription has ended, or was never made, so there is nothing to take over. */
  forget(): void {
    this.#siblings.delete(this);
  }

  async #follow(left: BridgeSource[], areFiltersSame: boolean): Promise<Subscription> {
    for (const other of left) {
      await other.#released;
      const subscription = await other.#subscribing?.catch(() => undefined);
      if (!subscription || (await hasEnded(subscription))) {
        other.forget();
        continue;
      }
      const filters = subscription.filters.map(({ filter }) => filter);
      if (areFiltersSame && filters.length === this.call.filters.length) {
        this.isPlain = other.isPlain;
        if (this.isPlain) this.direction.loseNoLocal();
        return subscription;
      }
      this.#siblings.add(other);
      if (!filters.some((filter) => this.call.filters.includes(filter))) continue;
      throw invalid(
        `a bridge that has stopped keeps the messages of "${filters.join('", "')}": ` +
          'start it again with just those filters, or discard its messages with from.unsubscribe()',
      );
    }
    return this.#subscribe();
  }

  async #subscribe(): Promise<Subscription> {
    const { from, filters } = this.call;
    if (from.connection?.protocolVersion === 4) return this.#subscribePlainly(this.stopped.reason);
    const options = { noLocal: this.direction.hasNoLocal, retainAsPublished: true, retainHandling: 'if-new' } as const;
    try {
      return await from.subscribe(filters, { qos: 2, ack: 'manual', ...options });
    } catch (error) {
      if (!this.#lacksMqtt5(error)) throw error;
      return this.#subscribePlainly(error);
    }
  }

  async #subscribePlainly(error: unknown): Promise<Subscription> {
    this.isPlain = true;
    this.direction.loseNoLocal();
    // That may have refused this bridge, and the broker must then collect no echoes for it.
    if (this.stopped.aborted) throw error;
    return this.call.from.subscribe(this.call.filters, { qos: 2, ack: 'manual' });
  }

  #lacksMqtt5(error: unknown): boolean {
    const isUnsupported = error instanceof MqttError && error.code === 'unsupported';
    return isUnsupported && !this.isPlain && this.call.from.connection?.protocolVersion !== 5;
  }
}

/** A reader ends at once if its subscription has. This one leaves any message where it is. */
async function hasEnded(subscription: Subscription): Promise<boolean> {
  const stop = new AbortController();
  const timer = setTimeout(() => stop.abort());
  const leave = (): never => {
    stop.abort();
    throw new MqttError('aborted', 'the bridge has stopped');
  };
  await subscription.forEach(leave, { signal: stop.signal }).catch(() => undefined);
  clearTimeout(timer);
  return !stop.signal.aborted;
}
