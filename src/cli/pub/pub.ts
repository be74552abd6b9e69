import { connect, MqttClient, type ClientOptions, type MqttError } from '../../index.js';
import { codeOf, Failure } from '../failure.js';
import { notices, requestedLogger } from '../notices.js';
import { lostOnMqtt311 } from '../properties.js';
import { Stop } from '../stop.js';
import { clientOptions, endsSession, withRunSession } from '../target.js';
import { Audience } from './audience.js';
import { readsLines, type PubFlags } from './flags.js';
import type { Outgoing, Sender, Source } from './outgoing.js';
import { showProgress } from './progress.js';
import { openSource } from './source.js';
import { Tally } from './tally.js';

/** How far reading runs ahead of the broker without a store. */
const READ_AHEAD = { maxMessages: 10_000, maxBytes: 16 * 1024 * 1024 };
/** How long what has been read may take to be delivered after Ctrl-C. */
const AFTER_SIGNAL_MS = 2000;
/** How long the last QoS 0 messages may take to leave a socket that is backed up. */
const LAST_BYTES_MS = 60_000;

export async function pub(flags: PubFlags): Promise<void> {
  const options = await clientOptions(flags);
  const source = await openSource(flags);
  const stop = new Stop(flags.timeout);
  const client = await stop.during(open(options, flags, stop));
  if (!client) throw new Failure(`${stop.word} before a broker had answered: nothing was sent`, stop.status);

  await new Run(client, flags, stop).send(source);
}

/** With a store, messages are taken while no broker answers. Without, that is an error at the start. */
async function open(options: ClientOptions, flags: PubFlags, { signal }: Stop): Promise<MqttClient> {
  const logger = requestedLogger(flags.debug) ?? notices(options.store ? 'waits' : 'gives up');
  // A resumed session may have subscriptions. Their messages are left for whoever reads them.
  const shared = { ...options, logger, ack: 'manual' } as const;
  if (options.store) return new MqttClient(shared);
  return connect({ ...withRunSession(shared, flags), queue: READ_AHEAD }, { signal });
}

/** Feeds the client, waits for the broker, closes, and accounts for every message that was read. */
class Run {
  readonly #tally: Tally;
  readonly #audience: Audience;
  #isInputRead = false;

  constructor(
    private readonly client: MqttClient,
    private readonly flags: PubFlags,
    private readonly stop: Stop,
  ) {
    this.#tally = new Tally(client, flags);
    this.#audience = new Audience(client, (message, error) => this.#tally.fail(message, error));
  }

  async send(source: Source): Promise<void> {
    const { client, flags, stop } = this;
    const isTyping = (): boolean => readsLines(flags) && !flags.file && !this.#isInputRead && process.stdin.isTTY;
    const endProgress = showProgress(client, isTyping);
    const problem = await stop.during(Promise.race([this.#deliver(source), client.closed]));
    const isCutShort = stop.cause !== undefined;
    const fatal = await this.#close(isCutShort || codeOf(problem) === 'store-failed');
    endProgress();
    if (fatal) throw fatal;

    const parts = this.#tally.shortfalls(client.stats().queued, flags.store);
    if (problem) parts.unshift(problem.message);
    if ((isCutShort || (problem && readsLines(flags))) && !this.#isInputRead) parts.push(source.rest());
    if (parts.length === 0) return;
    if (stop.cause !== undefined) throw new Failure(`${stop.word}: ${parts.join('; ')}`, stop.status);
    throw new Failure(parts.join('; '));
  }

  /** Resolves with what ended the reading early, if anything did. The lines before a faulty one are still delivered. */
  async #deliver(source: Source): Promise<Error | undefined> {
    const problem = await errorOf(this.#feed(source));
    // A store that cannot be written cannot note what is sent either, so its queue would never drain.
    if (codeOf(problem) === 'store-failed') return problem;
    const unflushed = await errorOf(this.#flush());
    return problem ?? unflushed;
  }

  async #feed(source: Source): Promise<void> {
    const sender: Sender = { refuse: (line, problem) => this.#tally.refuse(line, problem), flush: () => this.#flush() };
    for await (const batch of source.batches(sender)) {
      if (this.stop.cause !== undefined) return;
      // A batch at a time, so that a store syncs it in one write.
      await Promise.all(batch.map((message) => this.#enqueue(message)));
    }
    this.#isInputRead = true;
  }

  #enqueue(message: Outgoing): Promise<void> {
    const unsupported = lostOnMqtt311(message.options, this.client);
    if (message.options.qos === 0) this.#tally.hasQos0 = true;
    return (unsupported ? Promise.reject(unsupported) : this.#audience.enqueue(message)).catch((thrown: unknown) => {
      const error = thrown as MqttError;
      // A mistake in a flag would fail every message.
      if (error.code === 'invalid-argument' && message.line === undefined) throw error;
      this.#tally.fail(message, error);
      if (error.code === 'store-failed') throw error;
    });
  }

  async #flush(): Promise<void> {
    await this.#audience.answered();
    await this.client.flush();
  }

  async #close(isEarly: boolean): Promise<MqttError | undefined> {
    const { client, flags, stop } = this;
    const earlyMs = stop.cause === 'timeout' || flags.store !== undefined ? 0 : AFTER_SIGNAL_MS;
    const timeoutMs = isEarly ? earlyMs : LAST_BYTES_MS;
    const hurry = stop.cause === undefined ? stop.signal : stop.hurried;
    hurry.addEventListener('abort', () => void client.close({ timeoutMs: 0 }));
    const deadline = performance.now() + timeoutMs;
    await client.close({ timeoutMs, endSession: endsSession(flags) });
    if (hurry.aborted || performance.now() >= deadline) this.#tally.linkBroke();
    return client.closed;
  }
}

function errorOf(work: Promise<void>): Promise<Error | undefined> {
  return work.then(
    () => undefined,
    (thrown: unknown) => thrown as Error,
  );
}
