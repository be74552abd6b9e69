import { topicMatches } from '../../core.js';
import { tally } from './tally.js';

/**
 * Values by filter. Finding those of a topic takes one look-up for each shape of filter, however many devices are asked:
 * `stat/plug-1/+` and `stat/plug-2/+` both have the shape `//+`.
 */
export class FilterMap<T> {
  readonly #values = new Map<string, T>();
  /** How many filters have each shape. */
  readonly #shapes = new Map<string, number>();

  get(filter: string): T | undefined {
    return this.#values.get(filter);
  }

  /** For a filter that it does not have. */
  add(filter: string, value: T): void {
    this.#values.set(filter, value);
    tally(this.#shapes, shapeOf(filter), 1);
  }

  delete(filter: string): void {
    if (this.#values.delete(filter)) tally(this.#shapes, shapeOf(filter), -1);
  }

  matching(topic: string): T[] {
    const levels = topic.split('/');
    return [...this.#shapes.keys()].flatMap((shape) => {
      const filter = shape
        .split('/')
        .map((wildcard, index) => wildcard || levels[index])
        .join('/');
      const value = this.#values.get(filter);
      return value !== undefined && topicMatches(filter, topic) ? [value] : [];
    });
  }
}

function shapeOf(filter: string): string {
  return filter.replace(/[^/+#]+/g, '');
}
