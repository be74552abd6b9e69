import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { TopicTree } from '../../src/wire/topic-tree.js';
import { topicMatches } from '../../src/wire/topics.js';
import { SEEDED } from './arbitraries.js';

const path = (...levels) =>
  fc.array(fc.constantFrom(...levels), { minLength: 1, maxLength: 5 }).map((all) => all.join('/'));
const topic = path('a', 'a', 'ab', '', '$s').filter(Boolean);
const filter = fc.oneof(fc.constant('#'), {
  weight: 9,
  arbitrary: fc
    .tuple(path('a', 'a', 'ab', '', '+', '$s'), fc.constantFrom('', '/#'))
    .map((parts) => parts.join('') || '/'),
});

test.each([
  ['match', filter, topic, (kept, asked) => topicMatches(kept, asked)],
  // It leaves the rule about `$` to its caller.
  ['matchedBy', topic, filter, (kept, asked) => topicMatches(asked.replace(/^\$/, 'x'), kept.replace(/^\$/, 'x'))],
])('%s agrees with a plain list, as branches fork and join', (method, stored, query, matches) => {
  const steps = fc.array(fc.tuple(stored, fc.option(fc.nat(), { freq: 2 }), stored, query), {
    maxLength: 40,
    size: 'max',
  });
  const property = fc.property(steps, (all) => {
    const tree = new TopicTree();
    const list = [];
    for (const [text, leaves, absent, asked] of all) {
      const entry = { text };
      tree.add(text, entry);
      list.push(entry);
      tree.delete(absent, {});
      if (leaves !== null) for (const gone of list.splice(leaves % list.length, 1)) tree.delete(gone.text, gone);
      const expected = list.map((one) => one.text).filter((kept) => matches(kept, asked));
      expect(
        tree[method](asked)
          .map((one) => one.text)
          .sort(),
      ).toEqual(expected.sort());
    }
  });
  fc.assert(property, { ...SEEDED, numRuns: 300 });
});
