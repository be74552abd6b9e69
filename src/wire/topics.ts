import { MAX_STRING_BYTES } from './packets.js';

const SHARE_PREFIX = '$share/';
const SLASH = 0x2f;

/** Brokers close the link for these: control characters, lone surrogates and Unicode's non-characters. */
const FORBIDDEN = /[\p{Cc}\p{Cs}\p{Noncharacter_Code_Point}]/u;
const PLAIN_TEXT = /^[ -~]*$/;
const PLAIN_TOPIC = /^[ -"$-*,-~]+$/;

export function hasWildcard(topic: string): boolean {
  return topic.includes('+') || topic.includes('#');
}

/** The `…Problem` functions say what is wrong as the end of a sentence, or return undefined if nothing is. */
export function textProblem(text: string): string | undefined {
  if (text.length * 3 > MAX_STRING_BYTES && Buffer.byteLength(text) > MAX_STRING_BYTES) {
    return `is ${Buffer.byteLength(text)} bytes long, and MQTT allows at most 65,535`;
  }
  const code = PLAIN_TEXT.test(text) ? undefined : FORBIDDEN.exec(text)?.[0].codePointAt(0);
  if (code === undefined) return undefined;
  const kind = code < 0xa0 ? 'control character' : code >= 0xd800 && code < 0xe000 ? 'lone surrogate' : 'non-character';
  return `holds the ${kind} U+${code.toString(16).toUpperCase().padStart(4, '0')}, which MQTT forbids: remove it`;
}

export function topicProblem(topic: string): string | undefined {
  if (topic.length <= MAX_STRING_BYTES && PLAIN_TOPIC.test(topic)) return undefined;
  if (topic === '') return 'is empty: name a topic, such as "sensors/7"';
  if (hasWildcard(topic)) return 'holds a wildcard: + and # are for subscribing, so name one exact topic';
  return textProblem(topic);
}

export function filterProblem(filter: string): string | undefined {
  if (filter === '') return 'is empty: use "#" for every topic';
  if (filter.length > MAX_STRING_BYTES) return textProblem(filter);
  const { group, pattern } = splitShare(filter);
  if (filter === '$share' || (group !== undefined && (group === '' || hasWildcard(group) || pattern === ''))) {
    return 'is not a shared subscription: write $share/<group>/<filter>, with no + or # in the group';
  }
  const levels = pattern.split('/');
  for (const [index, level] of levels.entries()) {
    if (level.includes('#') && (level !== '#' || index < levels.length - 1)) {
      return 'has a # that is not the whole last level: write it as in "sensors/#"';
    }
    if (level.includes('+') && level !== '+') return 'has a + that is not a whole level: write it as in "sensors/+/t"';
  }
  return textProblem(filter);
}

/** Splits `$share/<group>/<pattern>`. Any other filter is its own pattern, with no group. */
export function splitShare(filter: string): { group: string | undefined; pattern: string } {
  if (!filter.startsWith(SHARE_PREFIX)) return { group: undefined, pattern: filter };
  const slash = filter.indexOf('/', SHARE_PREFIX.length);
  if (slash < 0) return { group: filter.slice(SHARE_PREFIX.length), pattern: '' };
  return { group: filter.slice(SHARE_PREFIX.length, slash), pattern: filter.slice(slash + 1) };
}

/**
 * Whether a subscription to `filter` gets messages on `topic`. A `$share/<group>/` prefix is looked through, and a
 * filter that starts with a wildcard does not match a topic that starts with `$`.
 *
 * @example
 * ```ts
 * topicMatches('sensors/+/temperature', 'sensors/7/temperature'); // true
 * ```
 */
export function topicMatches(filter: string, topic: string): boolean {
  const pattern = filter.startsWith(SHARE_PREFIX) ? splitShare(filter).pattern : filter;
  if (topic[0] === '$' && (pattern[0] === '+' || pattern[0] === '#')) return false; // [MQTT-4.7.2-1]
  let at = 0;
  for (let i = 0; i < pattern.length; i++) {
    const symbol = pattern[i];
    if (symbol === '#') return true;
    if (symbol === '+') while (at < topic.length && topic.charCodeAt(at) !== SLASH) at++;
    else if (symbol === topic[at]) at++;
    else return at === topic.length && symbol === '/' && pattern[i + 1] === '#';
  }
  return at === topic.length;
}
