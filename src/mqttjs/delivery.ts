import type { IPublishPacket } from 'mqtt-packet';
import type * as holdfast from '../core.js';
import { Handling } from './handling.js';
import { isMqtt5 } from './options.js';
import { MessageIds, publishPacket } from './packets.js';
import { pause, throwUncaught, type Facade, type Program } from './program.js';

/** How long after connecting messages wait for a program's first listener, and how often a new `handleMessage` is looked for. */
const FIRST_LISTENER = { waitMs: 10_000, lookMs: 100 };
/** How long `caughtUp()` waits at most, and after how long without a message it takes the rest for somebody else's. */
const CATCH_UP = { longestMs: 5_000, idleTurns: 3 };

/** One `forEach` on one client underneath. Its last message may still be in hand when the next has begun. */
interface Reading {
  readonly core: holdfast.MqttClient;
  readonly stop: AbortController;
  readonly handling: Handling;
}

/** Hands the messages of the client underneath to the `'message'` listeners and to `handleMessage`, one at a time. */
export class Delivery {
  /** Whether a `subscribe()` has yet to call back. */
  awaitsSuback = false;
  #core: holdfast.MqttClient | undefined;
  #isReading = false;
  #search: ReturnType<typeof setInterval> | undefined;
  /** Set while the program works on a message. */
  #isBusy = false;
  #handled = 0;
  /** The callbacks of the SUBACKs that came before this many messages have run. */
  #clearedUpTo = 0;
  /** The lowest QoS at which a message that nobody hears is worth the one warning. */
  #warnsFromQos = 1;
  readonly #ids = new MessageIds();

  constructor(
    private readonly program: Program,
    private readonly usualHandleMessage: Facade['handleMessage'],
  ) {}

  attach(core: holdfast.MqttClient): void {
    this.#core = core;
    this.#isReading = false;
    core.on('connected', () => this.#searchForListener());
    core.on('disconnected', () => clearInterval(this.#search));
  }

  /** MQTT.js discards what comes before the first listener, such as a backlog just after `connectAsync()`. Here that waits. */
  startIfHeard(): void {
    if (this.#isHeard) this.#start();
  }

  /** Resolves when the messages that have come are handed over. Unless it `isPatient`, also when one is slow to be handled. */
  async caughtUp(isPatient: boolean, isOver = (): boolean => false): Promise<void> {
    const waiting = (): number => (this.#isReading ? (this.#core?.stats().inbox ?? 0) + Number(this.#isBusy) : 0);
    const target = this.#handled + waiting();
    const deadline = performance.now() + CATCH_UP.longestMs;
    for (let idle = 0; idle < CATCH_UP.idleTurns && this.#handled < target && waiting() > 0; idle++) {
      const handled = this.#handled;
      await pause();
      if (isOver() || performance.now() > deadline || (this.#isBusy && !isPatient)) return;
      if (this.#handled > handled || this.#isBusy) idle = -1;
    }
  }

  get #isHeard(): boolean {
    const { client } = this.program;
    return client.listenerCount('message') > 0 || client.handleMessage !== this.usualHandleMessage;
  }

  #searchForListener(): void {
    this.startIfHeard();
    if (this.#isReading) return;
    let waitedMs = 0;
    this.#search = setInterval(() => {
      this.startIfHeard();
      if (this.#isReading || (waitedMs += FIRST_LISTENER.lookMs) < FIRST_LISTENER.waitMs) return;
      this.#warnsFromQos = 0;
      this.#start();
    }, FIRST_LISTENER.lookMs);
  }

  #start(): void {
    const core = this.#core;
    if (!core || this.#isReading) return;
    this.#isReading = true;
    clearInterval(this.#search);
    const stop = new AbortController();
    const reading = { core, stop, handling: new Handling(this.program.client, core) };
    const handler = (message: holdfast.Message): Promise<void> | undefined =>
      this.awaitsSuback && this.#handled >= this.#clearedUpTo
        ? this.#handleAfterCallbacks(reading, message)
        : this.#handle(reading, message);
    core.forEach(handler, { retry: { if: () => true }, signal: stop.signal }).then(() => {
      if (this.#core === core && stop.signal.aborted) this.#isReading = false;
    }, throwUncaught);
  }

  /** Programs attach their listener in the callback of `subscribe()`, and a retained message comes in one read with the SUBACK. */
  async #handleAfterCallbacks(reading: Reading, message: holdfast.Message): Promise<void> {
    await pause();
    this.#clearedUpTo = this.#handled + reading.core.stats().inbox;
    await this.#handle(reading, message);
  }

  /** A rejection has the message handed over again. */
  #handle({ stop, handling }: Reading, message: holdfast.Message): Promise<void> | undefined {
    const { client } = this.program;
    if (client.disconnecting && message.qos > 0 && !this.#isHeard) leaveToBroker(stop);
    const packet = publishPacket(message, this.#ids, isMqtt5(client.options));
    if (packet.qos >= this.#warnsFromQos && !this.#isHeard) this.#warnOfNoListener(packet);
    this.#isBusy = true;
    if (client.options.holdfast?.ackAfterListeners)
      return this.#finish(
        packet,
        true,
        this.#awaitListeners(packet).then(() => handling.ask(message, packet)),
      );
    try {
      client.emit('message', packet.topic, packet.payload, packet);
    } catch (thrown) {
      throwUncaught(thrown);
      // If that ends the process, it does so before the acknowledgement.
      return this.#finish(packet, this.#isSessionKept, Promise.reject(thrown as Error));
    }
    if (client.handleMessage !== this.usualHandleMessage)
      return this.#finish(packet, this.#isSessionKept, handling.ask(message, packet));
    this.#isBusy = false;
    this.#handled++;
    return undefined;
  }

  async #awaitListeners(packet: IPublishPacket & { payload: Buffer }): Promise<void> {
    const { client } = this.program;
    const listeners: ((...values: never[]) => unknown)[] = client.rawListeners('message');
    // Each is called, and has ended, before the message can come again.
    const outcomes = await Promise.allSettled(
      listeners.map(
        async (listener): Promise<unknown> =>
          await Reflect.apply(listener, client, [packet.topic, packet.payload, packet]),
      ),
    );
    for (const outcome of outcomes) if (outcome.status === 'rejected') throw outcome.reason;
  }

  /** Where a broker would send a failed message again, it is tried again here: no later one can be acknowledged before it. */
  async #finish({ qos, topic }: IPublishPacket, mayRetry: boolean, work: Promise<void>): Promise<void> {
    try {
      await work;
    } catch (thrown) {
      if (qos > 0 && mayRetry) throw thrown;
      const error = thrown instanceof Error ? thrown : new Error(String(thrown));
      this.program.fail(undefined, error, `a message on "${topic}" has failed, and will not come again`);
    } finally {
      this.#isBusy = false;
    }
    this.#handled++;
  }

  get #isSessionKept(): boolean {
    return !this.program.client.options.clean;
  }

  #warnOfNoListener({ topic }: IPublishPacket): void {
    this.#warnsFromQos = Infinity;
    this.program.warn(`messages are discarded, as one on "${topic}" is now: nothing listens to 'message'`);
  }
}

/** Ends the reading, and leaves the message in hand unacknowledged: `forEach` takes an `AbortError` after its abort for a stop. */
function leaveToBroker(stop: AbortController): never {
  stop.abort();
  throw Object.assign(new Error('the client is ending, and nothing listens'), { name: 'AbortError' });
}
