import type { BrokerAddress } from '../base/broker-url.js';
import { Alarm } from '../base/clock.js';
import { invalidArgument, MqttError } from '../base/error.js';
import { LazyMap } from '../base/lazy.js';
import { RecentSet } from '../base/recent-set.js';
import type { ConnectionInfo, Context, LinkOutcome, Outlet } from '../session/context.js';
import type { LinkSession, ManagedSession } from '../session/session.js';
import { platform } from '../transport/platform.js';
import type { NetworkChange } from '../transport/transport.js';
import { NORMAL_DISCONNECT, type ReasonPacket } from '../wire/packets.js';
import { describeReason, ReasonCode } from '../wire/reason-codes.js';
import { Attempt, type Accepted, type Precedents } from './attempt/attempt.js';
import { endSession } from './attempt/end-session.js';
import { Race } from './attempt/race.js';
import { MOST_REMEMBERED_BROKERS, Versions } from './attempt/versions.js';
import { discard, Failback, type FailbackOwner } from './failback.js';
import type { Failure } from './failure.js';
import { FailureLog } from './failure-log.js';
import type { Channel } from './link/channel.js';
import { Link } from './link/link.js';
import type { Suspicion } from './liveness/liveness.js';
import { TimeoutHistory } from './liveness/timeout-history.js';
import { chosenDelayMs, shouldRetry } from './retry-hooks.js';
import { Rotation, type Candidate } from './rotation.js';
import type { NextAttempt, Settings } from './settings.js';
import { Standby } from './standby.js';
import { TIMERS } from './timers.js';

/** With one of these reasons a broker asks to be left alone, however well the link had worked. */
const BACKS_OFF: readonly (number | undefined)[] = [
  ReasonCode.SessionTakenOver,
  ReasonCode.UseAnotherServer,
  ReasonCode.ServerMoved,
  ReasonCode.ConnectionRateExceeded,
];

export interface ManagerListener {
  /** `state` may have changed. It must call no user code yet. */
  stateChanged(): void;
  /** The session is attached, and nothing has been sent or read yet. */
  connected(info: ConnectionInfo, sessionLost: boolean): void;
  disconnected(error: MqttError | undefined): void;
  connectFailed(error: MqttError): void;
  reconnecting(next: NextAttempt): void;
  /** Every broker has failed since the last such call. Returning false stops the manager. */
  passFailed(errors: readonly MqttError[]): boolean;
  /** The manager has stopped by itself. */
  gaveUp(error: MqttError): void;
}

interface Connected {
  readonly name: 'connected';
  readonly link: Link;
  readonly connection: Accepted;
  readonly since: number;
}

type Phase = Connected | { readonly name: 'opening' | 'connecting' | 'waiting' | 'stopped' };

const TRANSITIONS: Record<Phase['name'], readonly Phase['name'][]> = {
  opening: ['connecting', 'stopped'],
  connecting: ['connecting', 'connected', 'waiting', 'stopped'],
  connected: ['connecting', 'waiting', 'stopped'],
  waiting: ['connecting', 'stopped'],
  stopped: [],
};

/** Keeps the session connected to one of the brokers, for as long as it takes. */
export class ConnectionManager {
  clientId: string;
  /** The present link, if there is one. */
  link: Link | undefined;
  /** Resolves when the store is open, or has failed to. */
  readonly opened: Promise<void>;

  #phase: Phase = { name: 'opening' };
  #connections = 0;
  /** Set while the present link is suspect. */
  #standby: Standby | undefined;
  /** Set while the present link is to a later broker, if the client is to return to the first. */
  #failback: Failback | undefined;
  /** How many links in a row to the first broker were lost before they were stable. */
  #briefStays = 0;
  #offlineSince: number;
  readonly #rotation: Rotation;
  #racing: Race | undefined;
  readonly #delay: Alarm;
  /** When that ends. An attempt to fail back may outlast its link, and its failure must not cut the wait short. */
  #delayEndsAt = 0;
  readonly #history: TimeoutHistory;
  readonly #versions: Versions;
  readonly #failures: FailureLog;
  /** The brokers with which topic aliases have gone wrong. They are given and allowed no more. */
  readonly #aliasTrouble = new RecentSet<string>(MOST_REMEMBERED_BROKERS);
  /** The brokers of MQTT 3.1.1 that have discarded the old session for `cleanStart`. */
  readonly #cleaned = new RecentSet<string>(MOST_REMEMBERED_BROKERS);
  /** The sockets that are closing, each with its channel if that may take longer than `stop` has. */
  readonly #closingLinks = new LazyMap<Promise<void>, Channel | undefined>();
  readonly #stopWatchingNetwork: () => void;

  constructor(
    private readonly settings: Settings,
    private readonly context: Context,
    private readonly session: ManagedSession,
    private readonly listener: ManagerListener,
  ) {
    for (const endpoint of settings.endpoints) {
      const problem = platform.unsupported({ ...endpoint, dial: settings.dial });
      if (problem !== undefined) throw invalidArgument(problem);
    }
    this.clientId = settings.clientId;
    this.#offlineSince = context.clock.now();
    this.#rotation = new Rotation(settings.endpoints, settings.reconnect);
    this.#history = new TimeoutHistory(settings.reconnect.suspectAfterMs);
    this.#versions = new Versions(settings);
    this.#failures = new FailureLog(context.log, settings.endpoints.length);
    this.#delay = new Alarm(context.clock, () => this.#connect());
    this.#stopWatchingNetwork = platform.watchNetwork((change) => this.#networkChanged(change));
    this.opened = session.open().then(
      () => this.#connect(),
      (error: unknown) => this.#giveUp(error as MqttError),
    );
  }

  get state(): 'connecting' | 'connected' | 'waiting' {
    const { name } = this.#phase;
    return name === 'opening' ? 'connecting' : name === 'stopped' ? 'waiting' : name;
  }

  get reconnects(): number {
    return Math.max(0, this.#connections - 1);
  }

  get offlineMs(): number {
    return this.link ? 0 : Math.round(this.context.clock.now() - this.#offlineSince);
  }

  /** The latest failure since the last connection. */
  get lastError(): MqttError | undefined {
    return this.#failures.errors.at(-1);
  }

  /** Why there is no connection, or undefined if there is one. */
  get whyOffline(): string | undefined {
    if (this.link) return undefined;
    return this.#failures.summary ?? `still connecting to ${this.#rotation.current.endpoint.address.label}`;
  }

  /** Cuts a wait short. */
  hurry(): void {
    if (this.#phase.name === 'waiting') this.#connect();
  }

  /** Cuts a wait short, and starts the backoff afresh. */
  hurryAfresh(): void {
    this.#rotation.reset();
    this.hurry();
  }

  reconnect(): void {
    const phase = this.#phase;
    if (phase.name !== 'connected') {
      this.#startAgain();
      return;
    }
    this.#callOffFailback();
    phase.link.session.finishExchanges('sent', () => {
      void this.#leave(phase);
      this.hurry();
    });
  }

  /** Resolves when no socket is left. `graceMs` is how long a socket that is backed up may go on draining. */
  async stop(disconnect: ReasonPacket, graceMs: number, why: MqttError): Promise<void> {
    const { settings, context } = this;
    const phase = this.#phase;
    const deadline = context.clock.now() + graceMs + TIMERS.goodbye;
    this.#halt();
    if (phase.name === 'connected') {
      const { broker } = phase.link.info;
      context.log.debug({ broker, step: 'disconnect' }, `DISCONNECT: sent, ${describeReason(disconnect.reasonCode)}`);
      this.#track(phase.link.leave(disconnect, graceMs + TIMERS.goodbye, why));
      this.listener.disconnected(undefined);
    }
    for (const channel of this.#closingLinks.values()) channel?.closeWithin(graceMs + TIMERS.goodbye);
    await Promise.all(this.#closingLinks.keys());
    if (phase.name === 'connected' && phase.link.leavesSessionBehind(disconnect)) {
      await endSession(settings, context, this.#rotation.current.endpoint, this.#precedents, deadline);
    }
  }

  /** A client that is connected keeps none. */
  get #race(): Race {
    const { settings, context, session } = this;
    return (this.#racing ??= new Race(context, {
      candidates: () => this.#standby?.candidates ?? (this.link ? [this.#rotation.first] : this.#rotation.untried),
      attempt: ({ endpoint }, owner) => new Attempt(settings, context, endpoint, this.#precedents, owner),
      // In a cluster, a clean start that lost the race would discard the winner's session, and leave an empty one.
      headStartMs: () => (settings.cleanStart && this.#connections === 0 ? Infinity : this.#history.headStartMs),
      opened: (candidate) => this.#standby?.opened(candidate),
      accepted: (candidate, connection) => {
        if (this.#failback) this.#failback.accepted(connection);
        else this.#accepted(candidate, connection);
      },
      failed: (candidate, failure, { address }) => this.#attemptFailed(candidate, failure, address),
      unanswered: (broker) => session.connectUnanswered(broker),
    }));
  }

  /** Whether an attempt is to replace a suspect link. One that fails back may hang, so nothing waits for that. */
  get #isMoving(): boolean {
    return this.#standby !== undefined && this.#race.isOn;
  }

  get #precedents(): Precedents {
    return {
      clientId: this.clientId,
      cleanStart: this.settings.cleanStart && (this.#connections === 0 || this.settings.sessionExpirySeconds === 0),
      attempt: this.#rotation.attempt,
      lastError: this.#failures.last,
      versions: this.#versions,
      cleaned: this.#cleaned,
      aliasTrouble: this.#aliasTrouble,
    };
  }

  #enter(phase: Phase): Phase {
    if (!TRANSITIONS[this.#phase.name].includes(phase.name)) {
      throw new Error(`holdfast-mqtt has a bug: it cannot go from ${this.#phase.name} to ${phase.name}`);
    }
    this.#delay.clear();
    this.#endStandby();
    this.#failback?.end();
    this.#failback = undefined;
    if (this.link) this.#offlineSince = this.context.clock.now();
    this.link = phase.name === 'connected' ? phase.link : undefined;
    this.#phase = phase;
    if (phase.name !== 'stopped') this.listener.stateChanged();
    return phase;
  }

  #connect(): void {
    if (this.#phase.name === 'stopped') return;
    this.#delayEndsAt = 0;
    this.#enter({ name: 'connecting' });
    this.#race.dialNext();
  }

  /** What was dialled before the network came back may hang until its timeout. */
  #networkChanged(change: NetworkChange): void {
    const { link } = this;
    if (link) {
      if (change !== 'visible') this.#cancelStandby();
      if (!this.#standby) link.test();
    } else if (change === 'online') {
      this.#startAgain();
    } else if (change === 'visible') {
      this.hurry();
    }
  }

  /** Cuts a wait short, or gives up the attempts under way for a new one. `beforeConnect` may ask for that, so input goes first. */
  #startAgain(): void {
    if (this.#phase.name !== 'connecting') {
      this.hurry();
      return;
    }
    this.#race.cancel();
    this.#delay.within(0);
  }

  #accepted(candidate: Candidate, connection: Accepted): void {
    const { settings, context, session } = this;
    const { info } = connection;
    this.#racing = undefined;
    this.#delayEndsAt = 0;
    this.#rotation.choose(candidate);
    this.#history.connected(connection.attemptMs, connection.connackMs);
    const attach = (outlet: Outlet): LinkSession => session.attach(outlet, candidate.listed !== settings.endpoints[0]);
    const link = new Link(connection, settings, context, attach, {
      history: this.#history,
      aliasTrouble: this.#aliasTrouble,
      suspect: (suspicion) => this.#suspect(link, suspicion),
      recovered: () => this.#recovered(info),
      lost: (failure, outcome, closed) => {
        this.#track(closed);
        this.#lost(phase, failure, outcome);
      },
      reconnect: () => void this.#renew(),
    });
    const phase: Connected = { name: 'connected', link, connection, since: context.clock.now() };
    this.#enter(phase);
    if (candidate !== this.#rotation.first && settings.reconnect.failbackAfterMs < Infinity) this.#planFailback(phase);
    this.#connections++;
    this.#failures.connected();
    if (this.clientId === '') context.log.clientId = this.clientId = connection.assignedClientId ?? '';

    const sessionLost = link.session.isSessionLost && !(settings.cleanStart && this.#connections === 1);
    const { broker, sessionPresent } = info;
    context.log.info({ broker, sessionPresent }, `connected to ${broker}`);
    // RabbitMQ keeps no session for a client that only publishes, and such a client has missed nothing.
    if (sessionLost && session.hasSubscriptions) {
      context.log.warn({ broker }, `${broker} has no session for this client: messages may have been missed`);
    }
    this.listener.connected(info, sessionLost);
    if (this.#phase === phase) link.start();
  }

  #planFailback(phase: Connected): void {
    const { session } = phase.link;
    const owner: FailbackOwner = {
      dial: () => {
        if (!this.#standby && !session.isOnTrial && !session.finishing) this.#race.dialNext();
      },
      move: (connection) => {
        this.#rotation.choose(this.#rotation.first);
        session.leaveForFirst();
        void this.#leave(phase);
        this.#adopt(connection);
      },
      track: (closed) => this.#track(closed),
    };
    this.#failback = new Failback(this.context, this.settings.reconnect, session, owner, this.#briefStays);
  }

  #callOffFailback(): void {
    if (!this.#standby) this.#race.cancel();
    this.#failback?.callOff();
  }

  /** Takes up the connection to the first broker, unless a listener has closed the client or started another attempt. */
  #adopt(connection: Accepted): void {
    if (this.#phase.name !== 'waiting') {
      this.#track(discard(connection));
      return;
    }
    this.#enter({ name: 'connecting' });
    this.#accepted(this.#rotation.first, connection);
  }

  #suspect(link: Link, suspicion: Suspicion): void {
    const { broker } = link.info;
    const { silentMs, packet } = suspicion;
    const offline = `the browser is offline, and nothing came for ${silentMs} ms`;
    if (platform.isOffline() && this.#shouldRetry(link.errorFor(offline), 1)) {
      link.dead(offline);
      return;
    }
    const words = `${broker} has been silent for ${silentMs} ms with a ${packet} unanswered: dialling again beside it`;
    this.context.log.info({ broker, silentMs }, words);
    this.#callOffFailback();
    this.#standby = new Standby(this.context.clock, this.#rotation.all, suspicion, {
      dial: () => this.#race.dialNext(),
      move: (evidence) => {
        // For a program that would not reconnect, the old link is the only hope.
        if (this.#race.isOn && this.#shouldRetry(link.errorFor(evidence), 1)) link.abandon(evidence);
        else this.#cancelStandby();
      },
    });
    this.#race.dialNext();
  }

  #recovered({ broker }: ConnectionInfo): void {
    if (!this.#standby) return;
    this.context.log.info({ broker }, `${broker} has spoken again: the connection stays`);
    this.#cancelStandby();
  }

  #cancelStandby(): void {
    this.#race.cancel();
    this.#endStandby();
  }

  #endStandby(): void {
    this.#standby?.end();
    this.#standby = undefined;
  }

  #attemptFailed(candidate: Candidate, failure: Failure, address: BrokerAddress): void {
    if (this.#standby) {
      this.#standby.failed(candidate);
      this.#race.dialNext();
      return;
    }
    if (this.#failback) {
      this.context.log.info({ broker: address.label }, `not failing back yet: cannot connect to ${failure.message}`);
      return;
    }
    const { attempt } = this.#rotation;
    const delayMs = this.#moveOn(candidate, failure, address, undefined);
    this.#failures.attemptFailed(failure.error, attempt);
    this.#retry(failure.error, attempt, delayMs, () => this.listener.connectFailed(failure.error));
  }

  #lost({ link, since, connection }: Connected, failure: Failure, outcome: LinkOutcome): void {
    const { error } = failure;
    const rotation = this.#rotation;
    const linkMs = this.context.clock.now() - since;
    const isStable = linkMs >= this.settings.reconnect.stableAfterMs;
    const wasUseful = outcome.hasDelivered && error.code === 'connection-lost' && !BACKS_OFF.includes(error.reasonCode);
    const isGood = isStable || wasUseful || outcome.hasVerdict || this.#isMoving;
    this.#failures.linkLost(error, rotation.attempt, !isStable && outcome.hasHungUp);
    // It was about to be left for a new one, which no hook or backoff may put off.
    if (link.isLeaving && !this.#isMoving) {
      this.#announceLeft(this.#enter({ name: 'waiting' }), error);
      this.hurry();
      return;
    }
    if (!this.#failback) this.#briefStays = isStable ? 0 : this.#briefStays + 1;
    if (isGood) rotation.reset();
    const { attempt } = rotation;
    let stayMs: number | undefined;
    if (isStable || outcome.hasVerdict || outcome.wantsTrial) stayMs = rotation.stay(Infinity);
    else if (isGood) stayMs = rotation.stay(linkMs);
    // What was dialled beside the link goes on. In a cluster, it is the first broker that has ended the link.
    const accepted = this.#failback?.take();
    if (accepted) rotation.choose(rotation.first);
    const delayMs =
      this.#isMoving || accepted ? 0 : this.#moveOn(rotation.current, failure, connection.address, stayMs);
    this.#retry(error, attempt, delayMs, () => this.listener.disconnected(error));
    if (accepted) this.#adopt(accepted);
  }

  /** Returns how long to wait, if at all. With `stayMs`, the same broker is next unless it has named another. */
  #moveOn(candidate: Candidate, failure: Failure, from: BrokerAddress, stayMs: number | undefined): number | undefined {
    const reference = this.settings.reconnect.followRedirects ? failure.serverReference : undefined;
    if (reference !== undefined) return this.#rotation.redirected(candidate, reference, from) ?? stayMs;
    return stayMs ?? this.#rotation.failed(candidate);
  }

  /** Listeners may call `reconnect()` or `close()`, so the phase is checked again after each. */
  #retry(error: MqttError, attempt: number, delayMs: number | undefined, announce: () => void): void {
    const isMove = this.#isMoving;
    const phase = this.#enter({ name: this.#race.isOn ? 'connecting' : 'waiting' });
    announce();
    if (this.#phase.name === 'stopped') return;
    if (!this.#shouldRetry(error, attempt)) this.#giveUp(error);
    else if (this.#rotation.passEnded && !this.listener.passFailed(this.#failures.errors)) this.#halt();
    else if (this.#phase === phase && isMove) this.#move();
    else if (this.#phase === phase) this.#wait(phase, delayMs);
  }

  #move(): void {
    this.#race.restartHeadStart();
    this.#announceNext(this.#rotation.current, 0);
  }

  #wait(phase: Phase, backoffMs: number | undefined): void {
    const { next } = this.#race;
    const now = this.context.clock.now();
    if (!next) return;
    const usualMs = backoffMs ?? (this.#delayEndsAt > now ? this.#delayEndsAt - now : undefined);
    const delayMs =
      chosenDelayMs(this.settings.reconnect, this.context.log, this.#nextAttempt(next, usualMs ?? 0)) ?? usualMs;
    if (this.#phase !== phase) return;
    if (delayMs !== undefined) this.#delay.noLaterThan((this.#delayEndsAt = now + delayMs));
    this.#announceNext(next, delayMs ?? 0);
    if (delayMs === undefined && this.#phase === phase) this.#connect();
  }

  #nextAttempt({ endpoint }: Candidate, delayMs: number): NextAttempt {
    return { broker: endpoint.address.label, attempt: this.#rotation.attempt, delayMs };
  }

  #announceNext(candidate: Candidate, delayMs: number): void {
    this.listener.reconnecting(this.#nextAttempt(candidate, delayMs));
  }

  #shouldRetry(error: MqttError, attempt: number): boolean {
    return shouldRetry(this.settings.reconnect, this.context.log, error, attempt);
  }

  /** Leaves by choice, for the same broker, and waits to be hurried. */
  #leave({ link, connection, since }: Connected, graceMs: number = TIMERS.goodbye): Promise<void> {
    const { broker } = link.info;
    this.#race.cancel();
    const phase = this.#enter({ name: 'waiting' });
    if (this.context.clock.now() - since >= this.settings.reconnect.stableAfterMs) this.#rotation.reset();
    this.#failures.last = undefined;
    this.context.log.debug({ broker, step: 'disconnect' }, 'DISCONNECT: sent, to connect again');
    const closed = link.leave(NORMAL_DISCONNECT, graceMs, link.errorFor('left, to connect again'));
    this.#track(closed, connection.channel);
    this.#announceLeft(phase, undefined);
    return closed;
  }

  #announceLeft(phase: Phase, error: MqttError | undefined): void {
    this.listener.disconnected(error);
    if (this.#phase === phase) this.#announceNext(this.#rotation.current, 0);
  }

  /**
   * The broker must have read our last acknowledgements before it hears from us again, or it resends those too. A new
   * connection would also end the old one while a slow link still carries QoS 0 messages.
   */
  async #renew(): Promise<void> {
    if (this.#phase.name !== 'connected') return;
    const connections = this.#connections;
    await this.#leave(this.#phase, this.settings.ackTimeoutMs);
    if (this.#connections === connections) this.hurry();
  }

  #track(closed: Promise<void>, channel?: Channel): void {
    this.#closingLinks.set(closed, channel);
    void closed.then(() => this.#closingLinks.delete(closed));
  }

  #giveUp(error: MqttError): void {
    this.#halt();
    this.listener.gaveUp(error);
  }

  #halt(): void {
    if (this.#phase.name === 'stopped') return;
    this.#race.cancel();
    this.#enter({ name: 'stopped' });
    this.#stopWatchingNetwork();
  }
}
