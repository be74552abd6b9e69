/** The readers that take a handler, with retries, dead letters, keys and batches, and the laws that they must keep. */
import { StreamSubscription } from '../../../src/client/subscription.js';

const HANDLER_FAILED = new Error('the handler failed');
const HOPELESS = new Error('the handler failed, and would again');

/** One call of `forEach()`, `forEachBatch()` or `listen()`. A *job* is the message or the batch that a handler gets. */
export class Worker {
  /** By each of their messages. */
  #jobs = new WeakMap();
  /** The job that each key is busy with. One that is never finished keeps its key, since the call must then stop. */
  #busy = new Map();
  #progressByKey = new Map();

  constructor(reader) {
    const { program, source, habits, signal } = reader;
    Object.assign(this, { reader, program, source, habits, signal, world: program.world });
  }

  forEach() {
    return this.#toItsEnd(this.source.handle.forEach((one) => this.#handle([one]), this.#forEachOptions));
  }

  batches() {
    const { maxMessages = 100, maxWaitMs } = this.habits;
    const handler = (messages) => {
      const { length } = messages;
      if (length === 0 || length > maxMessages) this.world.fail('batches', `${this.source.name} got ${length} at once`);
      if (length > 1) this.world.count('batches of several');
      return this.#handle(messages);
    };
    return this.#toItsEnd(this.source.handle.forEachBatch(handler, { ...this.#handling, maxMessages, maxWaitMs }));
  }

  /** The oracle must know when the subscription is made and ended, so `made` gets it before `listen()` reads it. */
  listen(filters, options, made) {
    const handler = (one) => this.#handle([one]);
    whenRead.set(handler, made);
    return this.program.client.listen(filters, handler, { ...options, ...this.#forEachOptions });
  }

  get #handling() {
    const { attempts, retryMs, deadLetterMs, hopelessShare } = this.habits;
    const mayRetry = hopelessShare && ((error) => error !== HOPELESS);
    return {
      signal: this.signal,
      retry: (attempts ?? mayRetry) && { attempts, minDelayMs: retryMs, if: mayRetry },
      onFailure: deadLetterMs === undefined ? undefined : (_error, failed) => this.#deadLetter([failed].flat()),
    };
  }

  get #forEachOptions() {
    const { concurrency, keyed } = this.habits;
    return { ...this.#handling, concurrency, key: keyed && (({ topic }) => topic) };
  }

  async #toItsEnd(reading) {
    try {
      await reading;
    } catch (thrown) {
      if (thrown !== HANDLER_FAILED && thrown !== HOPELESS) throw thrown;
    }
  }

  async #handle(messages) {
    const { reader, program, habits, world } = this;
    const job = this.#jobs.get(messages[0]) ?? this.#begin(messages);
    // A retry leaves out the messages that have expired.
    const handovers = (job.handovers = messages.map((message) => job.byMessage.get(message)));
    const most = habits.attempts ?? (habits.hopelessShare ? Infinity : 1);
    if (++job.attempts > 1) {
      world.count('retries');
      for (const handover of handovers) handover.checkFresh();
      this.#resume(job, !job.isSpent, `attempt ${job.attempts} of ${most}`);
    }
    const fails = job.isDoomed || (habits.failShare && program.random.chance(habits.failShare));
    if (fails) await program.sleep(habits.workMs ?? 0);
    if (fails) this.#heedSignal(job);
    if (fails && !world.isHealed) {
      const isHopeless = habits.hopelessShare && program.random.chance(habits.hopelessShare);
      if (isHopeless && job.attempts < most) world.count('errors that retry.if turned down');
      job.isSpent = isHopeless || job.attempts === most;
      if (job.isSpent && habits.deadLetterMs === undefined) this.#giveUp(job);
      this.#fail(job, isHopeless ? HOPELESS : HANDLER_FAILED);
    }
    await Promise.all(messages.map((message, index) => reader.work(message, handovers[index])));
    for (const handover of handovers) if (handover.modes.has('auto')) handover.finish();
    this.#busy.delete(job.key);
  }

  #begin(messages) {
    const { reader, habits, world } = this;
    const isBatch = habits.style === 'batches';
    const key = isBatch || !habits.concurrency ? 'all' : habits.keyed && messages[0].topic;
    for (const [other, job] of this.#busy)
      if (job.hasFailed && job.handovers.every(({ hasExpired }) => hasExpired)) this.#busy.delete(other);
    if (this.#busy.has(key)) world.fail('one at a time', `${this.source.name} overlaps two jobs of the key "${key}"`);
    const isKeyed = key && key !== 'all';
    if (isKeyed && this.#busy.size > 0) world.count('keys side by side');
    if (isKeyed && !this.#progressByKey.has(key)) this.#progressByKey.set(key, new Map());
    const handovers = messages.map((message) => reader.take(message, this.#progressByKey.get(key)));
    const byMessage = new Map(messages.map((message, index) => [message, handovers[index]]));
    const job = { key, handovers, byMessage, attempts: 0, isDoomed: reader.isLast() };
    for (const message of messages) this.#jobs.set(message, job);
    if (key) this.#busy.set(key, job);
    return job;
  }

  /** The call may stop at any moment from now on, and would then put the job back. */
  #fail(job, error = HANDLER_FAILED) {
    job.hasFailed = true;
    for (const handover of job.handovers) handover.putBack();
    throw error;
  }

  /** Some work is given the call's signal, and is cut short by it. Nothing more may be done with that job. */
  #heedSignal(job) {
    if (!this.signal?.aborted || !this.program.random.chance(0.5)) return;
    this.world.count('cut short');
    for (const handover of job.handovers) handover.putBack();
    throw new DOMException('the work was aborted', 'AbortError');
  }

  #resume(job, isDue, what) {
    if (!job.hasFailed || !isDue) this.world.fail('retries', `${this.source.name} had no cause for ${what}`);
    job.hasFailed = false;
    for (const handover of job.handovers) handover.resume();
  }

  #giveUp(job) {
    if (this.habits.style !== 'listen') {
      this.reader.hasQuit = true;
    } else if (this.program.state === 'open') {
      job.handovers[0].mustBeDropped();
      this.#busy.delete(job.key);
    }
  }

  async #deadLetter(messages) {
    const { habits, world } = this;
    const job = this.#jobs.get(messages[0]);
    this.#resume(job, job.isSpent, `onFailure after ${job.attempts} attempts`);
    await this.program.sleep(habits.deadLetterMs);
    this.#heedSignal(job);
    if (job.isDoomed && habits.style !== 'listen' && this.reader.quit()) this.#fail(job);
    world.count('dead letters');
    for (const handover of job.handovers) handover.finish();
    this.#busy.delete(job.key);
  }
}

const whenRead = new WeakMap();
const { forEach } = StreamSubscription.prototype;
StreamSubscription.prototype.forEach = function (handler, options) {
  whenRead.get(handler)?.(this);
  return forEach.call(this, handler, options);
};
