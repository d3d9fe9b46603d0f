/** Each failure is quick, names its cause and its remedy, and leaves no mount and no process. */
import { once } from 'node:events';
import { readFileSync, writeFileSync } from 'node:fs';
import { createServer } from 'node:net';
import { join } from 'node:path';
import t from 'tap';
import { daemonsOf, isMounted, makeMountPoint, pnfsMount } from '../support/mount.js';
import { useSandbox } from '../support/sandbox.js';

const { home, dir, logFile, remove } = makeMountPoint();
t.teardown(remove);
const sandbox = await useSandbox(t, { minorVersions: [1] });
await sandbox.writeFile('file', 'text');

async function fails(t, args, code, cause, remedy = /./) {
  const ended = await pnfsMount(['-o', `logfile=${logFile},retry=0,port=${sandbox.port}`, ...args]);
  const [first, second, ...rest] = ended.stderr.split('\n');
  t.match({ code: ended.code, first, second }, { code, first: cause, second: remedy }, `${cause}`);
  t.strictSame([ended.stdout, rest, isMounted(dir), daemonsOf(dir)], ['', [''], false, []], 'nothing else');
}

async function listen(t, onConnection) {
  const server = createServer((socket) => onConnection(socket.on('error', () => {}).resume()));
  await once(server.listen(0, '127.0.0.1'), 'listening');
  t.teardown(() => void server.close());
  return `port=${server.address().port}`;
}

t.test('wrong usage exits 1', async (t) => {
  const { source } = sandbox;
  await fails(t, ['127.0.0.1/export', dir], 1, /is not an export/, /server:\/export/);
  await fails(t, [source], 1, /no mount point/);
  await fails(t, ['stauts', dir], 1, /neither a command/, /Did you mean "status"/);
  await fails(t, [source, dir, '-o', 'alow_other'], 1, /unknown option "alow_other"/, /"allow_other"/);
  await fails(t, [source, dir, '-s', '-o', 'sec=lkey'], 1, /sec=lkey" has a bad value/);
  await fails(t, [source, dir, '-o', 'iscsi=127.0.0.1'], 1, /iscsi/i);
});

t.test('a bad mount point or log file exits 32', async (t) => {
  const { source } = sandbox;
  writeFileSync(join(home, 'plain'), '');
  await fails(t, [source, join(home, 'absent')], 32, /absent does not exist/, /mkdir/);
  await fails(t, [source, join(home, 'plain')], 32, /not a directory/);
  await fails(t, [source, '/dev/fd/0'], 32, /not an open descriptor of \/dev\/fuse/);
  await fails(t, [source, dir, '-o', `device=${dir}/*.img`], 32, /would hide it/);
  await fails(t, [source, dir, '-o', `logfile=${dir}/log`], 32, /under the mount point/);
});

t.test('a server that cannot serve the export exits 32', async (t) => {
  const { source } = sandbox;
  await fails(t, [`${source}/absent`, dir], 32, /has no export .*absent/, /exportfs/);
  await fails(t, [`${source}/file`, dir], 32, /not a directory/);
  await fails(t, [source, dir, '-o', 'vers=4.2'], 32, /does not speak NFS 4\.2/, /Leave out vers=/);
  await sandbox.inject('mds', { operation: 'lookup', status: 'PERM' });
  await fails(t, [source, dir, '-o', 'noresvport'], 32, /only source ports below 1024/, /"insecure"/);
  await sandbox.inject('mds', { operation: 'lookup', status: 'WRONGSEC' });
  await fails(t, [source, dir], 32, /does not accept sec=sys/);
  t.match(await sandbox.state(), { clients: 0, sessions: 0 }, 'each try said goodbye');

  await sandbox.configure({ minorVersions: [0] });
  await fails(t, [source, dir], 32, /does not speak NFS 4\.1 or 4\.2/, /enable it/);
  await sandbox.kill('mds');
  await fails(t, [source, dir], 32, /cannot reach .*refused/, /firewall/);
  await fails(t, [source, dir, '--foreground'], 32, /cannot reach/);
  t.match(readFileSync(logFile, 'utf8'), /"level":"error".*cannot reach/, 'failures are logged too');
});

t.test('something that is no NFS server exits 32', async (t) => {
  const source = '127.0.0.1:/export';
  const silent = await listen(t, () => {});
  await fails(t, [source, dir, '-o', `${silent},timeo=10`], 32, /does not answer\./);
  const web = await listen(t, (socket) => socket.end('HTTP/1.1 400 Bad Request\r\n\r\n'));
  await fails(t, [source, dir, '-o', web], 32, /does not answer as an NFS server/, /port/);
});

t.test('--version, --help and -f', async (t) => {
  const { version } = JSON.parse(readFileSync(new URL('../../package.json', import.meta.url)));
  t.match(await pnfsMount(['--version']), { code: 0, stdout: `${version}\n` });
  t.match(await pnfsMount(['--help']), { code: 0, stdout: /Examples:\n {2}pnfs-mount / });
  t.match(await pnfsMount([]), { code: 1, stderr: /^Usage/ });
  t.match(await pnfsMount([sandbox.source, dir, '-sfnv', '-o', 'rw,frob']), { code: 0, stdout: /would be mounted/ });
  t.notOk(isMounted(dir));
});
