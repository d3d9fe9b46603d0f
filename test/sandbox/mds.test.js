import { existsSync } from 'node:fs';
import t from 'tap';
import { op } from '../../dist/nfs4/wire/compound.js';
import { Share } from '../../dist/nfs4/wire/state-operations.js';
import { ANONYMOUS_STATEID, LayoutType } from '../../dist/nfs4/wire/types.js';
import { launchSandbox } from '../../dist/sandbox/launch.js';
import { cleanEnv, eventually } from '../support/process.js';
import { startSandbox, useSandbox } from '../support/sandbox.js';
import { statusOf, user, useSession } from './wire-client.js';

const { flexfiles } = LayoutType;
const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles' }], delegations: true, graceSeconds: 0 });
const text = async (path) => (await sandbox.readFile(path)).toString();

await t.test('a request whose reply is lost runs once', async (t) => {
  const { open } = await useSession(t, sandbox);
  await sandbox.inject('mds', { operation: 'open', reply: 'reset' });
  t.equal(await statusOf(open('once', { create: { kind: 'guarded', attributes: {} } })), 'OK');
  t.has((await sandbox.counters()).mds.operations, { open: 1, replay: 1 });
});

await t.test('a fault strikes the calls that it names, and no others', async (t) => {
  const { open, write } = await useSession(t, sandbox);
  const file = await open('faults');
  await sandbox.inject('mds', { operation: 'write', status: 'NOSPC', after: 1, times: 2 });
  const statuses = [];
  for (const offset of [0, 1, 2, 3]) statuses.push(await statusOf(write(file, offset, 'x')));
  t.same(statuses, ['OK', 'NOSPC', 'NOSPC', 'OK']);
  await sandbox.inject('mds', { operation: 'write', shorten: 2 });
  t.has(await write(file, 4, 'short'), { length: 2 });
  t.equal(await text('faults'), 'x\0\0xsh');
});

await t.test('a restart loses unstable writes, and only those', async (t) => {
  const { open, write, on } = await useSession(t, sandbox);
  const file = await open('lossy');
  const { verifier } = await write(file, 0, 'committed.');
  await on(file.handle, op.commit({ offset: 0, length: 0 }));
  await write(file, 5, 'unstable and long');
  await write(file, 7, 'SYNC', 'fileSync');
  await sandbox.restart();
  t.equal(await text('lossy'), 'committSYNC');
  t.notSame(await on(file.handle, op.commit({ offset: 0, length: 0 })), verifier);
  t.equal(await statusOf(write(file, 0, 'x')), 'BAD_STATEID');
});

await t.test('I/O needs a stateid or a credential that allows it', async (t) => {
  const { open, write } = await useSession(t, sandbox);
  await sandbox.writeFile('guarded', 'x', { uid: 7, gid: 8, mode: 0o640 });
  const reader = await open('guarded', { access: Share.read, credential: user(9, 9, [8]) });
  t.equal(await statusOf(write(reader, 0, 'y')), 'OPENMODE');
  t.equal(await statusOf(open('guarded', { access: Share.read, credential: user(9) })), 'ACCESS');
  const anonymous = { ...reader, stateid: ANONYMOUS_STATEID };
  t.equal(await statusOf(write(anonymous, 0, 'y', 'fileSync', { credential: user(9, 8) })), 'ACCESS');
  await sandbox.configure({ rootSquash: true });
  t.equal(await statusOf(write(anonymous, 0, 'y', 'fileSync', { credential: user(0) })), 'ACCESS');
  await sandbox.configure({ rootSquash: false });
  await open('guarded', { credential: user(7) });
  t.equal(await statusOf(write(reader, 0, 'y')), 'OLD_STATEID');
  t.equal(await text('guarded'), 'x');
});

await t.test('layout stateids are sequenced', async (t) => {
  const { open, layoutGet, layoutReturn } = await useSession(t, sandbox);
  const file = await open('sequenced');
  const { stateid } = await layoutGet(file, flexfiles);
  const withSeqid = (seqid) => ({ ...file, stateid: { ...stateid, seqid } });
  t.equal(stateid.seqid, 1);
  t.equal(await statusOf(layoutGet(withSeqid(0), flexfiles)), 'BAD_STATEID');
  t.equal(await statusOf(layoutGet(withSeqid(2), flexfiles)), 'BAD_STATEID');
  t.equal(await statusOf(layoutGet(withSeqid(1), flexfiles, { maxBytes: 64 })), 'TOOSMALL');
  t.equal(await statusOf(layoutReturn(file, flexfiles)), 'BAD_STATEID', 'an open stateid returns nothing');
  t.equal((await layoutGet(withSeqid(1), flexfiles)).stateid.seqid, 2);
  t.equal(await layoutReturn(withSeqid(2), flexfiles), undefined);
  t.equal(await statusOf(layoutGet(withSeqid(2), flexfiles)), 'BAD_STATEID');
});

await t.test('a recall holds off LAYOUTGET, and ends with the return', async (t) => {
  const { client, open, layoutGet, layoutReturn } = await useSession(t, sandbox);
  const file = await open('recalled');
  await layoutGet(file, flexfiles);
  const asked = new Promise((resolve) => client.onCallback('recallLayout', resolve));
  const recalled = sandbox.recall('recalled');
  const layout = { ...file, stateid: (await asked).scope.stateid };
  t.equal(layout.stateid.seqid, 2);
  t.equal(await statusOf(layoutGet(layout, flexfiles)), 'RECALLCONFLICT');
  await layoutReturn(layout, flexfiles);
  t.same(await recalled, ['OK']);
  t.same(await sandbox.layouts('recalled'), []);
});

await t.test("a writer waits for another client's delegation", async (t) => {
  const [reader, writer] = [await useSession(t, sandbox), await useSession(t, sandbox)];
  const { handle, delegation } = await reader.open('delegated', { access: Share.read });
  const asked = new Promise((resolve) => reader.client.onCallback('recallDelegation', resolve));
  t.equal(await statusOf(writer.open('delegated')), 'DELAY');
  t.same((await asked).stateid, delegation.stateid);
  await reader.on(handle, op.returnDelegation(delegation.stateid));
  t.equal(await statusOf(writer.open('delegated')), 'OK');
});

await t.test('a frozen server runs its calls at the thaw, and a rate limit holds replies back', async (t) => {
  const { open, write } = await useSession(t, sandbox);
  const file = await open('slow');
  await sandbox.freeze('mds');
  await sandbox.resetCounters();
  const written = write(file, 0, 'late');
  await eventually('the call to arrive', async () => (await sandbox.counters()).mds.mostInFlight > 0);
  t.equal(await text('slow'), '');
  await sandbox.thaw('mds');
  await written;
  t.equal(await text('slow'), 'late');

  await sandbox.limitRate('mds', 1_000_000);
  const start = performance.now();
  await Promise.all([0, 1, 2, 3].map((index) => write(file, 25_000 * index, 'x'.repeat(25_000))));
  t.ok(performance.now() - start > 90);
});

await t.test('grace admits only reclaims, until every client has made its own', async (t) => {
  const sandbox = await useSandbox(t, { graceSeconds: 60 });
  const old = await useSession(t, sandbox);
  const { handle } = await old.open('kept');
  const claim = { kind: 'previous', delegation: 'none' };
  const owner = { clientId: 0n, owner: Buffer.from('test') };
  const reclaim = op.open({ unusedSeqid: 0, access: Share.both, deny: 0, owner, create: undefined, claim });
  let allow;
  const allowed = new Promise((resolve) => {
    allow = resolve;
  });
  old.client.setReclaimer(() => allowed.then(() => old.on(handle, reclaim, { lane: 'recovery' })));
  await sandbox.restart();
  const newcomer = await useSession(t, sandbox);
  t.equal(await statusOf(newcomer.open('kept')), 'GRACE');
  t.equal(await statusOf(newcomer.on(handle, reclaim)), 'NO_GRACE');
  allow();
  await old.on(handle, op.getFh());
  t.has(await sandbox.state(), { opens: 1, isInGrace: false });
});

await t.test('an unlinked file outlives a restart only if OPEN said that it would', async (t) => {
  for (const preservesUnlinked of [false, true]) {
    const sandbox = await useSandbox(t, { preservesUnlinked, graceSeconds: 60 });
    const { client, open, on } = await useSession(t, sandbox);
    const silent = await useSession(t, sandbox);
    const { handle } = await open('unlinked');
    await on((await sandbox.stat('')).handle, op.remove(Buffer.from('unlinked')));
    t.equal(await statusOf(on(handle, op.getFh())), 'OK');
    silent.client.abort();
    await sandbox.restart();
    t.equal(await statusOf(on(handle, op.getFh())), preservesUnlinked ? 'OK' : 'STALE');
    client.abort();
  }
});

await t.test('a silent client loses its state with its lease', async (t) => {
  const sandbox = await useSandbox(t, { leaseSeconds: 1 });
  const { client, open } = await useSession(t, sandbox);
  await open('abandoned');
  client.abort();
  await eventually('the lease to end', async () => (await sandbox.state()).clients === 0);
  t.has(await sandbox.state(), { opens: 0 });
});

await t.test('it listens on the loopback address alone, and takes its data with it', async (t) => {
  t.same(new Set(Object.values(sandbox.servers).flatMap((all) => all.map(({ host }) => host))), new Set(['127.0.0.1']));
  const brief = await launchSandbox({}, cleanEnv);
  t.ok(existsSync(brief.directory));
  await brief.stop();
  t.notOk(existsSync(brief.directory));
  await t.rejects(startSandbox({ leaseSecond: 1 }), /no setting named leaseSecond/);
});
