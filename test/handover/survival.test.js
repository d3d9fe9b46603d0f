/** What a mount keeps across the death of its daemon. */
import { readdirSync, readFileSync } from 'node:fs';
import t from 'tap';
import { CLUSTERS } from '../support/model.js';
import { isRunning, keepersOf, useMount } from '../support/mount.js';
import { Application, Fcntl, Flock, O_DIRECTORY, O_RDWR } from '../support/posix/application.js';
import { eventually } from '../support/process.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';

const MiB = 2 ** 20;

async function useApplication(t, sandbox, options = []) {
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, options]);
  const app = await Application.start(mount.dir);
  t.teardown(() => app.kill());
  return { mount, app };
}

const { none, files, flexfiles, 'scsi-reused': scsi, objects } = CLUSTERS;
const metastripe = { path: 'files', config: { layouts: [...files.config.layouts, { kind: 'metastripe' }] } };

// The soak kills daemons on the others too.
for (const [name, { config, path }] of Object.entries({ none, files, flexfiles, scsi, objects, metastripe })) {
  t.test(`unsafe writes, with ${name}`, async (t) => {
    const sandbox = await useSandbox(t, config);
    const { mount, app } = await useApplication(t, sandbox, 'smallfile=0');
    const expected = seeded(name).bytes(2 * MiB + 1000);
    const fd = await app.create('file');
    for (const start of [0, MiB, 2 * MiB]) await app.write(fd, expected.subarray(start, start + MiB));
    await app.pwrite(fd, 'newer', 5000);
    expected.write('newer', 5000);
    await mount.crash();
    t.ok(
      mount.logLines().some(({ unsafeBytes }) => unsafeBytes > 0),
      'some were handed over',
    );
    await app.close(fd);
    if (path !== undefined) t.ok((await mount.status()).bytes.written[path] > 0, `they went by ${path} again`);
    t.strictSame(await sandbox.violations(), []);
    await sandbox.restart('*');
    t.ok(expected.equals(await sandbox.readFile('file')));
  });
}

t.test('locks that rest on a write delegation', async (t) => {
  const sandbox = await useSandbox(t, { writeDelegations: true });
  const { mount, app } = await useApplication(t, sandbox);
  for (const name of ['kept', 'revoked']) await sandbox.writeFile(name, 'text');
  await app.close(await app.open('kept', O_RDWR));
  const [kept, revoked] = [await app.open('kept', O_RDWR), await app.open('revoked', O_RDWR)];
  for (const fd of [kept, revoked]) await app.lock(fd, 'read', 1, 2);
  await app.pwrite(kept, 'n', 0);
  t.match(await sandbox.state(), { delegations: 2, locks: 0 });
  await sandbox.revoke('delegation', 'revoked');
  await mount.crash();
  await t.rejects(app.pwrite(revoked, 'n', 0), { code: 'EIO' });
  await eventually('the delegation to go back', async () => (await sandbox.state()).delegations === 0);
  t.strictSame(await sandbox.locks('kept'), [{ start: 1, end: 3, isWrite: false }]);
  t.strictSame(await sandbox.locks('revoked'), []);
  await app.close(kept);
  t.equal(String(await sandbox.readFile('kept')), 'next');
  t.strictSame(await sandbox.locks('kept'), []);
});

t.test('with delegations', async (t) => {
  const sandbox = await useSandbox(t, { delegations: true, quotaBytes: MiB });
  const [{ mount, app }, { app: other }] = [await useApplication(t, sandbox), await useApplication(t, sandbox)];

  await t.test('locks, descriptors, mappings, listings and a working directory', async (t) => {
    await app.mkdir('home');
    await app.call('chdir', 'home');
    const names = ['posix', 'ofd', 'flock', 'mapped', 'read'];
    for (const name of names) await app.writeFile(name, name.repeat(10));
    await app.readFile('read');
    const [posix, ofd, flock, mapped] = await Promise.all(names.slice(0, 4).map((name) => app.open(name, O_RDWR)));
    const read = await app.open('read');
    await app.lock(posix, 'write', 0, 30);
    await app.lock(posix, 'unlock', 10, 10);
    await app.lock(ofd, 'write', 0, 0, Fcntl.setOfdLock);
    await app.flock(flock, Flock.exclusive);
    const mapping = await app.mmap(mapped, 60);
    await mapping.store(0, 'MAPPED');
    const listing = await app.open('.', O_DIRECTORY);
    const first = await app.getdents(listing, 100);
    const { ino } = await app.stat('posix');

    await mount.crash();
    await mount.crash();

    const isFree = async (name, start) => {
      const fd = await other.open(`home/${name}`, O_RDWR);
      const { type } = await other.lock(fd, 'write', start, 1, Fcntl.getLock);
      await other.close(fd);
      return type === 'unlock';
    };
    const freedom = async () => [
      await isFree('posix', 5),
      await isFree('posix', 15),
      await isFree('posix', 25),
      await isFree('ofd', 0),
      await isFree('flock', 0),
    ];
    t.strictSame(await freedom(), [false, true, false, false, false]);
    t.equal((await app.stat('posix')).ino, ino);
    t.equal(String(await app.pread(read, 4, 0)), 'read');
    const listed = [...first, ...(await app.readEntries(listing))].map(({ name }) => String(name));
    t.strictSame(listed.sort(), ['.', '..', ...names].sort());
    await mapping.sync();
    await mapping.unmap();
    t.match(String(await sandbox.readFile('home/mapped')), /^MAPPEDmapped/);
    for (const fd of [posix, ofd, flock, mapped, read, listing]) await app.close(fd);
    await eventually('the locks to go', async () => !(await freedom()).includes(false), 5000);
  });

  await t.test("the kernel's caches still follow other clients", async (t) => {
    await app.writeFile('shrinks', 'a long text');
    await app.writeFile('goes', '');
    t.equal(await app.readText('shrinks'), 'a long text');
    await mount.crash();
    await other.writeFile('home/shrinks', 'short');
    await other.unlink('home/goes');
    t.equal(await app.readText('shrinks'), 'short');
    await app.close(await app.open('.', O_DIRECTORY));
    await t.rejects(app.stat('goes'), { code: 'ENOENT' });
  });

  await t.test(
    'a dead daemon whose thread waits in the kernel for a request does not hold its successor up',
    async (t) => {
      await other.writeFile('home/slow', Buffer.alloc(MiB / 2, 'slow'));
      const reader = await Application.start(mount.dir);
      t.teardown(() => reader.kill());
      const [reading, locking] = [await reader.open('home/slow', O_RDWR), await app.open('slow', O_RDWR)];
      await sandbox.inject('mds', { operation: 'read', reply: 'hold' });
      const read = reader.read(reading, 4);
      await reader.isBlocked();
      // The lock drops the file's pages, one of which waits for that READ.
      const locked = app.flock(locking, Flock.shared);
      const tasks = `/proc/${mount.currentPid()}/task`;
      const isStuck = (task) => /\) D /.test(readFileSync(`${tasks}/${task}/stat`, 'utf8'));
      await eventually('a thread to wait', () => readdirSync(tasks).some(isStuck));
      await mount.crash();
      t.equal(String(await read), 'slow');
      await locked;
      await Promise.all([sandbox.release(), app.close(locking), reader.close(reading)]);
      await other.unlink('home/slow');
    },
  );

  await t.test('a failed write is still reported', async (t) => {
    const fd = await app.create('too large');
    await app.pwrite(fd, 'x', 2 * MiB);
    await app.flock(fd, Flock.exclusive);
    t.match(mount.log(), /written data could not be saved/);
    await mount.crash();
    await t.rejects(app.close(fd), { code: 'ENOSPC' });
  });

  await t.test(
    'a server that restarts in the pause gives the locks back, and one that forgets us does not',
    async (t) => {
      const fd = await app.create('locked');
      await app.lock(fd, 'write');
      await app.write(fd, 'unsafe');
      await sandbox.kill('mds');
      const crashed = mount.crash();
      await eventually('the successor to wait', () => /waiting to take the mount up/.test(mount.log()));
      await sandbox.restart();
      await crashed;
      await app.fsync(fd);
      t.equal(String(await sandbox.readFile('home/locked')), 'unsafe');
      t.equal((await sandbox.state()).locks, 1);

      process.kill(mount.currentPid(), 'SIGSTOP');
      await sandbox.expire();
      await mount.crash();
      await t.rejects(app.write(fd, 'late'), { code: 'EIO' });
      await app.close(fd);
    },
  );

  await t.test('without its keeper, a mount lasts as long as its daemon', async (t) => {
    process.kill(keepersOf(mount.dir)[0], 'SIGKILL');
    await eventually('a warning', () => /the keeper has gone/.test(mount.log()));
    t.equal(await app.readText('shrinks'), 'short');
    process.kill(mount.currentPid(), 'SIGKILL');
    await eventually('the daemon to end', () => !isRunning(mount.currentPid()));
    await t.rejects(app.statfs('.'), { code: /^(ENOTCONN|ECONNABORTED)$/ });
  });
});
