import { tap, type Message, type MqttClient, type MqttError } from '../../core.js';
import { NO_LONGER_NEEDED } from '../abort.js';
import { keyOf } from '../bytes.js';
import type { AskCall } from './ask-options.js';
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

/** An asker's place at the switchboard. */
export interface Seat {
  /** Resolves once each of its filters is granted or has failed. */
  readonly granted: Promise<unknown>;
  listen(): void;
  stopListening(): void;
  /** Call it once, after `stopListening`. */
  leave(): void;
}

/** The tap of one filter. */
interface Line {
  readonly filter: string;
  readonly askers: Set<Asker>;
  /** Those of them that have asked and have no reply, each with its turn among the client's questions. */
  readonly listeners: Map<Asker, number>;
  /** Replies that were taken from an overlapping filter's tap, and that this one has yet to show. */
  readonly copies: Map<string, number>;
  readonly stop: AbortController;
  granted?: Promise<void>;
  isGranted: boolean;
}

/** The waiting `ask()` calls of one client. They share their taps, and each message goes to at most one of them. */
export class Switchboard {
  readonly #lines = new FilterMap<Line>();
  /** The topic and payload of each call, which a filter may bring back. */
  readonly #questions = new Map<string, number>();
  #turns = 0;

  constructor(private readonly client: MqttClient) {}

  join(asker: Asker): Seat {
    const { filters, topic, payload } = asker.call;
    const question = keyOf(topic, payload);
    const lines = filters.map((filter) => this.#lines.get(filter) ?? this.#open(filter));
    for (const line of lines) line.askers.add(asker);
    tally(this.#questions, question, 1);
    return {
      granted: Promise.all(lines.map((line) => (line.granted ??= this.#tap(line)))),
      listen: () => lines.forEach(({ listeners }) => listeners.set(asker, this.#turns++)),
      stopListening: () => lines.forEach(({ listeners }) => listeners.delete(asker)),
      leave: () => {
        tally(this.#questions, question, -1);
        for (const line of lines) if (line.askers.delete(asker) && line.askers.size === 0) this.#close(line);
      },
    };
  }

  #open(filter: string): Line {
    const stop = new AbortController();
    const line: Line = { filter, askers: new Set(), listeners: new Map(), copies: new Map(), stop, isGranted: false };
    this.#lines.add(filter, line);
    return line;
  }

  async #tap(line: Line): Promise<void> {
    const failed = (error: MqttError | undefined): void => {
      if (!error) return;
      this.#close(line);
      for (const asker of line.askers) asker.fail(error);
    };
    try {
      const hear = (message: Message): void => this.#hear(line, message);
      const { ended } = await tap(this.client, line.filter, hear, { awaited: true, signal: line.stop.signal });
      line.isGranted = true;
      void ended.then(failed);
    } catch (error) {
      failed(error as MqttError);
    }
  }

  #close(line: Line): void {
    if (line.stop.signal.aborted) return;
    this.#lines.delete(line.filter);
    line.stop.abort(NO_LONGER_NEEDED);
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
  let oldest: { asker: Asker; turn: number } | undefined;
  for (const { listeners } of lines) {
    for (const [asker, turn] of listeners) {
      if (oldest && turn >= oldest.turn) break;
      if (asker.wants(message)) oldest = { asker, turn };
    }
  }
  return oldest?.asker;
}
