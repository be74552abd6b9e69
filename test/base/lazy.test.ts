import { expect, test } from '@jest/globals';
import { LazyMap, LazySet } from '../../src/base/lazy.js';
import { RecentSet } from '../../src/base/recent-set.js';
import { Random } from '../simulation/random.js';

test('a lazy set and map do what the built-in ones do, from the first call on', () => {
  for (let seed = 1; seed <= 50; seed++) {
    const random = new Random(seed);
    const [set, map, realSet, realMap] = [new LazySet(), new LazyMap(), new Set(), new Map()];
    for (let step = 0; step < 30; step++) {
      const key = random.between(0, 4);
      const action = random.between(0, 9);
      if (action === 0) for (const one of [set, map, realSet, realMap]) one.clear();
      else if (action < 5)
        expect([set.delete(key), map.delete(key)]).toEqual([realSet.delete(key), realMap.delete(key)]);
      else {
        for (const one of [set, realSet]) one.add(key);
        for (const one of [map, realMap]) one.set(key, step);
      }
      const view = (s, m) => [
        s.size,
        s.has(key),
        [...s],
        m.size,
        m.has(key),
        m.get(key),
        [...m],
        [...m.keys(), ...m.values()],
      ];
      expect(view(set, map)).toEqual(view(realSet, realMap));
      expect([set.first, map.first]).toEqual([[...realSet][0], [...realMap][0]]);
    }
  }
});

test('a recent set forgets the member that was added longest ago', () => {
  const set = new RecentSet(2);
  for (const member of 'abac') set.add(member);
  expect([[...set], set.size]).toEqual([['a', 'c'], 2]);
});
