import t from 'tap';
import * as filesWire from '../../dist/layouts/files/wire.js';
import * as flexWire from '../../dist/layouts/flexfiles/wire.js';
import { OPERATIONS, op } from '../../dist/nfs4/wire/compound.js';
import { Status } from '../../dist/nfs4/wire/status.js';
import { ANONYMOUS_STATEID, LayoutType } from '../../dist/nfs4/wire/types.js';
import { columnAt, packedLength, unpacked } from '../../dist/sandbox/striping.js';
import * as xdr from '../../dist/xdr/index.js';
import { seeded } from '../support/random.js';
import { useSandbox } from '../support/sandbox.js';
import { statusOf, user, useSession } from './wire-client.js';

const COMMIT = op.commit({ offset: 0, length: 0 });

/** A sandbox, an open file `f`, and a session with each of the first two data servers. */
async function useCluster(t, layout) {
  const sandbox = await useSandbox(t, { layouts: [layout] });
  const mds = await useSession(t, sandbox);
  const connect = (name) => useSession(t, sandbox.servers[name][0], { identity: mds.identity, role: 'dataServer' });
  const file = await mds.open('f');
  await sandbox.truncate('f', 4);
  const [type, wire] = layout.kind === 'files' ? [LayoutType.files, filesWire] : [LayoutType.flexfiles, flexWire];
  async function getLayout(args) {
    const { stateid, segments } = await mds.layoutGet(file, type, args);
    const giveBack = (body) => mds.layoutReturn({ ...file, stateid }, type, body);
    return { ...xdr.decode(wire.layout, segments[0].content.body), stateid, giveBack };
  }
  const text = async () => (await sandbox.readFile('f')).toString();
  return { sandbox, file, getLayout, text, ds0: await connect('ds0'), ds1: await connect('ds1') };
}

t.test('dense packing agrees with dealing out bytes one by one', async (t) => {
  const random = seeded('packing');
  const wrong = [];
  for (let round = 0; round < 200; round++) {
    const [unit, width, origin] = [random.between(1, 9), random.between(1, 5), random.below(20)];
    const pattern = { unit, width, origin, firstColumn: random.below(width) };
    const lengths = Array(width).fill(0);
    for (let offset = origin, column = pattern.firstColumn; offset < 150; offset++) {
      if (lengths.some((length, index) => packedLength(pattern, index, offset) !== length)) wrong.push(pattern);
      if (columnAt(pattern, offset) !== column || unpacked(pattern, column, lengths[column]) !== offset)
        wrong.push(pattern);
      if (++lengths[column] % unit === 0) column = (column + 1) % width;
    }
  }
  t.same(wrong, []);
});

t.test('a files data server takes only what the layout allows', async (t) => {
  const { sandbox, file, getLayout, text, ds0, ds1 } = await useCluster(t, { kind: 'files', stripeUnit: 64 });
  const stateid = { ...file.stateid, seqid: 0 };
  const readOnly = await getLayout({ iomode: 'read' });
  const first = { handle: readOnly.fileHandles[0], stateid };
  t.equal(await statusOf(ds0.write(first, 0, 'no')), 'PNFS_NO_LAYOUT');
  const layout = await getLayout();
  t.equal(await statusOf(ds0.write(first, 64, 'no')), 'PNFS_IO_HOLE');
  t.equal(await statusOf(ds0.write(first, 63, 'no')), 'PNFS_IO_HOLE');
  t.equal(await statusOf(ds1.write(first, 64, 'no')), 'BADHANDLE');
  for (const wrong of [file.stateid, ANONYMOUS_STATEID, { ...layout.stateid, seqid: 0 }])
    t.equal(await statusOf(ds0.write({ ...first, stateid: wrong }, 0, 'no')), 'BAD_STATEID');

  await ds0.write(first, 0, 'ok');
  await ds0.on(first.handle, COMMIT);
  await ds0.write(first, 1, 'xyz');
  t.equal(await text(), 'oxyz');
  await sandbox.restart('ds0');
  t.equal(await text(), 'ok\0\0', 'a restart loses the unstable write');
  await layout.giveBack();
  t.equal(await statusOf(ds0.write(first, 0, 'no')), 'PNFS_NO_LAYOUT');
  t.equal((await sandbox.violations()).length, 8);
});

const mirrored = { kind: 'flexfiles', stripes: 1, mirrors: 2, versions: ['4.2'] };

function writeTo(server, { fileHandles, stateid, user: uid, group }, text, offset = 0) {
  const credential = user(Number(uid), Number(group));
  return server.write({ handle: fileHandles[0], stateid }, offset, text, 'fileSync', { credential });
}

t.test('a loosely coupled data server checks the credential and the stripe', async (t) => {
  const { sandbox, getLayout, ds0 } = await useCluster(t, { ...mirrored, stripes: 2, stripeUnit: 64 });
  t.equal(await statusOf(writeTo(ds0, (await getLayout({ iomode: 'read' })).mirrors[0][0], 'no')), 'ACCESS');
  const [[first]] = (await getLayout()).mirrors;
  t.equal(await statusOf(writeTo(ds0, { ...first, user: '0' }, 'no')), 'ACCESS');
  t.equal(await statusOf(writeTo(ds0, first, 'no', 64)), 'INVAL');
  t.equal(await statusOf(writeTo(ds0, first, 'ok', 128)), 'OK');
  await sandbox.revoke('layout');
  t.equal(await statusOf(writeTo(ds0, first, 'no')), 'ACCESS');
  t.equal((await sandbox.violations()).length, 3, 'being fenced is no violation');
});

t.test('a tightly coupled one checks the stateid', async (t) => {
  const { sandbox, file, getLayout, ds0 } = await useCluster(t, { ...mirrored, tightlyCoupled: true });
  const [[{ fileHandles, stateid }]] = (await getLayout()).mirrors;
  const write = (stateid) => statusOf(ds0.write({ handle: fileHandles[0], stateid }, 0, 'x'));
  t.same(
    [await write(stateid), await write(ANONYMOUS_STATEID), await write(file.stateid)],
    ['OK', 'BAD_STATEID', 'BAD_STATEID'],
  );
  await sandbox.fence('f');
  t.equal(await write(stateid), 'BAD_STATEID');
});

t.test('a mirror that was reported is left out until it is back, and then resilvered', async (t) => {
  const { sandbox, getLayout, text, ds0, ds1 } = await useCluster(t, mirrored);
  const both = await getLayout();
  const [[lost], [kept]] = both.mirrors;
  await sandbox.kill('ds0');
  await writeTo(ds1, kept, 'half');
  const errors = [{ deviceId: lost.deviceId, status: Status.NXIO, operation: OPERATIONS.write.number }];
  const report = { offset: 0, length: 4, stateid: both.stateid, errors };
  await both.giveBack(xdr.encode(flexWire.layoutReturn, { errors: [report], statistics: [] }));
  t.match(await sandbox.reports('error'), [{ errors }]);
  t.equal(await text(), 'half', 'the MDS reads the good copy');

  const one = await getLayout();
  t.same(
    one.mirrors.map(([{ deviceId }]) => deviceId),
    [kept.deviceId],
  );
  await sandbox.restart('ds0');
  t.equal(await statusOf(writeTo(ds0, lost, 'late')), 'ACCESS', 'the old credential is fenced');
  await one.giveBack();
  t.equal((await getLayout()).mirrors.length, 2);
  t.same((await sandbox.readMirrors('f')).map(String), ['half', 'half']);
});
