import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { topic, topicMatches } from '../../../src/index.js';
import { topicProblem } from '../../../src/wire/topics.js';
import { refusal } from './support.js';

const devices = topic('sites/{site}/devices/{id}');
const files = topic('files/{owner}/{...path}');

test('parameters make a topic, and come back from it', () => {
  const { name, match } = devices;
  expect(name({ site: 'Zürich 1', id: '$7' })).toBe('sites/Zürich 1/devices/$7');
  expect(match('sites/Zürich 1/devices/$7')).toEqual({ site: 'Zürich 1', id: '$7' });
  expect(match('sites/oslo/devices/7/more')).toBeUndefined();
  expect(files.name({ owner: 'ann', path: 'a/b' })).toBe('files/ann/a/b');
  expect(files.match('files/ann/a/b')).toEqual({ owner: 'ann', path: 'a/b' });
  expect(topic('$SYS/uptime').name({})).toBe('$SYS/uptime');
});

test('the parameters may be those of a larger object, or its getters', () => {
  class Device {
    site = 'oslo';
    colour = 'red';
    get id() {
      return '7';
    }
  }
  expect([devices.name(new Device()), devices.filter(new Device())]).toEqual(Array(2).fill('sites/oslo/devices/7'));
});

test('only a parameter that is left out becomes a wildcard', () => {
  expect(devices.filter()).toBe('sites/+/devices/+');
  expect(devices.filter({ id: '7' })).toBe('sites/+/devices/7');
  expect(files.filter({ owner: 'ann' })).toBe('files/ann/#');
  expect(() => devices.filter({ site: undefined })).toThrow(refusal(/\{site\}.*must be a string, not undefined/));
  expect(() => devices.filter({ stie: 'oslo' })).toThrow(refusal(/"stie" is not one of .*: they are site, id/));
  for (const params of ['oslo', null, [], new Map([['site', 'oslo']]), Promise.resolve({ site: 'oslo' })]) {
    expect(() => devices.filter(params)).toThrow(refusal('an object with a property for each'));
  }
});

test.each([
  ['', 'is empty'],
  ['a/b', 'add a level'],
  ['+', 'be a wildcard'],
  ['a#', 'be a wildcard'],
  ['a\0', 'U+0000'],
  ['a\n', 'U+000A'],
  ['\x85', 'U+0085'],
  ['\ud800', 'U+D800'],
  ['\uffff', 'U+FFFF'],
  [7, 'must be a string, not 7'],
  [null, 'must be a string, not null'],
  [['a'], 'not an array'],
])('the parameter %j is refused', (id, words) => {
  expect(() => devices.name({ site: 'oslo', id })).toThrow(refusal(words));
  expect(() => devices.filter({ id })).toThrow(refusal('{id}'));
});

test('a topic may be as long as MQTT allows, in bytes', () => {
  const { name } = topic('a/{b}');
  expect(name({ b: 'x'.repeat(65_533) })).toHaveLength(65_535);
  expect(() => name({ b: 'é'.repeat(32_767) })).toThrow(refusal('65536 bytes'));
  expect(() => topic('x'.repeat(65_536))).toThrow(refusal('65536 bytes'));
});

test.each(['', '/a', 'a/', 'a//b', 'a/+', 'a/#', 'a\0'])('the rest %j is refused', (path) => {
  expect(() => files.name({ owner: 'ann', path })).toThrow(refusal('{...path}'));
});

test("a parameter neither makes nor matches one of the broker's topics", () => {
  expect(() => topic('{a}/b').name({ a: '$SYS' })).toThrow(refusal('starts the topic with $'));
  expect(() => topic('{...a}').filter({ a: '$share/group/b' })).toThrow(refusal('starts the topic with $'));
  expect(topic('{a}/b').match('$SYS/b')).toBeUndefined();
  expect(topic('/{a}').name({ a: '$b' })).toBe('/$b');
});

test('what the filter brings can be read, also with an empty level or no rest', () => {
  expect(devices.match('sites//devices/')).toEqual({ site: '', id: '' });
  expect(files.match('files/ann')).toEqual({ owner: 'ann', path: '' });
  expect(files.match('files/ann//a/')).toEqual({ owner: 'ann', path: '/a/' });
});

test.each([
  ['', 'is empty'],
  ['a/+', 'write {name} for +'],
  ['a/#', 'write {name} for +'],
  ['{a}/{...a}', 'two parameters named a'],
  ['{a}{b}', 'whole level'],
  ['x{a}', 'whole level'],
  ['{}', 'whole level'],
  ['{...}', 'whole level'],
  ['{a', 'whole level'],
  ['{a/b}', 'whole level'],
  ['{ a }', 'whole level'],
  ['{...a}/b', 'must be the last'],
  ['{__proto__}', 'every object has'],
  ['{constructor}', 'every object has'],
  ['$share/group/{a}', 'filters({ share })'],
  ['a\0/{b}', 'U+0000'],
  [undefined, 'must be a string'],
])('the pattern %j is refused when it is made', (pattern, words) => {
  expect(() => topic(pattern)).toThrow(refusal(words));
});

test('whatever a parameter holds, it is refused or makes a valid topic that gives it back', () => {
  const unit = fc.oneof(fc.constantFrom(...'/+#${}\0\udc00a'), fc.string({ unit: 'binary', maxLength: 1 }));
  const text = fc.string({ unit, maxLength: 3 });
  const { name, match } = topic('{a}/x/{...b}');
  let made = 0;
  const property = fc.property(text, text, (a, b) => {
    let result;
    try {
      result = name({ a, b });
    } catch (error) {
      return void expect(error).toEqual(refusal('the parameter'));
    }
    made++;
    expect(topicProblem(result)).toBeUndefined();
    expect(match(result)).toEqual({ a, b });
  });
  fc.assert(property, { seed: 1, numRuns: 1000 });
  expect(made).toBeGreaterThan(50);
});

test('match() agrees with the filter on every small pattern and topic', () => {
  const upTo = (depth, levels) =>
    depth === 0 ? [] : levels.flatMap((one) => [one, ...upTo(depth - 1, levels).map((tail) => `${one}/${tail}`)]);
  const names = upTo(4, ['a', 'aa', '', '$a']).filter(Boolean);
  for (const shape of upTo(3, ['a', '', '$a', '+', '#']).filter((one) => one && !/#./.test(one))) {
    const { filter, match } = topic(shape.replace(/\+/g, (_, at) => `{p${at}}`).replace('#', '{...rest}'));
    expect(filter()).toBe(shape);
    expect([shape, names.filter((name) => match(name))]).toEqual([
      shape,
      names.filter((name) => topicMatches(shape, name)),
    ]);
  }
});
