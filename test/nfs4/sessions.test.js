/** The life of a session among the habits and the slips of real servers. */
import dns from 'node:dns/promises';
import { syncBuiltinESMExports } from 'node:module';
import t from 'tap';
import { maskOf } from '../../dist/nfs4/wire/attributes.js';
import { op } from '../../dist/nfs4/wire/compound.js';
import { SequenceFlag } from '../../dist/nfs4/wire/session-operations.js';
import { useExport } from '../support/export.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, { leaseSeconds: 30 });
const served = async (operation) => (await sandbox.counters()).mds.operations[operation] ?? 0;
const getSize = [op.putRootFh(), op.getAttr(maskOf('size'))];

async function mountWith(t, settings = {}, source = sandbox.source, options = []) {
  await sandbox.configure({ habits: [], backChannel: true, leaseSeconds: 30, ...settings });
  const mount = await useExport(t, source, [sandbox.mountOptions, options]);
  t.teardown(() => sandbox.release());
  await sandbox.resetCounters();
  return mount;
}

t.test('a name is looked up once, for all connections and for good', async (t) => {
  const { lookup } = dns;
  let lookups = 0;
  // Nothing listens at the addresses that it gives after the first.
  dns.lookup = async () => [{ address: `127.0.0.${++lookups}`, family: 4 }];
  syncBuiltinESMExports();
  t.teardown(() => syncBuiltinESMExports(Object.assign(dns, { lookup })));
  const { client } = await mountWith(t, {}, `cluster.test:${sandbox.exportPath}`, 'nconnect=4');
  const useAll = () => Promise.all([1, 2, 3, 4].map(() => client.call(getSize, { isBulk: true, patienceMs: 20_000 })));
  await useAll();
  await sandbox.restart();
  await useAll();
  t.equal(lookups, 1);
  t.equal(client.name, `cluster.test:${sandbox.port}`, 'users still see the name');
});

t.test('the lease is learnt though its query is delayed, and again after a restart', async (t) => {
  await sandbox.inject('mds', { operation: 'putRootFh', status: 'DELAY', times: 3 });
  const { client } = await mountWith(t, { leaseSeconds: 45 });
  t.equal(client.lease.durationMs, 45_000);
  await sandbox.configure({ leaseSeconds: 20 });
  await sandbox.restart();
  await client.call(getSize);
  t.equal(client.lease.durationMs, 20_000);
});

t.test('while RECLAIM_COMPLETE is refused other calls go on, and it is sent until it is taken', async (t) => {
  const { client, writeFile } = await mountWith(t);
  await sandbox.inject('mds', { operation: 'reclaimComplete', status: 'INVAL', times: Infinity });
  await sandbox.restart();
  await client.call(getSize);
  await sandbox.release();
  await writeFile('after grace', 'x');
  t.has(await sandbox.state(), { isInGrace: false });
});

t.test('RESTART_RECLAIM_NEEDED alone starts a reclaim, after each restart', async (t) => {
  const { client, create } = await mountWith(t, { habits: ['keepsClientIds'] });
  const { clientId } = client.registration;
  const file = await create('locked');
  await file.lock('write');
  for (const epoch of [1, 2]) {
    await sandbox.restart();
    await file.write(`after restart ${epoch}`).then(file.sync);
    t.has(await sandbox.state(), { locks: 1, opens: 1, isInGrace: false });
    t.has(client, { epoch, registration: { clientId } });
  }
});

t.test('a flag that never clears starts only one', async (t) => {
  const { client } = await mountWith(t);
  const result = { flags: SequenceFlag.reclaimNeeded };
  await sandbox.inject('mds', { operation: 'sequence', result, times: Infinity });
  for (let calls = 0; calls < 10; calls++) await client.call(getSize);
  t.equal(client.epoch, 1);
});

t.test('without BIND_CONN_TO_SESSION, a lost connection costs a session and no state', async (t) => {
  const { client } = await mountWith(t, { habits: ['cannotBindConnections'] });
  for (const sessions of [1, 2]) {
    await sandbox.resetConnections();
    await eventually('a new session', async () => (await served('destroySession')) === sessions);
    await eventually('the back channel', () => client.isInGoodStanding);
    t.same(await sandbox.recallSlots(7), ['OK']);
  }
  t.equal(client.epoch, 0);
});

t.test('but no sessions are made in vain where none has a back channel', async (t) => {
  const { client } = await mountWith(t, { habits: ['cannotBindConnections'], backChannel: false });
  await sandbox.resetConnections();
  for (let renewals = 0; renewals < 3; renewals++) await client.renew();
  t.equal(await served('createSession'), 0);
});

t.test('slots that grow on demand are grown, and one stays free', async (t) => {
  const { client } = await mountWith(t, { habits: ['growsSlotsOnDemand'] });
  t.equal(client.limits.slots, 4);
  for (let round = 0; round < 20; round++) await Promise.all(Array.from({ length: 70 }, () => client.call(getSize)));
  await sandbox.resetCounters();
  await sandbox.inject('mds', { operation: 'getAttr', reply: 'hold', times: Infinity });
  const calls = Array.from({ length: 70 }, () => client.call(getSize));
  await eventually('the slots to fill', async () => (await served('getAttr')) >= 63);
  await client.call([], { lane: 'urgent' });
  t.equal(await served('getAttr'), 63);
  await sandbox.release();
  await Promise.all(calls);
});

t.test('a slow reply does not undo the growth that came after it', async (t) => {
  const { client } = await mountWith(t, { habits: ['growsSlotsOnDemand'] });
  const burst = () => Promise.all(Array.from({ length: 30 }, () => client.call(getSize)));
  await sandbox.inject('mds', { operation: 'getFh', reply: 'hold' });
  const slow = client.call([op.putRootFh(), op.getFh()]);
  await burst().then(burst);
  await sandbox.release();
  await slow;
  await burst().then(burst);
  t.same([await served('replay'), await served('createSession')], [0, 0]);
});

t.test('slots that are promised and not there are given up', async (t) => {
  await sandbox.configure({ slots: 4 });
  const { client } = await mountWith(t);
  const result = { highestSlot: 63, targetHighestSlot: 63 };
  await sandbox.inject('mds', { operation: 'sequence', result, times: Infinity });
  await client.call([]);
  t.equal((await Promise.all(Array.from({ length: 200 }, () => client.call(getSize)))).length, 200);
});
