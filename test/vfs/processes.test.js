/** What depends on which process or thread asks. */
import t from 'tap';
import { O_RDWR, outcome, ROOT, useFileSystem } from '../support/file-system.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, {});

for (const [flock, expected] of [
  [false, 'EIO'],
  [true, 'ok'],
]) {
  t.test(`a lost ${flock ? 'flock' : 'fcntl'} lock gives ${expected} on other descriptors`, async (t) => {
    const mount = await useFileSystem(t, sandbox);
    const [locked, { handle }] = [await mount.create(t.name), await mount.open(t.name, O_RDWR)];
    async function ioBy(processId) {
      const request = { offset: 0, length: 1, data: Buffer.from('x'), flags: O_RDWR, caller: { ...ROOT, processId } };
      return [await outcome(mount.fs.read(handle, request, () => {})), await outcome(mount.fs.write(handle, request))];
    }
    await locked.lock('write', { flock, pid: 7 });
    await sandbox.revoke('lock');
    await locked.write('x');
    t.equal(await outcome(locked.sync()), 'EIO');
    t.equal(await outcome(mount.fs.fsync(handle)), 'EIO', 'each descriptor hears once of the dropped write');
    t.same(await ioBy(7), [expected, expected]);
    t.same(await ioBy(8), ['ok', 'ok'], 'another process goes on');
    await locked.lock('unlock', { flock });
    t.same(await ioBy(7), ['ok', 'ok']);
  });
}

/** The kernel names an open file description by its address, which the next one gets as soon as close(2) returns. */
async function descriptionsAtOneAddress(t, how) {
  const [mount, other] = [await useFileSystem(t, sandbox), await useFileSystem(t, sandbox)];
  const [old, fresh] = [await mount.create(t.name), await mount.open(t.name, O_RDWR)];
  const rival = await other.open(t.name, O_RDWR);
  const take = (file) => outcome(file.lock('write', { owner: 1000n, ...how }));
  await take(old);
  return { fs: mount.fs, old, fresh, rival, take };
}

for (const [kind, how] of Object.entries({ flock: { flock: true }, OFD: { caller: { purpose: 'descriptionLock' } } })) {
  t.test(`a late release does not end the ${kind} lock of the next description`, async (t) => {
    const { fs, old, fresh, rival, take } = await descriptionsAtOneAddress(t, how);
    await fs.flush(old.handle, 1n);
    const early = await take(fresh);
    await fs.release(old.handle);
    if (early !== 'ok') t.equal(await take(fresh), 'ok');
    t.equal(await outcome(rival.lock('write')), 'EAGAIN');
  });
}

t.test('nor does one that waits for a write, where the kind of lock is not known', async (t) => {
  const mount = await useFileSystem(t, sandbox, { localLocks: 'all' });
  const [old, fresh, rival] = [await mount.create('slow'), await mount.open('slow', O_RDWR), await mount.open('slow')];
  await old.lock('write', { owner: 1000n });
  await fresh.write('unsaved');
  await Promise.all([mount.fs.release(old.handle), fresh.lock('write', { owner: 1000n })]);
  t.equal(await outcome(rival.lock('read')), 'EAGAIN');
});
