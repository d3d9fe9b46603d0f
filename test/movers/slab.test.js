import t from 'tap';
import { MAX_IO, MAX_STREAM_READ, Slab } from '../../dist/support/slab.js';
import { seeded } from '../support/random.js';

t.test('readers that change between the two large sizes use the same memory', async (t) => {
  const blocksOf = (size) => {
    const slabs = Array.from({ length: (48 * MAX_IO) / size }, () => Slab.take(size));
    for (const slab of slabs) slab.release();
    return slabs.map(({ bytes }) => bytes.buffer);
  };
  t.equal(new Set([MAX_IO, MAX_STREAM_READ, MAX_IO].flatMap(blocksOf)).size, 3);
});

t.test('no two slabs in use share a byte', async (t) => {
  const random = seeded('slabs');
  const overlap = (a, b) =>
    a.buffer === b.buffer && a.byteOffset < b.byteOffset + b.length && b.byteOffset < a.byteOffset + a.length;
  const inUse = [];
  let faults = 0;
  for (let step = 0; step < 5000; step++) {
    const [choice, which] = random.bytes(2);
    if (choice % 40 < inUse.length) inUse.splice(which % inUse.length, 1)[0].release();
    else {
      const size = which < 64 ? MAX_STREAM_READ : MAX_IO;
      const slab = Slab.take(size);
      if (slab.bytes.length < size || inUse.some(({ bytes }) => overlap(bytes, slab.bytes))) faults++;
      inUse.push(slab);
    }
  }
  for (const slab of inUse) slab.release();
  t.same([faults, Slab.outstanding], [0, 0]);
});
