/** Handovers that come at a bad moment, or to a host that has changed since the mount was made. */
import { mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { join } from 'node:path';
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { BIN, NO_DISKS, pnfsMount, spawnPnfsMount, useMount, useMountPoint } from '../support/mount.js';
import { useApplication } from '../support/posix/application.js';
import { eventually, run } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, {});
t.jobs = 3;

const optionsFor = ({ mountOptions }, ...more) => ['-o', [mountOptions, ...more].join()];

function chapIn(directory) {
  const file = join(directory, 'secret');
  writeFileSync(file, 'open sesame\n');
  return { file, option: `chapuser=alice,chapfile=${file}` };
}

t.test('a stop during a restart still saves the files', async (t) => {
  const slow = await useSandbox(t, {});
  const mount = await useMount(t, slow.source, slow.mountOptions);
  const app = await useApplication(t, mount.dir);
  const fd = await app.create('file');
  await slow.inject('mds', { operation: 'write', reply: 'hold' });
  await app.write(fd, 'older');
  const restart = spawnPnfsMount(t, ['restart', mount.dir]);
  await eventually('the handover to begin', () => mount.log().includes('handing the mount over'));
  await app.pwrite(fd, 'newer', 0);
  process.kill(mount.pid, 'SIGTERM');
  restart.kill('SIGKILL');
  // Longer than a daemon waits before it leaves.
  await sleep(1200);
  await slow.release();
  await mount.hasEnded();
  t.equal(String(await slow.readFile('file')), 'newer');
  t.match(await slow.state(), { clients: 0 });
});

t.test('a sidecar that is stopped while its successor waits reports the lost writes', async (t) => {
  const away = await useSandbox(t, {});
  const { dir, home } = useMountPoint(t);
  const logs = join(home, 'logs');
  mkdirSync(logs);
  const options = optionsFor(away, 'stoptimeo=1', `logfile=${logs}/log`);
  const sidecar = spawnPnfsMount(t, ['sidecar', away.source, dir, ...options]);
  const pid = await eventually('the mount', async () => {
    const { code, stdout } = await pnfsMount(['status', dir, '--json']);
    return code === 0 && JSON.parse(stdout).pid;
  });
  const app = await useApplication(t, dir);
  const fd = await app.create('file');
  await away.kill('mds');
  await app.write(fd, 'unsafe');
  rmSync(logs, { recursive: true });
  process.kill(pid, 'SIGKILL');
  await eventually('a successor, which does without its log file', () =>
    /cannot be ended|waiting to take/.test(sidecar.stderr()),
  );
  sidecar.kill('SIGTERM');
  t.equal(await sidecar.ended, 32);
  t.match(sidecar.stderr(), /Write the files that were open again/);
});

t.test('restart leaves the old daemon serving if a new one could not start', async (t) => {
  const { file, option } = chapIn(useMountPoint(t).home);
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, option]);
  rmSync(file);
  t.match(await pnfsMount(['restart', mount.dir]), {
    code: 32,
    stderr: /could not start now: .*secret.*\nIts daemon goes on/,
  });
  t.match(await mount.status(), { pid: mount.pid });
});

t.test('a mount that no successor could serve says so, and works', async (t) => {
  const cases = {
    'under the mount point': ({ dir }) => ['unlimited', chapIn(dir).option],
    'there is no shared memory': () => [12 * 2 ** 20],
  };
  for (const [warning, prepare] of Object.entries(cases)) {
    const place = useMountPoint(t);
    const [limit, ...more] = prepare(place);
    const command = [BIN, sandbox.source, place.dir, ...optionsFor(sandbox, `logfile=${place.logFile}`, ...more)];
    await run('prlimit', [`--fsize=${limit}`, process.execPath, ...command], { env: NO_DISKS, timeout: 30_000 });
    t.match(readFileSync(place.logFile, 'utf8'), `${warning}, so the mount will not outlive this daemon`);
    const app = await useApplication(t, place.dir);
    await app.writeFile('large', Buffer.alloc(2 ** 20, warning));
    t.ok(String(await sandbox.readFile('large')).startsWith(warning));
  }
});
