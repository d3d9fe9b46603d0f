import t from 'tap';
import { createFlexFilesDriver } from '../../../dist/layouts/flexfiles/driver.js';
import * as wire from '../../../dist/layouts/flexfiles/wire.js';
import { Status as Status3 } from '../../../dist/nfs3/wire.js';
import { statusName } from '../../../dist/nfs4/wire/status.js';
import { ANONYMOUS_STATEID } from '../../../dist/nfs4/wire/types.js';
import { deferred } from '../../../dist/support/async.js';
import { IdMap } from '../../../dist/vfs/inodes/id-map.js';
import * as xdr from '../../../dist/xdr/index.js';
import { eventually } from '../../support/process.js';
import { seeded } from '../../support/random.js';
import { beginLayout, deviceIdOf, driverContext, ioAt, on, useScriptedServer } from '../data-servers/scripted.js';

const { LayoutFlag } = wire;
const DATA = seeded('flex').bytes(4000);
const OPERATION_NAMES = { 5: 'commit', 25: 'read', 38: 'write' };

const version = (major, minor) => ({ major, minor, maxRead: 65_536, maxWrite: 65_536, isTightlyCoupled: false });

const copyOn = (device, changes) => ({
  deviceId: deviceIdOf(device),
  efficiency: 0,
  stateid: ANONYMOUS_STATEID,
  fileHandles: [Buffer.from('file')],
  user: '500',
  group: '600',
  ...changes,
});

const bodyOf = (mirrors, changes) =>
  xdr.encode(wire.layout, { stripeUnit: 0, mirrors, flags: 0, statisticsSeconds: 0, ...changes });

const TWO_MIRRORS = [[copyOn(0, { efficiency: 1 })], [copyOn(1, { efficiency: 2 })]];

const IDS = { 'passwd data': 700, 'group data': 800, 'passwd root': 0, 'group wheel': 0 };
const directory = async (database, name) => {
  const id = IDS[`${database} ${name}`];
  return id === undefined ? undefined : { name, id };
};

/** Two data servers. `devices` changes the address of each. */
async function useLayout(t, { devices = [], ...options } = {}) {
  const servers = [await useScriptedServer(t), await useScriptedServer(t)];
  const driver = createFlexFilesDriver(driverContext(), { names: new IdMap('example.org', directory) });
  t.teardown(() => driver.close());
  const addresses = servers.map(({ address }, index) =>
    xdr.encode(wire.deviceAddress, { paths: [address], versions: [version(3, 0)], ...devices[index] }),
  );
  const begun = beginLayout(driver, addresses, options);
  const returned = async () => xdr.decode(wire.layoutReturn, await begun.layout.finish());
  return {
    ...begun,
    servers,
    returned,
    counts: (name) => servers.map((server) => server.named(name).length),
    errorsReturned: async () => (await returned()).errors.flatMap(({ errors }) => errors.map(summaryOf)),
    async read(offset = 0, length = DATA.length) {
      const into = Buffer.alloc(length, 0xee);
      await begun.layout.read(ioAt(offset), into);
      return into;
    },
  };
}

const summaryOf = ({ deviceId, operation, status }) =>
  `${deviceId[0]} ${OPERATION_NAMES[operation]} ${statusName(status)}`;

/** Each server holds back its WRITE until all have one, which work done in turn would never get past. */
function answerOnlyTogether(servers) {
  for (const server of servers) {
    server.script = on('write', async (request, serve) => {
      await eventually('a WRITE at each server', () => servers.every((other) => other.named('write').length > 0), 5000);
      return serve(request);
    });
  }
}

t.test('stripes are sparse, and move in parallel', async (t) => {
  const { add, layout, servers, read } = await useLayout(t);
  await add(bodyOf([[copyOn(0), copyOn(1)]], { stripeUnit: 1000 }));
  answerOnlyTogether(servers);
  await layout.write(ioAt(0), DATA);
  t.same(servers[0].contents, Buffer.from(DATA.subarray(0, 3000)).fill(0, 1000, 2000));
  t.same(servers[1].contents, Buffer.from(DATA).fill(0, 0, 1000).fill(0, 2000, 3000));
  t.same(await read(500, 5000), Buffer.concat([DATA.subarray(500)], 5000));
});

t.test('mirrors are written together and committed, and the most efficient is read', async (t) => {
  const { add, layout, servers, read, counts } = await useLayout(t);
  await add(bodyOf(TWO_MIRRORS));
  answerOnlyTogether(servers);
  await layout.write(ioAt(0), DATA);
  t.same(await layout.commit(), [{ body: Buffer.alloc(0) }]);
  t.same(await layout.commit(), [], 'nothing is left to commit');
  t.same(await read(), DATA);
  t.same([counts('write'), counts('commit'), counts('read')].join(' '), '1,1 1,1 0,1');
  t.match(servers[0].named('write')[0].credential, { uid: 500, gid: 600 });
});

t.test('a read fails over, stays there, and the MDS hears of it twice', async (t) => {
  const { add, layout, servers, read, counts, told, errorsReturned } = await useLayout(t);
  await add(bodyOf(TWO_MIRRORS));
  await layout.write(ioAt(0), DATA);
  servers[1].script = on('read', () => Status3.IO);
  t.same([await read(), await read()], [DATA, DATA]);
  t.same(counts('read'), [2, 1]);
  t.same(told.errors.map(summaryOf), ['1 read IO']);
  t.same(await errorsReturned(), ['1 read IO']);
});

t.test('without LAYOUTERROR, a dead mirror has the layout returned', async (t) => {
  const { add, layout, servers, read, told } = await useLayout(t, { hasLayoutError: false });
  await add(bodyOf(TWO_MIRRORS));
  await layout.write(ioAt(0), DATA);
  servers[1].script = on('read', () => servers[1].disconnect());
  t.same(await read(), DATA);
  t.equal(told.returns, 1);
});

t.test('a write or commit that misses a mirror fails, and is reported with its range', async (t) => {
  const { add, layout, servers, returned } = await useLayout(t);
  await add(bodyOf(TWO_MIRRORS));
  servers[0].script = on('write', () => Status3.NOSPC);
  servers[1].script = on('commit', () => Status3.IO);
  await t.rejects(layout.write(ioAt(100), DATA), { code: 'failed' });
  await t.rejects(layout.commit(), { code: 'failed' });
  const { errors } = await returned();
  t.same(
    errors.map(({ offset, length, stateid, errors }) => [offset, length, stateid.seqid, ...errors.map(summaryOf)]),
    [
      [100, 4000, 3, '0 write NOSPC'],
      [100, 4000, 3, '1 commit IO'],
    ],
  );
  t.ok(layout.prefersFreshLayout);
});

const gateOpenFor = (requests) => () => {
  if (requests-- <= 0) throw new Error('recalled');
};

t.test('a gate that shuts in the middle of a write lets every mirror finish, and none is reported', async (t) => {
  const versions = [{ ...version(3, 0), maxWrite: DATA.length / 2 }];
  const { add, layout, servers, counts, errorsReturned } = await useLayout(t, {
    devices: [{ versions }, { versions }],
  });
  await add(bodyOf(TWO_MIRRORS));
  await t.rejects(layout.write(ioAt(0, gateOpenFor(0)), DATA), { message: 'recalled' });
  t.same(counts('write'), [0, 0]);
  await layout.write(ioAt(0, gateOpenFor(1)), DATA);
  t.same(
    servers.map(({ contents }) => contents),
    [DATA, DATA],
  );
  t.same(await errorsReturned(), []);
});

t.test('a WRITE that the MDS could not fence is waited for, past the time limit of a READ', async (t) => {
  const server = await useScriptedServer(t);
  const mds = { options: { dial: { reservedPort: false }, patienceMs: Infinity } };
  const driver = createFlexFilesDriver(driverContext({ ioTimeoutMs: 1500, mds }));
  t.teardown(() => driver.close());
  const address = xdr.encode(wire.deviceAddress, { paths: [server.address], versions: [version(3, 0)] });
  const { add, layout } = beginLayout(driver, [address]);
  await add(bodyOf([[copyOn(0, { fileHandles: [Buffer.from('opened')] })]]));
  await layout.write(ioAt(0), DATA);
  const thawed = deferred();
  server.script = (request, serve) => thawed.promise.then(() => serve(request));
  const written = layout.write(ioAt(0), DATA);
  await t.rejects(layout.read(ioAt(0), Buffer.alloc(1)), { status: 'NXIO' });
  thawed.resolve();
  await t.resolves(written);
  t.equal(server.named('write').length, 2);
});

t.test('NO_LAYOUTCOMMIT still commits at the data server; NO_IO_THRU_MDS prefers a layout', async (t) => {
  const { add, layout, counts } = await useLayout(t);
  await add(bodyOf([[copyOn(0)]], { flags: LayoutFlag.noLayoutCommit }));
  t.notOk(layout.prefersFreshLayout);
  await layout.write(ioAt(0), DATA);
  t.same([await layout.commit(), counts('commit')], [[], [1, 0]]);
  await add(bodyOf([[copyOn(0)]], { flags: LayoutFlag.noIoThroughMds }));
  t.ok(layout.prefersFreshLayout);
});

t.test('NO_READ_IO reads under the read segment, unless the data server refuses that', async (t) => {
  const { add, layout, servers, read } = await useLayout(t);
  await add(bodyOf([[copyOn(0, { user: '501' })]]), { iomode: 'read' });
  await add(bodyOf([[copyOn(0)]], { flags: LayoutFlag.noReadIo }));
  t.ok(layout.readsNeedReadSegment);
  await layout.write(ioAt(0), DATA);
  t.same(await read(), DATA);
  servers[0].script = on('read', (request, serve) => (request.credential.uid === 500 ? serve(request) : Status3.ACCES));
  t.same([await read(), await read()], [DATA, DATA]);
  t.same(
    servers[0]
      .named('read')
      .map(({ credential }) => credential.uid)
      .join(),
    '501,501,500,500',
  );
});

t.test('WRITE_ONE_MIRROR reads from the mirror written, and commits before it reads another', async (t) => {
  const { add, layout, servers, read, counts } = await useLayout(t);
  await add(bodyOf(TWO_MIRRORS, { flags: LayoutFlag.writeOneMirror }));
  await layout.write(ioAt(0), DATA);
  t.same(await read(), DATA);
  t.same([counts('write'), counts('commit'), counts('read')].join(' '), '0,1 0,0 0,1');
  servers[1].script = (request, serve) => {
    if (request.name === 'commit') servers[0].contents = servers[1].contents;
    return request.name === 'read' ? Status3.IO : serve(request);
  };
  t.same(await read(), DATA);
});

t.test('an I/O is cut where segments meet, each with its own geometry', async (t) => {
  const { add, layout, servers, read, counts } = await useLayout(t);
  await add(bodyOf([[copyOn(1)]]), { end: 1500 });
  await add(bodyOf([[copyOn(0), copyOn(1)]], { stripeUnit: 1000 }), { start: 1500 });
  await layout.write(ioAt(0), DATA);
  await layout.commit();
  t.same(servers[0].contents, Buffer.from(DATA.subarray(0, 3000)).fill(0, 0, 2000));
  t.same(await read(), DATA);
  t.same(counts('commit'), [1, 1], 'a data file in two segments is committed once');
  t.match(layout.describe(), [
    { start: 0, end: 1500, kind: 'data' },
    { start: 1500, end: Infinity, kind: 'sparse stripes', stripeUnit: 1000 },
  ]);
});

t.test('statistics go out at the hinted interval and with the return, and add up', async (t) => {
  const { add, layout, servers, read, told, returned } = await useLayout(t);
  await add(bodyOf([[copyOn(0)]], { statisticsSeconds: 1 }));
  await layout.write(ioAt(10), DATA);
  await eventually('LAYOUTSTATS', () => told.statistics.length > 0);
  t.match(told.statistics[0], { offset: 10, length: 4000, written: { operations: 1, bytes: 4000 } });
  await read(10, 100);
  servers[0].script = on('read', () => Status3.IO);
  await t.rejects(read(10, 7));
  const { statistics } = await returned();
  const reading = { operationsRequested: 2, bytesRequested: 107, bytesCompleted: 100, bytesNotDelivered: 7 };
  t.match(statistics, [{ update: { path: servers[0].address, read: reading, write: { bytesCompleted: 4000 } } }]);
});

t.test('the file handle is that of the version in use', async (t) => {
  const { add, layout, servers } = await useLayout(t, { devices: [{ versions: [version(4, 0), version(3, 0)] }] });
  await add(bodyOf([[copyOn(0, { fileHandles: [Buffer.from('four'), Buffer.from('three')] })]]));
  await layout.write(ioAt(0), DATA);
  t.equal(String(servers[0].named('write')[0].file), 'three');
});

t.test('a mirror with only NFSv4.0 is read around, but not written around', async (t) => {
  const { add, read, counts, errorsReturned } = await useLayout(t, { devices: [{}, { versions: [version(4, 0)] }] });
  await add(bodyOf(TWO_MIRRORS), { iomode: 'read' });
  await read();
  t.same(counts('read'), [1, 0]);
  await t.rejects(add(bodyOf(TWO_MIRRORS)), { code: 'unreachable', message: /speaks only NFSv4\.0/ });
  t.same(await errorsReturned(), ['1 write MINOR_VERS_MISMATCH', '1 read MINOR_VERS_MISMATCH']);
});

t.test('a synthetic owner may be a number with a domain, or a name that this host knows', async (t) => {
  const { add, layout, servers } = await useLayout(t);
  for (const [user, group, uid, gid] of [
    ['1234@elsewhere.net', '5678@example.org', 1234, 5678],
    ['data@example.org', 'data@EXAMPLE.ORG', 700, 800],
    ['data@example.org', '0', 700, 0],
  ]) {
    await add(bodyOf([[copyOn(0, { user, group })]]));
    await layout.write(ioAt(0), DATA);
    t.has(servers[0].named('write').at(-1).credential, { uid, gid });
  }
});

t.test('no other owner is used, and none becomes root', async (t) => {
  const { add, servers, errorsReturned } = await useLayout(t);
  const users = ['root@example.org', '0@example.org', 'unknown@example.org', 'data@elsewhere.net', 'data', '', '007'];
  for (const owners of [...users.map((user) => ({ user })), { group: 'wheel@example.org' }, { group: '4294967296' }]) {
    await t.rejects(add(bodyOf([[copyOn(0, owners)]])), { code: 'unreachable', message: /by name/ });
  }
  t.same(servers[0].requests, []);
  t.same(await errorsReturned(), [], 'the device is not blamed');
});

t.test('layouts and addresses that cannot be used are refused by name', async (t) => {
  const one = bodyOf([[copyOn(0)]]);
  const cases = [
    ['invalid', /no mirrors/, bodyOf([])],
    ['invalid', /no data servers/, bodyOf([[]])],
    ['invalid', /unit of zero/, bodyOf([[copyOn(0), copyOn(1)]])],
    ['invalid', /differ in width/, bodyOf([[copyOn(0)], [copyOn(0), copyOn(1)]], { stripeUnit: 64 })],
    ['invalid', /no file handle/, bodyOf([[copyOn(0, { fileHandles: [] })]])],
    ['invalid', /too long for NFSv3/, bodyOf([[copyOn(0, { fileHandles: [Buffer.alloc(65)] })]])],
    ['invalid', /malformed/, one.subarray(0, 40)],
    ['invalid', /no address/, one, { paths: [] }],
    ['invalid', /no NFS version/, one, { versions: [] }],
    ['unreachable', /no TCP address/, one, { paths: [{ netid: 'rdma', address: '127.0.0.1.78.81' }] }],
  ];
  for (const [code, message, body, device] of cases) {
    const { add } = await useLayout(t, { devices: [device] });
    await t.rejects(add(body), { code, message }, String(message));
  }
});
