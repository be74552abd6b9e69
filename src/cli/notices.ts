import { consoleLogger, MqttError, type Logger } from '../index.js';
import { adviceInFlags } from './advice.js';
import { say } from './terminal.js';

const MOST_REMEMBERED = 256;

interface Facts {
  code?: string;
  direction?: 'in' | 'out';
  sessionPresent?: boolean;
  err?: unknown;
}

/** The library's own log, if `-d` or `HOLDFAST_LOG` asks for it. */
export function requestedLogger(debug = false): Logger | undefined {
  if (debug) return consoleLogger('trace');
  return process.env.HOLDFAST_LOG ? consoleLogger() : undefined;
}

/**
 * Tells of outages and other trouble in plain lines, once for each connection. It leaves out what the command reports
 * itself, such as the first attempts of one that gives up when they all fail.
 */
export function notices(start: 'gives up' | 'waits'): Logger {
  const said = new Set<string>();
  let tellsOfAttempts = start === 'waits';
  let isInOutage = false;

  function sayOnce(message: string): void {
    if (said.has(message)) return;
    if (said.size >= MOST_REMEMBERED) said.clear();
    said.add(message);
    say(adviceInFlags(message));
  }

  return {
    debug: () => undefined,
    info({ sessionPresent }: Facts, message) {
      if (sessionPresent === undefined) return;
      if (isInOutage) say(message);
      said.clear();
      isInOutage = false;
      tellsOfAttempts = true;
    },
    warn(facts: Facts, message) {
      const { code, direction } = facts;
      const isAdviceOnCode = 'subscription' in facts;
      if (direction === 'out' || code === 'closed' || isAdviceOnCode) return;
      if (code === 'connect-failed' && !tellsOfAttempts) return;
      if (code === 'connect-failed' || code === 'connection-lost') isInOutage = true;
      sayOnce(message);
    },
    // In the error's own words, so that it is not repeated if it goes on to end the command.
    error: ({ err }: Facts, message) => sayOnce(err instanceof MqttError ? err.message : message),
  };
}
