/** pnfs-mount as mount(8), mount.fuse3 and umount(8) use it. */
import { once } from 'node:events';
import { chmodSync, mkdirSync, readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import { text } from 'node:stream/consumers';
import t from 'tap';
import { BIN, daemonsOf, isRunning } from '../support/mount.js';
import { useMountNamespace } from '../support/namespace.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles' }], graceSeconds: 1 });
await sandbox.makeDirectory('my files', { mode: 0o755 });
await sandbox.writeFile('my files/hello', 'from the server', { mode: 0o644 });
const source = `${sandbox.source}/my files/`;

const { home, dir, logFile, inside } = await useMountNamespace(t, 'mount point');
chmodSync(home, 0o755);
const own = `port=${sandbox.port},retry=0,logfile=${logFile}`;
const fstab = join(home, 'fstab');

function mountAll(type, options) {
  const fields = [source, dir, type, `${options},${own}`].map((field) => field.replaceAll(' ', '\\040'));
  writeFileSync(fstab, `${fields.join(' ')} 0 0\n`);
  return inside('mount', ['-a', '-T', fstab]);
}

async function mounts() {
  const { stdout } = await inside('findmnt', ['--json', '--list', '--types', 'fuse.pnfs-mount']);
  return stdout === '' ? [] : JSON.parse(stdout).filesystems;
}

const asNobody = (...command) => inside('setpriv', ['--reuid=65534', '--regid=65534', '--clear-groups', ...command]);

/** The checkout may lie where only its owner can go, so another user runs it from a bind mount. */
const publicCheckout = join(home, 'checkout');
await inside('mount', ['--bind', '--read-only', '--mkdir', join(BIN, '../..'), publicCheckout]);
const PUBLIC_COMMAND = [process.execPath, join(publicCheckout, 'bin/pnfs-mount.js')];

const SERVED = { code: 0, stdout: 'from the server' };
const daemonPid = async () => JSON.parse((await inside('/sbin/pnfs-mount', ['status', dir, '--json'])).stdout).pid;

async function unmount(t, ...flags) {
  const pid = await daemonPid();
  t.match(await inside('umount', [...flags, dir]), { code: 0 }, `umount ${flags}`);
  await eventually('the daemon to end', () => !isRunning(pid));
}

t.test('an nfs4 line works with only its type changed, and mount -a twice leaves one mount', async (t) => {
  const line =
    '_netdev,nofail,defaults,noatime,hard,intr,bg,vers=4.1,proto=tcp,rsize=65536,sec=sys,x-systemd.automount';
  for (const round of [1, 2]) t.match(await mountAll('pnfs', line), { code: 0, stderr: /^$/ }, `round ${round}`);
  const [mounted, ...others] = await mounts();
  t.match(mounted, { target: dir, source, options: /^rw,nosuid,nodev,noatime,.*allow_other/ });
  t.strictSame(others, []);
  t.match(await asNobody('cat', join(dir, 'hello')), SERVED, 'every user is served');
  t.match(await asNobody(...PUBLIC_COMMAND, 'status', dir), { code: 32, stderr: /mounted by user 0/ });
  await unmount(t);
});

t.test("mount(8)'s flags and exit codes", async (t) => {
  const mount = (flags, options) => inside('mount', [flags, '-t', 'pnfs', '-o', `${own},${options}`, source, dir]);
  t.match(await mount('-n', 'frob'), { code: 1, stderr: /unknown option "frob"/ });
  t.match(await mount('-n', 'vers=4.0'), { code: 1, stderr: /refused/ });
  t.match(await mount('-sfv', 'frob'), { code: 0, stdout: /would be mounted/ });
  t.strictSame(await mounts(), []);
  t.match(await mount('-snrv', 'frob,user'), { code: 0, stdout: /serves/ });
  t.match(await mounts(), [{ options: /^ro,nosuid,nodev,noexec/ }]);
  t.match(await mount('-n', 'ro'), { code: 32, stderr: /already mounted/ });
  await unmount(t);
});

t.test('the type fuse.pnfs-mount works through mount.fuse3', async (t) => {
  for (const round of [1, 2]) t.match(await mountAll('fuse.pnfs-mount', '_netdev'), { code: 0 }, `round ${round}`);
  t.equal((await mounts()).length, 1);
  t.match(await asNobody('cat', join(dir, 'hello')), SERVED, 'every user is served');
  await unmount(t);
  t.match(await mountAll('fuse.pnfs-mount', 'noallow_other'), { code: 0 });
  t.match(await asNobody('cat', join(dir, 'hello')), { stderr: /Permission denied/ });
  await unmount(t);
  t.match(await mountAll('fuse.pnfs-mount', 'drop_privileges'), { code: 0 });
  t.match(await asNobody('cat', join(dir, 'hello')), SERVED, 'with drop_privileges too');
  await unmount(t);
});

t.test('with drop_privileges, the daemon has no capability', async (t) => {
  const args = [source, dir, '-t', 'fuse.pnfs-mount', '-o', `drop_privileges,${own}`];
  t.match(await inside('mount.fuse3', args), { code: 0, stderr: /^$/ });
  t.match(readFileSync(`/proc/${await daemonPid()}/status`, 'utf8'), /^CapPrm:\s+0+$/m);
  t.match(await inside('cp', [join(dir, 'hello'), join(dir, 'copy')]), { code: 0 });
  t.equal(String(await sandbox.readFile('my files/copy')), 'from the server');
  await unmount(t);
});

t.test('with no logfile=, it logs to /var/log, or to the journal if there is one', async (t) => {
  const [varLog, run] = ['var-log', 'run'].map((name) => join(home, name));
  for (const directory of [varLog, join(run, 'systemd/journal')]) mkdirSync(directory, { recursive: true });
  const mountOnce = async () => {
    const script =
      'mount --bind "$1" /var/log; mount --bind "$2" /run; /sbin/pnfs-mount "$3" "$4" -o "$5"; umount "$4"';
    const args = ['-m', 'sh', '-ec', script, 'sh', varLog, run, source, dir, `port=${sandbox.port},retry=0`];
    t.match(await inside('unshare', args), { code: 0 });
    await eventually('the daemon to end', () => daemonsOf(dir).length === 0);
  };
  await mountOnce();
  t.match(readFileSync(join(varLog, 'pnfs-mount.log'), 'utf8'), /^\{.*"mounted"\}\n\{.*"unmounted"\}\n$/);

  const journal = createServer().listen(join(run, 'systemd/journal/stdout'));
  t.teardown(() => void journal.close());
  const received = once(journal, 'connection').then(([socket]) => text(socket));
  await mountOnce();
  t.match(await received, /^pnfs-mount\n.*\n<6>\{.*"mounted"\}\n<6>\{.*"unmounted"\}\n$/s);
});

t.test('without /dev/fuse, it says so', async (t) => {
  const script = 'mount -t tmpfs tmpfs /dev && mknod /dev/null c 1 3 && exec "$@"';
  const ended = await inside('unshare', ['-m', 'sh', '-c', script, 'sh', '/sbin/pnfs-mount', source, dir, '-o', own]);
  t.match(ended, { code: 32, stderr: /^pnfs-mount: \/dev\/fuse is missing.*\n.*modprobe fuse.*\n$/ });
  t.strictSame(daemonsOf(dir), []);
});

/** Mounts, and leaves a caller waiting for a server that does not answer. The caller keeps the mount busy once freed. */
async function blockCaller(t) {
  t.match(await mountAll('pnfs', 'hard,actimeo=0'), { code: 0 });
  const pid = await daemonPid();
  await sandbox.inject('mds', { operation: 'open', reply: 'hold' });
  await sandbox.resetCounters();
  t.teardown(() => sandbox.release());
  const waiter = inside('sh', ['-c', 'cd "$0"; cat hello || { sleep 1; exit 1; }', dir]);
  await eventually('the OPEN', async () => (await sandbox.counters()).mds.operations.open);
  return { pid, waiter };
}

t.test('without its helper, umount -f with a blocked caller still takes the mount away', async (t) => {
  const { pid, waiter } = await blockCaller(t);
  await inside('umount', ['-if', dir]);
  t.match(await waiter, { code: 1 });
  await sandbox.release();
  await eventually('the daemon to end', () => !isRunning(pid));
  t.strictSame(await mounts(), []);
});

t.test('umount -f works the first time with the server gone, and frees a waiter', async (t) => {
  const { pid, waiter } = await blockCaller(t);
  await sandbox.kill('mds');
  t.match(await inside('umount', ['-f', dir]), { code: 0, stderr: /^$/ });
  t.strictSame(await mounts(), []);
  t.match(await waiter, { code: 1 });
  await eventually('the daemon to end', () => !isRunning(pid));
});
