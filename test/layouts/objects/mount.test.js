import { open } from 'node:fs/promises';
import t from 'tap';
import { eventually } from '../../support/process.js';
import { Cluster, checkCommon, checkFailures, checkHint, checkShapes, RAID5, UNIT } from '../../support/raid-checks.js';
import { useSandbox } from '../../support/sandbox.js';

const sandbox = await useSandbox(t, { layouts: [{ kind: 'objects', devices: 6 }] });
const cluster = new Cluster(sandbox, 'osd');

async function configured(t, settings) {
  await sandbox.configureObjects(settings);
  t.teardown(() => sandbox.configureObjects({}));
  return cluster.file(RAID5);
}

t.test('the data checks and the POSIX table', (t) => checkCommon(t, cluster, 'objects'));

t.test('every algorithm, with groups, mirrors and partial lists of components', async (t) => {
  await checkShapes(t, cluster, [
    { pattern: 'dense', width: 2, groups: 3, groupDepth: 2 },
    { pattern: 'raid4', width: 3, copies: 2 },
    { pattern: 'raid5', width: 3, groups: 2, groupDepth: 4, partial: true },
    { pattern: 'pq', width: 5 },
  ]);
  t.same(await sandbox.osdDenials(), Array(6).fill({}), 'every request was signed, and within its range');
});

t.test('layouts and what is said of them', async (t) => {
  const mount = await cluster.mount(t);

  await t.test('objects that end early end in holes', async (t) => {
    await sandbox.reshape(RAID5);
    await sandbox.writeFile('holey', 'start');
    await sandbox.truncate('holey', 7 * UNIT);
    await sandbox.resetCounters();
    const handle = await open(mount.path('holey'));
    const bytes = await handle.readFile().finally(() => handle.close());
    t.ok(bytes.equals(Buffer.concat([Buffer.from('start')], 7 * UNIT)));
    await cluster.checkDirect(t);
    t.match(await mount.layout('holey'), { layout: 'objects', ranges: [{ kind: 'RAID-5', stripeUnit: UNIT }] });
  });

  await t.test('LAYOUTCOMMIT gives the space used, parity included, after a FLUSH', async (t) => {
    const file = await cluster.file(RAID5, 3 * UNIT);
    const handle = await open(mount.path(file.name), 'r+');
    for (const offset of [3 * UNIT, 0]) {
      await handle.write(file.model, 0, 3 * UNIT, offset);
      await handle.sync();
    }
    await handle.close();
    t.match(await file.reports('statistics'), [
      { spaceDelta: BigInt(4 * UNIT), hadError: false },
      { spaceDelta: 0n, hadError: false },
    ]);
    t.equal((await sandbox.counters()).osd3.operations.flush, 2);
  });

  await t.test('and no figure where an OSD will not tell', async (t) => {
    const file = await cluster.file(RAID5);
    await sandbox.failOsdCommand(0, 'getAttributes', 'noAccess');
    await file.editAndClose(mount, 0, 10);
    t.strictSame(
      (await file.reports('statistics')).map(({ spaceDelta }) => spaceDelta),
      [undefined],
    );
    t.same(await file.reports('error'), []);
  });

  for (const [cause, fault] of Object.entries({
    eio: 'io',
    notFound: 'notFound',
    noSpace: 'noSpace',
    noAccess: 'noAccess',
  })) {
    await t.test(`${cause} sets the error flag, and is named in LAYOUTRETURN`, async (t) => {
      const file = await cluster.file(RAID5);
      await sandbox.failOsdCommand(3, 'write', cause);
      await file.editAndClose(mount, 1, 10);
      t.same(
        (await file.reports('statistics')).map(({ hadError }) => hadError),
        [true, false],
      );
      t.match(await file.reports('error'), [{ component: 3, offset: 1, length: 10, isWrite: true, fault }]);
      await file.checkStored(t);
    });
  }
});

t.test('the hint', (t) => checkHint(t, cluster, `${'00000000'.repeat(4)}000000010000000200000000`));

t.test('capabilities that expire are replaced, and no key reaches the log or the status', async (t) => {
  const lifetimeMs = 1500;
  const file = await configured(t, { lifetimeMs, method: 'cmdrsp', isAnonymous: true });
  const mount = await cluster.mount(t, 'loglevel=debug');
  const handle = await open(mount.path(file.name), 'r+');
  await file.edit(handle, 0, 10);
  await handle.sync();
  await sandbox.configureObjects({ method: 'cmdrsp' });
  const expiry = Date.now() + lifetimeMs;
  await eventually('the capabilities to expire', () => Date.now() > expiry);
  await file.edit(handle, UNIT, 10);
  await handle.close();
  t.ok((await sandbox.osdDenials()).some(({ expired }) => expired > 0));
  t.match(await file.reports('error'), [{ fault: 'badCredential' }]);
  await file.checkStored(t);
  await cluster.checkDirect(t);

  const said = [mount.log(), JSON.stringify([await mount.status(), await mount.layout(file.name)])].join();
  t.match(said, /objects/);
  await checkNoKeyIn(t, said);
});

async function checkNoKeyIn(t, text) {
  const keys = (await sandbox.capabilityKeys()).map((key) => Buffer.from(key).subarray(0, 9));
  const spellings = keys.flatMap((key) => [key.toString('hex'), key.toString('base64'), key.join(), String(key)]);
  t.ok(keys.length > 0);
  t.same(
    spellings.filter((spelling) => text.includes(spelling)),
    [],
    'no key is shown',
  );
}

for (const [settings, reason] of [
  [{ method: 'nosec' }, /NOSEC.*allow_nosec/],
  [{ method: 'alldata' }, /ALLDATA/],
  [{ wrapsKeys: true }, /wrapped with an SSV/],
  [{ claimedName: 'other' }, /is the OSD named .*osd0.*, not .*other/],
]) {
  t.test(`${JSON.stringify(settings)} is declined with a reason, and the MDS serves`, async (t) => {
    const file = await configured(t, settings);
    const mount = await cluster.mount(t, 'loglevel=debug');
    await file.editAndClose(mount, 5, 100);
    await file.checkStored(t);
    const { mds, ...devices } = await sandbox.counters();
    t.equal(mds.written, 100);
    t.ok(Object.values(devices).every(({ read, written }) => read + written === 0));
    await eventually('the reason to be logged', () => reason.test(mount.log()));
    await checkNoKeyIn(t, mount.log());
  });
}

t.test('allow_nosec accepts NOSEC', async (t) => {
  const file = await configured(t, { method: 'nosec' });
  await file.editAndClose(await cluster.mount(t, 'allow_nosec'), 5, 100);
  await file.checkStored(t);
  await cluster.checkDirect(t);
});

t.test('failures', (t) =>
  checkFailures(t, cluster, {
    refusal: 'badCredential',
    recallAnyBits: { read: 8, write: 9 },
    flushOperation: 'flush',
  }),
);

t.test('segments were returned whole, and commits named no range', async (t) => t.same(await sandbox.violations(), []));

t.test('a write that an OSD holds back across a new login has ended before the MDS hears of it', async (t) => {
  const file = await cluster.file(RAID5);
  const mount = await cluster.mount(t, 'iotimeo=1');
  const handle = await open(mount.path(file.name), 'r+');
  await file.edit(handle, 0, 3 * UNIT);
  await handle.sync();
  await sandbox.resetCounters();
  await sandbox.inject('osd0', { operation: 'write', stalls: true });
  let hasSynced = false;
  const synced = file
    .edit(handle, 0, 3 * UNIT)
    .then(() => handle.sync())
    .then(() => (hasSynced = true));
  await eventually('the barrier', async () => (await sandbox.counters()).osd0.operations.testUnitReady);
  const { mds, osd0 } = await sandbox.counters();
  t.same([hasSynced, osd0.operations.write, mds.operations.layoutReturn, mds.written], [false, 1, undefined, 0]);
  await sandbox.release();
  await synced;
  await file.edit(handle, 0, 3 * UNIT);
  await handle.close();
  await sandbox.rebuildComponents(file.name);
  await file.checkStored(t);
});
