import { MqttError } from '../../core.js';
import type { Hook, Message, MqttClient, Payload, RequestOptions } from '../../core.js';
import { abortedBy, NO_LONGER_NEEDED, whenAborted } from '../abort.js';
import { checkClient, checkCount } from '../checks.js';
import { checkCallOptions, isMatch } from './options.js';
import { RESPONDER_PROPERTY } from './properties.js';
import { Replies } from './replies.js';

/** How many responders a call knows by name, and how long a name can be. */
const MOST_NAMES = { count: 100_000, length: 32 };

/** The options of {@link requestMany}. */
export interface RequestManyOptions extends RequestOptions {
  /** It ends after this many. Default `Infinity`. */
  maxReplies?: number | undefined;
  /** After false, a reply is left out and does not count. A throw ends the loop with that error. */
  match?: Hook<[reply: Message], boolean> | undefined;
}

/**
 * Sends one request, at the call, and gives every reply until `timeoutMs` or `maxReplies`. Those end the loop with no error,
 * unless the request could not even leave in that time. A responder's error is a reply like any other, with the user
 * property `holdfast-error`. It needs MQTT 5.
 *
 * @example
 * ```ts
 * for await (const reply of requestMany(client, 'pumps/all/ping', '', { timeoutMs: 2000 })) console.log(reply.text());
 * ```
 */
export function requestMany(
  client: MqttClient,
  topic: string,
  payload: Payload,
  options?: RequestManyOptions,
): AsyncIterable<Message> {
  checkClient(client);
  checkCallOptions(options, 'requestMany', ['maxReplies', 'replyQos']);
  const { maxReplies = Infinity, match, signal, ...rest } = options ?? {};
  checkCount(maxReplies, 'maxReplies');

  const stop = new AbortController();
  const checkSignal = (): void => {
    if (signal?.aborted) throw abortedBy(signal, 'request', 'unknown');
  };
  const replies = new Replies(checkSignal, () => stop.abort(NO_LONGER_NEEDED));
  const names = new Set<string>();
  let count = 0;

  /** Returns true, which ends the request, when no more replies are wanted. */
  function hear(reply: Message): boolean {
    try {
      if (isRepeat(reply, names) || !isMatch(match, reply)) return false;
      if (replies.isFull) throw unread(topic);
      replies.add(reply);
      if (++count < maxReplies) return false;
      replies.end();
    } catch (error) {
      replies.end({ error });
    }
    return true;
  }

  if (signal?.aborted) stop.abort(signal.reason);
  const stopWatching = signal && whenAborted(signal, () => stop.abort(signal.reason));
  void client
    .request(topic, payload, { ...rest, match: hear, signal: stop.signal })
    .catch((error: unknown) => replies.end(hasRunItsTime(error as MqttError) ? undefined : { error }))
    .finally(stopWatching);
  return replies;
}

/** If the request never left, an empty loop would wrongly say that no device is there. */
function hasRunItsTime({ code, delivery }: MqttError): boolean {
  return code === 'timeout' && delivery !== 'not-sent';
}

function isRepeat(reply: Message, names: Set<string>): boolean {
  const name = reply.userProperty(RESPONDER_PROPERTY);
  if (name === undefined || name.length > MOST_NAMES.length) return false;
  if (names.has(name)) return true;
  if (names.size < MOST_NAMES.count) names.add(name);
  return false;
}

function unread(topic: string): MqttError {
  const words = `100,000 replies to "${topic}", or 64 MiB, waited unread, so later ones are missing: do less in the loop`;
  return new MqttError('inbox-full', words, { delivery: 'unknown' });
}
