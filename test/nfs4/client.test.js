import { once } from 'node:events';
import t from 'tap';
import { Nfs4Client } from '../../dist/nfs4/client.js';
import { newIdentity } from '../../dist/nfs4/registration.js';
import { maskOf } from '../../dist/nfs4/wire/attributes.js';
import { op } from '../../dist/nfs4/wire/compound.js';
import { optional } from '../../dist/nfs4/wire/operation.js';
import { silentLogger } from '../../dist/support/log.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

async function connect(t, sandbox, options) {
  const client = await Nfs4Client.connect(
    {
      endpoints: [sandbox],
      dial: { reservedPort: false, timeoutMs: 5000 },
      connections: 1,
      timeoutMs: 20_000,
      patienceMs: Infinity,
      log: silentLogger,
      identity: newIdentity(),
      role: 'mds',
      minorVersions: [2, 1],
      ...options,
    },
    20_000,
  );
  t.teardown(async () => {
    await sandbox.release();
    await client.close();
  });
  await sandbox.resetCounters();
  return client;
}

const inExport = [op.putRootFh(), op.lookup(Buffer.from('export'))];
const getSize = op.getAttr(maskOf('size'));
const mkdir = (name) => op.create({ object: { kind: 'directory' }, name: Buffer.from(name), attributes: {} });

const sandbox = await useSandbox(t, { slots: 8, leaseSeconds: 30 });
const served = async (operation) => (await sandbox.counters()).mds.operations[operation] ?? 0;

t.test('it takes 4.2 where there is one, and says goodbye', async (t) => {
  const client = await connect(t, sandbox);
  t.equal(client.registration.minorVersion, 2);
  t.equal(client.lease.durationMs, 30_000);
  await sandbox.configure({ minorVersions: [1] });
  const older = await connect(t, sandbox);
  await sandbox.configure({ minorVersions: [1, 2] });
  t.equal(older.registration.minorVersion, 1);
  t.not(older.registration.clientId, client.registration.clientId, 'two clients on one host are two clients');
  await Promise.all([client.close(), older.close()]);
  t.has(await sandbox.state(), { clients: 0, sessions: 0 });
});

t.test('its goodbye can also free state that it never heard of', async (t) => {
  const client = await connect(t, sandbox);
  const claim = { kind: 'name', name: Buffer.from('orphan') };
  const owner = { clientId: 0n, owner: Buffer.from('owner') };
  const create = { kind: 'unchecked', attributes: {} };
  await client.call([...inExport, op.open({ unusedSeqid: 0, access: 1, deny: 0, owner, create, claim })]);
  await client.close({ disown: true });
  t.has(await sandbox.state(), { clients: 0, sessions: 0, opens: 0 });
});

t.test('calls are pipelined, and one slot is kept for urgent ones', async (t) => {
  const client = await connect(t, sandbox);
  await sandbox.inject('mds', { operation: 'getAttr', reply: 'hold', times: Infinity });
  const calls = Array.from({ length: 20 }, () => client.call([...inExport, getSize]));
  await eventually('the slots to fill', async () => (await served('getAttr')) >= 7);
  await client.call([], { lane: 'urgent' });
  t.equal(await served('getAttr'), 7);
  await sandbox.release();
  t.equal((await Promise.all(calls)).length, 20);
});

t.test('CB_RECALL_SLOT narrows the pipeline', async (t) => {
  const client = await connect(t, sandbox);
  t.same(await sandbox.recallSlots(2), ['OK']);
  await sandbox.delay('mds', 5);
  await Promise.all(Array.from({ length: 20 }, () => client.call([...inExport, getSize])));
  await sandbox.delay('mds', 0);
  t.ok((await sandbox.counters()).mds.mostInFlight <= 3);
});

for (const reply of ['reset', 'drop']) {
  t.test(`after a ${reply}, the request is replayed and not done twice`, async (t) => {
    const client = await connect(t, sandbox, { timeoutMs: reply === 'drop' ? 300 : 20_000 });
    await sandbox.inject('mds', { operation: 'create', reply });
    await t.resolves(client.call([...inExport, mkdir(reply)]), 'no EEXIST');
    t.equal(await served('create'), 1);
    await eventually('the back channel to be bound again', () => client.isInGoodStanding);
    t.same(await sandbox.recallSlots(7), ['OK']);
  });
}

t.test('a reply that was not cached is asked for anew', async (t) => {
  const client = await connect(t, sandbox);
  await sandbox.inject('mds', { operation: 'getAttr', reply: 'reset' });
  t.type((await client.call([...inExport, getSize]))[2].size, 'number');
});

t.test('a call that is given up leaves its slot usable', async (t) => {
  const client = await connect(t, sandbox);
  await sandbox.inject('mds', { operation: 'create', reply: 'drop' });
  await t.rejects(client.call([...inExport, mkdir('given-up')], { patienceMs: 200 }), {
    code: 'timeout',
    errno: 'EIO',
  });
  await Promise.all(['a', 'b', 'c'].map((name) => client.call([...inExport, mkdir(`after-${name}`)])));
  t.equal((await sandbox.list()).filter((name) => name.startsWith('after-')).length, 3);
  t.equal(await served('createSession'), 0);
});

t.test('DELAY and GRACE are waited out, but never by repeating a change', async (t) => {
  const client = await connect(t, sandbox);
  for (const status of ['DELAY', 'GRACE']) {
    await sandbox.inject('mds', { operation: 'create', status, times: 3 });
    await t.resolves(client.call([...inExport, mkdir(status)]), status);
  }
  await sandbox.resetCounters();
  await sandbox.inject('mds', { operation: 'getAttr', status: 'DELAY' });
  t.equal((await client.call([...inExport, mkdir('once'), optional(getSize)]))[3], undefined);
  t.equal(await served('create'), 1);
});

t.test('a dead session is replaced, and state is kept', async (t) => {
  const client = await connect(t, sandbox);
  await sandbox.destroySessions();
  await client.call([...inExport, getSize]);
  t.equal(client.epoch, 0);
  t.ok(client.doubts > 0, 'though a recall may have been missed');
});

t.test('after a restart, the reclaimer runs before anything else', async (t) => {
  const client = await connect(t, sandbox);
  const order = [];
  client.setReclaimer(async () => {
    await client.call([...inExport, getSize], { lane: 'recovery' });
    order.push('reclaim');
  });
  const lost = once(client, 'stateLost');
  await sandbox.restart();
  await lost;
  await client.call([...inExport, getSize]).then(() => order.push('call'));
  t.same(order, ['reclaim', 'call']);
  t.has(await sandbox.state(), { isInGrace: false });
});

t.test('a compound over the limit of operations is not sent', async (t) => {
  const client = await connect(t, sandbox);
  await t.rejects(client.call(Array(client.limits.maxOperations).fill(op.putRootFh())), { code: 'TOO_MANY_OPS' });
  t.equal(await served('putRootFh'), 0);
});

t.test('mangled replies give results or typed errors', async (t) => {
  const client = await connect(t, sandbox, { patienceMs: 1000 });
  const errnos = new Set();
  for (let mangle = 1; mangle <= 60; mangle++) {
    await sandbox.inject('mds', { operation: 'getAttr', mangle });
    await client.call([...inExport, getSize]).catch((error) => errnos.add(error.errno));
  }
  t.ok(errnos.has('EIO'));
  t.notOk(errnos.has(undefined));
  await t.resolves(client.call([...inExport, getSize]), 'and the client goes on');
});

t.test('an idle client keeps its lease, by renewals alone', async (t) => {
  await sandbox.configure({ leaseSeconds: 3 });
  const client = await connect(t, sandbox);
  await eventually('three renewals', async () => (await served('sequence')) >= 3);
  t.same(
    Object.keys((await sandbox.counters()).mds.operations).filter((name) => name !== 'compound'),
    ['sequence'],
  );
  t.equal(client.epoch, 0);
});
