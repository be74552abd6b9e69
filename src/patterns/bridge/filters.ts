/** How two topic filters relate. */
import { RouteTree } from '../route-tree.js';

export function isSharedFilter(filter: string): boolean {
  return filter.startsWith('$share/');
}

/** Leaves out each filter that others cover, since a broker may send a copy of a message for each. */
export function widestFilters(given: readonly string[]): string[] {
  return uncovered(uncovered([...new Set(given)]).reverse()).reverse();
}

/** Those that the filters before them do not cover. */
function uncovered(filters: readonly string[]): string[] {
  const earlier = new RouteTree();
  return filters.filter((filter, order) => {
    if (isSharedFilter(filter)) return true;
    if (earlier.covering(filter)) return false;
    earlier.add({ filter, order });
    return true;
  });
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
