/** A data server is away during the pause. The successor must be as careful as the daemon before it would have been. */
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { useMount } from '../support/mount.js';
import { Seek, useApplication } from '../support/posix/application.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const PUNCH = 3;
/** A write that has no path is dropped within this time, unless something suggests an outage (pnfs/stranded.ts). */
const GIVEN_UP_MS = 14_000;
t.jobs = 6;

/** A locked file that holds "first text", which went straight to `ds0`. */
async function useFile(t, config, ...options) {
  const sandbox = await useSandbox(t, { layouts: [{ kind: 'files' }], ...config });
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, ...options]);
  const app = await useApplication(t, mount.dir);
  const fd = await app.create('file');
  await app.lock(fd, 'write');
  await app.write(fd, 'first text');
  await app.fsync(fd);
  return { sandbox, mount, app, fd, text: async () => String(await sandbox.readFile('file')) };
}

t.test('the lease is renewed while it is waited for', async (t) => {
  const { sandbox, mount, app, fd, text } = await useFile(t, { leaseSeconds: 4 });
  await sandbox.freeze('ds0');
  await app.pwrite(fd, 'later', 0);
  await sandbox.resetCounters();
  process.kill(mount.currentPid(), 'SIGKILL');
  const hasSession = async () => (await sandbox.counters()).mds.operations.reclaimComplete > 0;
  await t.resolves(eventually('a new session', hasSession, 15_000).finally(() => sandbox.thaw('ds0')));
  await app.fsync(fd);
  t.strictSame([await text(), (await sandbox.locks('file')).length], ['later text', 1]);
  t.equal((await sandbox.counters()).mds.written, 0);
});

t.test('no layout is held while it may have a late WRITE, through further deaths too', async (t) => {
  const { sandbox, mount, app, fd, text } = await useFile(t, {}, 'iotimeo=1');
  const save = (word) => app.pwrite(fd, word, 0).then(() => app.fsync(fd));
  await sandbox.freeze('ds0');
  await app.pwrite(fd, 'later', 0);
  await mount.crash();
  await app.fsync(fd);
  t.match(await sandbox.state(), { layouts: 0 }, "the dead daemon's has gone back");

  await mount.crash();
  await sandbox.resetCounters();
  await save('third');
  t.notOk((await sandbox.counters()).mds.operations.layoutGet);
  t.equal(await text(), 'third text');

  await sandbox.thaw('ds0');
  const isDirect = () => save('final').then(async () => (await mount.status()).bytes.written.files > 0);
  await t.resolves(eventually('a direct write', isDirect, 15_000), 'a file that stays open gets one again');
  t.equal(await text(), 'final text');
});

for (const [fate, begin, end] of [
  ['silent', 'freeze', 'thaw'],
  ['down', 'kill', 'restart'],
]) {
  t.test(`an MDS with a separate copy does not stand in for one that is ${fate}`, async (t) => {
    const { sandbox, mount, app, fd, text } = await useFile(t, { habits: ['mdsHoldsNoData'] }, 'iotimeo=1');
    await sandbox[begin]('ds0');
    process.kill(mount.currentPid(), 'SIGSTOP');
    const synced = app.pwrite(fd, 'later', 0).then(() => app.fsync(fd));
    await mount.crash();
    await Promise.race([synced, eventually('the finding', () => /MDS does not hold/.test(mount.log()), 15_000)]);
    await mount.crash();
    await Promise.race([synced, sleep(1500)]);
    await sandbox[end]('ds0');
    await synced;
    t.strictSame([await text(), (await sandbox.counters()).mds.written], ['later text', 0]);
  });
}

t.test('nor are unsafe writes dropped while such an MDS has no layout to give', async (t) => {
  const { sandbox, mount, app, fd, text } = await useFile(t, { habits: ['mdsHoldsNoData'] });
  await sandbox.inject('ds0', { operation: 'write', status: 'DELAY', times: Infinity });
  await sandbox.inject('mds', { operation: 'layoutGet', status: 'LAYOUTUNAVAILABLE', times: Infinity });
  await app.pwrite(fd, 'later', 0);
  await mount.crash();
  const synced = app.fsync(fd);
  await Promise.race([synced, sleep(GIVEN_UP_MS)]);
  await sandbox.release();
  await synced;
  t.equal(await text(), 'later text');
});

t.test('a hole that is punched after a handover is not taken for a separate copy', async (t) => {
  const { mount, app, fd } = await useFile(t, {});
  await mount.crash();
  await app.fallocate(fd, PUNCH, 0, 10);
  await app.lseek(fd, 0, Seek.hole);
  t.notMatch(mount.log(), /MDS does not hold/);
});
