import { writeFile } from 'node:fs/promises';
import t from 'tap';
import * as wire from '../../../dist/layouts/files/wire.js';
import { Status } from '../../../dist/nfs4/wire/status.js';
import * as xdr from '../../../dist/xdr/index.js';
import { KiB, sha256 } from '../../support/data-checks.js';
import { useMount } from '../../support/mount.js';
import { eventually } from '../../support/process.js';
import * as shared from '../data-servers/mounted.js';

const { DATA, IMPATIENT } = shared;
const useFiles = (t, layout, config) => shared.useCluster(t, { kind: 'files', ...layout }, config);
const UNEVEN = { dataServers: 3, stripeIndices: [2, 0, 1, 0], firstStripeIndex: 2, stripeUnit: 4160 };

t.jobs = 2;

const GEOMETRIES = {
  'sparse, with a file handle for each server': UNEVEN,
  'sparse, with one file handle, committed through the MDS': { handles: 'one', commitThroughMds: true },
  "sparse, with the OPEN's file handle": { handles: 'none', dataServers: 2 },
  'dense, in segments that each have a pattern offset': { ...UNEVEN, dense: true, segmentBytes: 300 * KiB },
};

for (const [name, layout] of Object.entries(GEOMETRIES)) {
  t.test(name, async (t) => {
    const cluster = await useFiles(t, layout);
    await shared.checkDirect(t, cluster);
    const commits = await cluster.perServer(({ operations }) => operations.commit > 0);
    t.same(new Set(commits), new Set([!layout.commitThroughMds]), 'COMMIT goes where the layout says');
  });
}

t.test('an MDS that is its own data server is used through its one session', async (t) => {
  const cluster = await useFiles(t, { dataServers: 2, includesMds: true });
  await shared.checkDirect(t, cluster);
  t.match((await cluster.sandbox.counters()).mds, { connections: 1, operations: { createSession: 1 } });
  t.ok((await cluster.throughMds()) > 0);
});

t.test('so is one that the layout knows by another address', async (t) => {
  const cluster = await useFiles(t, { dataServers: 1, includesMds: true });
  const { sandbox, mount } = cluster;
  await mount.unmount();
  const byName = await useMount(t, `localhost:${sandbox.exportPath}`, [...sandbox.mountOptions, 'smallfile=0']);
  await writeFile(byName.path('file'), DATA);
  t.equal(await sandbox.sha256('file'), sha256(DATA));
  t.match((await byName.status()).bytes.written, { files: DATA.length });
  t.match(await sandbox.state(), { clients: 1, sessions: 1 });
});

for (const commitThroughMds of [false, true]) {
  t.test(
    `writes that a restart lost are sent again, with COMMIT at the ${commitThroughMds ? 'MDS' : 'data servers'}`,
    async (t) => {
      const cluster = await useFiles(t, { commitThroughMds });
      await shared.checkCopySurvives(t, cluster, () => cluster.sandbox.restart('ds0'));
      t.equal(await cluster.throughMds(), 0);
    },
  );
}

for (const strike of ['freeze', 'kill']) {
  t.test(`a copy finishes through the MDS after a ${strike} of a data server`, async (t) => {
    const cluster = await useFiles(t, {}, { options: shared.TIME_LIMIT_BY_STRIKE[strike] });
    await shared.checkCopySurvives(t, cluster, () => cluster.sandbox[strike]('ds0'));
    t.match(await cluster.errorsReported(), [{ via: 'layoutError', status: Status.NXIO }]);
  });
}

t.test('a WRITE that waited in a frozen data server does not undo a later one', async (t) =>
  shared.checkNewerBytesStay(t, await useFiles(t, {}, { options: IMPATIENT })),
);

t.test('a file gets no layout while a data server may hold its WRITE, and gets one afterwards', async (t) => {
  const { sandbox, mount, writesRight } = await useFiles(t, { dataServers: 2 }, { options: IMPATIENT });
  const counters = (name) => sandbox.counters().then((all) => all[name]);
  t.ok(await writesRight('file'));
  await sandbox.freeze('ds0');
  t.ok(await writesRight('file', DATA.subarray(1)));
  await sandbox.resetCounters();
  t.ok(await writesRight('file', DATA.subarray(2)));
  t.equal((await counters('mds')).operations.layoutGet, undefined);
  t.match(Object.keys((await mount.status()).fallbacks).join(), /unanswered WRITE/);

  await sandbox.thaw('ds0');
  await eventually('the old session to be destroyed', async () => (await counters('ds0')).operations.destroySession);
  await eventually('direct writes', async () => (await writesRight('file')) && (await counters('ds1')).written > 0);
});

t.test('another address stands in for a lost one', async (t) =>
  shared.checkMultipath(t, await useFiles(t, { addresses: 2 })),
);

t.test('32 writers set up each data server once, and unmounting ends its session', async (t) => {
  const cluster = await useFiles(t);
  await shared.checkOneSetUpEach(t, cluster);
  await cluster.mount.unmount();
  t.same(await cluster.perServer(({ operations }) => operations.destroyClientId), [1, 1, 1, 1]);
});

t.test('a nonsensical layout is logged and returned, and the MDS serves', async (t) => {
  const body = xdr.encode(wire.deviceAddress, { stripeIndices: [1], dataServers: [[]] });
  await shared.checkNonsenseFallsBack(t, await useFiles(t, { stripeUnit: 0 }), [[/stripe unit of zero/]]);
  await shared.checkNonsenseFallsBack(t, await useFiles(t), [[/out of range/, { operation: 'getDeviceInfo', body }]]);
});
