import { MqttError, type Message } from '../../core.js';
import { checkFunction, checkOptions, invalid, wrong } from '../checks.js';
import { RouteTree } from './route-tree.js';
import { checkLevels } from './text.js';
import { topicOf, type Topic, type TopicMessage } from './topic.js';

/** Gives each message to the handler of its topic. `Result` is what the handlers return. */
export interface Router<Result = unknown> {
  /**
   * Adds a route, and returns this router. Where routes overlap the first wins, so one to which earlier routes leave no
   * topic throws `'invalid-argument'`.
   */
  on<Params, T, Input>(
    topic: Topic<Params, T, Input>,
    handler: (received: TopicMessage<Params, T>) => Result,
  ): Router<Result>;
  /**
   * The filters that bring each message of the routes once, and no other message. With `share`, they are in that `$share`
   * group. If two routes overlap only in part there are no such filters, and the error names a route to add.
   */
  filters(options?: { share?: string | undefined }): string[];
  /**
   * Runs the first route that matches, and returns what its handler does. Throws `'unclaimed'` if none matches, and
   * `'invalid-argument'` if the payload does not fit that route. It is bound.
   */
  readonly handle: (message: Message) => Result;
}

interface Filtered {
  readonly filter: string;
  readonly order: number;
}

interface Route<Result> extends Filtered {
  readonly run: (message: Message) => Result;
}

/**
 * Makes a router with no routes.
 *
 * @example
 * ```ts
 * const app = router().on(readings, ({ params, value }) => save(params.id, value));
 * const jobs = await client.subscribe(app.filters());
 * await jobs.forEach(app.handle);
 * ```
 */
export function router<Result = unknown>(): Router<Result> {
  const tree = new RouteTree<Route<Result>>();
  const all: string[] = [];
  const self: Router<Result> = {
    on(topic, handler) {
      checkTopic(topic);
      checkFunction(handler, "a route's handler");
      const filter = topic.filter();
      const earlier = tree.covering(filter)?.map((route) => `"${route.filter}"`);
      if (earlier) {
        throw invalid(
          `the route for "${filter}" would never run, since its topics go to ${earlier.join(' and ')}: add it before, or leave it out`,
        );
      }
      tree.add({ filter, order: all.length, run: (message) => handler(topic.read(message)) });
      all.push(filter);
      return self;
    },

    filters(options) {
      checkOptions(options, 'filters', ['share']);
      const share = options?.share;
      if (share === undefined) return disjoint(all);
      checkLevels(share, 'share', false);
      return disjoint(all).map((filter) => `$share/${share}/${filter}`);
    },

    handle(message) {
      const name = topicOf(message);
      const route = tree.find(name);
      if (!route)
        throw new MqttError(
          'unclaimed',
          `no route matches the topic "${name}": add one, or use the router's filters()`,
        );
      return route.run(message);
    },
  };
  return self;
}

function checkTopic(value: unknown): void {
  const { filter, read } = Object(value) as Record<string, unknown>;
  if (typeof filter !== 'function' || typeof read !== 'function')
    throw wrong("a route's topic", 'made by topic()', value);
}

/**
 * Leaves out the filters that later ones cover. A broker may send a copy for each filter that matches, and in a `$share` group
 * each copy may go to another member. A wider filter is no cure for that, since it would bring messages that have no route.
 */
function disjoint(filters: readonly string[]): string[] {
  const tree = new RouteTree<Filtered>();
  const kept: string[] = [];
  for (const filter of [...filters].reverse()) {
    if (tree.covering(filter)) continue;
    const other = tree.overlapping(filter)?.filter;
    if (other !== undefined) {
      throw invalid(
        `the routes for "${filter}" and "${other}" overlap in part, so the broker could send one message twice: ` +
          `add a last route for "${patternOver(filter, other)}", whose handler may do nothing`,
      );
    }
    tree.add({ filter, order: kept.length });
    kept.push(filter);
  }
  return kept.reverse();
}

/** The narrowest pattern that covers two overlapping filters. */
function patternOver(one: string, other: string): string {
  const [ones, others] = [one.split('/'), other.split('/')];
  const levels: string[] = [];
  for (let index = 0; index < Math.max(ones.length, others.length); index++) {
    if (ones[index] === '#' || others[index] === '#') return [...levels, '{...rest}'].join('/');
    levels.push(ones[index] === others[index] && ones[index] !== '+' ? ones[index] : `{level${index + 1}}`);
  }
  return levels.join('/');
}
