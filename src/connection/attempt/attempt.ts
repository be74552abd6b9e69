import { ignore } from '../../base/abort.js';
import { advised } from '../../base/advice.js';
import type { BrokerAddress } from '../../base/broker-url.js';
import { messageOf } from '../../base/error.js';
import type { LazySet } from '../../base/lazy.js';
import type { Context } from '../../session/context.js';
import { platform } from '../../transport/platform.js';
import type { Step } from '../../transport/transport.js';
import { PacketError } from '../../wire/packet-error.js';
import { NORMAL_DISCONNECT, type ConnectPacket, type ProtocolVersion } from '../../wire/packets.js';
import { RETURN_CODE_REASONS } from '../../wire/return-codes.js';
import { Authentication } from '../authentication.js';
import { Failure } from '../failure.js';
import { Channel } from '../link/channel.js';
import type { ConnectAttempt, Endpoint, Settings } from '../settings.js';
import { TIMERS } from '../timers.js';
import { rateAdvice, refusalAdvice, silenceAdvice, type Asked } from './connect-advice.js';
import { Countdown } from './countdown.js';
import { agreement, connectPackets, Handshake, type Agreement, type Terms } from './handshake.js';
import { connectObstacle, type Versions } from './versions.js';

type Stage = Step | 'beforeConnect' | 'authenticator' | 'connack';

const STAGES: Record<Stage, { name: string; stalled: string }> = {
  beforeConnect: { name: 'beforeConnect', stalled: 'beforeConnect did not finish' },
  authenticator: { name: 'authenticator', stalled: 'authenticator.start() did not finish' },
  dns: { name: 'DNS', stalled: 'the name was not resolved' },
  tcp: { name: 'TCP', stalled: 'the host did not answer the TCP connect' },
  proxy: { name: 'Proxy', stalled: 'the proxy did not open the tunnel' },
  tls: { name: 'TLS', stalled: 'the TLS handshake did not finish' },
  websocket: { name: 'WebSocket', stalled: 'the WebSocket upgrade was not answered' },
  connack: { name: 'CONNACK', stalled: 'the port is open, but no CONNACK came' },
};

export interface Accepted extends Agreement {
  readonly channel: Channel;
  /** Where it went, after `beforeConnect` had its say. */
  readonly address: BrokerAddress;
  readonly birth: Endpoint['birth'];
  /** Whether we may send aliases, and how many the broker may. */
  readonly usesAliases: boolean;
  readonly offeredAliases: number;
  /** How long the attempt took, not counting a wait for the old link; and how long the CONNACK took. */
  readonly attemptMs: number;
  readonly connackMs: number;
}

export interface AttemptOwner {
  /** The transport is up. CONNECT waits for the promise, if there is one. */
  opened?(): Promise<void> | undefined;
  accepted(connection: Accepted): void;
  failed(failure: Failure): void;
  /** This broker may have acted on a CONNECT whose answer we will never read. */
  unanswered?(broker: string): void;
}

/** What an attempt takes from those before it. */
export interface Precedents extends Terms, Pick<ConnectAttempt, 'attempt' | 'lastError'> {
  readonly versions: Versions;
  readonly aliasTrouble: LazySet<string>;
  readonly cleaned: LazySet<string>;
}

/** One try at one broker, from `beforeConnect` to CONNACK, under one timeout. It reports once, unless it is cancelled. */
export class Attempt {
  /** Where it goes, after `beforeConnect` has had its say. */
  address: BrokerAddress;
  readonly #controller = new AbortController();
  readonly #timeout: Countdown;
  #startedAt = 0;
  #stage: Stage = 'tcp';
  #stageStartedAt = 0;
  #channel: Channel | undefined;
  #awaitsConnack = false;
  #asked: Asked | undefined;
  #handshake: Handshake | undefined;
  #authentication: Authentication | undefined;

  constructor(
    private readonly settings: Settings,
    private readonly context: Context,
    endpoint: Endpoint,
    private readonly precedents: Precedents,
    private readonly owner: AttemptOwner,
  ) {
    this.address = endpoint.address;
    this.#timeout = new Countdown(context.clock, () => this.#timedOut());
    this.#startClock();
    this.#run(endpoint).catch((thrown: unknown) => this.#fail(thrown));
  }

  /** How far it has come, in words. */
  get progress(): string {
    const waitedMs = Math.round(this.context.clock.now() - this.#startedAt);
    return `${this.#broker} has taken ${waitedMs} ms: ${this.#stalled}`;
  }

  /** A broker that reads the CONNECT later finds a DISCONNECT behind it, and so publishes no will. */
  cancel(): void {
    if (this.#awaitsConnack) this.#channel?.send(NORMAL_DISCONNECT);
    this.#stop();
  }

  get #broker(): string {
    return this.address.label;
  }

  get #stalled(): string {
    return this.#authentication?.stalled ?? STAGES[this.#stage].stalled;
  }

  async #run(endpoint: Endpoint): Promise<void> {
    const { settings, context } = this;
    const { versions, attempt, lastError } = this.precedents;
    // The user's hooks may use the client, so they never run inside its constructor.
    await Promise.resolve();
    this.#stopIfCancelled();
    if (settings.prepare) {
      this.#begin('beforeConnect');
      const { signal } = this.#controller;
      endpoint = await settings.prepare(endpoint, { broker: this.#broker, attempt, lastError, signal });
      this.address = endpoint.address;
    }
    const broker = this.#broker;
    const version = versions.firstFor(broker);
    await this.#connect(endpoint, version).catch((thrown: unknown) => {
      if (!versions.mayTryOther(thrown)) throw thrown;
      const [refused, other] = version === 5 ? ['5', '3.1.1'] : ['3.1.1', '5'];
      context.log.info({ broker }, `${broker} does not speak MQTT ${refused}: trying MQTT ${other}`);
      this.#channel?.close(0).catch(ignore);
      this.#awaitsConnack = false;
      const next = version === 5 ? 4 : 5;
      if (connectObstacle(next, settings, endpoint) === undefined) versions.prefer(broker, next);
      return this.#connect(endpoint, next);
    });
  }

  async #connect(endpoint: Endpoint, version: ProtocolVersion): Promise<void> {
    const { settings, context, precedents } = this;
    const obstacle = connectObstacle(version, settings, endpoint);
    if (obstacle !== undefined) throw Failure.of('unsupported', this.#broker, obstacle);
    const asked: Asked = (this.#asked = { version, endpoint, isFallback: this.#asked !== undefined });
    this.#authentication = settings.authenticator && new Authentication(settings.authenticator);
    if (this.#authentication) this.#begin('authenticator');
    const credentials = this.#authentication && (await this.#authentication.start());
    let channel = await this.#open(endpoint, version);
    await this.#waitForOldLink(channel);
    const usesAliases = settings.topicAliases !== false && !precedents.aliasTrouble.has(this.#broker);
    const wishes = usesAliases ? settings : { ...settings, topicAliases: false };
    const { connect, cleanFirst } = connectPackets(version, wishes, endpoint, precedents, credentials);
    if (cleanFirst && !precedents.cleaned.has(this.#broker)) {
      asked.cleaning = 'due';
      await this.#shakeHands(channel, cleanFirst);
      asked.cleaning = 'done';
      precedents.cleaned.add(this.#broker);
      channel.send(NORMAL_DISCONNECT);
      await channel.close(TIMERS.goodbye);
      channel = await this.#open(endpoint, version);
    }
    const agreed = await this.#shakeHands(channel, connect);
    const now = context.clock.now();
    const times = { attemptMs: now - this.#startedAt, connackMs: now - this.#stageStartedAt };
    this.#done('connack', agreed.info.sessionPresent ? 'accepted, session present' : 'accepted, new session');
    this.#timeout.clear();
    precedents.versions.prefer(this.#broker, version);
    const offeredAliases = connect.properties.topicAliasMaximum ?? 0;
    this.owner.accepted({
      channel,
      address: this.address,
      birth: endpoint.birth,
      usesAliases,
      offeredAliases,
      ...agreed,
      ...times,
    });
  }

  /** A transport that closes meanwhile is no evidence against the old link. */
  async #waitForOldLink(channel: Channel): Promise<void> {
    const permission = this.owner.opened?.();
    if (!permission) return;
    await new Promise((resolve, reject) => {
      const ended = (): void => reject(new Error('the connection was closed before CONNECT'));
      channel.owner = { readable: ignore, drained: ignore, ended };
      void permission.then(resolve);
    });
    this.#stopIfCancelled();
    this.#startClock();
  }

  async #shakeHands(channel: Channel, connect: ConnectPacket): Promise<Agreement> {
    this.#stopIfCancelled();
    this.#begin('connack');
    this.#awaitsConnack = true;
    this.#handshake = new Handshake(channel, this.settings.reconnect);
    const connack = await this.#handshake.run(connect, this.#authentication);
    this.#stopIfCancelled();
    this.#awaitsConnack = false;
    // After a clean start, any session is the empty one of an attempt that failed.
    if (this.precedents.cleanStart) connack.sessionPresent = false;
    return agreement(this.#broker, channel.version, this.settings, connect, connack);
  }

  async #open({ address, tls, headers }: Endpoint, version: ProtocolVersion): Promise<Channel> {
    this.#stopIfCancelled();
    const { settings, context } = this;
    const { signal } = this.#controller;
    const target = { address, tls, headers, dial: settings.dial, proxy: settings.proxy };
    const problem = platform.unsupported(target);
    if (problem !== undefined) throw new Error(problem);
    const transport = await platform.open({
      ...target,
      windowBytes: version === 5 ? settings.maxPacketBytes * settings.receiveMaximum : undefined,
      signal,
      onStep: (step) => this.#begin(step),
      onStepDone: (step, outcome) => this.#done(step, outcome),
    });
    if (signal.aborted) transport.destroy();
    this.#stopIfCancelled();
    return (this.#channel = new Channel(transport, this.#broker, version, settings.maxPacketBytes, context));
  }

  #startClock(): void {
    this.#startedAt = this.context.clock.now();
    this.#timeout.start(this.settings.connectTimeoutMs);
  }

  #timedOut(): void {
    const { connectTimeoutMs, dial, proxy } = this.settings;
    const advice = platform.unreachedAdvice?.({ address: this.address, dial, proxy }, this.#stage);
    this.#fail(new Error(advised(`timed out after ${connectTimeoutMs} ms: ${this.#stalled}`, advice)));
  }

  #stopIfCancelled(): void {
    if (this.#controller.signal.aborted) throw new Error('the attempt was cancelled');
  }

  #begin(stage: Stage): void {
    this.#stage = stage;
    this.#stageStartedAt = this.context.clock.now();
  }

  #done(step: Stage, outcome: string, ok = true): void {
    const ms = Math.round((this.context.clock.now() - this.#stageStartedAt) * 10) / 10;
    this.context.log.debug({ broker: this.#broker, step, ok, ms }, `${STAGES[step].name}: ${outcome}`);
  }

  #fail(thrown: unknown): void {
    if (this.#controller.signal.aborted) return;
    const failure = this.#advise(thrown instanceof Failure ? thrown : this.#explain(thrown), thrown);
    this.#done(this.#stage, `failed: ${failure.message.slice(this.#broker.length + 2)}`, false);
    if (thrown instanceof Failure) this.#awaitsConnack = false;
    if (thrown instanceof PacketError && !isRefusalOfOldBroker(thrown)) {
      this.#channel?.send({ type: 'disconnect', reasonCode: thrown.reasonCode, properties: {} });
    }
    this.#stop();
    this.owner.failed(failure);
  }

  #stop(): void {
    this.#timeout.clear();
    this.#controller.abort();
    this.#channel?.close(0).catch(ignore);
    if (this.#awaitsConnack) this.owner.unanswered?.(this.#broker);
    this.#awaitsConnack = false;
  }

  #advise(failure: Failure, thrown: unknown): Failure {
    const asked = this.#asked;
    const { code, reasonCode } = failure.error;
    if (!asked || code !== 'connect-failed' || this.#stage === 'authenticator') return failure;
    if (this.#stage !== 'connack') return failure.with(rateAdvice(asked));
    const isRefusal = thrown instanceof PacketError ? isRefusalOfOldBroker(thrown) : thrown instanceof Failure;
    if (isRefusal && reasonCode !== undefined) return failure.with(refusalAdvice(reasonCode, asked, this.settings));
    return this.#handshake?.isUnanswered ? failure.with(silenceAdvice(asked, this.settings)) : failure;
  }

  #explain(thrown: unknown): Failure {
    if (!(thrown instanceof PacketError)) {
      const cause = (thrown as { cause?: unknown } | undefined)?.cause ?? thrown;
      return Failure.of('connect-failed', this.#broker, messageOf(thrown), { cause });
    }
    const { reasonCode, message } = thrown;
    const words = isRefusalOfOldBroker(thrown) ? message : `the broker broke the protocol: ${message}`;
    return Failure.of('connect-failed', this.#broker, words, { reasonCode, cause: thrown });
  }
}

/** A broker of MQTT 3.1.1 refuses a CONNECT of MQTT 5 in its own form, which the reader of MQTT 5 throws for. */
function isRefusalOfOldBroker({ reasonCode }: PacketError): boolean {
  return RETURN_CODE_REASONS.includes(reasonCode);
}
