import t from 'tap';
import { WriteIndex } from '../../dist/pnfs/write-index.js';
import { seeded } from '../support/random.js';

const MiB = 1 << 20;

t.test('it finds what a scan of all writes finds, oldest first', async (t) => {
  const random = seeded('write index');
  const randomRange = () => {
    const start = 2 ** 40 + random.pick([1, 4096, 128 * 1024]) * random.below(40);
    return { start, end: start + random.pick([1, 4096, 128 * 1024, MiB, random.between(1, MiB)]) };
  };
  const index = new WriteIndex();
  const all = new Set();
  const wrong = [];
  let found = 0;
  for (let serial = 0; serial < 3000; serial++) {
    const write = all.size > 50 ? random.pick([...all]) : { serial, ...randomRange() };
    if (all.delete(write)) index.delete(write);
    else index.add(all.add(write) && write);
    const range = randomRange();
    const expected = [...all].filter(({ start, end }) => start < range.end && range.start < end);
    const serials = (writes) => writes.map(({ serial }) => serial).join();
    found += expected.length;
    if (serials(index.overlapping(range)) !== serials(expected)) wrong.push({ serial, range });
    const hasStart = [...all].some(({ start }) => start === range.start);
    if (index.startingAt(range.start)?.start !== (hasStart ? range.start : undefined)) wrong.push({ serial, hasStart });
  }
  t.same(wrong, []);
  t.ok(found > 3000, 'many ranges did overlap');
});
