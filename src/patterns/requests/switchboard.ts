import { tap, type Message, type MqttClient, type MqttError } from '../../core.js';
import type { AskCall } from './ask-options.js';
import { keyOf } from './bytes.js';
import { FilterMap } from './filter-map.js';
import { tally } from './tally.js';

/** A copy follows its original at once, so only copies that never came can add up to this. */
const MOST_COPIES = 10_000;

/** One waiting `ask()`. */
export interface Asker {
  readonly call: AskCall;
  wants(message: Message): boolean;
  take(reply: Message): void;
  fail(error: MqttError): void;
}

/** The tap of one filter. */
interface Line {
  readonly filter: string;
  /** Each with its number among the client's calls, oldest first. */
  readonly askers: Map<Asker, number>;
  /** Replies that were taken from an overlapping filter's tap, and that this one has yet to show. */
  readonly copies: Map<string, number>;
  readonly stop: AbortController;
  granted: Promise<void> | undefined;
  isGranted: boolean;
}

/** The waiting `ask()` calls of one client. They share their taps, and each message goes to at most one of them. */
export class Switchboard {
  readonly #lines = new FilterMap<Line>();
  /** The topic and payload of each call, which a filter may bring back. */
  readonly #questions = new Map<string, number>();
  #calls = 0;

  constructor(private readonly client: MqttClient) {}

  /** `granted` resolves once each of its filters is granted or has failed. Call `leave` once. */
  join(asker: Asker): { granted: Promise<unknown>; leave: () => void } {
    const { filters, topic, payload } = asker.call;
    const question = keyOf(topic, payload);
    const lines = filters.map((filter) => this.#lines.get(filter) ?? this.#open(filter));
    for (const line of lines) line.askers.set(asker, this.#calls);
    this.#calls++;
    tally(this.#questions, question, 1);
    const leave = (): void => {
      tally(this.#questions, question, -1);
      for (const line of lines) if (line.askers.delete(asker) && line.askers.size === 0) this.#close(line);
    };
    return { granted: Promise.all(lines.map((line) => (line.granted ??= this.#listen(line)))), leave };
  }

  #open(filter: string): Line {
    const stop = new AbortController();
    const line: Line = { filter, askers: new Map(), copies: new Map(), stop, granted: undefined, isGranted: false };
    this.#lines.add(filter, line);
    return line;
  }

  async #listen(line: Line): Promise<void> {
    const failed = (error: MqttError | undefined): void => {
      if (!error) return;
      this.#close(line);
      for (const asker of line.askers.keys()) asker.fail(error);
    };
    try {
      const hear = (message: Message): void => this.#hear(line, message);
      const { ended } = await tap(this.client, line.filter, hear, { signal: line.stop.signal });
      line.isGranted = true;
      void ended.then(failed);
    } catch (error) {
      failed(error as MqttError);
    }
  }

  #close(line: Line): void {
    if (line.stop.signal.aborted) return;
    this.#lines.delete(line.filter);
    line.stop.abort();
  }

  /** A message is offered to the calls of every filter that matches it, by the tap that shows it first. */
  #hear(line: Line, message: Message): void {
    if (!line.isGranted) return;
    const key = keyOf(message.topic, message.payload);
    if (this.#questions.has(key)) return;
    if (line.copies.has(key)) {
      tally(line.copies, key, -1);
      return;
    }
    const others = this.#lines.matching(message.topic).filter((other) => other !== line && other.isGranted);
    const asker = oldestThatWants(message, [line, ...others]);
    if (!asker) return;
    for (const { copies } of others) {
      if (copies.size >= MOST_COPIES) copies.clear();
      tally(copies, key, 1);
    }
    asker.take(message);
  }
}

function oldestThatWants(message: Message, lines: readonly Line[]): Asker | undefined {
  let oldest: { asker: Asker; number: number } | undefined;
  for (const { askers } of lines) {
    for (const [asker, number] of askers) {
      if (oldest && number >= oldest.number) break;
      if (asker.wants(message)) oldest = { asker, number };
    }
  }
  return oldest?.asker;
}
