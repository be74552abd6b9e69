const SLASH = 0x2f;
const HASH = 0x23;
const PLUS = 0x2b;

/** Levels with no fork between them share a branch. So a pattern takes two branches at most, though it has 65,536 levels. */
class Branch<T> {
  /** By their first level. */
  children: Map<string, Branch<T>> | undefined;
  values: Set<T> | undefined;

  /** `levels` are those that lead here from the parent, with slashes between them. */
  constructor(public levels: string) {}
}

/**
 * Finds the values whose pattern matches a topic, at a cost set by the topic's depth and not by their number.
 * Each text is read as if a slash ended it, so an offset past its length means that no level is left.
 */
export class TopicTree<T> {
  readonly #root = new Branch<T>('');

  /** `pattern` is a valid filter without its `$share` prefix. */
  add(pattern: string, value: T): void {
    let branch = this.#root;
    for (let at = 0; at <= pattern.length; at += branch.levels.length + 1) {
      const children = (branch.children ??= new Map<string, Branch<T>>());
      const first = levelAt(pattern, at);
      branch = children.get(first) ?? new Branch<T>(pattern.slice(at));
      const shared = sharedLength(branch.levels, pattern, at);
      if (shared < branch.levels.length) {
        const lower = branch;
        branch = new Branch<T>(lower.levels.slice(0, shared));
        lower.levels = lower.levels.slice(shared + 1);
        branch.children = new Map([[levelAt(lower.levels, 0), lower]]);
      }
      children.set(first, branch);
    }
    (branch.values ??= new Set()).add(value);
  }

  delete(pattern: string, value: T): void {
    let parent = this.#root;
    let branch = parent;
    for (let at = 0; at <= pattern.length; at += branch.levels.length + 1) {
      const child = branch.children?.get(levelAt(pattern, at));
      if (!child || sharedLength(child.levels, pattern, at) < child.levels.length) return;
      parent = branch;
      branch = child;
    }
    branch.values?.delete(value);
    if (branch.values?.size) return;
    if (!branch.children?.size) {
      parent.children?.delete(levelAt(branch.levels, 0));
      branch = parent;
    }
    if (branch === this.#root || branch.values?.size || branch.children?.size !== 1) return;
    const [only] = branch.children.values();
    Object.assign(branch, only, { levels: `${branch.levels}/${only.levels}` });
  }

  /** Goes by a list, not by recursion: a topic may pass thousands of forks. */
  match(topic: string): T[] {
    const found: T[] = [];
    const reached: [Branch<T>, number][] = [[this.#root, 0]];
    for (const [{ children, values }, at] of reached) {
      if (at > topic.length) values?.forEach((value) => found.push(value));
      if (!children) continue;
      const exact = levelAt(topic, at);
      const wildcardsApply = at > 0 || topic[0] !== '$'; // [MQTT-4.7.2-1]
      for (const first of wildcardsApply ? ['#', exact, '+'] : [exact]) {
        const child = children.get(first);
        const ends = child && compare(child.levels, 0, topic, at);
        if (!ends) continue;
        if (ends[0] > child.levels.length) reached.push([child, ends[1]]);
        else if (child.levels[ends[0]] === '#') reached.push([child, topic.length + 1]);
      }
    }
    return found;
  }

  /** The reverse, for a tree that was filled with topics: the values whose topic `pattern` may match. */
  matchedBy(pattern: string): T[] {
    const found: T[] = [];
    const reached: [Branch<T>, number][] = [[this.#root, 0]];
    for (const [{ children, values }, at] of reached) {
      const level = levelAt(pattern, at);
      if (at > pattern.length || level === '#') values?.forEach((value) => found.push(value));
      if (at > pattern.length || !children) continue;
      for (const child of level === '+' || level === '#' ? children.values() : [children.get(level)]) {
        const ends = child && compare(pattern, at, child.levels, 0);
        if (ends && (ends[1] > child.levels.length || pattern[ends[0]] === '#')) reached.push([child, ends[0]]);
      }
    }
    return found;
  }
}

function codeAt(text: string, at: number): number {
  return at < text.length ? text.charCodeAt(at) : SLASH;
}

function endOfLevel(text: string, at: number): number {
  const slash = text.indexOf('/', at);
  return slash < 0 ? text.length : slash;
}

function levelAt(text: string, at: number): string {
  return text.slice(at, endOfLevel(text, at));
}

/** The length of the whole levels with which `levels` starts, and `text` does from `at`. The first is the same in both. */
function sharedLength(levels: string, text: string, at: number): number {
  let shared = 0;
  for (let i = 0; i <= levels.length && at + i <= text.length && codeAt(levels, i) === codeAt(text, at + i); i++) {
    if (codeAt(levels, i) === SLASH) shared = i;
  }
  return shared;
}

/** Reads both until one ends or the filter has a `#`, and returns how far it got in each. Undefined if they differ. */
function compare(filter: string, inFilter: number, topic: string, inTopic: number): [number, number] | undefined {
  for (; inFilter <= filter.length && inTopic <= topic.length; inFilter++) {
    const code = codeAt(filter, inFilter);
    if (code === HASH) break;
    if (code === PLUS) inTopic = endOfLevel(topic, inTopic);
    else if (code !== codeAt(topic, inTopic++)) return undefined;
  }
  return [inFilter, inTopic];
}
