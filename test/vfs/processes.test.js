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
