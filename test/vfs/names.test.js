import t from 'tap';
import { O_TRUNC, O_WRONLY, operationsDuring, outcome, ROOT, useFileSystem } from '../support/file-system.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, { otherLayouts: [] });
const LONG = { minMs: 600_000, maxMs: 600_000 };
const CACHING = { fileCacheTime: LONG, directoryCacheTime: LONG };
const lookupsDuring = async (work) => (await operationsDuring(sandbox, work)).lookup ?? 0;

t.afterEach(() => sandbox.release());

for (const [lookupCache, expected] of Object.entries({ all: [0, 0], positive: [0, 1], none: [1, 1] })) {
  t.test(`lookupcache=${lookupCache}`, async (t) => {
    await sandbox.writeFile('present', '');
    const mount = await useFileSystem(t, sandbox, { ...CACHING, lookupCache, allowOther: true });
    const look = (name) => lookupsDuring(() => outcome(mount.lookup(name)));
    t.same([await look('present'), await look('absent')], [1, 1]);
    t.same([await look('present'), await look('absent')], expected);
  });
}

t.test('a name that the kernel holds and asks for again is checked at the server', async (t) => {
  const mount = await useFileSystem(t, sandbox, CACHING);
  await sandbox.writeFile('lockfile', '');
  t.ok((await mount.lookup('lockfile')).nameValidMs > 0);
  await sandbox.remove('lockfile');
  t.equal(await outcome(mount.lookup('lockfile')), 'ENOENT');
  t.same(mount.invalidated.names, ['lockfile']);
});

t.test("our own changes keep a directory's cache, and another client's drop it", async (t) => {
  await sandbox.makeDirectory('kept');
  await sandbox.writeFile('kept/a', '');
  const mount = await useFileSystem(t, sandbox, { ...CACHING, allowOther: true });
  await mount.list('kept');
  await mount.writeFile('kept/b', '');
  await mount.rename('kept/b', 'kept/c');
  t.equal(await lookupsDuring(() => mount.lookup('kept/a')), 0);
  await sandbox.remove('kept/a');
  await mount.unlink('kept/c');
  t.equal(await outcome(mount.lookup('kept/a')), 'ENOENT');
});

t.test('a change that is not atomic proves nothing', async (t) => {
  const mount = await useFileSystem(t, sandbox, { ...CACHING, allowOther: true });
  await mount.mkdir('loose');
  await mount.writeFile('loose/a', '');
  await outcome(mount.lookup('loose/absent'));
  const { change } = await sandbox.stat('loose');
  await sandbox.inject('mds', { operation: 'remove', result: { atomic: false, before: change } });
  await mount.unlink('loose/a');
  t.equal(await lookupsDuring(() => outcome(mount.lookup('loose/absent'))), 1);
});

t.test('a name that was never asked for is never taken to be absent', async (t) => {
  const mount = await useFileSystem(t, sandbox, CACHING);
  await mount.mkdir('run');
  await mount.list('run');
  for (let index = 0; index < 20; index++) {
    await outcome(mount.lookup(`run/${index}`));
    await mount.writeFile(`run/${index}`, '');
  }
  await sandbox.writeFile('run/theirs', 'text');
  t.equal(await mount.readFile('run/theirs'), 'text');
});

t.test('opening a directory revalidates its listing, unless nocto', async (t) => {
  await sandbox.makeDirectory('listed');
  await sandbox.writeFile('listed/a', '');
  const [strict, lax] = [
    await useFileSystem(t, sandbox, CACHING),
    await useFileSystem(t, sandbox, { ...CACHING, closeToOpen: false, allowOther: true }),
  ];
  for (const mount of [strict, lax]) await mount.list('listed');
  t.notOk((await operationsDuring(sandbox, () => strict.list('listed'))).readDir, 'an unchanged one is not read again');
  await sandbox.writeFile('listed/b', '');
  t.same([await strict.list('listed'), await lax.list('listed')], [['a', 'b'], ['a']]);
});

t.test('a listing of many pages is whole, and survives a changed verifier', async (t) => {
  await sandbox.makeDirectory('long');
  const names = Array.from({ length: 1500 }, (_, index) => String(index).padEnd(200, 'x')).sort();
  await Promise.all(names.map((name) => sandbox.writeFile(`long/${name}`, '')));
  const mount = await useFileSystem(t, sandbox);
  await sandbox.inject('mds', { operation: 'readDir', status: 'NOT_SAME', after: 1 });
  t.equal((await mount.list('long')).join(), names.join());
});

t.test('names that would lead out of a directory are not listed', async (t) => {
  await sandbox.makeDirectory('odd');
  await sandbox.writeFile('odd/fine', '');
  for (const name of ['..', '.', '', 'a/b', 'a\0b', 'x'.repeat(256)]) await sandbox.addName('odd/fine', name);
  const mount = await useFileSystem(t, sandbox);
  t.same(await mount.list('odd'), ['fine']);
  t.equal(await outcome(mount.lookup('odd/..')), 'EINVAL');
});

t.test('a listing that cannot end fails', async (t) => {
  const entry = (cookie) => ({ cookie, name: Buffer.from(`at ${cookie}`), attributes: {} });
  const replies = { EIO: [[], [entry(0n)]], ELOOP: [[entry(5n)]] };
  for (const [errno, pages] of Object.entries(replies)) {
    for (const entries of pages) {
      const mount = await useFileSystem(t, sandbox);
      await sandbox.inject('mds', { operation: 'readDir', result: { entries, eof: false }, times: Infinity });
      t.equal(await outcome(mount.list('')), errno);
      await sandbox.release();
    }
  }
});

t.test('a file that is unlinked or replaced while open lasts until its last close', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  await mount.mkdir('silly');
  await mount.writeFile('silly/new', 'new');
  const [unlinked, replaced] = [await mount.create('silly/a'), await mount.create('silly/b')];
  await mount.unlink('silly/a');
  await mount.rename('silly/new', 'silly/b');
  const hidden = (await sandbox.list('silly')).filter((name) => name.startsWith('.nfs'));
  t.equal(hidden.length, 2);
  t.equal(await outcome(mount.unlink(`silly/${hidden[0]}`)), 'EBUSY');
  for (const file of [unlinked, replaced]) {
    await file.write('still here');
    await file.sync();
    t.equal(await file.read(), 'still here');
    t.equal((await mount.fs.getattr(ROOT, file.node)).stat.nlink, 0);
    await file.close();
  }
  t.same(await sandbox.list('silly'), ['b']);
  t.equal(await mount.readFile('silly/b'), 'new');
});

for (const hasLinks of [true, false]) {
  t.test(`a failed rename over an open file leaves it in place, ${hasLinks ? 'with' : 'without'} links`, async (t) => {
    const mount = await useFileSystem(t, sandbox);
    await mount.mkdir(t.name);
    await mount.writeFile(`${t.name}/new`, 'new');
    const file = await mount.create(`${t.name}/old`);
    if (!hasLinks) await sandbox.inject('mds', { operation: 'link', status: 'NOTSUPP' });
    await sandbox.inject('mds', { operation: 'rename', status: 'ACCESS', after: hasLinks ? 0 : 1 });
    t.equal(await outcome(mount.rename(`${t.name}/new`, `${t.name}/old`)), 'EACCES');
    await file.close();
    t.same((await sandbox.list(t.name)).sort(), ['new', 'old']);
  });
}

t.test('a stale handle is reported, and its name is then looked up afresh', async (t) => {
  const mount = await useFileSystem(t, sandbox, { ...CACHING, allowOther: true });
  await mount.writeFile('replaced', 'old');
  await mount.lookup('replaced');
  await sandbox.remove('replaced');
  await sandbox.writeFile('replaced', 'new');
  t.equal(await outcome(mount.open('replaced')), 'ESTALE');
  t.equal(await mount.readFile('replaced'), 'new');
});

t.test('an open notices that the file has been renamed away', async (t) => {
  const [mount, other] = [await useFileSystem(t, sandbox, CACHING), await useFileSystem(t, sandbox)];
  await other.writeFile('log', 'old');
  const node = await mount.nodeOf('log');
  await other.rename('log', 'log.1');
  await other.writeFile('log', 'new');
  t.equal(await outcome(mount.fs.open(ROOT, node, 0)), 'ESTALE');
  t.equal(await outcome(mount.fs.open(ROOT, node, 0)), 'ok', 'once, so that /proc/self/fd still leads to it');
  t.equal(await mount.readFile('log'), 'new');
});

for (const purpose of ['stat', 'open']) {
  t.test(
    `an open by a rotated name that is still being taken back is noticed, after ${purpose} of the new`,
    async (t) => {
      const [mount, other] = [await useFileSystem(t, sandbox, CACHING), await useFileSystem(t, sandbox)];
      const thread = { ...ROOT, pid: 7, purpose };
      await other.writeFile(purpose, 'old');
      const node = await mount.nodeOf(purpose);
      await other.rename(purpose, `${purpose}.1`);
      const calls = mount.as(thread);
      await (purpose === 'stat' ? calls.stat('stat.1') : calls.readFile('open.1'));
      t.equal(await outcome(mount.fs.open(thread, node, 0)), 'ESTALE');
    },
  );
}

t.test('an open fails if the name of a changed file cannot be checked', async (t) => {
  const [mount, other] = [await useFileSystem(t, sandbox, CACHING), await useFileSystem(t, sandbox)];
  await other.writeFile('journal', 'old');
  const node = await mount.nodeOf('journal');
  await other.rename('journal', 'journal.1');
  await sandbox.inject('mds', { operation: 'lookup', status: 'SERVERFAULT' });
  t.equal(await outcome(mount.fs.open(ROOT, node, O_WRONLY | O_TRUNC)), 'EIO');
  t.equal(await other.readFile('journal.1'), 'old');
});

t.test("the kernel has dropped a changed directory's attributes when its open returns", async (t) => {
  const [mount, other] = [await useFileSystem(t, sandbox, CACHING), await useFileSystem(t, sandbox)];
  const { node } = await mount.mkdir('spool');
  await other.writeFile('spool/job', '');
  await mount.fs.opendir(ROOT, node);
  t.same(mount.invalidated.stats, [node]);
});

t.test('a symbolic link that was replaced is followed no longer than its attributes are trusted', async (t) => {
  const mount = await useFileSystem(t, sandbox, { fileCacheTime: { minMs: 0, maxMs: 0 } });
  const { node } = await mount.fs.symlink(ROOT, await mount.nodeOf(''), Buffer.from('current'), Buffer.from('one'));
  t.equal(String(await mount.fs.readlink(ROOT, node)), 'one');
  await sandbox.remove('current');
  t.equal(await outcome(mount.fs.readlink(ROOT, node)), 'ESTALE');
});

t.test('inode numbers stay unique across file systems', async (t) => {
  await sandbox.writeFile('here', '');
  await sandbox.writeFile('other/there', '');
  const mount = await useFileSystem(t, sandbox);
  const { ino } = await mount.stat('here');
  t.equal(ino, BigInt((await sandbox.stat('here')).id));
  const foreign = (await mount.stat('other/there')).ino;
  t.equal(foreign, BigInt((await sandbox.stat('other/there')).id) | (0xffffn << 48n));
  t.equal((await mount.entries('other'))[0].ino, foreign);
  t.equal(await outcome(mount.rename('here', 'other/moved')), 'EXDEV');
});

t.test('inodes go once the kernel and the name cache have let go', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  const { node } = await mount.mkdir('brief');
  const file = await mount.create('brief/file');
  await file.close();
  await mount.unlink('brief/file');
  await mount.unlink('brief');
  for (const each of [node, file.node]) mount.fs.forget(each, 100);
  t.same(mount.fs.counts(), { inodes: 1, handles: 0, opens: 0, locks: 0, delegations: 0 });
});

t.test('the export path is walked, however long', async (t) => {
  const steps = Array(40).fill('d');
  for (const depth of steps.keys()) await sandbox.makeDirectory(steps.slice(0, depth + 1).join('/'));
  await sandbox.writeFile(`${steps.join('/')}/leaf`, '');
  const at = (path) => useFileSystem(t, sandbox, { exportPath: `${sandbox.exportPath}//${steps.join('/')}/${path}` });
  t.same(await (await at('.')).list(), ['leaf']);
  t.same([await outcome(at('missing')), await outcome(at('leaf'))], ['ENOENT', 'ENOTDIR']);
});
