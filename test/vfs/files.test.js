import { constants } from 'node:fs';
import t from 'tap';
import { Slab } from '../../dist/support/slab.js';
import {
  O_APPEND,
  O_DIRECT,
  O_EXCL,
  O_RDWR,
  O_SYNC,
  O_WRONLY,
  operationsDuring,
  outcome,
  ROOT,
  useFileSystem,
} from '../support/file-system.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, {});
const contents = async (name) => Buffer.from(await sandbox.readFile(name)).toString();
const NO_CACHE = { fileCacheTime: { minMs: 0, maxMs: 0 }, directoryCacheTime: { minMs: 0, maxMs: 0 } };
const LONG = { minMs: 600_000, maxMs: 600_000 };

t.afterEach(async () => {
  await sandbox.release();
  await sandbox.configure({ quotaBytes: Infinity, unsupported: [] });
});

t.test('an open sees what was closed elsewhere, and keeps pages that are still right', async (t) => {
  const mount = await useFileSystem(t, sandbox, { fileCacheTime: LONG });
  await sandbox.writeFile('cto', 'one');
  t.equal(await mount.readFile('cto'), 'one');
  const { keepCache, node } = await mount.open('cto');
  t.ok(keepCache);
  await sandbox.writeFile('cto', 'three');
  t.equal((await mount.fs.getattr(ROOT, node)).stat.size, 3, 'stat is served from the cache');
  const file = await mount.open('cto');
  t.strictSame([mount.invalidated.data, mount.invalidated.sizes], [[file.node], [5]], 'one catch-up for one change');
  t.equal(await file.read(), 'three');
});

t.test("our own write does not hide another client's from the next open", async (t) => {
  const mount = await useFileSystem(t, sandbox);
  await sandbox.writeFile('both', '....');
  const file = await mount.open('both', O_RDWR);
  await file.read();
  await sandbox.writeFile('both', 'b', { offset: 3 });
  await file.write('a');
  await file.close();
  t.notOk((await mount.open('both')).keepCache);
});

t.test('with no attribute cache, a change shows at once, and the kernel is told unless it will ask', async (t) => {
  const mount = await useFileSystem(t, sandbox, NO_CACHE);
  await sandbox.writeFile('noac', 'one');
  const file = await mount.open('noac');
  const appender = await mount.open('noac', O_WRONLY | O_APPEND);
  t.equal(await file.read(0, 1), 'o');
  await sandbox.writeFile('noac', 'three');
  t.match(await mount.fs.getattr(ROOT, file.node, file.handle), { statValidMs: 0, stat: { size: 5 } });
  t.equal(await file.read(), 'three', 'what came with the open is dropped');
  t.match(mount.invalidated, { data: [file.node], sizes: [5] }, 'old pages go before the kernel has a greater size');
  mount.invalidated.data.length = 0;

  await sandbox.writeFile('noac', 'two');
  t.match(await mount.fs.getattr(ROOT, file.node, file.handle), { stat: { size: 3 } });
  await sandbox.writeFile('noac', 'six');
  await sandbox.truncate('noac', 2);
  await appender.write('!');
  await appender.sync();
  t.equal(await file.read(), 'si!');
  t.same(mount.invalidated.data, [], 'an invalidation would make the kernel ignore the smaller size');

  await sandbox.writeFile('noac', 'seventeen');
  await mount.fs.access(ROOT, file.node, constants.R_OK);
  await t.resolves(eventually('an invalidation', () => mount.invalidated.data.includes(file.node)));
});

t.test('a late reply does not undo a write', async (t) => {
  const mount = await useFileSystem(t, sandbox, NO_CACHE);
  const file = await mount.create('late');
  await sandbox.resetCounters();
  await sandbox.inject('mds', { operation: 'access', reply: 'hold' });
  const asking = mount.fs.getattr(ROOT, file.node);
  await eventually('the GETATTR', async () => (await sandbox.counters()).mds.operations.access);
  await file.write('longer');
  await file.sync();
  await sandbox.release();
  t.equal((await asking).stat.size, 6);
});

t.test('a small file is read by its OPEN, and written in one request', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  await sandbox.writeFile('small', 'text');
  const node = await mount.nodeOf('small');
  const reading = await operationsDuring(sandbox, async () => {
    const { handle } = await mount.fs.open(ROOT, node, 0);
    await mount.fs.read(handle, { offset: 0, length: 4096, flags: 0 }, (data) => t.equal(data.join(''), 'text'));
  });
  t.match(reading, { sequence: 1, open: 1, read: 1 });
  const writing = await operationsDuring(sandbox, async () => {
    const file = await mount.create('made', O_WRONLY | O_EXCL);
    await file.write('text');
    await file.sync();
  });
  t.match(writing, { sequence: 2, open: 1, write: 1 });
});

t.test('a server with little room in a compound serves all the same', async (t) => {
  await sandbox.configure({ maxOperations: 8 });
  t.teardown(() => sandbox.configure({ maxOperations: 32 }));
  const mount = await useFileSystem(t, sandbox);
  await mount.mkdir('tight');
  const file = await mount.create('tight/a', O_WRONLY | O_EXCL);
  await file.write('text');
  await mount.writeFile('b', 'other');
  await mount.rename('b', 'tight/a');
  await file.close();
  t.same([await mount.list('tight'), await mount.readFile('tight/a')], [['a'], 'other']);
});

t.test('an exclusive creation sets its times even if the first try is put off', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  await sandbox.inject('mds', { operation: 'setAttr', status: 'DELAY' });
  await mount.create('exclusive', O_WRONLY | O_EXCL, 0o640);
  const { mtime, mode } = await mount.stat('exclusive');
  t.equal(mode & 0o777, 0o640);
  t.ok(Math.abs(Number(mtime.seconds) - Date.now() / 1000) < 600);
});

t.test('appends land at the end that the server has, whatever offset the kernel names', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  await mount.writeFile('log', 'a');
  await sandbox.writeFile('log', 'b', { offset: 1 });
  const file = await mount.open('log', O_WRONLY | O_APPEND);
  await Promise.all(['c', 'd'].map((text) => file.write(text, 1)));
  await file.close();
  t.equal(await contents('log'), 'abcd');
});

t.test('O_SYNC, O_DIRECT and sync write through', async (t) => {
  for (const [index, [flags, options]] of [[O_SYNC], [O_DIRECT], [0, { syncWrites: true }]].entries()) {
    const file = await (await useFileSystem(t, sandbox, options)).create(`through${index}`, O_RDWR | flags);
    await file.write('text');
    t.equal(await contents(`through${index}`), 'text');
  }
});

t.test('O_DIRECT reads past the size that was cached', async (t) => {
  const file = await (await useFileSystem(t, sandbox)).create('direct', O_RDWR | O_DIRECT);
  await sandbox.writeFile('direct', 'grown');
  t.equal(await file.read(), 'grown');
});

for (const [quotaStatus, errno] of Object.entries({ NOSPC: 'ENOSPC', DQUOT: 'EDQUOT' })) {
  t.test(`${errno} from write-behind reaches each descriptor once`, async (t) => {
    const mount = await useFileSystem(t, sandbox);
    const [writer, other] = [await mount.create(errno), await mount.open(errno, O_WRONLY)];
    await sandbox.configure({ quotaBytes: 0, quotaStatus });
    await writer.write('too much');
    await mount.stat(errno);
    t.same(mount.fs.unsavedFiles(), [errno]);
    t.equal(await outcome(writer.write('more')), errno);
    t.equal(await outcome(mount.fs.flush(writer.handle)), errno, 'the close of a copy does not use it up');
    t.same([await outcome(writer.sync()), await outcome(writer.sync())], [errno, 'ok']);
    t.equal(await outcome(other.close()), errno);
    t.equal((await mount.stat(errno)).size, 0);
    t.same(await mount.fs.shutdown(30_000), []);
  });
}

t.test('shutdown saves what it can, and names the rest', async (t) => {
  const [first, second] = [await useFileSystem(t, sandbox), await useFileSystem(t, sandbox)];
  await first.mkdir('work');
  const saved = await first.create('work/saved');
  await saved.lock('write');
  await saved.write('text');
  await first.create('work/unlinked');
  await first.unlink('work/unlinked');
  t.same(await first.fs.shutdown(30_000), []);
  t.same([await sandbox.list('work'), await contents('work/saved')], [['saved'], 'text']);
  t.match(await sandbox.state(), { opens: 0, locks: 0 });

  const stuck = await second.create('work/stuck');
  await sandbox.freeze('mds');
  await stuck.write('text');
  t.same(await second.fs.shutdown(50), ['work/stuck']);
  await sandbox.thaw('mds');
});

t.test('a read-only mount changes nothing', async (t) => {
  await sandbox.writeFile('fixed', 'text');
  const mount = await useFileSystem(t, sandbox, { readOnly: true });
  const changes = [
    mount.open('fixed', O_RDWR),
    mount.create('new'),
    mount.mkdir('new'),
    mount.unlink('fixed'),
    mount.change('fixed', { size: 0 }),
  ];
  t.same(await Promise.all(changes.map(outcome)), Array(5).fill('EROFS'));
  t.equal(await mount.readFile('fixed'), 'text');
});

t.test('the calls of NFSv4.2 see writes that were waiting', async (t) => {
  const { fs, create } = await useFileSystem(t, sandbox);
  const [source, target] = [await create('source'), await create('target')];
  await source.write('0123456789');
  await target.write('abcdef');
  const range = { from: source.handle, fromOffset: 6, to: target.handle, toOffset: 4, length: 100 };
  await sandbox.inject('mds', { operation: 'copy', result: { stability: 'unstable', verifier: Buffer.alloc(8) } });
  const { copy } = await operationsDuring(sandbox, async () => t.equal(await fs.copyRange(range), 4));
  t.equal(copy, 2, 'a copy that a restart may have lost is made again');
  t.equal(await fs.copyRange({ ...range, fromOffset: 10 }), 0);
  await fs.fallocate(target.handle, 3, 1, 2);
  await fs.fallocate(target.handle, 0, 0, 9);
  t.equal(await target.read(), 'a\0\0d6789\0');
  t.equal(await fs.seek(source.handle, 0, 'hole'), 10);
  t.equal(await outcome(fs.seek(source.handle, 10, 'data')), 'ENXIO');
});

const LACKS = {
  'NFSv4.1': [{ minorVersions: [1] }, []],
  'an NFSv4.2 server that lacks them': [{}, ['allocate', 'copy', 'seek', 'hasXattrs']],
};

for (const [name, [options, unsupported]] of Object.entries(LACKS)) {
  t.test(`those calls degrade on ${name}`, async (t) => {
    await sandbox.configure({ unsupported });
    const { fs, create } = await useFileSystem(t, sandbox, options);
    const [source, target] = [await create(`${name} a`), await create(`${name} b`)];
    await source.write('text');
    const refused = [
      fs.fallocate(source.handle, 0, 0, 9),
      fs.copyRange({ from: source.handle, fromOffset: 0, to: target.handle, toOffset: 0, length: 4 }),
      fs.getxattr(ROOT, source.node, Buffer.from('user.a')),
    ];
    t.same(await Promise.all(refused.map(outcome)), Array(3).fill('EOPNOTSUPP'));
    t.same([await fs.seek(source.handle, 1, 'data'), await fs.seek(source.handle, 1, 'hole')], [1, 4]);
  });
}

t.test('xattrs and the ACL reach the server', async (t) => {
  const { fs, create } = await useFileSystem(t, sandbox);
  const { node } = await create('tagged');
  const [tag, aclName] = [Buffer.from('user.tag'), Buffer.from('system.nfs4_acl')];
  await fs.setxattr(ROOT, node, tag, Buffer.from('value'), 0);
  t.same(Object.keys((await sandbox.stat('tagged')).xattrs), ['tag']);
  t.same(await fs.listxattr(ROOT, node), [aclName, tag]);
  await fs.removexattr(ROOT, node, tag);
  t.equal(await outcome(fs.getxattr(ROOT, node, tag)), 'ENODATA');

  const acl = Buffer.from('00000001000000000000000000000003000000064f574e4552400000', 'hex');
  await fs.setxattr(ROOT, node, aclName, acl, 0);
  t.same(await fs.getxattr(ROOT, node, aclName), acl);
  t.equal(await outcome(fs.setxattr(ROOT, node, aclName, acl.subarray(0, 9), 0)), 'EINVAL');
  const others = await operationsDuring(sandbox, () =>
    outcome(fs.getxattr(ROOT, node, Buffer.from('security.selinux'))),
  );
  t.same(others, {}, 'other namespaces cost no request');
});

t.test('no buffer is left', async (t) => t.equal(Slab.outstanding, 0));

t.test('a READ that brings neither data nor the end is sent again, but not for ever', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  await mount.writeFile('punched', 'text');
  const file = await mount.open('punched', O_DIRECT);
  const empty = { operation: 'read', result: { eof: false, data: Buffer.alloc(0) } };
  await sandbox.inject('mds', empty);
  t.equal(await file.read(), 'text');
  await sandbox.inject('mds', { ...empty, times: Infinity });
  t.equal(await outcome(file.read()), 'EIO');
  await sandbox.release();
});

t.test('amid many writes, the kernel keeps attributes between reads, but not past an fsync or a close', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  await mount.writeFile('mixed', 'x'.repeat(8192));
  const file = await mount.open('mixed', O_RDWR);
  const validMs = async () => (await mount.fs.getattr(ROOT, file.node, file.handle)).statValidMs;
  for (const end of ['sync', 'close']) {
    await sandbox.inject('mds', { operation: 'write', reply: 'hold' });
    await file.write('few');
    t.equal(await validMs(), 0, 'stat(2) must come, and save a few');
    await file.write(Buffer.alloc(1 << 20));
    t.equal(await validMs(), 10);
    mount.invalidated.stats.length = 0;
    await sandbox.release();
    await file[end]();
    t.same(mount.invalidated.stats, [file.node], `${end} takes them back`);
  }
});
