import { readdirSync, readFileSync, readlinkSync, rmdirSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import t from 'tap';
import { mountAt } from '../../dist/fuse/mount-table.js';
import { BIN, isMounted, unmountDir, useMountPoint } from '../support/mount.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';
import { AWKWARD, call, decode, encode, grpcClient, useService } from './support.js';

const SIDECAR = [process.execPath, BIN, 'sidecar'];
const [SERVING, NOT_SERVING] = [1, 2];

const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles' }], graceSeconds: 1, leaseSeconds: 6 });
const options = sandbox.mountOptions.join();
await sandbox.makeDirectory(AWKWARD, { mode: 0o777 });

function listeningPorts(pid) {
  const sockets = readdirSync(`/proc/${pid}/fd`).map((fd) => {
    try {
      return readlinkSync(`/proc/${pid}/fd/${fd}`);
    } catch {
      return 'closed';
    }
  });
  return ['tcp', 'tcp6']
    .flatMap((table) => readFileSync(`/proc/${pid}/net/${table}`, 'utf8').split('\n'))
    .map((line) => line.trim().split(/\s+/))
    .filter((fields) => fields[3] === '0A' && sockets.includes(`socket:[${fields[9]}]`))
    .map((fields) => Number.parseInt(fields[1].split(':')[1], 16));
}

/** The process that was started has become its keeper. */
const daemonOf = (sidecar) => sidecar.lines()[0].pid;

t.test('set up by the environment, through a late start and an outage', async (t) => {
  const { dir } = useMountPoint(t, AWKWARD);
  const source = `${sandbox.source}/${AWKWARD}`;
  rmdirSync(dir);
  await sandbox.kill('mds');
  const sidecar = useService(t, SIDECAR, {
    PNFS_MOUNT_SOURCE: source,
    PNFS_MOUNT_DIR: dir,
    PNFS_MOUNT_OPTIONS: `${options},smallfile=0`,
    PNFS_MOUNT_HEALTH: '127.0.0.1:0',
    PNFS_MOUNT_METRICS: '127.0.0.1:0',
  });
  const ports = [(await sidecar.logged('serving health')).port, (await sidecar.logged('serving metrics')).port];
  const [address, metricsUrl] = [`127.0.0.1:${ports[0]}`, `http://127.0.0.1:${ports[1]}/metrics`];
  const check = (service, limitMs) => call(address, '/grpc.health.v1.Health/Check', { 1: service }, limitMs);
  const health = () => Promise.all(['liveness', 'readiness', ''].map(async (name) => (await check(name)).reply[1][0]));
  const metrics = async () => (await fetch(metricsUrl)).text();

  const watcher = grpcClient(address);
  const seen = [];
  const watch = watcher.makeServerStreamRequest('/grpc.health.v1.Health/Watch', encode, decode, { 1: 'readiness' });
  watch.on('data', (reply) => seen.push(reply[1][0])).on('error', () => watcher.close());
  const becomes = (serving) => eventually(`readiness to be ${serving}`, () => seen.at(-1) === serving);

  await sidecar.logged('waiting to mount');
  await becomes(NOT_SERVING);
  t.strictSame(await health(), [SERVING, NOT_SERVING, NOT_SERVING], 'alive while it waits');
  t.match(await metrics(), /^pnfs_mount_mounted 0$/m);
  t.match(await check('frob'), { code: 'NOT_FOUND' });
  t.strictSame(listeningPorts(daemonOf(sidecar)).sort(), ports.toSorted());

  await sandbox.restart();
  await becomes(SERVING);
  t.strictSame(await health(), [SERVING, SERVING, SERVING]);
  t.equal(mountAt(dir).source, source);
  await writeFile(`${dir}/file`, Buffer.alloc(100_000, 'x'));
  const lines = (await metrics()).split('\n');
  t.ok(lines.includes('pnfs_mount_bytes_total{direction="written",path="flexfiles"} 100000'));
  t.ok(lines.includes('pnfs_mount_bytes_total{direction="written",path="mds"} 0'));
  const sample = /^(# (HELP|TYPE) .*|\w+(\{(\w+="([^"\\]|\\["\\n])*",?)+\})? [\d.e-]+|)$/;
  t.strictSame(
    lines.filter((line) => !sample.test(line)),
    [],
    'every line is well formed',
  );
  t.equal((await fetch(metricsUrl, { method: 'POST' })).status, 405);
  t.match(await call(address, '/pnfsmount.v1.Control/GetLayout'), { code: 'UNIMPLEMENTED' }, 'only health is there');

  await sandbox.kill('mds');
  await becomes(NOT_SERVING);
  t.strictSame(await health(), [SERVING, NOT_SERVING, NOT_SERVING], 'alive through an outage');
  t.match(await metrics(), /^pnfs_mount_ready 0$/m);
  await sandbox.restart();
  await becomes(SERVING);
  t.equal((await readFile(`${dir}/file`)).length, 100_000);

  const daemon = daemonOf(sidecar);
  process.kill(daemon, 'SIGSTOP');
  t.match(await check('liveness', 300), { code: 'DEADLINE_EXCEEDED' }, 'not alive when its loop is stuck');
  process.kill(daemon, 'SIGCONT');
  sidecar.kill('SIGTERM');
  t.equal(await sidecar.ended, 0);
  await t.rejects(writeFile(`${dir}/lost`, ''), { code: 'ENOTCONN' }, 'the bare directory stays hidden');
  await unmountDir(dir);
  t.notOk(isMounted(dir));
  t.equal(sidecar.lines().at(-1).msg, 'unmounted');
});

t.test('set up by flags, it opens no port, and stops cleanly while it waits', async (t) => {
  const { dir } = useMountPoint(t);
  await sandbox.kill('mds');
  const sidecar = useService(t, [...SIDECAR, sandbox.source, dir, '-o', options], { PNFS_MOUNT_SOURCE: 'unused' });
  await sidecar.logged('waiting to mount');
  t.strictSame(listeningPorts(daemonOf(sidecar)), []);
  sidecar.kill('SIGTERM');
  t.equal(await sidecar.ended, 0);
});

t.test('a mistake is one line of JSON', async (t) => {
  const { dir } = useMountPoint(t);
  const sidecar = useService(t, [...SIDECAR, sandbox.source, dir, '-o', options, '--health', '99999']);
  t.equal(await sidecar.ended, 1);
  t.match(sidecar.lines(), [{ level: 'error', msg: '--health "99999" is not a port.', remedy: /127\.0\.0\.1:9000/ }]);
});
