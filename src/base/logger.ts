import { invalidArgument } from './error.js';
import { Repeats } from './repeats.js';
import { loggable, sentence } from './text.js';

/** Takes the facts first and the sentence second, as pino does. */
export type LogFn = (fields: object, message: string) => void;

/** Where the client reports. pino, winston and `console` fit as they are. `trace` gets every packet. */
export type Logger = Record<'debug' | 'info' | 'warn' | 'error', LogFn> & { trace?: LogFn | undefined };

/** From the most talkative to the least. */
export type LogLevel = 'trace' | 'debug' | 'info' | 'warn' | 'error';

const LEVELS: readonly LogLevel[] = ['trace', 'debug', 'info', 'warn', 'error'];

/**
 * A logger that writes a line to stderr for each entry at `level` or above. A warning or error that repeats is written
 * once a minute, with a count. The default level is that of the environment variable `HOLDFAST_LOG`, or else `'warn'`.
 */
export function consoleLogger(level: LogLevel = levelFromEnvironment()): Logger {
  if (!LEVELS.includes(level)) throw invalidArgument(`the log level must be one of ${LEVELS.join(', ')}`);
  const logger = new StderrLogger(level);
  const levels = level === 'trace' ? LEVELS : LEVELS.slice(1);
  return Object.fromEntries(levels.map((at) => [at, logger.log.bind(logger, at)])) as Logger;
}

/** @internal The default logger. Each client has its own, so one's repeats hide nothing of another's. */
export class StderrLogger {
  #repeats: Repeats | undefined;

  constructor(readonly level: LogLevel = levelFromEnvironment()) {}

  log(at: LogLevel, fields: object, message: string): void {
    if (LEVELS.indexOf(at) < LEVELS.indexOf(this.level)) return;
    const words = sentence(message);
    if (at === 'warn' || at === 'error') this.#writeFolded(at, fields, words);
    else write(at, fields, words);
  }

  #writeFolded(at: LogLevel, fields: object, message: string): void {
    const count = (this.#repeats ??= new Repeats()).note(message, performance.now());
    if (count !== undefined) write(at, fields, message + count);
  }
}

function write(level: LogLevel, fields: object, message: string): void {
  const facts = Object.entries(fields)
    .filter(([, value]) => /^(string|number|boolean)$/.test(typeof value) || Array.isArray(value))
    .map(([name, value]) => ` ${name}=${loggable(JSON.stringify(value))}`);
  console.error(`${new Date().toISOString()} holdfast-mqtt ${level}: ${message}${facts.join('')}`);
}

function levelFromEnvironment(): LogLevel {
  const { process } = globalThis as { process?: { env?: Record<string, string | undefined> } };
  try {
    const wanted = process?.env?.HOLDFAST_LOG?.trim().toLowerCase();
    return LEVELS.find((level) => level === wanted) ?? 'warn';
  } catch {
    return 'warn'; // Deno throws when it may not read the environment.
  }
}
