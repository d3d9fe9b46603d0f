import t from 'tap';
import { connectPeer } from '../../../dist/nfs4/peer.js';
import { O_DIRECT, O_RDWR, outcome, useFileSystem } from '../../support/file-system.js';
import { eventually } from '../../support/process.js';
import { useSandbox } from '../../support/sandbox.js';

const sandbox = await useSandbox(t, { delegations: true });
const contents = async (name) => Buffer.from(await sandbox.readFile(name)).toString();

/** A locked file and one that is only open, each with a write that has not been sent. */
async function atWork(t) {
  const mount = await useFileSystem(t, sandbox);
  const [locked, plain] = [await mount.create(`${t.name} locked`), await mount.create(`${t.name} plain`)];
  await locked.lock('write', { start: 0, end: 10 });
  await locked.lock('read', { start: 20, end: 30 });
  for (const file of [locked, plain]) await file.write('pending');
  return { mount, locked, plain };
}

const HARMLESS = {
  'a lost connection': () => sandbox.resetConnections(),
  'a dead session': () => sandbox.destroySessions(),
  'a restart': () => sandbox.restart(),
  async 'a restart during the reclaim'(mount) {
    await sandbox.restart();
    await sandbox.inject('mds', { operation: 'lock', reply: 'hold' });
    mount.client.lease.probe();
    await eventually('a reclaim', async () => (await sandbox.state()).locks === 1);
    await sandbox.restart();
    await sandbox.release();
  },
  async 'a restart, and the server by another name during the reclaim'({ client }, t) {
    await sandbox.inject('mds', { operation: 'open', reply: 'hold', times: 2 });
    await sandbox.restart();
    client.lease.probe();
    await eventually('the opens to be reclaimed', async () => (await sandbox.state()).opens === 2);
    const connecting = connectPeer(client, { ...client.options, role: 'dataServer', patienceMs: 30_000 });
    await eventually('a second session', async () => (await sandbox.state()).sessions === 2);
    await sandbox.release();
    t.equal(await connecting, client);
  },
};

for (const [name, strike] of Object.entries(HARMLESS)) {
  t.test(name, async (t) => {
    const { mount, locked, plain } = await atWork(t);
    await strike(mount, t);
    await Promise.all([locked.sync(), plain.sync()]);
    t.same([await contents(`${name} locked`), await contents(`${name} plain`)], ['pending', 'pending']);
    t.match(
      await sandbox.locks(`${name} locked`),
      [
        { start: 0, end: 10 },
        { start: 20, end: 30 },
      ],
      'the locks are held',
    );
    await Promise.all([locked.close(), plain.close()]);
    t.same(await mount.fs.shutdown(30_000), []);
    t.match(await sandbox.state(), { opens: 0, locks: 0 });
  });
}

const LOSING_LOCKS = {
  'an expired lease': () => sandbox.expire(),
  'an expired lease with a live session': () => sandbox.expire({ keepSessions: true }),
  'a revoked lock': () => sandbox.revoke('lock'),
  'a revoked open': () => sandbox.revoke('open'),
  async 'a refused reclaim'() {
    await sandbox.restart();
    await sandbox.inject('mds', { operation: 'lock', status: 'RECLAIM_BAD', after: 1 });
  },
};

for (const [name, strike] of Object.entries(LOSING_LOCKS)) {
  t.test(name, async (t) => {
    const { mount, locked, plain } = await atWork(t);
    await strike();
    t.equal(await outcome(locked.sync()), 'EIO');
    t.equal(await contents(`${name} locked`), '', 'nothing is written under the lost lock');
    t.same([await outcome(locked.read()), await outcome(locked.write('x'))], ['EIO', 'EIO']);
    t.same(await sandbox.locks(`${name} locked`), []);
    t.ok(mount.invalidated.data.includes(locked.node));
    await plain.sync();
    t.equal(await contents(`${name} plain`), 'pending', 'a file without locks goes on');

    await locked.lock('unlock', { start: 0, end: 10 });
    t.equal(await outcome(locked.read()), 'EIO', 'the owner still believes in a lock');
    await locked.lock('unlock');
    await locked.lock('write');
    await locked.write('afresh');
    await locked.close();
    t.equal(await contents(`${name} locked`), 'afresh');
    await t.resolves(eventually('revoked state to be freed', async () => (await sandbox.state()).revoked === 0));
  });
}

t.test('an open that leant on a delegation survives a restart', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  await sandbox.writeFile('lent', 'text');
  await mount.readFile('lent');
  const file = await mount.open('lent', O_DIRECT);
  await sandbox.restart();
  t.equal(await file.read(), 'text');
  t.match(await sandbox.state(), { opens: 1, delegations: 0 });
});

t.test('an open that cannot be made again fails, and a new one works', async (t) => {
  const mount = await useFileSystem(t, sandbox, { allowOther: true });
  const user = mount.as({ uid: 7, gid: 7 });
  await sandbox.writeFile('withdrawn', 'text', { mode: 0o666 });
  const file = await user.open('withdrawn', O_RDWR | O_DIRECT);
  await sandbox.setOwnership('withdrawn', { mode: 0o644 });
  await sandbox.expire();
  t.equal(await outcome(file.read()), 'EIO');
  t.equal(await user.readFile('withdrawn'), 'text');
});

t.test('a lock or an unlock whose reply is lost happens once', async (t) => {
  const file = await (await useFileSystem(t, sandbox)).create('replayed');
  for (const operation of ['lock', 'unlock']) await sandbox.inject('mds', { operation, reply: 'reset' });
  await file.lock('write');
  t.equal((await sandbox.locks('replayed')).length, 1);
  await file.lock('unlock');
  t.same(await sandbox.locks('replayed'), []);
});
t.test('a revoked open is freed although a new OPEN has replaced it, or its file has gone', async (t) => {
  const mount = await useFileSystem(t, sandbox);
  const isFreed = () => eventually('revoked state to be freed', async () => (await sandbox.state()).revoked === 0);
  await mount.create('replaced');
  await sandbox.revoke('open', 'replaced');
  await mount.open('replaced', O_RDWR);
  await t.resolves(isFreed());

  const file = await mount.create('gone');
  await sandbox.revoke('open', 'gone');
  await sandbox.remove('gone');
  await file.close();
  await t.resolves(isFreed());
});
