/** One knfsd with block layouts, shared between users, between our mounts, and with the kernel's client. */
import t from 'tap';
import { useFileSystem } from '../support/file-system.js';
import { useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';
import { Application, Fcntl, Flock, O_DIRECT, O_RDWR, O_SYNC, Seek } from '../support/posix/application.js';
import { eventually, run } from '../support/process.js';
import { countRequests } from '../support/small-files.js';

const MiB = 2 ** 20;
const lab = await useLab(t, 'block');
const DIRECT = `layouts=block,device=${lab.DISK_IMAGE},smallfile=0`;

const outcome = (call) =>
  call.then(
    () => 'ok',
    (error) => error.code,
  );

async function useApplication(t, mount, user) {
  const app = await Application.start(mount.dir, user);
  t.teardown(() => app.kill());
  return app;
}

/** A fresh mount, and a process in it. */
async function useClient(t, options = []) {
  const mount = await useMount(t, lab.source, [DIRECT, options]);
  return { mount, app: await useApplication(t, mount) };
}

t.test('everyday work needs no more requests than its target', async (t) => {
  for (const { name, requests, target } of await countRequests(lab, `device=${lab.DISK_IMAGE}`))
    t.ok(requests <= target, `${name}: ${requests} of ${target}`);
});

t.test("no user profits from another's cache, layout or delegation", async (t) => {
  await lab.exec(`mkdir -m 750 team; head -c 1M /dev/urandom >team/plan; cp team/plan guarded; chmod 640 guarded
    mkdir -m 1777 drop; chown -R 1001:2001 team guarded`);
  const mount = await useMount(t, lab.source, [DIRECT, 'allow_other']);
  const owner = await useApplication(t, mount, { uid: 1001, gid: 1001 });
  const member = await useApplication(t, mount, { uid: 1002, gid: 1002, groups: [5, 2001] });
  const stranger = await useApplication(t, mount, { uid: 1002, gid: 1002 });
  const attempts = async (app) => [
    await outcome(app.list('team')),
    await outcome(app.stat('team/plan')),
    await outcome(app.readFile('team/plan')),
    await outcome(app.readFile('guarded')),
  ];
  await owner.pread(await owner.open('guarded'), 4096, 0);
  t.same(await attempts(owner), Array(4).fill('ok'));
  t.same(await attempts(member), Array(4).fill('ok'), 'a supplementary group counts');
  t.same(await attempts(stranger), Array(4).fill('EACCES'));
  t.equal(await outcome(member.open('guarded', O_RDWR)), 'EACCES');
  await stranger.writeFile('drop/note', 'text');
  t.equal(await lab.exec('stat -c %u:%g drop/note'), '1002:1002\n');
  t.match(await mount.status(), { bytes: { read: { mds: 0 }, written: { mds: 0, block: 4 } } });
});

t.test('two mounts', async (t) => {
  const [{ app: a, mount }, { app: b }] = [await useClient(t), await useClient(t)];

  await t.test('count together under each kind of lock', async (t) => {
    await a.writeFile('counter', '0'.padStart(8));
    const kinds = [
      (app, fd, type) => app.lock(fd, type, 0, 0, Fcntl.waitLock),
      (app, fd, type) => app.lock(fd, type, 0, 0, Fcntl.waitOfdLock),
      (app, fd, type) => app.flock(fd, type === 'write' ? Flock.exclusive : Flock.unlock),
    ];
    async function count(app) {
      const fd = await app.open('counter', O_RDWR);
      for (const lock of [...kinds, ...kinds, ...kinds]) {
        await lock(app, fd, 'write');
        await app.pwrite(fd, String(Number(await app.pread(fd, 8, 0)) + 1).padStart(8), 0);
        await lock(app, fd, 'unlock');
      }
      await app.close(fd);
    }
    await Promise.all([count(a), count(b)]);
    t.equal(Number(await lab.exec('cat counter')), 18);
  });

  await t.test('recall a delegation, and with it what the kernel has cached', async (t) => {
    await lab.exec('printf old >lent');
    const held = async () => (await mount.status()).state.delegations;
    const before = await held();
    await a.readFile('lent');
    t.equal(await held(), before + 1);
    const fd = await a.open('lent');
    await b.writeFile('lent', 'newer');
    await t.resolves(eventually('the delegation to go', async () => (await held()) === before));
    t.equal(String(await a.pread(fd, 10, 0)), 'newer');
  });

  await t.test("see each other's names where it matters", async (t) => {
    await a.mkdir('mutex');
    t.equal(await outcome(b.mkdir('mutex')), 'EEXIST');
    await a.rmdir('mutex');
    t.equal(await outcome(b.mkdir('mutex')), 'ok', 'a lock directory comes free at once');
    await a.writeFile('config', 'one');
    t.equal(await b.readText('config'), 'one');
    await a.writeFile('config.new', 'two');
    await a.rename('config.new', 'config');
    t.equal(await b.readText('config'), 'two', 'a file that is replaced is read afresh');
    await a.rename('config', 'config.old');
    await a.writeFile('config', 'three');
    t.equal(await b.readText('config'), 'three', 'and so is one that is rotated');
    await a.unlink('config');
    t.equal(await outcome(b.readFile('config')), 'ENOENT');
  });

  await t.test('meet through O_SYNC and O_DIRECT, with no close', async (t) => {
    const writer = await a.create('through', 0o644, O_SYNC);
    const reader = await b.open('through', O_DIRECT);
    for (const text of ['first', 'and second']) {
      await a.pwrite(writer, text, 0);
      t.equal(String(await b.pread(reader, 4096, 0)), text);
    }
  });
});

t.test("locks exclude the kernel's client, and its locks exclude us", async (t) => {
  const { app } = await useClient(t);
  const [ours, theirs] = [await app.create('ours'), await app.create('theirs')];
  await app.lock(ours, 'write', 5, 1);
  const kernel = lab.client(`flock -n ours true || echo refused
    flock theirs sh -c 'touch holding; flock ours true; printf kernel >theirs'`);
  await eventually("the kernel's lock", async () => (await app.list()).includes('holding'), 100_000);
  t.equal(await outcome(app.lock(theirs, 'read')), 'EAGAIN');
  await app.lock(ours, 'unlock');
  await app.lock(theirs, 'read', 0, 0, Fcntl.waitLock);
  t.equal(String(await app.pread(theirs, 10, 0)), 'kernel');
  t.equal(await kernel, 'refused\n');
});

t.test('CB_NOTIFY_LOCK wakes a waiter', async (t) => {
  await lab.exec('touch awaited');
  const server = { host: lab.NFS_HOST, port: 2049, exportPath: lab.NFS_EXPORT };
  const open = async () => (await useFileSystem(t, server)).open('awaited', O_RDWR);
  const [holder, waiter] = [await open(), await open()];
  await holder.lock('write');

  // A waiter also asks again by itself. With its timers put off for a day, only the server can end the wait.
  const { setTimeout } = globalThis;
  const timers = t.capture(globalThis, 'setTimeout', (callback) => setTimeout(callback, 86_400_000).unref());
  let isGranted = false;
  const waiting = waiter.lock('write', { wait: new AbortController().signal }).then(() => {
    isGranted = true;
  });
  await eventually('the server to queue the waiter', async () => (await lab.exec('cat /proc/locks')).includes('->'));
  await holder.lock('unlock');
  await eventually('the lock', () => isGranted);
  await waiting;
  timers.restore();
  t.equal(await holder.lock('read').catch((error) => error.errno), 'EAGAIN');
});

t.test('the cache options', async (t) => {
  const { app: cached } = await useClient(t, 'actimeo=600,nocto,nolock');
  const { app: uncached } = await useClient(t, 'noac,lookupcache=none');
  await lab.exec('mkdir options; printf one >options/file');
  // An open for writing gets no delegation, so only the options decide.
  const [, fd] = [await cached.open('options/file', O_RDWR), await uncached.open('options/file', O_RDWR)];
  const view = async (app) => [
    (await app.stat('options/file')).size,
    await outcome(app.stat('options/new')),
    await app.list('options'),
  ];
  for (const app of [cached, uncached]) t.same(await view(app), [3, 'ENOENT', ['file']]);
  t.equal(String(await uncached.pread(fd, 10, 0)), 'one');

  await lab.exec('printf three >options/file; touch options/new');
  t.same(await view(cached), [3, 'ENOENT', ['file']]);
  t.same(await view(uncached), [5, 'ok', ['file', 'new']]);
  t.equal(String(await uncached.pread(fd, 10, 0)), 'three');
  await uncached.pwrite(fd, 'T', 0);
  t.equal(await lab.exec('cat options/file'), 'Three', 'noac writes through');
  await uncached.lock(fd, 'write');
  t.equal(await outcome(cached.lock(await cached.open('options/file'), 'read')), 'ok', 'nolock asks no server');
});

t.test('NFSv4.2, between direct writes', async (t) => {
  const { app, mount } = await useClient(t);
  const [source, target] = [await app.create('source'), await app.create('target')];
  const data = Buffer.alloc(64 * 1024, 'pNFS');
  for (const offset of [0, MiB, 2 * MiB]) await app.pwrite(source, data, offset);
  await app.fallocate(source, 3, MiB, MiB);
  t.same([await app.lseek(source, 0, Seek.hole), await app.lseek(source, MiB, Seek.data)], [data.length, 2 * MiB]);
  t.equal(await outcome(app.lseek(source, 3 * MiB, Seek.data)), 'ENXIO');

  await app.fallocate(target, 0, 0, 3 * MiB);
  t.ok(Number(await lab.exec('stat -c %b target')) * 512 >= 3 * MiB);
  await app.pwrite(target, 'overwritten', MiB);
  await app.pwrite(source, 'late', 1);
  const before = await lab.counters();
  t.equal(await app.copyRange(source, 0, target, 0, 8 * MiB), 2 * MiB + data.length);
  t.equal((await lab.counters()).operations[60], before.operations[60] + 1, 'the server made the copy');
  await app.pwrite(target, 'end', 3 * MiB);
  await app.fsync(target);

  const expected = Buffer.alloc(3 * MiB + 3);
  for (const [bytes, offset] of [
    [data, 0],
    [data, 2 * MiB],
    ['late', 1],
    ['end', 3 * MiB],
  ])
    expected.set(Buffer.from(bytes), offset);
  const sha256 = await run('sha256sum', [], { input: expected });
  t.equal(await lab.exec('sha256sum <target'), sha256);
  t.equal(await run('sh', ['-c', 'sha256sum <"$0"', mount.path('target')]), sha256);
  t.match(await mount.status(), { bytes: { read: { mds: 0 }, written: { mds: 0 } } });
});

t.test('xattrs and ACLs', async (t) => {
  const [{ app }, { app: other }] = [await useClient(t), await useClient(t)];
  await app.writeFile('tagged', 'text', 0o600);
  const large = Buffer.alloc(10_000, 'value');
  await app.setxattr('tagged', 'user.large', large);
  t.same(await other.getxattr('tagged', 'user.large', 65536), large);
  t.same(await other.listxattr('tagged'), ['system.nfs4_acl', 'user.large']);

  await app.writeFile('model', '', 0o664);
  await app.setxattr('tagged', 'system.nfs4_acl', await app.getxattr('model', 'system.nfs4_acl'));
  t.equal((await app.stat('tagged')).mode, 0o664);
  t.equal(await lab.exec('stat -c %a tagged'), '664\n');
});
