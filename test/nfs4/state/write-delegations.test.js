/** Write delegations: what stays local under one, and what the server is told before it goes back. */
import t from 'tap';
import {
  O_APPEND,
  O_DIRECT,
  O_RDWR,
  O_TRUNC,
  O_WRONLY,
  operationsDuring,
  outcome,
  useFileSystem,
} from '../../support/file-system.js';
import { eventually } from '../../support/process.js';
import { useSandbox } from '../../support/sandbox.js';

const sandbox = await useSandbox(t, { delegations: true, writeDelegations: true });
const LASTING = { minMs: 600_000, maxMs: 600_000 };
const serverHas = (wanted) =>
  eventually(JSON.stringify(wanted), async () => {
    const state = await sandbox.state();
    return Object.entries(wanted).every(([kind, count]) => state[kind] === count);
  });

let made = 0;

async function useDelegated(t) {
  const name = `file${++made}`;
  await sandbox.writeFile(name, 'text', { mode: 0o666 });
  const mount = await useFileSystem(t, sandbox, { fileCacheTime: LASTING, directoryCacheTime: LASTING });
  const file = await mount.open(name, O_RDWR);
  t.match(await sandbox.state(), { opens: 1, delegations: 1 });
  return { mount, name, file };
}

t.afterEach(() => sandbox.release());

t.test('opens, read locks and attributes cost nothing, also after a write', async (t) => {
  const { mount, name, file } = await useDelegated(t);
  await file.write('n');
  await file.close();
  t.equal(String(await sandbox.readFile(name)), 'next', 'close still makes data safe');
  const operations = await operationsDuring(sandbox, async () => {
    for (const flags of [O_RDWR, O_WRONLY, undefined]) {
      const again = await mount.open(name, flags);
      t.ok(again.keepCache);
      if (flags !== O_WRONLY) for (const type of ['read', 'unlock']) await again.lock(type);
      t.equal(await again.testLock('read'), undefined);
      t.equal((await mount.stat(name)).size, 4);
      await again.close();
    }
  });
  t.same(operations, {});
  t.same(mount.invalidated.data, []);
  await mount.unlink(name);
  t.match(await sandbox.state(), { opens: 0, delegations: 0 }, 'all goes back before the file is removed');
});

t.test('pages that a write has passed by are not kept', async (t) => {
  const { mount, name } = await useDelegated(t);
  for (const flag of [O_DIRECT, O_APPEND]) {
    const [reader, writer] = [await mount.open(name), await mount.open(name, O_RDWR | flag)];
    await reader.read();
    await writer.write('n');
    await writer.sync();
    const next = await mount.open(name);
    t.notOk(next.keepCache);
    await next.read();
  }
});

t.test('each user needs the permission', async (t) => {
  const { mount, name } = await useDelegated(t);
  await sandbox.setOwnership(name, { mode: 0o644 });
  const guest = mount.as({ uid: 7, gid: 7 });
  t.equal(await guest.readFile(name), 'text');
  t.equal(await outcome(guest.open(name, O_RDWR)), 'EACCES');
});

t.test('a recall tells the server of opens, locks and writes', async (t) => {
  const { mount, name, file } = await useDelegated(t);
  const guest = mount.as({ uid: 7, gid: 7 });
  await guest.readFile(name);
  await serverHas({ opens: 1 });
  const reader = await guest.open(name);
  await file.lock('read', { start: 0, end: 2 });
  await file.lock('read', { start: 4, end: 6 });
  await reader.lock('read', { start: 8, end: 9 });
  t.equal(await outcome(file.lock('write', { start: 8, end: 9 })), 'EAGAIN');
  await file.write('n');
  t.match(await sandbox.state(), { opens: 1, locks: 0 });

  await sandbox.recallDelegations(name);
  t.match(await sandbox.state(), { opens: 2, locks: 2, delegations: 0, revoked: 0 });
  t.equal(String(await sandbox.readFile(name)), 'next');
  const other = await (await useFileSystem(t, sandbox)).open(name, O_RDWR);
  const tries = () => Promise.all([0, 2, 4, 8].map((start) => outcome(other.lock('write', { start, end: start + 1 }))));
  t.same(await tries(), ['EAGAIN', 'ok', 'EAGAIN', 'EAGAIN']);
  await Promise.all([file.close(), reader.close()]);
  t.same(await tries(), ['ok', 'ok', 'ok', 'ok']);
});

t.test('a write lock is asked of the server, which may have readers that it did not mention', async (t) => {
  await sandbox.writeFile('watched', 'text');
  await sandbox.configure({ delegations: false });
  const reader = await (await useFileSystem(t, sandbox)).open('watched');
  await sandbox.configure({ delegations: true });
  const file = await (await useFileSystem(t, sandbox)).open('watched', O_RDWR);
  t.match(await sandbox.state(), { delegations: 1 });
  await reader.lock('read', { end: 2 });
  await file.lock('read');
  t.equal(await outcome(file.lock('write')), 'EAGAIN');
  t.match(await file.testLock('write'), { type: 'read', end: 2 });
  const { getAttr } = await operationsDuring(sandbox, () => file.lock('write', { start: 2 }));
  t.equal(getAttr, undefined, 'nothing needs revalidating');
  t.equal((await sandbox.locks('watched')).length, 3);
});

for (const [fault, strike] of Object.entries({
  'a lost connection': () => sandbox.resetConnections(),
  'a restart': () => sandbox.restart(),
}))
  t.test(`local locks reach the server after ${fault}`, async (t) => {
    const { mount, name, file } = await useDelegated(t);
    await file.lock('read', { start: 1, end: 3 });
    await strike();
    await mount.client.renew();
    await serverHas({ locks: 1, delegations: 0 });
    t.same(await sandbox.locks(name), [{ start: 1, end: 3, isWrite: false }]);
    t.equal(await file.read(), 'text');
    await file.close();
    await serverHas({ locks: 0, opens: 0 });
  });

for (const [fault, strike] of Object.entries({
  'its revocation': (name) => sandbox.revoke('delegation', name),
  'the end of the lease': () => sandbox.expire(),
  'a refusal at its recall': async (name) => {
    await sandbox.inject('mds', { operation: 'lock', status: 'DENIED' });
    await sandbox.recallDelegations(name);
  },
}))
  t.test(`local locks are lost with ${fault}, and I/O says so`, async (t) => {
    const { name, file } = await useDelegated(t);
    await file.lock('read');
    await strike(name);
    t.equal(await outcome(file.read()), 'EIO');
    await file.lock('unlock');
    t.equal(await file.read(), 'text');
    await serverHas({ locks: 0, revoked: 0 });
  });

t.test('CB_GETATTR', async (t) => {
  const onlooker = await useFileSystem(t, sandbox);

  await t.test('leaves a file that is saved its times, and its delegation', async (t) => {
    const { name, file } = await useDelegated(t);
    await file.write('n');
    await file.sync();
    const { modifyTime } = await sandbox.stat(name);
    t.match(await onlooker.stat(name), { size: 4, mtime: modifyTime });
    t.match(await sandbox.state(), { delegations: 1 });
  });

  await t.test('tells of unsafe writes, and ends the delegation', async (t) => {
    const { name, file } = await useDelegated(t);
    await file.write('more', 4);
    t.equal((await onlooker.stat(name)).size, 8);
    await serverHas({ delegations: 0 });
  });

  for (const ending of ['close', 'sync'])
    await t.test(`cannot move the times of a file that has grown, once a ${ending} ends the writing`, async (t) => {
      const { name, file } = await useDelegated(t);
      await file.write('more', 4);
      await file[ending]();
      const { modifyTime } = await sandbox.stat(name);
      await serverHas({ delegations: 0 });
      t.match(await onlooker.stat(name), { size: 8, mtime: modifyTime });
    });
});

t.test('CB_RECALL_ANY takes the kind that it names', async (t) => {
  const { mount } = await useDelegated(t);
  await sandbox.writeFile('read', 'text');
  await mount.readFile('read');
  await sandbox.recallAny(0, [1]);
  await serverHas({ delegations: 1 });
  t.same(await operationsDuring(sandbox, () => mount.readFile('read')), {});
});

t.test('none is asked for where it would go straight back', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  await sandbox.writeFile('emptied', 'text');
  const { returnDelegation } = await operationsDuring(sandbox, async () => {
    await mount.open('emptied', O_RDWR | O_TRUNC);
    await mount.open('emptied', O_RDWR);
    await mount.create('new');
  });
  t.equal(returnDelegation, undefined);
  t.match(await sandbox.state(), { delegations: 0 });
});
