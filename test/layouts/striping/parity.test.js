import t from 'tap';
import { computeParity, portableCode } from '../../../dist/layouts/striping/parity.js';
import { checkParityCode } from '../../support/parity-checks.js';

t.test('P and Q of known bytes', async (t) => {
  const [p, q] = [Buffer.alloc(3), Buffer.alloc(3)];
  const data = [
    [1, 0, 0xff],
    [1, 0x80, 0],
    [1, 0, 0x80],
  ].map((bytes) => Buffer.from(bytes));
  computeParity(portableCode, data, [p, q]);
  t.same([...p], [1, 0x80, 0x7f]);
  // 1 + 2 + 4; x^8 = x^4 + x^3 + x^2 + 1; and 0xff + x^9.
  t.same([...q], [7, 0x1d, 0xff ^ 0x3a]);
});

t.test('the portable code', async (t) => checkParityCode(t, portableCode));
