/** How two topic filters relate. */
import { topicMatches } from '../../core.js';

export function isSharedFilter(filter: string): boolean {
  return filter.startsWith('$share/');
}

/** Leaves out each filter that another covers, since a broker may send a copy of a message for each. */
export function widestFilters(given: readonly string[]): string[] {
  const filters = [...new Set(given)];
  const wide = filters.filter((filter) => /[+#]/.test(filter) && !isSharedFilter(filter));
  return filters.filter((filter) => isSharedFilter(filter) || !wide.some((one) => covers(one, filter)));
}

function covers(wide: string, narrow: string): boolean {
  if (wide === narrow || !topicMatches(wide, narrow)) return false;
  return !narrow.endsWith('#') || (wide.endsWith('#') && wide.split('/').length <= narrow.split('/').length);
}

/** A topic that both filters match, if there is one. Otherwise it is some other topic. */
export function commonTopic(one: string, other: string): string {
  const [ones, others] = [one, other].map((filter) => filter.replace(/^\$share\/[^/]*\//, '').split('/'));
  const levels: string[] = [];
  for (let index = 0; index < Math.max(ones.length, others.length); index++) {
    const here = [ones.at(index), others.at(index)];
    const hasEnded = [ones, others].some((all) => index >= all.length && all.at(-1) !== '#');
    if (!hasEnded) levels.push(here.find((level) => level !== undefined && level !== '+' && level !== '#') ?? 'x');
  }
  return levels.join('/');
}
