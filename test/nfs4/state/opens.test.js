import t from 'tap';
import {
  O_DIRECT,
  O_RDONLY,
  O_RDWR,
  O_WRONLY,
  operationsDuring,
  outcome,
  useFileSystem,
} from '../../support/file-system.js';
import { eventually } from '../../support/process.js';
import { seeded } from '../../support/random.js';
import { useSandbox } from '../../support/sandbox.js';

const sandbox = await useSandbox(t, { delegations: true });
const serverHas = (wanted) =>
  eventually(JSON.stringify(wanted), async () => {
    const state = await sandbox.state();
    return Object.entries(wanted).every(([kind, count]) => state[kind] === count);
  });

t.afterEach(() => sandbox.release());

t.test('a principal has one open of a file, which is downgraded and then closed', async (t) => {
  const mount = await useFileSystem(t, sandbox, { allowOther: true });
  await sandbox.writeFile('shared', 'text', { mode: 0o666 });
  const writer = await mount.open('shared', O_WRONLY);
  const reader = await mount.open('shared');
  const other = await mount.as({ uid: 7, gid: 7 }).open('shared');
  t.match(await sandbox.state(), { opens: 2, delegations: 0 });
  await sandbox.resetCounters();
  await writer.close();
  await eventually('a downgrade', async () => (await sandbox.counters()).mds.operations.downgradeOpen);
  t.equal(await reader.read(), 'text');
  await Promise.all([reader.close(), other.close()]);
  await serverHas({ opens: 0 });
});

t.test('opens, writes and closes that race leave every descriptor working, and nothing behind', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  await sandbox.writeFile('raced', 'x');
  await sandbox.inject('mds', { operation: 'close', status: 'OLD_STATEID', times: 2 });
  await sandbox.inject('mds', { operation: 'write', status: 'OLD_STATEID', times: 2 });
  const random = seeded('races');
  const seen = new Set();
  async function churn() {
    for (let round = 0; round < 15; round++) {
      const flags = random.pick([O_RDONLY, O_WRONLY, O_RDWR]);
      const file = await (random.chance(0.3) ? mount.create('raced', flags) : mount.open('raced', flags));
      if (flags !== O_RDONLY) await file.write('x');
      if (flags !== O_WRONLY) seen.add(await file.read());
      await file.close();
    }
  }
  await Promise.all(Array.from({ length: 8 }, churn));
  t.same([...seen], ['x']);
  t.same(await mount.fs.shutdown(30_000), []);
  t.match(await sandbox.state(), { opens: 0, delegations: 0 });
  t.match(mount.fs.counts(), { handles: 0, opens: 0, delegations: 0 });
  t.same(await sandbox.violations(), []);
});

t.test('closes share compounds, and one that fails does not stop the rest', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  const files = await Promise.all(Array.from({ length: 30 }, (_, index) => mount.create(`many${index}`)));
  await sandbox.remove('many3');
  const { sequence, close, freeStateid } = await operationsDuring(sandbox, async () => {
    await Promise.all(files.map((file) => file.close()));
    await eventually('every reply', () => mount.fs.counts().opens === 0);
    await serverHas({ opens: 0 });
  });
  t.same({ close, freeStateid }, { close: 29, freeStateid: 1 }, 'the stateid of the file that has gone is freed');
  t.equal(sequence - freeStateid, 3, 'two batches, and the rest of the one that failed');
});

t.test('a delegation serves opens and attributes until it is recalled', async (t) => {
  const mount = await useFileSystem(t, sandbox, { fileCacheTime: { minMs: 1, maxMs: 1 } });
  await sandbox.writeFile('lent', 'old');
  await mount.readFile('lent');
  await serverHas({ opens: 0, delegations: 1 });
  let file;
  const cached = await operationsDuring(sandbox, async () => {
    file = await mount.open('lent');
    await mount.stat('lent');
    t.equal(await file.read(), 'old');
  });
  t.same(cached, {}, 'nothing is asked');
  t.ok(file.keepCache);
  t.equal(await (await mount.open('lent', O_DIRECT)).read(), 'old', 'the delegation is good for a READ');

  await sandbox.writeFile('lent', 'newer');
  await serverHas({ opens: 1, delegations: 0 });
  t.equal((await mount.stat('lent')).size, 5);
  t.equal(await file.read(), 'newer', 'the open that only we knew of goes on');
  t.same(await sandbox.violations(), []);
});

t.test('a delegation is given back', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  const occasions = {
    'before our own write': (name) => mount.open(name, O_WRONLY),
    'before our own chmod': (name) => mount.change(name, { mode: 0o600 }),
    'before our own rename': (name) => mount.rename(name, 'renamed'),
    'before our own unlink': (name) => mount.unlink(name),
    'when the kernel forgets the file': async (name) => mount.fs.forget(await mount.nodeOf(name), 100),
    'on CB_RECALL_ANY': () => sandbox.recallAny(0, [0]),
    'after a lost connection': () => sandbox.resetConnections(),
  };
  for (const [name, act] of Object.entries(occasions)) {
    await sandbox.writeFile(name, 'text');
    await mount.readFile(name);
    await serverHas({ delegations: 1 });
    await act(name);
    await t.resolves(serverHas({ delegations: 0 }), name);
  }
});

t.test('a recall that overtakes its grant leaves no delegation to rely on', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  await sandbox.writeFile('overtaken', 'old');
  await mount.lookup('overtaken');
  await sandbox.inject('mds', { operation: 'open', reply: 'hold' });
  const opening = mount.open('overtaken');
  await serverHas({ delegations: 1 });
  const writing = sandbox.writeFile('overtaken', 'newer');
  await sandbox.release();
  await (await opening).close();
  await writing;
  t.equal(await mount.readFile('overtaken'), 'newer');
});

t.test('a revoked delegation is freed, and its local opens are made on the server', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  await sandbox.writeFile('revoked', 'text');
  await mount.readFile('revoked');
  const file = await mount.open('revoked', O_DIRECT);
  await serverHas({ opens: 0 });
  await sandbox.revoke('delegation');
  t.equal(await file.read(), 'text');
  await serverHas({ opens: 1, revoked: 0 });
});

t.test('with no back channel, every open asks the server', async (t) => {
  await sandbox.configure({ backChannel: false });
  t.teardown(() => sandbox.configure({ backChannel: true }));
  const mount = await useFileSystem(t, sandbox);
  await sandbox.writeFile('unheard', 'old');
  await mount.readFile('unheard');
  t.equal(mount.fs.counts().delegations, 0);
  await sandbox.writeFile('unheard', 'newer');
  t.equal(await mount.readFile('unheard'), 'newer');
});

t.test('one who may only execute a file cannot read it, delegation or not', async (t) => {
  const mount = await useFileSystem(t, sandbox, { allowOther: true });
  await sandbox.writeFile('program', 'secret', { mode: 0o711 });
  await mount.readFile('program');
  const user = mount.as({ uid: 7, gid: 7 });
  t.equal(await outcome(user.open('program', 0x20)), 'ok');
  t.equal(await outcome(user.open('program')), 'EACCES');
});
