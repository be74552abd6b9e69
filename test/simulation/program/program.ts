import { MqttClient, MqttError } from '../../../src/index.js';
import { labelOf } from '../labels.js';
import { Connections } from '../oracle/connections.js';
import { Health } from '../oracle/health.js';
import { Inbound } from '../oracle/inbound.js';
import { Pace } from '../oracle/pace.js';
import { checkClosed } from '../oracle/resources.js';
import { Random } from '../random.js';
import { CALLS } from './calls.js';
import { Source, startReader } from './readers.js';

const EVENTS = ['connected', 'disconnected', 'connectFailed', 'reconnecting', 'sessionLost', 'dropped', 'state'];

/** One process: a client, and the code that uses it. It touches the client through its public API only. */
export class Program {
  /** `'open'`, `'closing'`, `'closed'` or `'dead'`. */
  state = 'open';
  isLast = false;
  /** Whether it has connected again for fresh credentials. */
  hasRenewed = false;
  /** The topics of messages that it may take for poison. */
  guiltyTopics = new Set();
  /** Whether it may have given up a QoS 2 message as ignored, and has had none acknowledged since. */
  isQos2Ignored = false;
  subscriptions = [];
  taps = [];
  /** The steps by which it has yet to make the subscriptions of the process before it. */
  toResubscribe = [];
  /** The filters that were given to `client.unsubscribe()`. */
  unsubscribed = new Set();
  /** The reason codes with which brokers have refused its reply topics. */
  replyRefusals = new Set();
  signals = [];
  /** Acknowledgements that the program owes, and gives when a step says so. */
  owedAcks = [];
  /** Checks that need the present turn to be over, since the program hears of things a promise reaction late. */
  afterTurn = [];
  /** The filters of drains that were cut short. Their messages hold up all others until it subscribes again. */
  #leftBehind = new Set();
  #pending = new Set();
  #deferredSteps = [];
  #connections = 0;
  #lossesToAnnounce = 0;

  constructor(world, number) {
    Object.assign(this, {
      world,
      number,
      options: world.setup.client ?? {},
      random: new Random(world.seed, 4, number),
    });
    this.connections = new Connections(world, this);
    this.health = new Health(world, this);
    this.pace = new Pace(world);
    this.inbound = new Inbound(world, this);
  }

  get isRunning() {
    return this.state === 'open' || this.state === 'closing';
  }

  /** The steps that make the subscriptions which it has, or was about to have. */
  get legacy() {
    const kept = this.subscriptions.filter(({ state }) => state === 'live');
    return [...kept.map(({ step, filters }) => ({ ...step, filters: [...filters] })), ...this.toResubscribe].slice(-4);
  }

  start() {
    const { world } = this;
    world.trace?.(`process ${this.number} starts`);
    if (world.setup.resubscribeMs !== undefined) this.toResubscribe = world.program?.legacy ?? [];
    world.programs.push(this);
    this.startedAt = world.loop.now;
    world.loop.luck = new Random(world.seed, 5, world.setup.sameLuck ? 0 : this.number);
    const error = (fields, message) => {
      if (fields.code === 'handler-failed') return;
      world.trace?.(`error: ${message}`);
      if (message.includes('are held in the queue')) world.outbound.refusals.held(fields);
      else if (!world.disk?.answersFailure()) world.fail('no crash', `an error was logged: ${message}`);
    };
    const warn = (_fields, message) => {
      world.trace?.(`warning: ${message}`);
      if (!message.includes('for fresh credentials')) return;
      world.count('renewals');
      this.hasRenewed = true;
    };
    this.client = new MqttClient({
      ...this.options,
      brokers: world.brokers.map(({ host }) => `mqtt://${host}`),
      clientId: 'sim',
      dial: world.dial,
      beforeConnect: world.setup.hasTokens && (() => ({ password: 'fresh', username: 'sim' })),
      store: world.disk?.store,
      logger: { debug() {}, info() {}, warn, error },
    });
    this.rest = new Source('the client', this.client);
    for (const event of EVENTS) this.client.on(event, (value) => this.#heard(event, value));
    void this.client.closed.then((reason) => this.#closed(reason));
    this.#resubscribe();
  }

  take(step) {
    if (this.state === 'dead') return;
    if (step.on) return void this.#deferredSteps.push(step);
    this.world.trace?.(`> ${JSON.stringify(step)}`);
    CALLS[step.do](this, step);
  }

  /** From now on it behaves: it acknowledges what it owes, and reads everything. */
  catchUp() {
    this.#deferredSteps = [];
    if (this.state === 'dead') return;
    for (const ack of this.owedAcks.splice(0)) ack();
    for (const filter of this.#leftBehind) this.take({ do: 'subscribe', filters: [filter] });
    this.#leftBehind.clear();
    for (const source of this.subscriptions) if (source.handle) startReader(this, source, {});
    // The client's stream would take the backlog of the subscriptions to come.
    if (this.toResubscribe.length === 0) startReader(this, this.rest, {});
  }

  cutShort({ asked }) {
    this.world.count('drains cut short');
    for (const filter of asked) this.#leftBehind.add(filter);
    if (this.world.isHealed) this.after(0, () => this.catchUp());
  }

  after(delayMs, callback) {
    this.world.loop.after(delayMs, () => this.state === 'dead' || callback());
  }

  block(ms) {
    this.world.count('handlers that block');
    this.world.loop.block(ms);
  }

  sleep(ms) {
    return new Promise((resolve) => this.after(ms, resolve));
  }

  /** A signal that aborts after this long: at once if it is negative, and never if it is undefined. */
  signal(afterMs) {
    if (afterMs === undefined) return undefined;
    const controller = new AbortController();
    this.signals.push(controller.signal);
    if (afterMs < 0) controller.abort('enough');
    else this.after(afterMs, () => controller.abort('enough'));
    return controller.signal;
  }

  /**
   * Follows a call to its end. `call` has a `name`, and may have a `signal`, the handlers `resolved` and `rejected`,
   * and `excuses(error)`, which says whether there was cause for an error that is neither an abort nor a close.
   */
  track(promise, call) {
    const { world } = this;
    this.#pending.add(call);
    const resolved = (value) => {
      world.trace?.(`${call.name} resolves`);
      call.resolved?.(value);
    };
    const rejected = (error) => {
      world.trace?.(`${call.name} rejects: ${error.code} ${error.delivery ?? ''}`);
      world.count(`rejections: ${error.code}`);
      if (!(error instanceof MqttError) || !this.#hadCause(error, call)) {
        world.fail('errors have a cause', `${call.name} failed with ${error.code}: ${error.stack}`);
      }
      call.rejected?.(error);
    };
    return promise.then(resolved, rejected).then(() => void this.#pending.delete(call));
  }

  /** Names a promise that has not settled, if there is one. */
  unsettled(readersToo) {
    if (this.state === 'dead') return undefined;
    for (const { name, source } of this.#pending) {
      if (!source || readersToo || source.state === 'ended') return `${name} has not settled`;
    }
    return undefined;
  }

  turnEnded() {
    if (this.state === 'dead') return;
    if (this.afterTurn.length > 0) for (const check of this.afterTurn.splice(0)) check();
    if (this.#lossesToAnnounce > 0) this.world.fail('losses are reported', 'the session is gone, with no sessionLost');
    if (this.state === 'closed') return;
    this.health.turnEnded();
    this.world.link?.referee.turnEnded();
  }

  die() {
    this.inbound.processEnded();
    this.state = 'dead';
  }

  #resubscribe() {
    const { world, toResubscribe } = this;
    if (world.isHealed && toResubscribe.length === 0) this.catchUp();
    if (toResubscribe.length === 0) return;
    this.after(this.random.between(0, world.setup.resubscribeMs), () => {
      if (this.state !== 'open') return;
      this.take(toResubscribe.shift());
      this.#resubscribe();
    });
  }

  #hadCause(error, { signal, excuses }) {
    if (error.code === 'aborted') return signal?.aborted;
    return (error.code === 'closed' && this.state !== 'open') || excuses?.(error);
  }

  #heard(event, value) {
    const { world } = this;
    if (event === 'connected' && this.#connections++ > 0 && !value.sessionPresent) this.#lossesToAnnounce++;
    this.health.heard(event, value);
    if (event === 'connected') this.connections.takenUp();
    if (event === 'sessionLost') this.#lossesToAnnounce = 0;
    if (event === 'disconnected') this.connections.left(value);
    if (event === 'dropped') {
      world.count(`dropped ${value.direction}: ${value.error.code}`);
      if (value.direction === 'in') this.inbound.dropped(value);
      else world.outbound.dropped(labelOf(value.payload), value.error);
    }
    const due = this.#deferredSteps.filter(({ on }) => on === event);
    this.#deferredSteps = this.#deferredSteps.filter(({ on }) => on !== event);
    for (const step of due) this.take({ ...step, on: undefined });
  }

  #closed(reason) {
    const { world } = this;
    if (this.state === 'open' || reason) world.fail('never gives up', `the client closed: ${reason?.message}`);
    this.state = 'closed';
    this.afterTurn.push(() => {
      checkClosed(this);
      const lost = this.inbound.missing();
      if (lost) world.fail('nothing is lost', lost);
      this.inbound.processEnded();
      world.outbound.processEnded(this, world.disk?.isBehind);
      if (!this.isLast) world.startProgram(this.closing?.downMs ?? 0);
    });
  }
}
