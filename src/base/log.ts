import { ignore } from './abort.js';
import { writeEntry } from './log-entry.js';
import { StderrLogger, type Logger, type LogLevel } from './logger.js';

/** The user's logger, made safe: it cannot throw into the client. Every entry says which client it is from. */
export class Log {
  #warned: Set<string> | undefined;

  constructor(
    private readonly logger: Logger | StderrLogger | undefined,
    public clientId: string,
  ) {}

  /** Whether to describe each packet, which is too slow to do for a logger that would throw it away. */
  get tracing(): boolean {
    if (this.logger instanceof StderrLogger) return this.logger.level === 'trace';
    const logger: (Logger & { isLevelEnabled?(level: string): boolean }) | undefined = this.logger;
    // console.trace would print a stack with each packet.
    if (!logger?.trace || logger.trace === console.trace) return false;
    try {
      return logger.isLevelEnabled?.('trace') ?? true;
    } catch {
      return false;
    }
  }

  trace(fields: object, message: string): void {
    this.#write('trace', fields, message);
  }

  debug(fields: object, message: string): void {
    this.#write('debug', fields, message);
  }

  info(fields: object, message: string): void {
    this.#write('info', fields, message);
  }

  warn(fields: object, message: string): void {
    this.#write('warn', fields, message);
  }

  /** Warns only the first time that this client meets `kind`, which must come from a fixed set. */
  warnOnce(kind: string, fields: object, message: string): void {
    if (this.#warned?.has(kind)) return;
    (this.#warned ??= new Set()).add(kind);
    this.warn(fields, message);
  }

  error(fields: object, message: string): void {
    this.#write('error', fields, message);
  }

  #write(level: LogLevel, fields: object, message: string): void {
    const { logger } = this;
    if (!logger) return;
    const entry = { clientId: this.clientId, ...fields };
    try {
      if (logger instanceof StderrLogger) {
        logger.log(level, entry, message);
        return;
      }
      const result = writeEntry(logger, level, entry, message);
      if (result) Promise.resolve(result).catch(ignore);
    } catch {
      // There is nowhere left to report a logger that fails.
    }
  }
}
