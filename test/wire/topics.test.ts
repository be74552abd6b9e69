import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { TopicTree } from '../../src/wire/topic-tree.js';
import { filterProblem, splitShare, textProblem, topicMatches, topicProblem } from '../../src/wire/topics.js';
import { SEEDED } from './arbitraries.js';

const LEVELS = ['a', 'b', 'ab', '', '$s', 'é'];
const topic = fc
  .array(fc.constantFrom(...LEVELS), { minLength: 1, maxLength: 4 })
  .map((levels) => levels.join('/'))
  .filter(Boolean);
const filter = fc
  .tuple(fc.array(fc.constantFrom(...LEVELS, '+', '+', '+'), { maxLength: 3 }), fc.boolean())
  .map(([levels, open]) => [...levels, ...(open ? ['#'] : [])].join('/'))
  .filter(Boolean);

function modelMatches(pattern, name) {
  const walk = ([wanted, ...moreWanted], [level, ...moreLevels]) => {
    if (wanted === '#') return true;
    if (wanted === undefined || level === undefined) return wanted === level;
    return (wanted === '+' || wanted === level) && walk(moreWanted, moreLevels);
  };
  return !(name.startsWith('$') && /^[+#]/.test(pattern)) && walk(pattern.split('/'), name.split('/'));
}

test.each([
  ['a/#', 'a', true],
  ['a/#', 'ab', false],
  ['a/+', 'a', false],
  ['a/+', 'a/', true],
  ['+', '/a', false],
  ['#', '$SYS/load', false],
  ['+/load', '$SYS/load', false],
  ['$SYS/#', '$SYS/load', true],
  ['$share/g/a/+', 'a/b', true],
  ['$share/g/#', '$SYS/load', false],
])('%s against %s is %s', (pattern, name, expected) => {
  expect(topicMatches(pattern, name)).toBe(expected);
});

test('topicMatches agrees with a level-by-level model, with and without a share prefix', () => {
  const property = fc.property(filter, topic, (pattern, name) => {
    const expected = modelMatches(pattern, name);
    expect([topicMatches(pattern, name), topicMatches(`$share/g/${pattern}`, name)]).toEqual([expected, expected]);
  });
  fc.assert(property, { ...SEEDED, numRuns: 5000 });
});

test('the tree agrees with a list, through any additions and deletions', () => {
  const entries = fc.array(fc.tuple(filter, fc.boolean()), { maxLength: 40, size: 'max' });
  const property = fc.property(entries, fc.array(topic, { minLength: 5 }), (patterns, names) => {
    const tree = new TopicTree();
    patterns.forEach(([pattern], index) => tree.add(pattern, index));
    patterns.forEach(([pattern, kept], index) => tree.delete(pattern, kept ? -1 : index));
    for (const name of names) {
      const expected = patterns.flatMap(([pattern, kept], index) => (kept && modelMatches(pattern, name) ? index : []));
      expect(tree.match(name).sort((a, b) => a - b)).toEqual(expected);
    }
  });
  fc.assert(property, SEEDED);
});

test('the tree takes the deepest topic that MQTT allows', () => {
  const deepest = '/'.repeat(65_535);
  const tree = new TopicTree();
  tree.add(deepest, 'found');
  expect(tree.match(deepest)).toEqual(['found']);
  tree.delete(deepest, 'found');
  expect(tree.match(deepest)).toEqual([]);
});

test('finds no fault with valid topics and filters', () => {
  const property = fc.property(filter, topic, (pattern, name) => {
    expect(filterProblem(pattern) ?? filterProblem(`$share/g/${pattern}`) ?? topicProblem(name)).toBeUndefined();
  });
  fc.assert(property, SEEDED);
  expect(topicProblem('\ufeff😀 x')).toBeUndefined();
  expect(topicProblem('x'.repeat(65_535))).toBeUndefined();
});

test.each([
  ['', 'is empty'],
  ['a/+', 'wildcard'],
  ['a#', 'wildcard'],
  ['a\0', 'control character U+0000'],
  ['a\n', 'control character U+000A'],
  ['a\x85', 'control character U+0085'],
  ['a\ud800', 'lone surrogate U+D800'],
  ['a\uffff', 'non-character U+FFFF'],
])('says what is wrong with the topic %j', (name, words) => {
  expect(topicProblem(name)).toContain(words);
});

test.each([
  ['', 'is empty'],
  ['a/#/b', 'whole last level'],
  ['a#', 'whole last level'],
  ['a+/b', 'whole level'],
  ['a/\t', 'control character'],
  ...['$share', '$share/', '$share/g', '$share/g/', '$share//a', '$share/+/a'].map((bad) => [bad, '$share/<group>']),
])('says what is wrong with the filter %j', (pattern, words) => {
  expect(filterProblem(pattern)).toContain(words);
});

test('measures text in bytes, not characters', () => {
  expect(textProblem('€'.repeat(21_845))).toBeUndefined();
  expect(textProblem('€'.repeat(21_846))).toContain('65538 bytes');
  expect(topicProblem('x'.repeat(65_536))).toContain('65536 bytes');
});

test('splits a shared filter at the end of its group', () => {
  expect(splitShare('$share/g/a/#')).toEqual({ group: 'g', pattern: 'a/#' });
  expect(splitShare('$shared/a')).toEqual({ group: undefined, pattern: '$shared/a' });
});
