import { readFileSync } from 'node:fs';
import { open, readFile, writeFile } from 'node:fs/promises';
import t from 'tap';
import { mountAt, readMountTable } from '../../dist/fuse/mount-table.js';
import { daemonsOf, isMounted, pnfsMount, spawnPnfsMount, useMount, useMountPoint } from '../support/mount.js';
import { eventually } from '../support/process.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles' }], graceSeconds: 1 });
const { source } = sandbox;
const options = sandbox.mountOptions.join();
const NO_STATE = { clients: 0, sessions: 0, opens: 0, layouts: 0 };

async function inForeground(t, more = '') {
  const { dir } = useMountPoint(t);
  const daemon = spawnPnfsMount(t, [source, dir, '--foreground', '-o', `${options},${more}`]);
  await eventually('the mount', () => daemon.stderr().includes('"mounted"'));
  return { dir, daemon };
}

t.test('the mount answers when the command ends, and says goodbye at umount', async (t) => {
  await sandbox.writeFile('hello', 'from the server');
  const mount = await useMount(t, source, options);
  t.equal(await readFile(mount.path('hello'), 'utf8'), 'from the server');
  t.match(mountAt(mount.dir), { source, type: 'fuse.pnfs-mount' });
  t.match(mountAt(mount.dir).options.join(), /^rw,nosuid,nodev/);
  t.match(await pnfsMount([source, mount.dir, '-o', `${options},logfile=/dev/null`]), {
    code: 32,
    stderr: /already mounted/,
  });
  await mount.unmount();
  t.match(await sandbox.state(), NO_STATE);
  t.match(mount.logLines(), [{ msg: 'mounted', level: 'info', pid: mount.pid, mount: mount.dir }]);
  t.equal(mount.logLines().at(-1).msg, 'unmounted');
});

t.test('quotes, commas and $(...) stay text', async (t) => {
  const name = `a, "b" 'c' $(touch d) \\e`;
  await sandbox.makeDirectory(name);
  await sandbox.writeFile(`${name}/inside`, 'found');
  const mount = await useMount(t, `${source}/${name}/`, [options, 'ro,noexec'], { name });
  t.equal(await readFile(mount.path('inside'), 'utf8'), 'found');
  t.equal(mountAt(mount.dir).source, `${source}/${name}/`);
  await t.rejects(writeFile(mount.path('new'), ''), { code: 'EROFS' });
  t.equal((await mount.status()).mountPoint, mount.dir);
});

t.test('SIGTERM saves what was written to a file that is still open', async (t) => {
  const { dir, daemon } = await inForeground(t, 'smallfile=0');
  const data = seeded('sigterm').bytes(3_000_001);
  const file = await open(`${dir}/open`, 'w');
  await file.write(data);
  daemon.kill('SIGTERM');
  t.equal(await daemon.ended, 0);
  await file.close().catch(() => {});
  t.ok(data.equals(await sandbox.readFile('open')));
  t.notOk(isMounted(dir));
  t.match(await sandbox.state(), NO_STATE);
});

t.test('SIGTERM with the server gone ends, and names the unsaved file', async (t) => {
  const { dir, daemon } = await inForeground(t, 'stoptimeo=1');
  await writeFile(`${dir}/safe`, 'closed in time');
  const file = await open(`${dir}/at risk`, 'w');
  await sandbox.kill('mds');
  t.teardown(() => sandbox.restart());
  await file.write('never arrives');
  daemon.kill('SIGTERM');
  t.equal(await daemon.ended, 32);
  await file.close().catch(() => {});
  t.match(daemon.stderr(), /^pnfs-mount: .* written to: \/?at risk$/m);
  t.notOk(isMounted(dir));
});

t.test('a mount whose daemon has died is replaced', async (t) => {
  const { dir, daemon } = await inForeground(t);
  daemon.kill('SIGKILL');
  await daemon.ended;
  t.match(await pnfsMount(['status', dir]), { code: 32, stderr: /no daemon answers/ });
  t.match(await pnfsMount([source, dir, '-o', `${options},logfile=/dev/null`]), { code: 0 });
  t.equal(readMountTable().filter(({ mountPoint }) => mountPoint === dir).length, 1);
  t.equal(await readFile(`${dir}/hello`, 'utf8'), 'from the server');
});

t.test('a server that is not up yet', async (t) => {
  const [patient, background, impatient] = [1, 2, 3].map(() => useMountPoint(t));
  const args = ({ dir, logFile }, more = '') => [source, dir, '-o', `${options},logfile=${logFile},${more}`];
  await sandbox.kill('mds');

  t.match(await pnfsMount(args(background, 'bg')), { code: 0, stderr: /refused.*in the background/ });
  const [waiting, interrupted] = [patient, impatient].map((place) => spawnPnfsMount(t, args(place)));
  await eventually('both to wait', () => [waiting, interrupted].every(({ stderr }) => /Trying again/.test(stderr())));
  interrupted.kill('SIGINT');
  await eventually('the daemon to go with its command', () => daemonsOf(impatient.dir).length === 0);

  await sandbox.restart();
  t.equal(await waiting.ended, 0);
  await eventually('bg to mount', () => readFileSync(background.logFile, 'utf8').includes('"mounted"'));
  t.strictSame(
    [patient, background, impatient].map(({ dir }) => isMounted(dir)),
    [true, true, false],
  );
});

t.test('soft gives up on a server that does not answer, and umount works without it', async (t) => {
  const mount = await useMount(t, source, [options, 'soft,timeo=10,retrans=1']);
  await sandbox.freeze('mds');
  t.teardown(() => sandbox.thaw('mds'));
  await t.rejects(readFile(mount.path('hello')), { code: 'EIO' });
  t.match(await mount.status(), { server: { connected: false } });
  await mount.unmount();
});
