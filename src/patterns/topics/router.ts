import { MqttError, type Message } from '../../core.js';
import { checkFunction, checkOptions, invalid, wrong } from '../checks.js';
import { responders } from '../responders.js';
import { RouteTree, type Filtered } from '../route-tree.js';
import { disjoint } from './disjoint.js';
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
   * `'invalid-argument'` if the payload does not fit that route, unless `respond()` has made its handler. It is bound.
   */
  readonly handle: (message: Message) => Result;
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
      const serve = responders.get(handler);
      const run = (message: Message): Result =>
        serve ? (serve(message, () => topic.read(message)) as Result) : handler(topic.read(message));
      tree.add({ filter, order: all.length, run });
      all.push(filter);
      return self;
    },

    filters(options) {
      checkOptions(options, 'filters', ['share']);
      const share = options?.share;
      if (share === undefined) return disjoint(all, tree);
      checkLevels(share, 'share', false);
      return disjoint(all, tree).map((filter) => `$share/${share}/${filter}`);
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
