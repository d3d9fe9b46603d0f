import assert from 'node:assert/strict';
import t from 'tap';
import { LockRanges } from '../../../dist/nfs4/state/lock-ranges.js';
import { seeded } from '../../support/random.js';

const SIZE = 40;

t.test('random locks and unlocks agree with a byte-by-byte model, in the fewest ranges', async (t) => {
  const random = seeded('lock ranges');
  const ranges = new LockRanges();
  // The last cell stands for all that lies beyond.
  const model = Array(SIZE + 1).fill('unlock');
  for (let step = 0; step < 5000; step++) {
    const start = random.below(SIZE);
    const end = random.chance(0.1) ? Infinity : random.between(start + 1, SIZE);
    const type = random.pick(['read', 'write', 'unlock']);
    const isInWay = (held) => held !== 'unlock' && (held === 'write' || type === 'write');
    if (type === 'unlock') ranges.remove({ start, end });
    else {
      assert.equal(ranges.conflictWith({ type, start, end }) !== undefined, model.slice(start, end).some(isInWay));
      ranges.add({ type, start, end, pid: 1 });
    }
    model.fill(type, start, end);

    const actual = Array(SIZE + 1).fill('unlock');
    for (const lock of ranges.locks) actual.fill(lock.type, lock.start, lock.end);
    assert.deepEqual(actual, model);
    const runs = model.filter((held, at) => held !== 'unlock' && held !== model[at - 1]).length;
    assert.equal(ranges.locks.length, runs);
  }
  t.ok(ranges.locks.every((lock, index) => lock.start >= (ranges.locks[index - 1]?.end ?? 0)));
});
