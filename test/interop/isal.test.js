/** Needs Debian's libisal2. */
import t from 'tap';
import { fastestCode, isalCode } from '../../dist/layouts/striping/parity.js';
import { checkParityCode } from '../support/parity-checks.js';

t.equal(fastestCode().name, 'ISA-L', 'ISA-L is chosen where it is installed');

t.test('it gives the same bytes as the portable code', async (t) => checkParityCode(t, isalCode()));

t.test('buffers that do not fit together never reach the library', async (t) => {
  const { combine } = isalCode();
  const [short, long] = [Buffer.alloc(64), Buffer.alloc(65)];
  t.throws(() => combine([[1, 1]], [short, long], [long]), RangeError);
  t.throws(() => combine([[1], [1]], [long], [long, short]), RangeError);
  t.throws(() => combine([[1]], [short, short], [short]), RangeError);
  t.throws(() => combine([], [], []), RangeError);
  t.throws(() => combine([[1], [1], [1]], [short], [short, short, short]));
});
