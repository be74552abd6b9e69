import { expect, test } from '@jest/globals';
import fc from 'fast-check';
import { List, Slot } from '../../src/base/list.js';

const rank = ({ value }) => value;

function expectToHold(list, slots) {
  const backwards = [];
  for (let slot = list.last; slot; slot = slot.previous) backwards.unshift(slot);
  for (const walk of [list.toArray(), backwards])
    expect(walk.map((slot) => slots.indexOf(slot))).toEqual([...slots.keys()]);
  expect([list.size, slots.every((slot) => slot.list === list)]).toEqual([slots.length, true]);
}

test('two lists that trade items agree with two arrays', () => {
  const step = fc.tuple(fc.nat(7), fc.constantFrom(0, 1, 'out'));
  const property = fc.property(fc.array(step, { maxLength: 40 }), (steps) => {
    const slots = Array.from({ length: 8 }, (_, value) => new Slot(value));
    const lists = [new List(), new List()];
    let models = [[], []];
    for (const [index, target] of steps) {
      models = models.map((model) => model.filter((slot) => slot !== slots[index]));
      if (target === 'out') slots[index].leave();
      else for (const each of [lists, models]) each[target].push(slots[index]);
    }
    for (const side of [0, 1]) expectToHold(lists[side], models[side]);
  });
  fc.assert(property, { seed: 1 });
});

test('insert and merge keep the order of rank, with a newcomer behind its equals', () => {
  const values = fc.array(fc.nat(20), { maxLength: 20 });
  const byRank = (a, b) => rank(a) - rank(b);
  const property = fc.property(values, values, (inserted, merged) => {
    const [list, other] = [new List(), new List()];
    const first = inserted.map((value) => new Slot(value));
    const second = merged.map((value) => new Slot(value)).sort(byRank);
    for (const slot of first) list.insert(slot, rank);
    for (const slot of second) other.push(slot);
    list.merge(other.toArray(), rank);
    expectToHold(list, [...first, ...second].sort(byRank));
    expectToHold(other, []);
  });
  fc.assert(property, { seed: 1 });
});

test('an item that has left points at nothing, and may leave again', () => {
  const list = new List();
  const slots = [0, 1, 2].map((value) => new Slot(value));
  for (const slot of slots) list.push(slot);
  slots[1].leave();
  slots[1].leave();
  expect(slots[1]).toEqual({ value: 1 });
  expectToHold(list, [slots[0], slots[2]]);
});
