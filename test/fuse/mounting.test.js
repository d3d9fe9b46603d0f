import { existsSync, openSync, readdirSync, readFileSync, writeFileSync } from 'node:fs';
import { constants } from 'node:os';
import { join } from 'node:path';
import t from 'tap';
import { mountFuse } from '../../dist/fuse/device/mount.js';
import { mountFuseNative } from '../../dist/fuse/fuse-native/mount.js';
import { mountAt } from '../../dist/fuse/mount-table.js';
import { attach, detachMount } from '../../dist/fuse/mounting.js';
import { nativeHelper } from '../../dist/native/helper.js';
import { UserError } from '../../dist/support/errors.js';
import { makeMountPoint, unmountDir } from '../support/mount.js';
import { useApplication } from '../support/posix/application.js';
import { BASE_OPTIONS, useFrontEnd } from './mounted.js';
import { scriptedFileSystem } from './scripted-file-system.js';

const refused = (t, mounting, message) =>
  mounting.then(
    () => t.fail('it mounted'),
    (error) => t.ok(error instanceof UserError && message.test(error.message) && error.remedy, error.message),
  );

function useMountPoint(t) {
  const point = makeMountPoint();
  t.teardown(point.remove);
  return point;
}

for (const [name, frontEnd] of Object.entries({ device: mountFuse, 'fuse-native': mountFuseNative })) {
  const mountOn = (mountPoint, options) => frontEnd(scriptedFileSystem(), { ...BASE_OPTIONS, mountPoint, ...options });

  t.test(`${name}: the source and the mount point stay text`, async (t) => {
    const source = 'server:/a b,allow_other,\\"$(touch made)';
    const { dir, app, mount } = await useFrontEnd(t, frontEnd, {
      source,
      name: '$(touch made), "x"',
      flags: ['ro', 'noexec', 'lazytime'],
    });
    t.has(mountAt(dir), { source, type: 'fuse.pnfs-mount' });
    t.same(
      mountAt(dir).options.filter((option) => /^(ro|noexec)$/.test(option)),
      ['ro', 'noexec'],
    );
    t.notOk(mountAt(dir).superOptions.includes('allow_other'));
    await t.rejects(app.create('new'), { code: 'EROFS' });
    await mount.unmount();
    t.equal(mountAt(dir), undefined);
    t.notOk(existsSync('made'));
  });

  t.test(`${name}: after umount it ends, and leaves a later mount in its place alone`, async (t) => {
    const { dir, app, mount } = await useFrontEnd(t, frontEnd);
    await app.kill();
    await unmountDir(dir);
    await mount.ended;
    const later = await mountOn(dir);
    t.teardown(later.unmount);
    await mount.unmount();
    t.equal(await (await useApplication(t, dir)).readText('file'), 'contents');
  });

  t.test(`${name}: after a lazy umount it serves open files until they are closed`, async (t) => {
    const { dir, app, mount } = await useFrontEnd(t, frontEnd);
    const fd = await app.open('file');
    await unmountDir(dir, { lazy: true });
    t.equal(String(await app.read(fd, 100)), 'contents');
    await app.kill();
    await mount.ended;
  });

  t.test(`${name}: unmounting a busy mount fails the calls that wait`, async (t) => {
    const { fs, dir, app, mount } = await useFrontEnd(t, frontEnd);
    const held = fs.hold('fsync');
    const syncing = t.rejects(app.fsync(await app.open('file')), { code: 'ENOTCONN' });
    await held.reached();
    await Promise.all([mount.unmount(), mount.ended, syncing]);
    t.equal(mountAt(dir), undefined);
    held.resume();
  });

  t.test(`${name}: a mount point must be a directory, but need not be empty`, async (t) => {
    const { home, dir } = useMountPoint(t);
    writeFileSync(join(home, 'plain'), '');
    await refused(t, mountOn(join(home, 'absent')), /absent does not exist/);
    await refused(t, mountOn(join(home, 'plain')), /is not a directory/);
    const mount = await mountOn(home);
    t.same(await (await useApplication(t, home)).list(), ['file']);
    await mount.unmount();
    t.ok(existsSync(dir));
  });
}

t.test('a descriptor that someone else has mounted is served, and left mounted', async (t) => {
  const { dir } = useMountPoint(t);
  const fd = await attach(nativeHelper(), { ...BASE_OPTIONS, mountPoint: dir });
  const mount = await mountFuse(scriptedFileSystem(), { ...BASE_OPTIONS, mountPoint: `/dev/fd/${fd}` });
  const app = await useApplication(t, dir);
  t.equal(await app.readText('file'), 'contents');
  await mount.unmount();
  await t.rejects(app.open('file'), { code: 'ENOTCONN' });
  t.ok(mountAt(dir));
  await detachMount(dir);
  t.equal(mountAt(dir), undefined, 'a dead mount can be detached');
});

t.test('other descriptors are refused', async (t) => {
  const serve = (fd) => mountFuse(scriptedFileSystem(), { ...BASE_OPTIONS, mountPoint: `/dev/fd/${fd}` });
  await refused(t, serve(999), /not an open descriptor of \/dev\/fuse/);
  await refused(t, serve(openSync('/dev/null')), /not an open descriptor of \/dev\/fuse/);
  await refused(t, serve(openSync('/dev/fuse', 'r+')), /not a fresh FUSE mount/);
});

t.test("libfuse's threads, which get cancelled, take no SIGCHLD", async (t) => {
  const threads = () => readdirSync('/proc/self/task');
  const takesSignal = (thread) => {
    const [, blocked] = /^SigBlk:\t(\w+)$/m.exec(readFileSync(`/proc/self/task/${thread}/status`, 'utf8'));
    return ((BigInt(`0x${blocked}`) >> BigInt(constants.signals.SIGCHLD - 1)) & 1n) === 0n;
  };
  const earlier = threads();
  await useFrontEnd(t, mountFuseNative);
  const started = threads().filter((thread) => !earlier.includes(thread));
  t.ok(started.length > 1, 'a loop and its workers');
  t.same(started.filter(takesSignal), []);
  t.ok(takesSignal(process.pid), 'the main thread still does');
});

t.test('fuse-native refuses what it cannot do', async (t) => {
  const { dir } = useMountPoint(t);
  const mountWith = (options) =>
    mountFuseNative(scriptedFileSystem(), { ...BASE_OPTIONS, mountPoint: dir, ...options });
  await refused(t, mountWith({ allowOther: true }), /refuses allow_other/);
  await refused(t, mountWith({ mountPoint: '/dev/fd/3' }), /cannot serve a descriptor/);
  await refused(t, mountWith({ source: 's'.repeat(1000) }), /so long a source/);
  t.equal(mountAt(dir), undefined);
});
