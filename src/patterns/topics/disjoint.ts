import { invalid } from '../checks.js';
import { RouteTree, type Filtered } from '../route-tree.js';

/**
 * Filters for just the topics of `routes`, no two of which match one topic. A broker may send a copy for each filter that
 * matches, and in a `$share` group each copy may go to another member.
 */
export function disjoint(filters: readonly string[], routes: Pick<RouteTree<Filtered>, 'covering'>): string[] {
  const tree = new RouteTree<Filtered>();
  const kept: string[] = [];
  // A wide route comes after those that it covers.
  for (const filter of [...filters].reverse()) {
    if (tree.covering(filter)) continue;
    const other = tree.overlapping(filter)?.filter;
    if (other === undefined) {
      tree.add({ filter, order: kept.length });
      kept.push(filter);
      continue;
    }
    // One wider filter can stand for both, unless it would bring messages that have no route and so stop the reader.
    const wider = filterOver(filter, other);
    if (routes.covering(wider))
      return disjoint([...filters.filter((one) => one !== filter && one !== other), wider], routes);
    throw invalid(
      `the routes for "${filter}" and "${other}" overlap in part, so the broker could send one message twice: ` +
        `add a last route for "${patternOf(wider)}", whose handler may do nothing`,
    );
  }
  return kept.reverse();
}

/** The narrowest filter that covers two overlapping ones. */
function filterOver(one: string, other: string): string {
  const [ones, others] = [one.split('/'), other.split('/')];
  const levels: string[] = [];
  for (let index = 0; index < Math.max(ones.length, others.length); index++) {
    if (ones[index] === '#' || others[index] === '#') return [...levels, '#'].join('/');
    levels.push(ones[index] === others[index] ? ones[index] : '+');
  }
  return levels.join('/');
}

function patternOf(filter: string): string {
  const levels = filter.split('/').map((level, index) => (level === '+' ? `{level${index + 1}}` : level));
  return levels.join('/').replace('#', '{...rest}');
}
