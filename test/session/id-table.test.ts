import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { IdTable } from '../../src/session/id-table.js';

test('an id table behaves like a Map, whatever ids collide in it', () => {
  const ids = fc.oneof(fc.integer({ min: 1, max: 20 }), fc.constantFrom(256, 512, 1025, 32_768, 32_769, 65_535));
  const steps = fc.array(fc.tuple(fc.constantFrom('set', 'delete'), ids), { maxLength: 40 });
  const agrees = (story) => {
    const table = new IdTable();
    const model = new Map();
    for (const [index, [action, id]] of story.entries()) {
      table[action](id, index);
      model[action](id, index);
    }
    expect(story.map(([, id]) => table.get(id))).toEqual(story.map(([, id]) => model.get(id)));
    expect(table.size).toBe(model.size);
  };
  fc.assert(fc.property(steps, agrees), { seed: 1, numRuns: 100 });
});
