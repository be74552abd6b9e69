import { MqttError, type Abortable } from '../../core.js';
import { checkClient, checkCount, checkOptions, checkSignal, wrong } from '../checks.js';

/** The options of {@link retained}. */
export interface RetainedOptions extends Abortable {
  /** The retained messages have all come after a round trip, and then this long without one. Default 250. */
  quietMs?: number | undefined;
}

/** The options of {@link snapshot} and {@link watch}. */
export interface StateOptions extends RetainedOptions {
  /** More topics than this are a `'too-large'` error. Default 250,000. */
  maxTopics?: number | undefined;
}

export interface StateCall extends RetainedOptions {
  readonly filter: string;
  readonly maxTopics: number;
}

/** The form of the filter is left to `tap()`. */
export function stateCall(name: string, client: unknown, filter: unknown, options?: StateOptions): StateCall {
  checkClient(client);
  if (typeof filter !== 'string') throw wrong('the filter', 'a string', filter);
  checkOptions(options, name, ['quietMs', 'maxTopics', 'signal']);
  const { quietMs, maxTopics = 250_000, signal } = options ?? {};
  checkCount(maxTopics, 'maxTopics');
  if (quietMs !== undefined && !(Number.isFinite(quietMs) && quietMs >= 0)) {
    throw wrong('quietMs', 'a finite number of milliseconds, 0 or more', quietMs);
  }
  checkSignal(signal);
  return { filter, quietMs, maxTopics, signal };
}

export function tooManyTopics({ filter, maxTopics }: StateCall): MqttError {
  return new MqttError('too-large', `"${filter}" has more than ${maxTopics} topics: narrow it, or raise maxTopics`);
}
