/** status, layout and doctor, on a live mount. */
import { readdirSync, statSync } from 'node:fs';
import { mkdir, symlink, writeFile } from 'node:fs/promises';
import { join } from 'node:path';
import t from 'tap';
import { pnfsMount, spawnPnfsMount, useMount, useMountPoint } from '../support/mount.js';
import { eventually } from '../support/process.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';

const UNIT = 65_536;
const SIZE = 8 * UNIT;

const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles', stripes: 2, mirrors: 2, stripeUnit: UNIT }] });
const { home } = useMountPoint(t);
const env = { PNFS_MOUNT_RUNTIME_DIR: join(home, 'run') };
const mount = await useMount(t, sandbox.source, [...sandbox.mountOptions, 'smallfile=4k'], { env });
await mkdir(mount.path('in'));
await writeFile(mount.path('in/big'), seeded('big').bytes(SIZE));
await writeFile(mount.path('small'), 'tiny');

const command = (...args) => pnfsMount(args, { env });
const doctor = (...args) => command('doctor', sandbox.source, '-o', sandbox.mountOptions.join(), ...args);

t.test('status says which way the bytes went, and why', async (t) => {
  const status = await mount.status();
  t.match(status, {
    pid: mount.pid,
    server: { nfsVersion: '4.2', connected: true },
    layouts: { offered: ['flexfiles'] },
  });
  t.strictSame(status.bytes.written, { mds: 4, scsi: 0, block: 0, flexfiles: SIZE, files: 0, objects: 0 });
  const { stdout } = await command('status', mount.path('in'));
  t.match(stdout, /^flexfiles +0 B +512 KiB$/m);
  t.match(stdout, /^went direct +- +99%$/m);
  t.match(stdout, /BECAUSE\n +1 +.*small/);
  t.match(await command('status', home), { code: 32, stderr: /not in a pnfs-mount mount/ });
});

t.test("the control socket is for the mount's owner alone", async (t) => {
  const directory = env.PNFS_MOUNT_RUNTIME_DIR;
  const modes = ['.', ...readdirSync(directory)].map((name) => statSync(join(directory, name)).mode & 0o777);
  t.strictSame(modes, [0o700, 0o600]);
});

t.test('layout draws the stripes and mirrors', async (t) => {
  await symlink(mount.path('in/big'), join(home, 'link'));
  const { stdout } = await command('layout', join(home, 'link'));
  t.match(stdout, /512 KiB, flexfiles layout/);
  t.match(stdout, /^mirror 1 +\|ABABABAB\|\nmirror 2 +\|CDCDCDCD\|$/m);
  const { ranges } = await mount.layout('in/big');
  t.match(ranges, [{ offset: 0, length: SIZE, stripeUnit: UNIT }]);
  t.equal(new Set(ranges[0].mirrors.flatMap(({ stripes }) => stripes.map(({ device }) => device))).size, 4);
  t.match(await command('layout', mount.path('in')), { code: 32, stderr: /regular file/ });
  t.match(await command('layout', mount.path('absent')), { code: 32, stderr: /does not exist/ });
});

t.test('doctor asks for a layout only with --file, and never writes', async (t) => {
  await sandbox.recallAll();
  await sandbox.resetCounters();
  const served = async () =>
    Object.values(await sandbox.counters()).flatMap(({ operations }) => Object.keys(operations));
  t.match(await doctor(), { code: 0, stdout: /offers flexfiles.*Probably: /s });
  t.notOk((await served()).includes('layoutGet'));
  t.match(JSON.parse((await doctor('--file', `${sandbox.exportPath}/in/big`, '--json')).stdout), {
    direct: 'yes',
    offered: ['flexfiles'],
  });
  t.strictSame(
    (await served()).filter((name) => /^(layoutGet|write|setAttr|create)$/.test(name)),
    ['layoutGet'],
  );
  t.match(await doctor('-o', 'layouts=block'), { code: 0, stdout: /Use layouts=flexfiles.*No: /s });
  t.match(await doctor('-o', 'allow_other'), { code: 0, stdout: /add -o default_permissions/ });
  t.match(await doctor('--file', 'absent'), { code: 32, stdout: /cannot probe absent/ });

  await sandbox.kill(['ds0', 'ds2', 'ds1', 'ds3']);
  t.match(await doctor('--file', 'in/big', '-o', 'iotimeo=1'), { code: 0, stdout: /reach the data servers.*No: /s });
  await sandbox.restart(['ds0', 'ds2', 'ds1', 'ds3']);
});

t.test('status --watch shows rates until the mount ends', async (t) => {
  const watcher = spawnPnfsMount(t, ['status', mount.dir, '--watch', '--interval', '0.1'], { env });
  await eventually('a second view', () => watcher.stdout().includes('0 B/s'));
  await writeFile(mount.path('more'), Buffer.alloc(SIZE));
  await eventually('a rate and a latency', () => /[KM]iB\/s +[\d.]+ ms/.test(watcher.stdout()));
  await mount.unmount();
  t.equal(await watcher.ended, 0);
  t.strictSame(readdirSync(env.PNFS_MOUNT_RUNTIME_DIR), [], 'the socket is gone');
});
