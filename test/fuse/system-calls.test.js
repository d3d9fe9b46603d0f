import t from 'tap';
import { purposeIn } from '../../dist/fuse/device/system-calls.js';

const line = (number, args, stack = '0x7ffc12345678') =>
  `${number} ${[0, 1, 2, 3, 4, 5].map((index) => `0x${(args[index] ?? 0).toString(16)}`).join(' ')} ${stack} 0x401000\n`;

t.test('a system call shows its purpose', async (t) => {
  const calls = [
    ['stat', 262, 79, []],
    ['stat', 332, 291, [0, 0, 0x100]],
    ['forcedStat', 332, 291, [0, 0, 0x2100]],
    ['open', 257, 56, [0, 0, 0x241]],
    ['open', 59, 221, []],
    ['use', 257, 56, [0, 0, 0x200000]],
    ['create', 257, 56, [0, 0, 0xc1]],
    ['create', 258, 34, []],
    ['processLock', 72, 25, [3, 6]],
    ['descriptionLock', 72, 25, [3, 37]],
    ['unknown', 72, 25, [3, 4]],
    ['unknown', 437, 437, []],
  ];
  for (const [purpose, x64, arm64, args] of calls)
    t.same([purposeIn(line(x64, args), 'x64'), purposeIn(line(arm64, args), 'arm64')], [purpose, purpose]);
});

t.test('whatever is not understood is unknown', async (t) => {
  for (const text of ['', 'running\n', '-1 0x7ffc12345678 0x401000\n', line(5, [], '0xffd01234')])
    t.equal(purposeIn(text, 'x64'), 'unknown');
  t.equal(purposeIn(line(262, []), 'riscv64'), 'unknown');
});
