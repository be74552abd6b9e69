import { MqttError, type Message, type MqttClient, type Subscription } from '../../core.js';
import { whenAborted } from '../abort.js';
import { Carrier } from './carrier.js';
import { Direction } from './direction.js';
import { bridgeCall, type BridgeCall, type BridgeOptions } from './options.js';
import { RetainedRefresh } from './refresh.js';
import { Reports } from './reports.js';
import { BridgeSource } from './source.js';

/**
 * Carries the messages of `filters` from the broker of `from` to that of `to`, through any outage. Call it twice for both
 * directions. A message is acknowledged at `from` only once it is in the store of `to` or, without a store, at its broker.
 *
 * It resolves when the signal aborts or either client closes, and leaves its subscription, so that messages queue meanwhile.
 * It rejects if a filter is refused, if `topic` throws or gives no valid topic, or if messages would come back in a loop.
 */
export async function bridge(from: MqttClient, to: MqttClient, options: BridgeOptions): Promise<void> {
  return new RunningBridge(bridgeCall(from, to, options)).run();
}

/** One call of `bridge()`, from its start to its end. */
class RunningBridge {
  readonly #stop = new AbortController();
  readonly #direction: Direction;
  readonly #source: BridgeSource;
  readonly #reports: Reports;
  readonly #carrier: Carrier;
  readonly #refresh: RetainedRefresh;
  #failure: { readonly thrown: unknown } | undefined;
  #carrierStopped: Promise<void> | undefined;

  constructor(private readonly call: BridgeCall) {
    this.#direction = new Direction(call, this.#fail);
    this.#source = new BridgeSource(call, this.#direction, this.#stop.signal);
    this.#reports = new Reports(call.to);
    this.#carrier = new Carrier(call.to, this.#reports, this.#fail);
    this.#refresh = new RetainedRefresh(call, this.#direction, this.#stop.signal);
  }

  async run(): Promise<void> {
    const { from, to, signal } = this.call;
    if (signal?.aborted || isClosing(from) || isClosing(to)) return;
    const ticks = setInterval(() => this.#tick(), 1000);
    const stopWatching = signal && whenAborted(signal, this.#end);
    for (const client of [from, to]) client.on('state', this.#endIfClosing);
    from.on('connected', this.#refresh.connected);
    to.on('connected', this.#carrier.wake);
    try {
      this.#direction.enter();
      await this.#read();
    } catch (thrown) {
      if (!isClosing(from) && !this.#stop.signal.aborted) this.#failure = { thrown };
    }
    if (!this.#stop.signal.aborted) this.#source.forget();
    this.#end();
    clearInterval(ticks);
    stopWatching?.();
    for (const client of [from, to]) client.off('state', this.#endIfClosing);
    from.off('connected', this.#refresh.connected);
    to.off('connected', this.#carrier.wake);
    await this.#carrierStopped;
    this.#source.release();
    if (this.#failure) throw this.#failure.thrown;
  }

  async #read(): Promise<void> {
    const { signal } = this.#stop;
    const stopped = new Promise<undefined>((resolve) => signal.addEventListener('abort', () => resolve(undefined)));
    // A bridge whose `to` has just been closed hears of that first, and leaves its subscription to this one.
    await Promise.resolve();
    if (signal.aborted) return;
    let subscription: Subscription | undefined = await Promise.race([this.#source.open(), stopped]);
    while (subscription) {
      this.#refresh.start();
      try {
        await subscription.forEach(this.#handle, { ...this.#reports.handling, concurrency: Infinity, signal });
        break;
      } catch (error) {
        subscription = await Promise.race([this.#source.reopen(error), stopped]);
      }
    }
  }

  readonly #handle = (message: Message): Promise<void> | undefined => {
    const outcome = this.#reports.outcomeOf(message);
    if (outcome) return outcome;
    const topic = this.#topicFor(message);
    // The reader puts back a message for which a handler throws this after a stop.
    if (this.#stop.signal.aborted) throw new MqttError('aborted', 'the bridge has stopped');
    this.#refresh.saw(message);
    if (topic !== undefined) return this.#carrier.carry(message, topic);
    message.ack();
    return undefined;
  };

  #topicFor(message: Message): string | undefined {
    try {
      const topic = this.call.rename(message.topic);
      if (typeof topic === 'string') this.#direction.checkDeparture(topic);
      return topic;
    } catch (thrown) {
      this.#fail(thrown);
      return undefined;
    }
  }

  #tick(): void {
    if (this.#stop.signal.aborted) return;
    this.#carrier.tick();
    // On MQTT 3.1.1 every connection brings a replay, and the client leaves out what is no news.
    if (!this.#carrier.isStuck && !this.#source.isPlain) this.#refresh.tick();
  }

  readonly #fail = (thrown: unknown): void => {
    if (!this.#stop.signal.aborted) this.#failure = { thrown };
    this.#end();
  };

  readonly #endIfClosing = (): void => {
    if (isClosing(this.call.from) || isClosing(this.call.to)) this.#end();
  };

  readonly #end = (): void => {
    if (this.#stop.signal.aborted) return;
    this.#stop.abort();
    this.#direction.leave();
    this.#carrierStopped = this.#carrier.stop(!isClosing(this.call.from));
  };
}

function isClosing({ state }: MqttClient): boolean {
  return state === 'closing' || state === 'closed';
}
