import { readFileSync } from 'node:fs';
import { release } from 'node:os';
import t from 'tap';
import { mountFuse } from '../../dist/fuse/device/mount.js';
import { nativeHelper } from '../../dist/native/helper.js';
import { ErrnoError } from '../../dist/support/errors.js';
import { silentLogger } from '../../dist/support/log.js';
import { KiB, MiB } from '../../dist/support/range.js';
import { Slab } from '../../dist/support/slab.js';
import { Fcntl, Flock, O_APPEND, O_DIRECT, O_RDWR, O_TRUNC, O_WRONLY } from '../support/posix/application.js';
import { eventually } from '../support/process.js';
import { seeded } from '../support/random.js';
import { useFrontEnd } from './mounted.js';
import { FILE_NODE } from './scripted-file-system.js';

const kernelIsAtLeast = (version) => release().localeCompare(version, 'en', { numeric: true }) >= 0;

t.test('a MiB moves in one request, and what is written lies on a page of a slab that can be kept', async (t) => {
  const { fs, app } = await useFrontEnd(t, mountFuse);
  const kept = [];
  fs.write = async (_, { data, slab }) => void kept.push({ data, slab: slab.retain() });
  fs.bypassCache = true;
  const fd = await app.open('file', O_RDWR);
  const pieces = [MiB, 5, 64 * KiB, 64 * KiB + 1].map((length) => seeded(length).bytes(length));
  for (const piece of pieces) await app.write(fd, piece);
  t.equal(kept.length, pieces.length);
  for (const [index, { data, slab }] of kept.entries()) {
    t.ok(data.equals(pieces[index]), 'later requests have not overwritten it');
    t.equal(nativeHelper().pageOffset(data), 0);
    slab.release();
  }
  t.equal(kept[1].slab.bytes.length, 4 * KiB, 'a small write holds little memory');
  fs.data = pieces[0];
  t.ok((await app.pread(fd, MiB, 0)).equals(fs.data));
  t.match(fs.callsOf('read'), { length: 1, 0: [1, { offset: 0, length: MiB }] });
});

t.test('a read can be delivered in more pieces than writev takes', async (t) => {
  const { fs, app } = await useFrontEnd(t, mountFuse);
  fs.data = seeded(1).bytes(3000);
  fs.read = async (_handle, _request, deliver) => deliver([...fs.data].map((byte) => Buffer.of(byte)));
  t.ok((await app.readFile('file')).equals(fs.data));
});

t.test('flags reach the file system, and writes need no other request', async (t) => {
  const { fs, app } = await useFrontEnd(t, mountFuse);
  const fd = await app.open('file', O_RDWR | O_APPEND | O_TRUNC);
  t.equal(fs.callsOf('open')[0][2] & O_TRUNC, O_TRUNC);
  t.same(fs.callsOf('setattr'), []);
  await app.write(fd, 'text');
  const asked = fs.callsOf('getxattr').length;
  for (let count = 0; count < 4; count++) await app.write(fd, 'text');
  t.equal(fs.callsOf('getxattr').length - asked, kernelIsAtLeast('5.11') ? 0 : 4, 'of security.capability');
  const map = await app.mmap(fd, 4);
  await map.store(0, 'page');
  await map.sync();
  const appends = fs.callsOf('write').map(([, { flags }]) => (flags & O_APPEND) !== 0);
  t.same(appends, [true, true, true, true, true, false], 'a mapped page is never an append');
});

t.test('a file that bypasses the cache can be mapped where the kernel allows it', async (t) => {
  const { fs, app } = await useFrontEnd(t, mountFuse);
  fs.bypassCache = true;
  const outcome = await app.mmap(await app.open('file', O_RDWR | O_DIRECT), 8).then(
    async (map) => String(await map.load(0, 8)),
    ({ code }) => code,
  );
  t.match(outcome, kernelIsAtLeast('6.7') ? /^contents$/ : /^(contents|ENODEV)$/);
});

t.test('wide values arrive whole', async (t) => {
  const { fs, app } = await useFrontEnd(t, mountFuse);
  fs.ino = 2n ** 64n - 10n;
  t.equal((await app.stat('file')).ino, fs.ino + BigInt(FILE_NODE));
  const fd = await app.open('file', O_RDWR);
  await app.lock(fd, 'write', 2 ** 40, 5);
  await app.lock(fd, 'read', 2n ** 62n, 1);
  await app.flock(fd, Flock.exclusive);
  t.match(
    fs.callsOf('setLock').map(([, lock]) => lock),
    [
      { type: 'write', start: 2 ** 40, end: 2 ** 40 + 5, flock: false },
      { type: 'read', start: Number.MAX_SAFE_INTEGER, end: Infinity },
      { type: 'write', start: 0, end: Infinity, flock: true },
    ],
  );
});

t.test('an errno reaches the application, and a bug is EIO and logged', async (t) => {
  const logged = [];
  const { fs, app } = await useFrontEnd(t, mountFuse, { log: { ...silentLogger, error: (line) => logged.push(line) } });
  const fd = await app.open('file', O_WRONLY);
  fs.fsync = () => Promise.reject(new ErrnoError('EDQUOT'));
  fs.flush = () => Promise.reject(new ErrnoError('ENOSPC'));
  fs.write = () => undefined.property;
  await t.rejects(app.fsync(fd), { code: 'EDQUOT' });
  await t.rejects(app.write(fd, 'text'), { code: 'EIO' });
  await t.rejects(app.close(fd), { code: 'ENOSPC' });
  t.match(logged, { length: 1, 0: { operation: 'WRITE', err: TypeError } });
});

t.test("a request carries its caller's groups", async (t) => {
  const { fs, app } = await useFrontEnd(t, mountFuse);
  let seen;
  fs.access = async ({ uid, gid, groups }) => {
    seen = { uid, gid, groups };
  };
  await app.access('file', 4);
  const groups = /^Groups:(.*)/m.exec(readFileSync(`/proc/${app.pid}/status`, 'utf8'))[1].match(/\d+/g) ?? [];
  t.strictSame(seen, { uid: process.getuid(), gid: process.getgid(), groups: groups.map(Number) });
});

t.test('the kernel keeps names, attributes and pages until it is told to drop them', async (t) => {
  const { fs, app } = await useFrontEnd(t, mountFuse);
  const fd = await app.open('file');
  const seen = async () => [String(await app.pread(fd, 8, 0)), (await app.fstat(fd)).size];
  await seen();
  fs.data = Buffer.from('replaced');
  t.same(await seen(), ['contents', 8]);
  await fs.kernel.invalidateData(FILE_NODE);
  t.same(await seen(), ['replaced', 8]);
  fs.data = Buffer.from('replaced, and longer');
  await fs.kernel.invalidateStat(FILE_NODE);
  t.same(await seen(), ['replaced', 20]);

  const lookUp = () => Promise.all([app.stat('file'), t.rejects(app.stat('absent'), { code: 'ENOENT' })]);
  await lookUp();
  await lookUp();
  t.equal(fs.callsOf('lookup').length, 2);
  for (const name of ['file', 'absent', 'never seen']) await fs.kernel.invalidateName(1, Buffer.from(name));
  await lookUp();
  t.equal(fs.callsOf('lookup').length, 4);
  await t.resolves(Promise.all([fs.kernel.invalidateStat(99), fs.kernel.invalidateData(99)]), 'an unknown node');
});

t.test("the kernel's size can be raised without a reply, and no byte is touched", async (t) => {
  const { fs, app } = await useFrontEnd(t, mountFuse);
  const fd = await app.open('file');
  const DONT_SYNC = 0x4000;
  const cachedSize = async () => (await app.stat('file', DONT_SYNC)).size;
  await app.pread(fd, 8, 0);
  await fs.kernel.raiseSize(FILE_NODE, () => 5);
  t.same([await cachedSize(), String(await app.pread(fd, 8, 0))], [8, 'contents'], 'it is never lowered');
  fs.data = Buffer.alloc(4097, 'x');
  await fs.kernel.invalidateData(FILE_NODE);
  await fs.kernel.raiseSize(FILE_NODE, () => 4097);
  t.same([await cachedSize(), String(await app.pread(fd, 8, 4095))], [4097, 'xx']);
});

t.test('an invalidation that waits for a request stops neither other requests nor the unmount', async (t) => {
  const { fs, app, another, mount } = await useFrontEnd(t, mountFuse);
  const read = fs.hold('read');
  const reading = t.rejects(app.readFile('file'));
  await read.reached();
  const invalidations = Array.from({ length: 20 }, () => fs.kernel.invalidateData(FILE_NODE));
  await fs.kernel.invalidateName(1, Buffer.from('absent'));
  t.same(await (await another()).list(), ['file']);
  await mount.unmount();
  await Promise.all([reading, ...invalidations]);
  read.resume();
});

t.test('harmless signals do not end a wait, and a fatal one that follows them does', async (t) => {
  const { fs, app, another } = await useFrontEnd(t, mountFuse);
  const survivor = await another();
  const [doomedFd, survivorFd] = [await app.open('file', O_WRONLY), await survivor.open('file', O_WRONLY)];
  const [write, flush] = [fs.hold('write'), fs.hold('flush')];
  for (const process of [app, survivor]) await process.signalEvery(1000);
  const closing = survivor.close(survivorFd);
  await flush.reached();
  const writing = t.rejects(app.write(doomedFd, 'kept'), /the process ended/);
  await write.reached();
  await app.kill('SIGTERM');
  await writing;
  t.equal(String(fs.callsOf('write')[0][1].data), 'kept', 'the data is still there');
  t.same(fs.callsOf('release'), [], 'and its handle stays open');
  for (const held of [write, flush]) held.resume();
  await t.resolves(closing);
  await eventually('both handles to be released', () => fs.handles.size === 0);
});

t.test('what is granted to a caller that has been killed is given back', async (t) => {
  const { fs, another } = await useFrontEnd(t, mountFuse);
  const attempts = {
    lookup: (app) => app.stat('file'),
    create: (app) => app.create('new'),
    opendir: (app) => app.list(),
    readdir: (app) => app.list(),
    open: (app) => app.open('file'),
    setLock: async (app) => app.lock(await app.open('file', O_RDWR), 'write', 0, 0, Fcntl.waitLock),
  };
  for (const [method, attempt] of Object.entries(attempts)) {
    const [app, held] = [await another(), fs.hold(method)];
    const attempted = t.rejects(attempt(app), /the process ended/, method);
    await held.reached();
    await Promise.all([app.kill(), attempted]);
    held.resume();
    const heldByKernel = method === 'open' || method === 'setLock' ? 1 : 0;
    await eventually(`what ${method} gave to come back`, () => fs.handles.size === 0 && fs.references === heldByKernel);
  }
  t.match(fs.callsOf('setLock'), [{ 1: { type: 'write' }, 2: { aborted: true } }, { 1: { type: 'unlock' } }]);
});

t.test('no slab is left', async (t) => t.equal(Slab.outstanding, 0));
