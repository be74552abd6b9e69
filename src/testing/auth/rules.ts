import { splitShare, topicMatches } from '../../wire/topics.js';
import { EVERYONE } from './check-config.js';
import type { AuthConfig } from './config.js';

/** Someone who got in, and what they may do. */
export interface User {
  readonly name: string;
  mayPublish(topic: string): boolean;
  mayRead(topic: string): boolean;
  /** Whether the filter matches any topic that the user may read. */
  maySubscribe(filter: string): boolean;
}

interface Rule {
  topic: string;
  allows: boolean;
}

export const UNRESTRICTED: User = { name: '', mayPublish: () => true, mayRead: () => true, maySubscribe: () => true };

/** No rule can spell this level, so only wildcards match it. */
const UNNAMED_LEVEL = '\0';

export function userOf(name: string, config: Required<AuthConfig>): User {
  const groups = config.groups.filter(({ members }) => members?.includes(name));
  const names = new Set([name, EVERYONE, ...groups.map((group) => group.name)]);
  const rulesFor = (action: 'pub' | 'sub'): Rule[] =>
    config.authorization.flatMap(({ topic, allow, deny }) => {
      if (deny?.[action]?.some((listed) => names.has(listed))) return { topic, allows: false };
      return allow?.[action]?.some((listed) => names.has(listed)) ? { topic, allows: true } : [];
    });
  const pub = rulesFor('pub');
  const sub = rulesFor('sub');
  return {
    name,
    mayPublish: (topic) => isAllowed(pub, topic),
    mayRead: (topic) => isAllowed(sub, topic),
    maySubscribe: (filter) => reachesAllowedTopic(sub, filter),
  };
}

function isAllowed(rules: Rule[], topic: string): boolean {
  return rules.findLast((rule) => topicMatches(rule.topic, topic))?.allows ?? false;
}

/**
 * For each allowing rule and each depth, tries the vaguest topic that could match both the rule and the filter. A rule
 * that denies that topic denies every other such topic too. Past the deepest rule, all depths fare alike.
 */
function reachesAllowedTopic(rules: Rule[], filter: string): boolean {
  const wanted = splitShare(filter).pattern.split('/');
  const deepest = rules.reduce((depth, rule) => Math.max(depth, rule.topic.split('/').length), wanted.length);
  return rules.some((rule) => {
    if (!rule.allows) return false;
    const granted = rule.topic.split('/');
    const levels = Array.from(
      { length: deepest + 1 },
      (_, i) => named(wanted[i]) ?? named(granted[i]) ?? UNNAMED_LEVEL,
    );
    for (let depth = Math.max(1, wanted.length - 1); depth <= levels.length; depth++) {
      const topic = levels.slice(0, depth).join('/');
      if (topic !== '' && topicMatches(filter, topic) && topicMatches(rule.topic, topic) && isAllowed(rules, topic)) {
        return true;
      }
    }
    return false;
  });
}

function named(level: string | undefined): string | undefined {
  return level === '+' || level === '#' ? undefined : level;
}
