import { open } from 'node:fs/promises';
import t from 'tap';
import * as wire from '../../../dist/layouts/flexfiles/wire.js';
import { Status } from '../../../dist/nfs4/wire/status.js';
import { ANONYMOUS_STATEID } from '../../../dist/nfs4/wire/types.js';
import * as xdr from '../../../dist/xdr/index.js';
import { KiB, sha256, sha256OfFile } from '../../support/data-checks.js';
import { eventually } from '../../support/process.js';
import * as shared from '../data-servers/mounted.js';

const { DATA, IMPATIENT } = shared;
const useFlex = (t, layout, config) => shared.useCluster(t, { kind: 'flexfiles', ...layout }, config);
const MIRRORED = { stripes: 2, mirrors: 2 };

t.jobs = 2;

const GEOMETRIES = {
  'NFSv3 stripes in several segments, each server with its own sizes': {
    stripes: 3,
    stripeUnit: 40_000,
    maxRead: [8 * KiB, 64 * KiB, 10_000],
    maxWrite: [64 * KiB, 4 * KiB, 10_000],
    segmentBytes: 300 * KiB,
  },
  'loosely coupled NFSv4.1 mirrors': { ...MIRRORED, versions: ['4.0', '4.1'], plainServers: true },
  'tightly coupled NFSv4.2 mirrors': { ...MIRRORED, versions: ['4.2'], tightlyCoupled: true },
  'every flag': { ...MIRRORED, flags: Object.keys(wire.LayoutFlag) },
};

for (const [name, layout] of Object.entries(GEOMETRIES)) {
  t.test(name, async (t) => {
    const cluster = await useFlex(t, layout);
    await shared.checkDirect(t, cluster);
    const hashes = (await cluster.sandbox.readMirrors('edited')).map(sha256);
    t.equal(new Set(hashes).size, 1, 'the mirrors agree');
    const { layoutCommit } = (await cluster.sandbox.counters()).mds.operations;
    t.equal(layoutCommit === undefined, layout.flags !== undefined, 'LAYOUTCOMMIT is sent unless the flag waives it');
  });
}

t.test('reads take the most efficient mirror, and the other when that one dies', async (t) => {
  const cluster = await useFlex(t, { stripes: 1, mirrors: 2, efficiencies: [1, 9] }, { minorVersions: [1] });
  const { sandbox, readsRight, perServer, errorsReported, throughMds } = cluster;
  t.ok(await readsRight('before'));
  t.same(await perServer(({ read }) => read > 0), [false, true]);
  await sandbox.kill('ds1');
  t.ok(await readsRight('after'));
  t.match(await errorsReported(), [{ via: 'layoutReturn', deviceId: (await sandbox.deviceIds()).ds1 }]);
  t.equal(await throughMds(), 0);
});

for (const [strike, version] of [
  ['freeze', '3'],
  ['kill', '4.1'],
]) {
  t.test(`a copy finishes on the other mirror after a ${strike} of an NFSv${version} data server`, async (t) => {
    const cluster = await useFlex(
      t,
      { ...MIRRORED, versions: [version] },
      { options: shared.TIME_LIMIT_BY_STRIKE[strike] },
    );
    const { sandbox, mount } = cluster;
    await shared.checkCopySurvives(t, cluster, () => sandbox[strike]('ds0'));
    t.equal(await sha256OfFile(mount.path('copy')), await sandbox.sha256('copy'));
    const ways = (errors) => new Set(errors.filter(({ status }) => status === Status.NXIO).map(({ via }) => via));
    t.same(
      ways(await cluster.errorsReported((errors) => ways(errors).size > 1)),
      new Set(['layoutError', 'layoutReturn']),
    );
    t.equal(await cluster.throughMds(), 0);
  });
}

t.test('without a mirror, the copy finishes through the MDS', async (t) => {
  const cluster = await useFlex(t);
  await shared.checkCopySurvives(t, cluster, () => cluster.sandbox.kill('ds0'));
  t.match(await cluster.errorsReported(), [{ status: Status.NXIO }]);
  t.ok((await cluster.throughMds()) > 0);
});

for (const [name, layout] of Object.entries({
  NFSv3: {},
  'loosely coupled NFSv4.1': { versions: ['4.1'], plainServers: true },
  'tightly coupled NFSv4.2': { versions: ['4.2'], tightlyCoupled: true },
}))
  t.test(`a WRITE that waited in a frozen ${name} data server does not undo a later one`, async (t) =>
    shared.checkNewerBytesStay(t, await useFlex(t, layout, { options: IMPATIENT })),
  );

t.test('a fresh layout, not the MDS, mends', async (t) => {
  const cluster = await useFlex(t, { ...MIRRORED, onError: 'keep', statisticsSeconds: 1 });
  const { sandbox, mount, writesRight } = cluster;
  const strikes = {
    'a changed uid': () => sandbox.fence('copy'),
    'a restart that lost unstable writes': () => sandbox.restart('ds0'),
    'a write that missed one mirror': () => sandbox.inject('ds2', { operation: 'write', status: 'IO' }),
    'a commit that missed one mirror': () => sandbox.inject('ds2', { operation: 'commit', status: 'IO' }),
  };
  for (const [name, strike] of Object.entries(strikes)) {
    await sandbox.resetCounters();
    await shared.checkCopySurvives(t, cluster, strike);
    t.equal(new Set((await sandbox.readMirrors('copy')).map(sha256)).size, 1, `${name}: the mirrors agree`);
    t.equal(await cluster.throughMds(), 0);
  }
  const statuses = (await cluster.errorsReported()).map(({ status }) => status);
  t.ok(statuses.includes(Status.ACCESS) && statuses.includes(Status.IO), 'the MDS was told');

  await sandbox.inject('ds0', { operation: 'write', shorten: 1000, times: 20 });
  t.ok(await writesRight('short'), 'short writes are carried on');

  const file = await open(mount.path('held'), 'w');
  await file.writeFile(DATA).then(() => file.sync());
  const isPeriodic = ({ via, written }) => via === 'layoutStats' && written.bytes > 0;
  await eventually('LAYOUTSTATS', async () => (await sandbox.reports('statistics')).some(isPeriodic));
  await file.close();
});

for (const flags of [[], ['noIoThroughMds']]) {
  t.test(
    `one failed write goes ${flags.length ? 'under a fresh layout with' : 'to the MDS without'} NO_IO_THRU_MDS`,
    async (t) => {
      const { sandbox, writesRight, throughMds } = await useFlex(t, { stripes: 1, flags });
      await sandbox.inject('ds0', { operation: 'write', status: 'IO' });
      t.ok(await writesRight('first'));
      t.equal(await throughMds(), 0, 'never before the MDS has been seen to hold data');
      await sandbox.inject('mds', { operation: 'layoutGet', status: 'LAYOUTUNAVAILABLE' });
      t.ok(await writesRight('through the MDS'));
      await sandbox.resetCounters();
      await sandbox.inject('ds0', { operation: 'write', status: 'IO' });
      t.ok(await writesRight('file'));
      t.equal((await throughMds()) > 0, flags.length === 0);
    },
  );
}

t.test('mirrors= is the hint for new files', async (t) => {
  const { sandbox, writesRight } = await useFlex(t, { stripes: 1, mirrors: 3 }, { options: 'mirrors=2' });
  t.ok(await writesRight('file'));
  t.same((await sandbox.readMirrors('file')).map(sha256), [DATA, DATA].map(sha256));
});

t.test('a device with only NFSv4.0 is declined, with the reason', async (t) => {
  const { mount, writesRight, errorsReported, perServer } = await useFlex(t, { stripes: 1, versions: ['4.0'] });
  t.ok(await writesRight('file'));
  await eventually('the reason in the log', () => /speaks only NFSv4\.0/.test(mount.log()));
  t.match(await errorsReported(), [{ status: Status.MINOR_VERS_MISMATCH }]);
  t.same(await perServer(({ connections }) => connections), [0]);
});

t.test('another address stands in for a lost one', async (t) =>
  shared.checkMultipath(t, await useFlex(t, { addresses: 2 })),
);

t.test('32 writers set up each data server once', async (t) => shared.checkOneSetUpEach(t, await useFlex(t)));

t.test('a nonsensical layout is logged and returned, and the MDS serves', async (t) => {
  const copy = {
    deviceId: Buffer.alloc(16),
    efficiency: 0,
    stateid: ANONYMOUS_STATEID,
    fileHandles: [],
    user: '1',
    group: '1',
  };
  const granting = (mirrors) => ({
    operation: 'layoutGet',
    body: xdr.encode(wire.layout, { stripeUnit: 0, mirrors, flags: 0, statisticsSeconds: 0 }),
  });
  await shared.checkNonsenseFallsBack(t, await useFlex(t), [
    [/no mirrors/, granting([])],
    [/stripe unit of zero/, granting([[copy, copy]])],
    [/device address is malformed/, { operation: 'getDeviceInfo', body: Buffer.alloc(4, 255) }],
  ]);
});
