import { writeEntry } from '../base/log-entry.js';
import { quoted } from '../base/text.js';
import type { BrokerLogger } from './types.js';

export type Level = keyof BrokerLogger;

const toStderr = (_fields: object, message: string): void => {
  process.stderr.write(`holdfast-mqtt broker: ${message}\n`);
};

export const stderrLogger: BrokerLogger = {
  debug: () => undefined,
  info: () => undefined,
  warn: toStderr,
  error: toStderr,
};

interface Loss {
  level: Level;
  clientId: string;
  why: string;
  topic: string;
  count: number;
}

/** Lines are handed over after the work in hand, so a logger that throws or flips a fault switch disturbs nothing. */
export class Log {
  readonly #losses = new Map<string, Loss>();

  constructor(private readonly logger: BrokerLogger | undefined) {}

  write(level: Level, fields: object, message: string): void {
    if (this.logger) this.#later(() => this.#hand(level, fields, message));
  }

  /** Counts a dropped message. Those of one client and cause, in one go, share a line that names the first topic. */
  dropped(level: Level, clientId: string, topic: string, why: string): void {
    const key = `${why}\0${clientId}`;
    const earlier = this.#losses.get(key);
    if (earlier) {
      earlier.count++;
      return;
    }
    const loss = { level, clientId, why, topic, count: 1 };
    this.#losses.set(key, loss);
    this.#later(() => {
      this.#losses.delete(key);
      return this.#report(loss);
    });
  }

  #report({ level, clientId, why, topic, count }: Loss): unknown {
    const what = count === 1 ? `a message on ${quoted(topic)}` : `${count} messages, the first on ${quoted(topic)}`;
    return this.#hand(
      level,
      { clientId, topic, dropped: count },
      `client ${quoted(clientId)}: dropped ${what}: ${why}`,
    );
  }

  #hand(level: Level, fields: object, message: string): unknown {
    return this.logger && writeEntry(this.logger, level, fields, message);
  }

  #later(report: () => unknown): void {
    Promise.resolve()
      .then(report)
      .catch(() => undefined);
  }
}
