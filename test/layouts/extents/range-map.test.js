import t from 'tap';
import { RangeMap } from '../../../dist/layouts/extents/range-map.js';
import { seeded } from '../../support/random.js';

t.test('a range map equals an array of values, and keeps no two alike neighbours', async (t) => {
  const random = seeded('range map');
  const map = new RangeMap((a, b) => a.value === b.value);
  const model = new Uint8Array(20_000);
  let largest = 0;
  let wrong = 0;
  for (let step = 0; step < 30_000; step++) {
    const start = random.below(model.length);
    const end = Math.min(model.length, start + random.between(1, random.chance(0.0005) ? 6000 : 4));
    const value = random.between(1, 3);
    map.set({ start, end, value });
    model.fill(value, start, end);
    largest = Math.max(largest, map.size);
    const from = random.below(model.length - 40);
    const seen = new Uint8Array(40);
    for (const item of map.within({ start: from, end: from + 40 }))
      seen.fill(item.value, item.start - from, item.end - from);
    wrong += Buffer.compare(seen, model.subarray(from, from + 40)) !== 0;
  }
  const runs = model.filter((value, index) => value !== 0 && value !== model[index - 1]).length;
  t.equal(wrong, 0);
  t.same([map.size, map.all().length], [runs, runs]);
  t.ok(largest > 2000, 'with enough items for many runs');
});
