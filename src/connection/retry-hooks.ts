/** Asks the program's hooks about the next attempt. One that fails is logged, and changes nothing. */
import { invalidArgument, messageOf, type MqttError } from '../base/error.js';
import type { Log } from '../base/log.js';
import type { NextAttempt, ReconnectSettings } from './settings.js';

export function shouldRetry(settings: ReconnectSettings, log: Log, error: MqttError, attempt: number): boolean {
  try {
    return settings.shouldRetry?.(error, attempt) !== false;
  } catch (thrown) {
    log.error({ err: thrown }, `reconnect.shouldRetry threw, which counts as true: ${messageOf(thrown)}`);
    return true;
  }
}

export function chosenDelayMs(settings: ReconnectSettings, log: Log, next: NextAttempt): number | undefined {
  try {
    const chosen = settings.chooseDelayMs?.(next);
    if (chosen === undefined || (typeof chosen === 'number' && chosen >= 0)) return chosen;
    throw invalidArgument('it must return a number of milliseconds, 0 or more');
  } catch (thrown) {
    log.error({ err: thrown }, `reconnect.chooseDelayMs is ignored: ${messageOf(thrown)}`);
    return undefined;
  }
}
