/** What an operator reaches for on a live mount: statistics, the trace, the exporter, sync, bench and umount. */
import {
  closeSync,
  mkdirSync,
  openSync,
  readdirSync,
  readFileSync,
  rmdirSync,
  statSync,
  writeFileSync,
  writeSync,
} from 'node:fs';
import t from 'tap';
import { renderStatus } from '../../dist/cli/status-view.js';
import { parseOptions } from '../../dist/mount/options/parse.js';
import { useService } from '../deploy/support.js';
import { BIN, isMounted, isRunning, pnfsMount, spawnPnfsMount, useMount } from '../support/mount.js';
import { attempt, eventually, run } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles', stripes: 1 }], graceSeconds: 1 });
const mount = await useMount(t, sandbox.source, [...sandbox.mountOptions, 'nconnect=2,acregmin=7']);
const MiB = 2 ** 20;

/** A process of its own holds the file open, so that no close saves it. */
async function holdUnsaved(t, file, text) {
  const script = `const [file, text] = process.argv.slice(1);
    const say = (msg) => console.error(JSON.stringify({ msg }));
    const fd = fs.openSync(file, 'w');
    process.on('SIGUSR2', () => fs.writeSync(fd, text) && say('written'));
    setInterval(() => {}, 1000);
    say('open');`;
  const holder = useService(t, [process.execPath, '-e', script, file, text]);
  await holder.logged('open');
  return { ...holder, write: () => holder.kill('SIGUSR2') && holder.logged('written') };
}

t.test('calls and requests are counted, with their errors and latencies', async (t) => {
  await sandbox.delay('mds', 20);
  for (let index = 0; index < 5; index++) mkdirSync(mount.path(`d${index}`));
  await sandbox.delay('mds', 0);
  mkdirSync(mount.path('d0/full'));
  t.throws(() => rmdirSync(mount.path('d0')), { code: 'ENOTEMPTY' });
  await sandbox.inject('mds', { operation: 'remove', reply: 'reset' });
  rmdirSync(mount.path('d1'));

  const { operations, rpcs, server } = await mount.status();
  t.match(operations, { mkdir: { count: 6, errors: 0 }, rmdir: { count: 2, errors: 1 }, lookup: { errors: 0 } });
  t.ok(operations.mkdir.medianMs >= 17 && operations.mkdir.p99Ms >= operations.mkdir.medianMs);
  const rpc = (name) => rpcs.find(({ operation }) => operation === name);
  t.match(rpc('create'), { server: server.address, count: 6, retransmissions: 0 });
  t.match(rpc('remove'), { count: 2, retransmissions: 1 });
  t.ok(rpc('create').roundTrip.medianMs >= 17);
});

t.test('status alone lists the mounts, with options that would give the same mount', async (t) => {
  const { status } = JSON.parse((await pnfsMount(['status', '--json'])).stdout).mounts.find(
    ({ mountPoint }) => mountPoint === mount.dir,
  );
  t.match(parseOptions([status.options.join()]), { connections: 2, fileCacheMinMs: 7000, minorVersions: [2] });
  t.match((await pnfsMount(['status'])).stdout, new RegExp(`^${mount.dir} .* connected\n .*nconnect=2`, 'm'));
});

t.test('a data server that falls silent is marked, until it answers', async (t) => {
  writeFileSync(mount.path('big'), Buffer.alloc(MiB));
  await sandbox.freeze('ds0');
  const reading = run('cat', [mount.path('big')]);
  const status = await eventually('the mark', () => mount.status().then((now) => now.serversDown.length > 0 && now));
  t.match(renderStatus(status, { status, agoMs: 1000 }).join('\n'), /^DOWN +127.0.0.1:\d+ does not answer$/m);
  t.notOk(status.serversDown.includes(status.server.address));
  await sandbox.thaw('ds0');
  await reading;
  t.strictSame((await mount.status()).serversDown, []);
});

t.test('q ends --watch on a terminal', async (t) => {
  const command = `"$NODE" "$BIN" status "$DIR" --watch`;
  const env = { NODE: process.execPath, BIN, DIR: mount.dir, LOG: mount.path('../watched'), SHELL: '/bin/sh' };
  const script = `(until grep -qs 'Press q' "$LOG"; do sleep 0.1; done; printf q) | script -qefc "$1" "$LOG"`;
  t.match(await attempt('sh', ['-c', script, '-', command], { env, timeout: 60_000 }), { code: 0, stdout: /mkdir/ });
});

t.test('trace', async (t) => {
  const [text, json] = [[], ['--json']].map((flags) => spawnPnfsMount(t, ['trace', mount.dir, ...flags]));
  await eventually('both to listen', () => text.stderr() && json.stderr());
  const name = 'a\n\x1b[2J\u202e"b';
  writeFileSync(mount.path(name), Buffer.alloc(MiB));
  t.throws(() => rmdirSync(mount.path('d0')));
  await eventually('the last call', () => [text, json].every((each) => /rmdir.*\n/.test(each.stdout())));
  const calls = () =>
    json
      .stdout()
      .match(/.*\n/g)
      .map((line) => JSON.parse(line));
  const call = (wanted) => calls().find(({ operation }) => operation === wanted);
  t.match(call('create'), {
    pid: process.pid,
    uid: process.geteuid(),
    path: `/${name}`,
    result: 'OK',
    elapsedMs: Number,
  });
  t.match(call('flush'), { via: 'flexfiles' });
  t.match(call('rmdir'), { path: '/d0', result: 'ENOTEMPTY' });
  t.match(text.stdout(), String.raw`create "/a\n\u001b[2J\u202e\"b" OK`);

  json.kill('SIGSTOP');
  text.kill('SIGINT');
  const fd = openSync(mount.path('n'.repeat(250)), 'w');
  for (let index = 0; index < 12_000; index++) writeSync(fd, 'x');
  closeSync(fd);
  json.kill('SIGCONT');
  t.ok(
    await eventually('the gap', () => /^\{"dropped":\d+\}$/m.test(json.stdout())),
    'a stopped reader loses calls, and holds nothing up',
  );
});

t.test('the exporter has histograms for every mount, and the dashboard uses no other names', async (t) => {
  const exporter = useService(t, [process.execPath, BIN, 'exporter', '--metrics', '127.0.0.1:0']);
  const text = await (
    await fetch(`http://127.0.0.1:${(await exporter.logged('serving metrics')).port}/metrics`)
  ).text();
  const ours = text.split('\n').filter((line) => line.includes(`mount_point="${mount.dir}"`));
  const value = (...parts) =>
    ours
      .find((line) => parts.every((part) => line.includes(part)))
      .split(' ')
      .at(-1);
  t.equal(value('pnfs_mount_ready{'), '1');
  t.equal(value('pnfs_mount_operation_duration_seconds_count{', '"mkdir"'), '6');
  t.equal(value('pnfs_mount_operation_duration_seconds_bucket{', '"mkdir"', 'le="+Inf"'), '6');
  t.ok(value('pnfs_mount_operation_duration_seconds_bucket{', '"mkdir"', 'le="0.016"') <= 1);
  t.equal(value('pnfs_mount_rpc_retransmissions_total{', '"remove"'), '1');

  const dashboard = JSON.parse(readFileSync(new URL('../../deploy/grafana-dashboard.json', import.meta.url)));
  const used = JSON.stringify(dashboard).match(/pnfs_mount_\w+/g);
  t.strictSame(
    used.filter((name) => !text.includes(`# TYPE ${name.replace(/_(bucket|count|sum)$/, '')} `)),
    [],
  );
});

t.test('bench says what limits each kind of work, and leaves nothing behind', async (t) => {
  const before = readdirSync(mount.dir);
  const { results } = JSON.parse((await pnfsMount(['bench', mount.dir, '--seconds', '0.1', '--json'])).stdout);
  t.match(
    results,
    ['bytes', 'bytes', 'reads', 'files', 'files'].map((unit) => ({ unit, limit: /\w/ })),
  );
  t.match(results.slice(0, 3), Array(3).fill({ path: 'flexfiles' }));
  t.ok(results.every(({ perSecond }) => perSecond > 0));
  t.strictSame(readdirSync(mount.dir), before);
});

t.test('sync waits for files that are still open, and umount keeps the mount while they are not safe', async (t) => {
  const holder = await holdUnsaved(t, mount.path('held'), 'not yet safe');
  await sandbox.freeze('*');
  await holder.write();
  t.match(await pnfsMount(['sync', mount.dir, '--timeout', '0.2']), { code: 32, stderr: /written to: held\n/ });
  t.match(await pnfsMount(['umount', mount.dir, '--timeout', '0.2']), { code: 32, stderr: /held\n.*still mounted/ });
  await sandbox.thaw('*');
  t.match(await pnfsMount(['sync', mount.dir]), { code: 0 });
  t.equal(String(await sandbox.readFile('held')), 'not yet safe');

  t.match(await pnfsMount(['umount', mount.dir]), { code: 32, stderr: /busy/ });
  t.match(await pnfsMount(['umount', mount.path('d0')]), { code: 1, stderr: /not a mount point/ });
  t.ok(statSync(mount.path('held')));
  holder.kill('SIGKILL');
  await holder.ended;
  t.match(await pnfsMount(['umount', mount.dir]), { code: 0, stderr: /^$/ });
  t.notOk(isMounted(mount.dir));
  await eventually('the daemon to end', () => !isRunning(mount.pid));
});

t.test("umount --force gives the daemon's verdict", async (t) => {
  const other = await useMount(t, sandbox.source, [...sandbox.mountOptions, 'stoptimeo=1']);
  const holder = await holdUnsaved(t, other.path('doomed'), 'never arrives');
  await sandbox.freeze('*');
  t.teardown(() => sandbox.thaw('*'));
  await holder.write();
  holder.kill('SIGKILL');
  await holder.ended;
  t.match(await pnfsMount(['umount', other.dir, '--force']), { code: 32, stderr: /written to: doomed\n/ });
  t.notOk(isMounted(other.dir));
});

t.test('completion', async (t) => {
  const { stdout: script } = await pnfsMount(['completion', 'bash']);
  const complete = (...words) =>
    run('bash', [
      '-c',
      `${script}\nCOMP_WORDS=("$0" "$@") COMP_CWORD=$#; _pnfs_mount; echo "\${COMPREPLY[*]}"`,
      'pnfs-mount',
      ...words,
    ]);
  t.equal(await complete('tra'), 'trace\n');
  t.equal(await complete('status', '--w'), '--watch\n');
  t.equal(await complete('a:/', '/mnt', '-o', 'ro,ncon'), 'ro,nconnect=\n');
  t.equal(await complete('a:/', '/mnt', '-o', 'sec', '=', 'krb5', ':', 'sys,keyt'), 'sys,keytab=\n');
  t.equal(await complete('unmount', '--f'), '--force\n');
});
