import t from 'tap';
import { CallingThread, groupsIn, hasFatalSignal } from '../../dist/fuse/device/processes.js';

const statusWith = (fields) =>
  `Name:\tapp\\nGroups:\\t0\n${Object.entries(fields)
    .map(([name, value]) => `${name}:\t${value}\n`)
    .join('')}`;

t.test('groups count only if the thread is the user whom the request names', async (t) => {
  const status = statusWith({ Uid: '1000\t0\t0\t0', Gid: '100\t100\t100\t100', Groups: '4 27 ' });
  t.same(groupsIn(status, 0, 100), [4, 27]);
  t.same(groupsIn(status, 1000, 100), [4, 27], 'access(2) asks as the real user');
  t.same(groupsIn(status, 1001, 100), []);
  t.same(groupsIn(status, 1000, 0), []);
  t.same(groupsIn(statusWith({ Uid: 1, Gid: 1, Groups: ' ', NStgid: 77 }), 1, 1), []);
});

t.test('a thread of another pid namespace, or one that has gone, has no groups', async (t) => {
  for (const pid of [0, 2 ** 31]) t.same(new CallingThread(process.getuid(), process.getgid(), pid).groups, []);
});

t.test('a signal is fatal if nothing handles, blocks or ignores it', async (t) => {
  const [quit, kill, term, child, stop] = ['4', '100', '4000', '10000', '40000'];
  for (const fields of [{ SigPnd: kill }, { ShdPnd: term }, { ShdPnd: quit, SigCgt: term }]) {
    t.ok(hasFatalSignal(statusWith(fields)));
  }
  for (const field of ['SigCgt', 'SigBlk', 'SigIgn'])
    t.notOk(hasFatalSignal(statusWith({ ShdPnd: term, [field]: term })));
  for (const signal of [child, stop, '0']) t.notOk(hasFatalSignal(statusWith({ ShdPnd: signal })));
  t.notOk(hasFatalSignal(''));
});
