/** The ways to read, each of which tells the oracle when the program has a message, and when it is done with it. */
import { send } from './sending.js';
import { Worker } from './workers.js';

const BODY_FAILED = new Error('the body of the loop failed');

/** What can be read: a subscription, or the client's own stream. */
export class Source {
  /** `'pending'`, `'live'` or `'ended'`. */
  state = 'live';
  /** The codes of the errors that the brokers have given it cause to fail with. */
  causes = new Set();
  firstReadTurn = Infinity;
  readers = 0;
  /** Those of them that take a handler. */
  workers = 0;
  handovers = [];
  /** `drain()` was called, with these signals. It has ended, so what is not finished goes to whoever comes next. */
  isDraining = false;
  drainSignals = [];
  pendingDrains = 0;
  isHandedBack = false;
  /** The hand-over at which its only reader, a loop, was left. The next reader must get that message first. */
  leftAt = undefined;
  /** How far in the order of arrival the latest reader has come. */
  progress = new Map();

  constructor(name, handle) {
    Object.assign(this, { name, handle });
  }

  hadCauseToFail({ code }) {
    if (code === 'rejected' && this.causes.has('not now')) return true;
    return this.causes.has(code) || (code === 'closed' && (this.state === 'ended' || this.isDraining));
  }
}

export function startReader(program, source, habits) {
  const { world, rest } = program;
  // A loop would hide a worker that has stalled.
  const isServed = source.workers > 0 && source.workers === source.readers;
  if (world.isHealed && isServed) return;
  let style = habits.style === 'listen' ? 'forEach' : (habits.style ?? 'loop');
  if (source === rest && style === 'batches') style = 'loop';
  const signal = style === 'loop' ? undefined : program.signal(habits.abortMs);
  const reader = new Reader(program, source, { ...habits, style }, signal);
  const call = reader.begin();
  program.track((reader.isWorker ? new Worker(reader) : reader)[style](), call);
}

/** `subscribing` follows the `subscribe()` within it, and `unsubscribing` is called when it ends its subscription, made or not. */
export function startListening(program, source, filters, options, subscribing, unsubscribing) {
  const reader = new Reader(program, source, source.step.reader, options.signal);
  const call = { ...subscribing, resolved: () => (subscribing.rejected(), unsubscribing()) };
  const made = (handle) => {
    const unsubscribe = handle.unsubscribe.bind(handle);
    handle.unsubscribe = () => (unsubscribing(), unsubscribe());
    subscribing.resolved(handle);
    program.world.count('listen() calls that subscribed');
    Object.assign(call, reader.begin());
  };
  program.track(new Worker(reader).listen(filters, options, made), call);
}

/** The client's stream tells of a late refusal of a subscription that was never read. */
function tellsOfRefusal({ subscriptions }, error) {
  return subscriptions.some(
    (one) => one.handle && !one.isReadAtOnce && one.causes.size > 0 && one.hadCauseToFail(error),
  );
}

class Reader {
  hasQuit = false;
  #count = 0;

  constructor(program, source, habits, signal) {
    Object.assign(this, { program, source, habits, signal });
    this.isWorker = habits.style !== 'loop' && habits.style !== 'receive';
  }

  /** Returns what `track` needs to follow it. */
  begin() {
    const { program, source, habits, signal } = this;
    const { world } = program;
    // Readers of one stream share its messages, and may see them in either order.
    this.progress = source.progress = new Map(source.readers++ === 0 ? source.progress : []);
    if (source.readers > 1) source.leftAt = undefined;
    source.firstReadTurn = Math.min(source.firstReadTurn, world.loop.turn);
    if (this.isWorker) source.workers++;
    if (this.isWorker && source === program.rest) world.count('forEach() calls on the client');
    const leave = () => {
      source.readers--;
      if (this.isWorker) source.workers--;
    };
    const name = `${habits.style} on ${source.name}`;
    // A reader may hear that a drain is over before its caller does.
    const checkEnded = () =>
      program.afterTurn.push(() => {
        if (source.state !== 'ended' && program.state === 'open')
          world.fail('readers go on', `${name} ended for no reason`);
      });
    return {
      name,
      source,
      signal,
      excuses: (error) => (source === program.rest ? tellsOfRefusal(program, error) : source.hadCauseToFail(error)),
      resolved: () => {
        leave();
        if (program.state !== 'open') return;
        if (!this.hasQuit && !signal?.aborted) checkEnded();
        if (this.isWorker && world.isHealed) startReader(program, source, {});
      },
      rejected({ code }) {
        leave();
        if (code === 'aborted' || program.state !== 'open') return;
        if (code === 'closed' && source.isDraining) checkEnded();
        else if (source !== program.rest) source.state = 'ended';
        else if (world.isHealed) startReader(program, source, {});
      },
    };
  }

  /** As a program does that catches what its loop throws, and may then loop again. */
  async loop() {
    const { program, habits } = this;
    for (;;) {
      try {
        return await this.#loopOnce();
      } catch (thrown) {
        if (thrown !== BODY_FAILED) throw thrown;
        program.world.count('loops left by a throw');
        if (!habits.loopsAgain) return void (this.hasQuit = true);
      }
    }
  }

  async #loopOnce() {
    const { program, source, habits } = this;
    for await (const message of source.handle) {
      const handover = this.take(message);
      const isLast = this.isLast();
      await this.work(message, handover);
      const fails = habits.failShare && !program.world.isHealed && program.random.chance(habits.failShare);
      if (fails || (isLast && this.quit())) {
        this.#leave(message, handover);
        if (fails) throw BODY_FAILED;
        break;
      }
      if (handover.modes.has('auto')) handover.finish();
    }
  }

  #leave(message, handover) {
    if (this.habits.acksBeforeLeaving) this.#acknowledge(message, handover);
    if (handover.isFinished || !handover.modes.has('auto')) return;
    handover.putBack();
    handover.wasLeft = true;
    if (this.source.readers === 1 && handover.modes.size === 1) this.source.leftAt = handover;
  }

  async receive() {
    do {
      const message = await this.source.handle.receive({ signal: this.signal });
      const handover = this.take(message);
      if (handover.modes.has('auto')) handover.finish();
      await this.work(message, handover);
    } while (!(this.isLast() && this.quit()));
  }

  take(message, progress = this.progress) {
    return this.program.inbound.handedOver(this.source, message, progress);
  }

  isLast() {
    return ++this.#count === this.habits.quitsAt;
  }

  quit() {
    return (this.hasQuit ||= !this.program.world.isHealed);
  }

  async work(message, handover) {
    const { program } = this;
    const { workMs, blockMs, awaits, acks } = this.habits;
    if (blockMs) program.block(blockMs);
    if (acks === 'early') this.#acknowledge(message, handover);
    if (workMs) await program.sleep(program.random.between(0, workMs));
    if (awaits === 'reply' && message.responseTopic) {
      const reply = (_topic, payload, options) => message.reply(payload, options);
      await send(program, 'publish', { topic: 'out/reply' }, reply);
    } else if (awaits) {
      const [kind, topic] = awaits === 'request' ? ['request', 'service'] : ['publish', 'out/first'];
      await send(program, kind, { topic, qos: message.qos }, (...values) => program.client[kind](...values));
    }
    if (!handover.modes.has('manual')) return;
    const ack = () => this.#acknowledge(message, handover);
    if (acks === 'later') program.after(program.random.between(0, 60), ack);
    else if (acks === 'when told' && !program.world.isHealed) program.owedAcks.push(ack);
    else ack();
  }

  #acknowledge(message, handover) {
    handover.finish();
    message.ack();
  }
}
