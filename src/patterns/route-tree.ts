/** What the tree needs of a route. Of two that match, the one with the lower `order` wins. */
export interface Filtered {
  readonly filter: string;
  readonly order: number;
}

/** The place in the tree that some first levels of a filter lead to. */
interface Branch<Route> {
  /** The order of the first route that was added here or below. */
  readonly earliest: number;
  fixed: Map<string, Branch<Route>> | undefined;
  /** Where a `+` leads. */
  any: Branch<Route> | undefined;
  /** The route whose filter ends here. */
  end: Route | undefined;
  /** The route whose filter goes on with `#`. */
  rest: Route | undefined;
}

/** Routes by the levels of their filters, so that finding one looks only at those that share the topic's first levels. */
export class RouteTree<Route extends Filtered> {
  readonly #root = newBranch<Route>(0);
  #depth = 0;

  /** Routes are added in their order, and no two have one filter. */
  add(route: Route): void {
    const levels = levelsOf(route.filter);
    const hasRest = levels.at(-1) === '#';
    let branch = this.#root;
    for (const level of hasRest ? levels.slice(0, -1) : levels) {
      const next = (level === '+' ? branch.any : branch.fixed?.get(level)) ?? newBranch(route.order);
      if (level === '+') branch.any = next;
      else (branch.fixed ??= new Map()).set(level, next);
      branch = next;
    }
    branch[hasRest ? 'rest' : 'end'] = route;
    this.#depth = Math.max(this.#depth, levels.length);
  }

  /** The first route that matches. */
  find(topic: string): Route | undefined {
    if (topic[0] !== '$') return this.#search(this.#root, topic, 0, undefined);
    // No wildcard matches a first level that starts with $. [MQTT-4.7.2-1]
    return this.#search({ ...this.#root, any: undefined }, topic, 0, undefined);
  }

  /**
   * The routes that between them match every topic of this filter, if there are such. A level `+` in a topic stands for
   * every value, since only a wildcard matches it.
   */
  covering(filter: string): Route[] | undefined {
    const topics = [filter];
    if (filter.endsWith('#')) {
      topics[0] = levelsOf(filter).slice(0, -1).join('/');
      while (topics.length <= this.#depth) topics.push(`${topics[topics.length - 1]}/+`);
    }
    const routes = topics.map((topic) => this.find(topic));
    return routes.every((route) => route !== undefined) ? [...new Set(routes)] : undefined;
  }

  /** A route that matches some topic of this filter. */
  overlapping(filter: string): Route | undefined {
    const levels = levelsOf(filter);
    const visit = (branch: Branch<Route> | undefined, index: number): Route | undefined => {
      if (!branch) return undefined;
      const level = levels.at(index);
      if (branch.rest) return branch.rest;
      if (level === undefined || (level === '#' && branch.end)) return branch.end;
      const next = level === '#' ? index : index + 1;
      let found = level[0] === '$' && branch === this.#root ? undefined : visit(branch.any, next);
      if (level !== '+' && level !== '#') return found ?? visit(branch.fixed?.get(level), next);
      for (const [text, child] of branch.fixed ?? []) {
        if (branch !== this.#root || text[0] !== '$') found ??= visit(child, next);
      }
      return found;
    };
    return visit(this.#root, 0);
  }

  /** `at` is where the topic's next level starts, and `best` is the first route that is known to match. */
  #search(branch: Branch<Route>, topic: string, at: number, best: Route | undefined): Route | undefined {
    if (best && best.order < branch.earliest) return best;
    best = earlier(best, branch.rest);
    if (at > topic.length) return earlier(best, branch.end);
    let end = topic.indexOf('/', at);
    if (end < 0) end = topic.length;
    const fixed = branch.fixed?.get(topic.slice(at, end));
    if (fixed) best = this.#search(fixed, topic, end + 1, best);
    return branch.any ? this.#search(branch.any, topic, end + 1, best) : best;
  }
}

/** No topic is empty, so the `#` of `#` and of `/#` stands for at least one level. */
function levelsOf(filter: string): string[] {
  return filter.replace(/^\/?(?=#)/, '$&+/').split('/');
}

function newBranch<Route>(earliest: number): Branch<Route> {
  return { earliest, fixed: undefined, any: undefined, end: undefined, rest: undefined };
}

function earlier<Route extends Filtered>(one: Route | undefined, other: Route | undefined): Route | undefined {
  return one && (!other || one.order < other.order) ? one : other;
}
