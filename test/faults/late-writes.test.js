/** A WRITE waits in a queue until the client has given it up, and arrives after a newer one. It must not land. */
import t from 'tap';
import { deviceAddress } from '../../dist/layouts/files/wire.js';
import { Nfs4Client } from '../../dist/nfs4/client.js';
import { newIdentity } from '../../dist/nfs4/registration.js';
import { op } from '../../dist/nfs4/wire/compound.js';
import { netAddressOf } from '../../dist/rpc/address.js';
import { silentLogger } from '../../dist/support/log.js';
import { encode } from '../../dist/xdr/index.js';
import { useExport } from '../support/export.js';
import {
  atWork,
  checkSoftMount,
  expectNewToStay,
  NEW,
  OLD,
  PLACES,
  UNIT,
  useQueue,
  writeAll,
} from '../support/late-writes.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

t.jobs = 4;

for (const nconnect of [1, 4])
  t.test(`on a soft mount with nconnect=${nconnect}`, async (t) =>
    checkSoftMount(t, await useSandbox(t, {}), `nconnect=${nconnect}`),
  );

t.test('when the MDS is its own data server', async (t) => {
  const layout = { kind: 'files', dataServers: 1, includesMds: true, stripeIndices: [0, 0], stripeUnit: UNIT };
  const sandbox = await useSandbox(t, { layouts: [layout] });
  const queue = await useQueue(t, sandbox);
  const body = encode(deviceAddress, { stripeIndices: [0, 0], dataServers: [[netAddressOf(queue)]] });
  await sandbox.inject('mds', { operation: 'getDeviceInfo', times: Infinity, body });
  const file = await atWork(t, sandbox, queue, 'smallfile=0,iotimeo=1');
  // It leaves as one WRITE a unit, and is sent again through the MDS as a single one.
  await file.write(OLD.padEnd(UNIT).repeat(PLACES.length));
  const saved = file.sync();
  await eventually('the WRITEs to leave', () => queue.held.length >= PLACES.length);
  queue.isHolding = false;
  await saved;
  await eventually('a layout, without which a late WRITE is refused', async () => {
    await file.write(NEW).then(file.sync);
    return (await sandbox.layouts('file')).length > 0;
  });
  await expectNewToStay(t, sandbox, queue, file);
});

for (const layout of [
  { kind: 'files', dataServers: 1 },
  { kind: 'flexfiles', stripes: 1, versions: ['4.2'], tightlyCoupled: true, onError: 'keep' },
])
  t.test(`when a ${layout.kind} data server is frozen, and the layout's return is refused once`, async (t) => {
    const sandbox = await useSandbox(t, { layouts: [layout] });
    const file = await (await useExport(t, sandbox.source, [sandbox.mountOptions, 'iotimeo=1'])).create('file');
    await file.write(NEW).then(file.sync);
    await sandbox.freeze('ds0');
    await sandbox.inject('mds', { operation: 'layoutReturn', status: 'SERVERFAULT' });
    await file.write(OLD).then(file.sync);
    await file.write(NEW).then(file.sync);
    await sandbox.resetCounters();
    await sandbox.thaw('ds0');
    await eventually('the old WRITE', async () => (await sandbox.counters()).ds0.operations.write > 0);
    t.equal(`${await sandbox.readFile('file')}`, NEW);
  });

t.test('when the session is replaced, and the old one is hard to destroy', async (t) => {
  const sandbox = await useSandbox(t, {});
  const queue = await useQueue(t, sandbox);
  const file = await atWork(t, sandbox, queue, 'timeo=10');
  await writeAll(file, OLD);
  const saved = file.sync();
  await eventually('the WRITEs to leave', () => queue.held.length >= PLACES.length);
  await sandbox.inject('mds', { operation: 'sequence', status: 'CONN_NOT_BOUND_TO_SESSION', times: PLACES.length });
  await sandbox.inject('mds', { operation: 'destroySession', status: 'SERVERFAULT', times: 3 });
  queue.isHolding = false;
  await saved;
  await expectNewToStay(t, sandbox, queue, file);
});

for (const ending of ['thaw', 'kill'])
  t.test(`when a data server's addresses share no session, and the first has a ${ending}`, async (t) => {
    const [first, second] = await Promise.all([useSandbox(t, {}), useSandbox(t, {})]);
    const client = await Nfs4Client.connect({
      endpoints: [first, second],
      dial: { reservedPort: false, timeoutMs: 5000 },
      connections: 1,
      timeoutMs: 2000,
      patienceMs: Infinity,
      log: silentLogger,
      identity: newIdentity(),
      role: 'dataServer',
      minorVersions: [1],
    });
    t.teardown(() => client.abort());
    const mkdir = op.create({ object: { kind: 'directory' }, name: Buffer.from('change'), attributes: {} });
    await first.freeze('mds');
    const changed = client.call([op.putRootFh(), op.lookup(Buffer.from('export')), mkdir]);
    await eventually('a session at the second', async () => (await second.counters()).mds.operations.reclaimComplete);
    await t.rejects(client.call([], { patienceMs: 500 }), { code: 'timeout' }, 'calls wait');
    t.same(await second.list(), []);
    await first[ending]('mds');
    await changed;
    if (ending === 'thaw') t.has(await first.state(), { sessions: 0 }, 'the old copy can no longer run');
    t.same(await second.list(), ['change']);
  });
