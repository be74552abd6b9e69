import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { z } from 'zod';
import { router, topic, topicMatches } from '../../../src/index.js';
import { testMessage } from '../../../src/testing/index.js';
import { refusal } from './support.js';

const routerOf = (...patterns) => patterns.reduce((app, pattern) => app.on(topic(pattern), () => pattern), router());

test('a handler gets the parameters, the value and the message, and its result or error is passed through', () => {
  const [promise, error] = [Promise.resolve(), new Error('the database is down')];
  const { handle } = router()
    .on(topic('a/{id}', z.number()), (received) => received)
    .on(topic('b'), () => promise)
    .on(topic('c'), () => {
      throw error;
    });
  const message = testMessage('a/7', '21');
  expect(handle(message)).toEqual({ params: { id: '7' }, value: 21, message });
  expect(handle(testMessage('b', ''))).toBe(promise);
  expect(() => handle(testMessage('c', ''))).toThrow(error);
});

test('the first route wins, though a later one is more exact where they first differ', () => {
  const { handle } = routerOf('{room}/light', 'hall/{device}');
  expect(handle(testMessage('hall/light', ''))).toBe('{room}/light');
  expect(handle(testMessage('hall/door', ''))).toBe('hall/{device}');
});

test("a topic with no route is 'unclaimed', and a bad payload does not fall to the next route", () => {
  const { handle } = router()
    .on(topic('a', z.number()), () => {})
    .on(topic('{...all}'), () => {});
  expect(() => handle(testMessage('$SYS/a', ''))).toThrow(expect.objectContaining({ code: 'unclaimed' }));
  expect(() => handle(testMessage('a', '"text"'))).toThrow(refusal('does not fit the schema'));
});

test.each([
  [['a/{x}', 'a/{y}'], '"a/+"'],
  [['a/{...x}', 'a/b/c'], '"a/#"'],
  [['a', 'a/{x}/{...y}', 'a/{...z}'], '"a" and "a/+/#"'],
])('the last of the routes %j could never run', (patterns, earlier) => {
  expect(() => routerOf(...patterns)).toThrow(refusal(`would never run, since its topics go to ${earlier}`));
});

test('filters() leaves out what a wider route brings, and follows later routes', () => {
  const app = routerOf('a/b', '$SYS/{x}', 'a/{x}', 'c');
  expect(app.filters()).toEqual(['$SYS/+', 'a/+', 'c']);
  app.on(topic('{...all}'), () => {});
  expect(app.filters({ share: 'workers' })).toEqual(['$share/workers/$SYS/+', '$share/workers/#']);
});

test('filters() names the route that cures a partial overlap', () => {
  const app = routerOf('lamps/{id}/state', 'lamps/hall/{field}');
  expect(() => app.filters()).toThrow(refusal('add a last route for "lamps/{level2}/{level3}"'));
  expect(app.on(topic('lamps/{id}/{field}'), () => {}).filters()).toEqual(['lamps/+/+']);
});

test('routes that between them take all of a wider filter get that one', () => {
  expect(routerOf('{a}/{b}/{...c}', 'a/{...b}', '{a}').filters()).toEqual(['+/#']);
});

test('bad arguments are refused', () => {
  expect(() => router().on('a/{b}', () => {})).toThrow(refusal('made by topic()'));
  expect(() => router().on(topic('a'))).toThrow(refusal('must be a function'));
  expect(() => router().handle('a')).toThrow(refusal('must be a Message'));
  expect(() => router().filters({ group: 'a' })).toThrow(refusal('they are share'));
  for (const share of ['', 'a/b', '+', 7]) expect(() => routerOf('a').filters({ share })).toThrow(refusal(/^share /));
});

test('10,000 routes each get their own messages', () => {
  const patterns = Array.from({ length: 10_000 }, (_, index) => `plant/{line}/${index}`);
  const app = routerOf(...patterns);
  expect(patterns.map((_, index) => app.handle(testMessage(`plant/a/${index}`, '')))).toEqual(patterns);
  expect(app.filters()).toHaveLength(10_000);
});

test('any routes behave like a list that is searched in order, and their filters bring just their topics, once', () => {
  const upTo = (depth, levels) =>
    depth === 0 ? [] : levels.flatMap((one) => [one, ...upTo(depth - 1, levels).map((tail) => `${one}/${tail}`)]);
  const messages = upTo(4, ['a', '', '$a', 'other'])
    .filter(Boolean)
    .map((name) => testMessage(name, ''));
  const shape = fc
    .array(fc.constantFrom('a', '', '$a', '+', '+', '#'), { minLength: 1, maxLength: 3 })
    .map((levels) => levels.join('/').replace(/#.*/, '#'))
    .filter(Boolean);
  const seen = { shadowed: 0, cured: 0 };

  const property = fc.property(fc.array(shape, { minLength: 1, maxLength: 6 }), (shapes) => {
    const app = router();
    const added = [];
    const firstFor = (name) => added.find((filter) => topicMatches(filter, name));
    const add = (route) => {
      const on = () => app.on(route, () => route.filter());
      if (messages.some(({ topic }) => topicMatches(route.filter(), topic) && !firstFor(topic))) {
        on();
        return added.push(route.filter());
      }
      seen.shadowed++;
      expect(on).toThrow(refusal('would never run'));
      return 0;
    };
    for (const one of shapes) add(topic(one.replace(/\+/g, (_, at) => `{p${at}}`).replace('#', '{...rest}')));

    let filters;
    while (!filters) {
      try {
        filters = app.filters();
      } catch (error) {
        const [, one, other, cure] = /for "(.*)" and "(.*)" overlap.* for "(.*)"/.exec(error.message);
        expect(messages.some(({ topic }) => topicMatches(one, topic) && topicMatches(other, topic))).toBe(true);
        expect(add(topic(cure))).toBeGreaterThan(0);
        seen.cured++;
      }
    }
    const copies = messages.map(({ topic }) => filters.filter((filter) => topicMatches(filter, topic)).length);
    expect(copies).toEqual(messages.map(({ topic }) => (firstFor(topic) ? 1 : 0)));
    const routed = messages.filter(({ topic }) => firstFor(topic));
    expect(routed.map(app.handle)).toEqual(routed.map(({ topic }) => firstFor(topic)));
  });
  fc.assert(property, { seed: 1, numRuns: 500 });
  expect(Math.min(seen.shadowed, seen.cured)).toBeGreaterThan(20);
});
