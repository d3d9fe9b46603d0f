import t from 'tap';
import { eventually } from '../../support/process.js';
import { Cluster, checkCommon, checkFailures, checkHint, checkShapes, RAID5, UNIT } from '../../support/raid-checks.js';
import { useSandbox } from '../../support/sandbox.js';

async function clusterOf(t, options) {
  const sandbox = await useSandbox(t, { layouts: [{ kind: 'flexfiles-draft', devices: 6, ...options }] });
  return new Cluster(sandbox, 'ds');
}

const cluster = await clusterOf(t, { metrics: [7, 3] });
const { sandbox } = cluster;

t.test('the data checks and the POSIX table', (t) => checkCommon(t, cluster, 'flexfiles'));

t.test('the five patterns, mirrors and partial lists of components', (t) =>
  checkShapes(t, cluster, [
    { pattern: 'sparse', width: 3 },
    { pattern: 'dense', width: 3, copies: 2 },
    { pattern: 'raid4', width: 3 },
    { pattern: 'raid5', width: 3, copies: 2 },
    { pattern: 'pq', width: 5 },
    { pattern: 'dense', width: 3, copies: 2, stripeUnit: 4 * UNIT, partial: true },
  ]),
);

t.test('mirrors are read by metric, and the I/O is reported', async (t) => {
  const file = await cluster.file({ pattern: 'dense', width: 2, copies: 2, stripeUnit: UNIT });
  const mount = await cluster.mount(t, 'mirrors=3');
  await file.checkRead(t, mount);
  const counters = await sandbox.counters();
  t.same(
    [0, 1, 2, 3].map((index) => counters[`ds${index}`].read > 0),
    [false, true, false, true],
  );
  await file.editAndClose(mount, 100, 50);
  await mount.unmount();
  const reports = await file.reports('statistics');
  const total = (field) => reports.reduce((sum, report) => sum + report[field], 0);
  t.same([total('bytesRead'), total('writes'), total('bytesWritten')], [file.model.length, 1, 50]);
  t.match(reports[0], { offset: 0, length: file.model.length });
});

t.test('the hint', (t) => checkHint(t, cluster, `${'00000000'.repeat(2)}000000010000000200000000`));

t.test('without flexfiles=draft02 the layouts make no sense, and the MDS serves', async (t) => {
  const file = await cluster.file(RAID5);
  await file.checkRead(t, await cluster.mount(t, 'flexfiles=rfc8435'));
  t.equal((await sandbox.counters()).mds.read, file.model.length);
});

async function checkWrongPath(t, cluster) {
  const file = await cluster.file(RAID5);
  await cluster.sandbox.renameExport(2, 'other');
  const mount = await cluster.mount(t);
  await file.checkRead(t, mount);
  await cluster.sandbox.renameExport(2, 'data');
  t.equal((await cluster.sandbox.counters()).mds.read, file.model.length, 'the whole layout is ignored');
  await eventually('the reason to be logged', () => /does not export .*\/data/.test(mount.log()));
}

t.test('a data server that lacks its path', (t) => checkWrongPath(t, cluster));

t.test('failures', (t) =>
  checkFailures(t, cluster, { refusal: 'noAccess', recallAnyBits: { read: 16, write: 17 }, flushOperation: 'commit' }),
);

for (const options of [
  { model: 'standalone', hasGlobalHandle: true },
  { model: 'clustered' },
  { model: 'clustered', hasGlobalHandle: true },
]) {
  t.test(`NFSv4.1 data servers: ${JSON.stringify(options)}`, async (t) => {
    const cluster = await clusterOf(t, options);
    await checkShapes(t, cluster, [RAID5]);
    if (options.model === 'standalone') await checkWrongPath(t, cluster);
    t.same(await cluster.sandbox.violations(), []);
  });
}

for (const model of ['nfs3', 'standalone']) {
  t.test(`another address stands in for one that is lost, before or after it was used: ${model}`, async (t) => {
    const cluster = await clusterOf(t, { model, addresses: 3 });
    const file = await cluster.file({ pattern: 'dense', width: 2, stripeUnit: UNIT });
    const mount = await cluster.mount(t);
    for (const address of [0, 1]) {
      await cluster.sandbox.closeAddress('ds0', address);
      await cluster.sandbox.resetConnections('ds0');
      await file.checkRead(t, mount);
      await file.editAndClose(mount, address, 3 * UNIT);
    }
    await file.checkStored(t);
    await cluster.checkDirect(t);
  });
}

t.test('nothing broke the protocol', async (t) => t.same(await sandbox.violations(), []));
