import type { Hook, Message, Payload, PublishOptions } from '../../core.js';
import { bytesOf } from '../bytes.js';
import { invalid, wrong } from '../checks.js';
import { checkCallOptions } from './options.js';

/** The options of {@link ask}. The others are those of its question. */
export interface AskOptions extends Omit<PublishOptions, 'replace' | 'forwarded'> {
  /** The topics or filters on which the device answers. */
  replyOn: string | string[];
  /** Whether a message there is the reply. One for which it throws is not. Without it, the first is. */
  match?: Hook<[reply: Message], boolean> | undefined;
  /** Counts from the call, and is the question's expiry unless it has its own or is retained. Default 30,000. */
  timeoutMs?: number | undefined;
}

export interface AskCall {
  readonly topic: string;
  readonly payload: Uint8Array;
  readonly filters: readonly string[];
  readonly match: AskOptions['match'];
  readonly timeoutMs: number;
  readonly signal: AbortSignal | undefined;
  readonly publishOptions: PublishOptions;
}

/** The form of a filter is left to `tap()`. A topic is looked at here too, or its fault would wait for a connection. */
export function askCall(topic: unknown, payload: Payload, options: AskOptions | undefined): AskCall {
  if (typeof topic !== 'string') throw wrong('the topic', 'a string', topic);
  if (!/^[^+#]+$/.test(topic)) throw invalid('the topic is empty or holds a wildcard: name one exact topic');
  checkCallOptions(options, 'ask', ['replyOn']);
  const { replyOn, match, timeoutMs = 30_000, signal, ...publishOptions } = options ?? ({} as Partial<AskOptions>);
  const filters: unknown[] = [...new Set([replyOn].flat())];
  if (filters.length === 0) throw invalid('replyOn is empty: name the topic on which the device answers');
  for (const filter of filters)
    if (typeof filter !== 'string') throw wrong('replyOn', 'the topic on which the device answers, or several', filter);
  const bytes = bytesOf(payload, 'the payload');
  return { topic, payload: bytes, filters: filters as string[], match, timeoutMs, signal, publishOptions };
}
