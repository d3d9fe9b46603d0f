/** The layouts of a dead daemon. A server reports a revoked one until it is freed, and meanwhile the mount uses none. */
import { setTimeout as sleep } from 'node:timers/promises';
import t from 'tap';
import { useMount } from '../support/mount.js';
import { useApplication } from '../support/posix/application.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

t.jobs = 4;

async function useFile(t, kind) {
  const sandbox = await useSandbox(t, { layouts: [{ kind }] });
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, 'smallfile=0']);
  const app = await useApplication(t, mount.dir);
  const fd = await app.create('file');
  const save = async (descriptor = fd) => {
    await app.write(descriptor, 'text');
    await app.fsync(descriptor);
  };
  let calls = 0;
  const isFreed = async () => {
    await app.mkdir(`call${calls++}`);
    return (await sandbox.state()).revoked === 0;
  };
  const writesDirectly = async () => {
    await eventually('the revoked state to be freed', isFreed, 10_000);
    await save(await app.create('other'));
    t.ok((await mount.status()).bytes.written[kind] > 0, 'layouts are used again');
  };
  return { sandbox, mount, app, fd, save, writesDirectly };
}

t.test("a dead daemon's layout that is revoked in the pause", async (t) => {
  const { sandbox, mount, save, writesDirectly } = await useFile(t, 'block');
  await save();
  process.kill(mount.pid, 'SIGSTOP');
  await sandbox.revoke('layout');
  t.match(await sandbox.state(), { revoked: 1 });
  await mount.crash();
  await writesDirectly();
});

t.test("a dead daemon's layout that is revoked two handovers later", async (t) => {
  const { sandbox, mount, save, writesDirectly } = await useFile(t, 'files');
  await save();
  await mount.crash();
  await mount.crash();
  await sandbox.revoke('layout');
  t.match(await sandbox.state(), { revoked: 1 });
  await writesDirectly();
});

t.test("a dead daemon's file layout goes back once its file is closed, and no sooner", async (t) => {
  const { sandbox, mount, app, fd, save } = await useFile(t, 'files');
  await save();
  await mount.crash();
  await sleep(1200);
  t.match(await sandbox.state(), { layouts: 1 });
  await app.close(fd);
  await eventually('the return', async () => (await sandbox.state()).layouts === 0, 10_000);
});

t.test('a layout whose grant never arrived goes with the client id, once nothing is open', async (t) => {
  const { sandbox, mount, app, fd, save, writesDirectly } = await useFile(t, 'block');
  await app.lock(fd, 'write');
  await sandbox.inject('mds', { operation: 'layoutGet', reply: 'drop' });
  const saved = save();
  await eventually('the grant', async () => (await sandbox.state()).layouts === 1);
  await sandbox.revoke('layout');
  await mount.crash();
  await saved;
  t.match(await sandbox.state(), { revoked: 1, locks: 1 }, 'the lock is kept meanwhile');
  await app.close(fd);
  await writesDirectly();
  t.equal(String(await sandbox.readFile('file')), 'text');
  t.match(await sandbox.state(), { clients: 1, sessions: 1 });
});

t.test("a successor gets a file system's metadata layout on its root, and not on a file that was open", async (t) => {
  const { sandbox, mount, app, save } = await useFile(t, 'metastripe');
  await save();
  await mount.crash();
  await sandbox.expire();
  let calls = 0;
  const ids = await eventually('both kinds of layout', async () => {
    await app.mkdir(`call${calls++}`);
    const layouts = (await sandbox.stateids()).filter(({ kind }) => kind === 'layout');
    return layouts.length === 2 && layouts.map(({ fileId }) => fileId);
  });
  t.same(ids, Array(2).fill((await sandbox.stat('')).id));
});
