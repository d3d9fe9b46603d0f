/** What `setup` installs, checked by systemd's and man's own tools, and what a service tells systemd. */
import { copyFileSync, readdirSync, readFileSync } from 'node:fs';
import { open } from 'node:fs/promises';
import { join } from 'node:path';
import { fileURLToPath } from 'node:url';
import t from 'tap';
import { install } from '../../dist/deploy/setup.js';
import { AWKWARD, useService } from '../deploy/support.js';
import { BIN, isRunning, useMountPoint } from '../support/mount.js';
import { useMountNamespace } from '../support/namespace.js';
import { attempt, eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const SHIPPED = fileURLToPath(new URL('../../systemd', import.meta.url));
const SILENT = { code: 0, stdout: '', stderr: '' };

/** Node has no datagram sockets in the Unix domain. This logs each message in hexadecimal. */
const RECEIVER = `use Socket; (my $name = shift) =~ s/^@/\\0/;
  socket(S, AF_UNIX, SOCK_DGRAM, 0); bind(S, pack_sockaddr_un($name)) or die $!; warn qq({"msg":"bound"}\\n);
  warn sprintf(qq({"hex":"%s"}\\n), unpack("H*", $_)) while defined recv(S, $_, 4096, 0)`;

const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles' }], graceSeconds: 1 });
const options = sandbox.mountOptions.join();
await sandbox.writeFile('hello', 'from the server');

const { dir: prefix } = useMountPoint(t);
install(prefix);

t.test('the units pass systemd-analyze verify, as shipped and as installed', async (t) => {
  const installed = join(prefix, 'lib/systemd/system');
  const names = readdirSync(SHIPPED).filter((name) => /\.(service|mount|automount)$/.test(name));
  for (const name of names.filter((name) => name.endsWith('mount'))) {
    copyFileSync(join(prefix, 'share/doc/pnfs-mount', name), join(installed, name));
  }
  for (const directory of [SHIPPED, installed]) {
    const paths = names.map((name) => join(directory, name.replace('@', '@data')));
    t.strictSame(await attempt('systemd-analyze', ['verify', ...paths]), SILENT);
  }
});

t.test('the man page has no warnings', async (t) => {
  t.strictSame(await attempt('groff', ['-man', '-ww', '-z', join(prefix, 'share/man/man8/mount.pnfs.8')]), SILENT);
});

t.test('mount(8) mounts through the installed helper', async (t) => {
  const { dir, logFile, inside } = await useMountNamespace(t, AWKWARD);
  t.match(await inside('mount', ['--bind', join(prefix, 'sbin/mount.pnfs'), '/sbin/mount.pnfs']), { code: 0 });
  const args = ['-t', 'pnfs', '-o', `${options},retry=0,logfile=${logFile}`, sandbox.source, dir];
  t.strictSame(await inside('mount', args), SILENT);
  t.match(await inside('cat', [join(dir, 'hello')]), { stdout: 'from the server' });
});

t.test('drain waits for the daemon of an unmounted export, and for no other', async (t) => {
  const { dir, logFile, inside, pid } = await useMountNamespace(t);
  const args = ['-v', '-t', 'pnfs', '-o', `${options},retry=0,logfile=${logFile}`, sandbox.source, dir];
  const daemon = Number(/process (\d+)/.exec((await inside('mount', args)).stdout)[1]);
  const drain = () => inside(join(prefix, 'sbin/pnfs-mount'), ['drain']);
  t.strictSame(await drain(), SILENT);
  t.ok(isRunning(daemon));

  const file = await open(`/proc/${pid}/root${dir}/late`, 'w');
  await inside('umount', ['--lazy', dir]);
  const drained = drain().then((outcome) => ({ ...outcome, isRunning: isRunning(daemon) }));
  await sandbox.delay('mds', 300);
  await file.write('after the unmount');
  await file.close();
  t.strictSame(await drained, { ...SILENT, isRunning: false });
  await sandbox.delay('mds', 0);
  t.match(readFileSync(logFile, 'utf8'), /"unmounted"/);
});

for (const [name, socketKind] of Object.entries({ sidecar: '', '--foreground': '@' })) {
  t.test(`${name} is ready once mounted, and feeds the watchdog through an outage`, async (t) => {
    const { home, dir } = useMountPoint(t, 'mnt\nREADY=0');
    const address = `${socketKind}${join(home, 'notify')}`;
    const systemd = useService(t, ['perl', '-e', RECEIVER, address]);
    await systemd.logged('bound');
    const told = () => systemd.lines().flatMap(({ hex }) => (hex ? String(Buffer.from(hex, 'hex')).split('\n') : []));
    const pings = () => told().filter((line) => line === 'WATCHDOG=1').length;

    await sandbox.kill('mds');
    const env = { NOTIFY_SOCKET: address, WATCHDOG_USEC: '400000' };
    const service = useService(t, [process.execPath, BIN, name, sandbox.source, dir, '-o', options], env);
    await eventually('word of the wait', () => told().length > 0);
    t.match(told().join('\n'), /^STATUS=Waiting: cannot reach [^\n]*$/);
    await sandbox.restart();
    await eventually('readiness', () => told().includes('READY=1'));
    t.match(await attempt('cat', [join(dir, 'hello')]), { stdout: 'from the server' });

    await sandbox.freeze('mds');
    const before = pings();
    await eventually('the watchdog to be fed', () => pings() > before + 2);
    await sandbox.thaw('mds');
    service.kill('SIGTERM');
    t.equal(await service.ended, 0);
    await eventually('word of the stop', () => told().includes('STOPPING=1'));
    t.ok(told().includes('EXTEND_TIMEOUT_USEC=35000000'));
    t.notOk(told().includes('READY=0'), 'a path stays text');
  });
}
