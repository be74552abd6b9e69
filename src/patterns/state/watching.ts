import { ReasonCode, tap } from '../../core.js';
import type { ConnectionInfo, Message, MqttClient, MqttError, Tap } from '../../core.js';
import { whenAborted } from '../abort.js';
import { Listeners } from './listeners.js';
import { tooManyTopics, type StateCall } from './options.js';
import { Values } from './values.js';

const RETRY_MS = { shortest: 1_000, longest: 30_000 };
/** A look for expired messages goes through them all, so there is at most one a second. A day fits any timer. */
const SWEEP_SECONDS = { shortest: 1, longest: 86_400 };

/** One view, from its call to its end. Each connection fills new values, which take over once they are whole. */
export class Watching {
  readonly listeners: Listeners;
  error: MqttError | undefined;
  #hasEnded = false;
  #hasBeenLive = false;
  #values = new Values(0);
  /** The copy that was handed out, until the next change. */
  #current: ReadonlyMap<string, Message> | undefined;
  /** Set while `#values` is kept up to date. */
  #live: { readonly tap: Tap; readonly connection: ConnectionInfo | undefined } | undefined;
  #ready: { promise: Promise<void>; resolve(): void; reject(error: unknown): void } | undefined;
  #sweep: { readonly at: number; readonly timer: ReturnType<typeof setTimeout> } | undefined;

  constructor(
    private readonly client: MqttClient,
    private readonly call: StateCall,
  ) {
    this.listeners = new Listeners(client.logger, call.filter);
    this.#run().catch((error: unknown) => this.#end(error as MqttError));
  }

  /** It asks the client, whose own listeners hear of a cut before the view does. */
  get isLive(): boolean {
    const { client, call } = this;
    if (!this.#live || client.state !== 'connected' || call.signal?.aborted) return false;
    return client.connection === this.#live.connection;
  }

  current(): ReadonlyMap<string, Message> {
    return (this.#current ??= this.#values.toMap());
  }

  ready(): Promise<void> {
    if (this.isLive) return Promise.resolve();
    if (!this.#ready) {
      let settlers!: { resolve(): void; reject(error: unknown): void };
      const promise = new Promise<void>((resolve, reject) => (settlers = { resolve, reject }));
      promise.catch(() => undefined); // Nobody need await it.
      this.#ready = { promise, ...settlers };
      if (this.#hasEnded) this.#ready.reject(this.error);
    }
    return this.#ready.promise;
  }

  /** After an abort or `close()`, the next tap throws the error that says so. */
  async #run(): Promise<void> {
    for (let failures = 0; !this.#hasEnded;) {
      try {
        await this.#follow();
        failures = 0;
      } catch (thrown) {
        const error = thrown as MqttError;
        if (error.code === 'connection-lost') continue;
        if (!this.#mayPass(error)) throw error;
        this.error = error;
        this.listeners.tellSoon();
        await this.#pause(Math.min(RETRY_MS.shortest * 2 ** failures++, RETRY_MS.longest) * (1 + Math.random() / 4));
      }
    }
  }

  /** Catches up, and stays live for as long as the connection lasts. */
  async #follow(): Promise<void> {
    const { client, call } = this;
    const { filter, quietMs, signal } = call;
    const values = new Values(call.maxTopics);
    const hear = (message: Message): void => this.#hear(values, message);
    const tapped = await tap(client, filter, hear, { retained: 'first', quietMs, signal });
    if (values.hasOverflowed) {
      tapped.close();
      throw tooManyTopics(call);
    }
    this.#goLive(values, tapped);
    const error = await tapped.ended;
    this.#live = undefined;
    this.listeners.tellSoon();
    if (error && error.code !== 'connection-lost') throw error;
  }

  /**
   * A broker may let live messages overtake a replay, so a live one is the newer. But on MQTT 5 a subscription with
   * `retainAsPublished` makes live messages look replayed, which a tap can see through only during its own replay.
   */
  #hear(values: Values, message: Message): void {
    const isReplayed = message.retain && (values.isFilling || this.#live?.connection?.protocolVersion === 4);
    if (isReplayed && values.isNewerThan(message)) return;
    const hasChanged = values.put(message);
    if (values.isFilling) return;
    if (values.hasOverflowed) this.#end(tooManyTopics(this.call));
    if (!hasChanged) return;
    this.#changed();
    this.#sweepWithin(message.messageExpirySeconds ?? Infinity);
  }

  #goLive(values: Values, tapped: Tap): void {
    values.isFilling = false;
    if (values.succeed(this.#values)) this.#changed();
    this.#values = values;
    this.#live = { tap: tapped, connection: this.client.connection };
    this.#hasBeenLive = true;
    this.error = undefined;
    this.#expire();
    this.listeners.tellSoon();
    this.#ready?.resolve();
    this.#ready = undefined;
  }

  #changed(): void {
    this.#current = undefined;
    this.listeners.tellSoon();
  }

  /** A broker tells nobody when a retained message expires. */
  #expire(): void {
    clearTimeout(this.#sweep?.timer);
    this.#sweep = undefined;
    const { hasChanged, nextSeconds } = this.#values.expire();
    if (hasChanged) this.#changed();
    this.#sweepWithin(nextSeconds);
  }

  #sweepWithin(seconds: number): void {
    if (seconds === Infinity) return;
    const delayMs = 1000 * Math.min(Math.max(seconds, SWEEP_SECONDS.shortest), SWEEP_SECONDS.longest);
    const at = performance.now() + delayMs;
    if (this.#sweep && this.#sweep.at <= at) return;
    clearTimeout(this.#sweep?.timer);
    this.#sweep = { at, timer: setTimeout(() => this.#expire(), delayMs) };
  }

  /** A broker that once granted the filter may refuse it for now, as when all its clients come back at once. */
  #mayPass({ code, reasonCode }: MqttError): boolean {
    const notNow: unknown[] = [
      ReasonCode.UnspecifiedError,
      ReasonCode.ImplementationSpecificError,
      ReasonCode.PacketIdentifierInUse,
      ReasonCode.QuotaExceeded,
    ];
    return code === 'timeout' || (code === 'rejected' && this.#hasBeenLive && notNow.includes(reasonCode));
  }

  /** An abort cuts it short, and so does the end of the connection. */
  async #pause(delayMs: number): Promise<void> {
    const { client, call } = this;
    if (client.state !== 'connected' || call.signal?.aborted) return;
    await new Promise<void>((resolve) => {
      const done = (): void => {
        clearTimeout(timer);
        client.off('state', done);
        stopWatching?.();
        resolve();
      };
      const timer = setTimeout(done, delayMs);
      client.on('state', done);
      const stopWatching = call.signal && whenAborted(call.signal, done);
    });
  }

  #end(error: MqttError): void {
    if (this.#hasEnded) return;
    this.#hasEnded = true;
    this.error = error;
    this.#live?.tap.close();
    this.#live = undefined;
    clearTimeout(this.#sweep?.timer);
    this.#ready?.reject(error);
    this.listeners.tellSoon();
  }
}
