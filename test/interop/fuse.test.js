/** What only root can show of the front ends. */
import { readFileSync } from 'node:fs';
import t from 'tap';
import { mountFuse } from '../../dist/fuse/device/mount.js';
import { mountFuseNative } from '../../dist/fuse/fuse-native/mount.js';
import { mountAt } from '../../dist/fuse/mount-table.js';
import { useFrontEnd } from '../fuse/mounted.js';
import { BIN, useMountPoint } from '../support/mount.js';
import { R_OK } from '../support/posix/application.js';
import { attempt, eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

for (const [name, frontEnd] of Object.entries({ device: mountFuse, 'fuse-native': mountFuseNative })) {
  t.test(`${name}: the kernel reads a MiB ahead, and umount -f frees a waiter`, async (t) => {
    const { fs, dir, app, mount } = await useFrontEnd(t, frontEnd);
    t.equal(readFileSync(`/sys/class/bdi/${mountAt(dir).device}/read_ahead_kb`, 'utf8'), '4096\n');
    const held = fs.hold('fsync');
    const syncing = t.rejects(app.fsync(await app.open('file')), { code: 'ECONNABORTED' }).then(() => app.kill());
    await held.reached();
    await eventually('umount -f', async () => (await attempt('umount', ['-f', '--no-canonicalize', dir])).code === 0);
    await Promise.all([syncing, mount.ended]);
    held.resume();
  });
}

t.test("each request has its caller's groups as they are then", async (t) => {
  const { fs, app, another } = await useFrontEnd(t, mountFuse, { allowOther: true });
  const seen = [];
  fs.access = async ({ uid, gid, groups }) => void seen.push([uid, gid, ...groups]);
  const user = await another({ uid: 5001, gid: 5002, groups: [7, 70_000] });
  seen.length = 0;
  await user.access('file', R_OK);
  for (const groups of [[1, 2], [3], []]) {
    await app.setgroups(groups);
    await app.access('file', R_OK);
  }
  t.strictSame(seen, [
    [5001, 5002, 7, 70_000],
    [0, 0, 1, 2],
    [0, 0, 3],
    [0, 0],
  ]);
});

t.test('without the right to mount or fusermount3, it names both', async (t) => {
  const sandbox = await useSandbox(t);
  const { dir } = useMountPoint(t);
  const command = [process.execPath, BIN, sandbox.source, dir, '-o', sandbox.mountOptions.join(',')];
  const { code, stderr } = await attempt('setpriv', ['--bounding-set=-sys_admin', 'env', 'PATH=/nowhere', ...command]);
  t.equal(code, 32);
  t.match(stderr, /fusermount3 is not installed.*\n.*fuse3 package, or run as root/);
  t.equal(mountAt(dir), undefined);
});
