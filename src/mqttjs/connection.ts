import type * as holdfast from '../core.js';
import { webSocketUrl } from './address.js';
import { Announcer } from './announcer.js';
import type { Calls } from './calls.js';
import type { Delivery } from './delivery.js';
import { pause, type Facade, type Program } from './program.js';
import { securityOf } from './security.js';
import { loginOf, termsOf } from './settings.js';
import type { Subscribing } from './subscribing.js';
import { openUnderneath } from './underneath.js';

export interface Parts {
  readonly program: Program;
  readonly calls: Calls;
  readonly delivery: Delivery;
  readonly subscribing: Subscribing;
}

/**
 * The client underneath, from `connect()` to `end()`. It says when that may try to connect, and with what. A change of an option
 * that is fixed for its life, such as `clientId`, takes a new one, which inherits the calls.
 */
export class Connection {
  core: holdfast.MqttClient | undefined;
  /** The same, but it stays when it has closed. */
  latest: holdfast.MqttClient | undefined;
  readonly announcer: Announcer;
  /** Set while the client waits for `reconnect()`. */
  isStopped = false;
  /** Set while one client underneath closes, so that the next can open. */
  replacing: Promise<void> | undefined;
  #terms = '';
  /** What `transformWsUrl` returned when it also changed the terms. A signed URL may hold only for that client id. */
  #signedUrl: string | undefined;
  /** Whether the present attempt was dialled beside a silent link, and so before the program could renew its password. */
  #isMove = false;
  #isLeaving = false;
  #hasWarnedOfQueue = false;
  /** The broker that has our filters, unless it may have begun a new session by a CONNACK that never came. */
  #subscribedAt: string | undefined;
  readonly #client: Facade;

  constructor(
    private readonly parts: Parts,
    private readonly dial: holdfast.Dial | undefined,
    /** The client underneath has closed, or cannot be made, and `end()` was not called. */
    private readonly gone: (error: Error | undefined) => void,
  ) {
    this.#client = parts.program.client;
    this.announcer = new Announcer(parts.program);
  }

  /** Starts an attempt now. With `isAnnounced`, the program hears `'reconnect'` first. */
  start(isAnnounced: boolean): void {
    const client = this.#client;
    client.disconnecting = client.disconnected = this.isStopped = this.#hasWarnedOfQueue = false;
    this.announcer.asked();
    if (isAnnounced) this.parts.program.emit('reconnect');
    if ((client.disconnecting as boolean) || this.replacing) return;
    this.#isLeaving = this.core?.state === 'connected';
    if (this.core?.state === 'connecting') this.#subscribedAt = undefined;
    if (this.core) this.core.reconnect();
    else this.#open();
  }

  /** Takes the client underneath away, for closing. None of its events is heard after that. */
  release(): holdfast.MqttClient | undefined {
    const { core } = this;
    this.core = undefined;
    return core;
  }

  /** Nothing keeps the process alive while the client is stopped, and its queue would go with it. */
  warnOfStrandedQueue(): void {
    if (!this.isStopped || this.#hasWarnedOfQueue || this.parts.calls.publishes === 0 || this.#client.disconnecting)
      return;
    this.#hasWarnedOfQueue = true;
    const why = 'since the broker has refused it or reconnectPeriod is 0';
    this.parts.program.warn(
      `messages are queued, and the client will not connect before reconnect() is called, ${why}`,
    );
  }

  #open(): void {
    const { program, calls, delivery } = this.parts;
    const core: holdfast.MqttClient = openUnderneath(this.#client, {
      beforeConnect: (attempt) => this.#prepare(core, attempt),
      chooseDelayMs: () => this.#chooseDelayMs(),
      dial: this.dial,
    });
    const ifCurrent =
      <T>(listener: (value: T) => void) =>
      (value: T): void => {
        if (this.core === core) listener(value);
      };
    this.core = this.latest = core;
    this.#terms = JSON.stringify(termsOf(this.#client.options));
    core.on(
      'connected',
      ifCurrent((info) => this.#connected(core, info)),
    );
    core.on(
      'connectFailed',
      ifCurrent((error) => this.#failed(error)),
    );
    core.on(
      'disconnected',
      ifCurrent((error) => this.#disconnected(core, error)),
    );
    // What end() leaves unread is only logged: a program that has ended wants no more messages.
    core.on('dropped', ({ error }) => {
      if (error.code !== 'closed' || !this.#client.disconnecting) program.lost(error);
    });
    void core.closed.then(ifCurrent(this.gone));
    delivery.attach(core);
    calls.attach(core);
  }

  async #prepare(
    core: holdfast.MqttClient,
    { broker, signal }: holdfast.ConnectAttempt,
  ): Promise<holdfast.ConnectOverrides> {
    const client = this.#client;
    const isBeside = core.state === 'connected';
    const isWanted = this.core === core && !this.isStopped && (!isBeside || this.announcer.goesOn);
    if (!isWanted) throw new Error('the client waits for reconnect()');
    if (!isBeside) this.announcer.attempting();
    this.#isMove = isBeside;
    let url = broker;
    const mustReplace = (): boolean => !isBeside && !signal.aborted && this.core === core && this.#hasNewTerms();
    if (broker.startsWith('ws') && !mustReplace()) {
      url = webSocketUrl(broker, client.options);
      url = this.#signedUrl ?? client.options.transformWsUrl?.(url, client.options, client) ?? url;
      this.#signedUrl = mustReplace() ? url : undefined;
    }
    if (mustReplace()) await (this.replacing = this.#replace(core));
    const security = this.dial ? {} : securityOf(client.options, url);
    return { ...loginOf(client.options), ...security, url: url === broker ? undefined : url };
  }

  #hasNewTerms(): boolean {
    return JSON.stringify(termsOf(this.#client.options)) !== this.#terms;
  }

  async #replace(core: holdfast.MqttClient): Promise<void> {
    const { program, calls, delivery } = this.parts;
    this.release();
    calls.detach();
    if (calls.publishes > 0)
      program.warn('its options have changed, so the client starts anew: what is logged as closed is sent again');
    await delivery.caughtUp(true);
    await core.close({ timeoutMs: 0, endSession: false });
    await pause();
    this.replacing = undefined;
    try {
      this.#open();
    } catch (error) {
      this.gone(error as Error);
    }
  }

  #chooseDelayMs(): number {
    this.isStopped ||= !this.announcer.goesOn;
    this.warnOfStrandedQueue();
    return this.isStopped ? Infinity : Number(this.#client.options.reconnectPeriod);
  }

  #connected(core: holdfast.MqttClient, info: holdfast.ConnectionInfo): void {
    const mayLackFilters = !info.sessionPresent || info.broker !== this.#subscribedAt;
    this.#subscribedAt = info.broker;
    this.isStopped = this.#isMove = this.#isLeaving = this.#hasWarnedOfQueue = false;
    this.parts.subscribing.connected(mayLackFilters);
    this.announcer.connected(info, core.clientId);
  }

  #failed(error: holdfast.MqttError): void {
    if (error.reasonCode === undefined && error.message.includes('CONNACK')) this.#subscribedAt = undefined;
    if (!this.isStopped) this.announcer.failed(error, !this.#isMove);
  }

  #disconnected(core: holdfast.MqttClient, error: holdfast.MqttError | undefined): void {
    if (core.state === 'closing') return;
    if (this.#isLeaving) {
      this.#isLeaving = false;
      this.announcer.left();
      this.announcer.asked();
      if (error) core.reconnect();
      return;
    }
    // The client is moving from a silent link. Its CONNECT is ready, but listeners may yet change the will or the password.
    const login = core.state === 'connecting' ? JSON.stringify(loginOf(this.#client.options)) : undefined;
    this.announcer.lost(error);
    if (login === undefined) return;
    this.announcer.attempting();
    if (login !== JSON.stringify(loginOf(this.#client.options)) || this.#hasNewTerms()) core.reconnect();
  }
}
