/** The corners of RFC 5661, section 12. */
import { open, statfs, writeFile } from 'node:fs/promises';
import t from 'tap';
import { LayoutType } from '../../dist/nfs4/wire/types.js';
import { sha256 } from '../support/data-checks.js';
import { useApplication } from '../support/posix/application.js';
import { eventually } from '../support/process.js';
import { data, FILES, FILES_LAYOUT_BIT, FLEX, useCluster } from './cluster.js';

/** In a process of its own: asking for the status starts a child, which would flush our files, and wait for that. */
async function useWriter(t, mount, name) {
  const app = await useApplication(t, mount.dir);
  const fd = await app.create(name);
  return async (offset = 0) => {
    await app.pwrite(fd, data, offset);
    await app.fsync(fd);
  };
}

t.test('recalls', async (t) => {
  const { sandbox, mount, served, holding, throughMds } = await useCluster(t, {
    layouts: [FILES],
    returnOnClose: true,
  });
  const layoutsHeld = async () => (await sandbox.state()).layouts;
  t.beforeEach(async () => {
    await eventually('earlier layouts to go', async () => (await mount.status()).layouts.held === 0);
    await sandbox.resetCounters();
  });

  for (const [iomode, returns] of Object.entries({ any: 1, write: 2 })) {
    await t.test(`a bulk recall for ${iomode} is met by commits and no return of a file`, async (t) => {
      for (const name of ['one', 'two', 'three']) await (await holding(t, `${name} ${iomode}`)).write(data);
      t.same(await sandbox.recallAll(undefined, iomode), ['OK']);
      t.equal(await served('layoutReturn'), returns);
      t.has(await sandbox.state(), { revoked: 0 });
    });
  }

  await t.test('a bulk recall that crosses a return is put off until that has ended', async (t) => {
    const [leaving] = [await holding(t, 'leaving'), await holding(t, 'staying')];
    await sandbox.inject('mds', { operation: 'layoutReturn', status: 'DELAY', reply: 'hold' });
    const closed = leaving.close();
    await eventually('the return', () => served('layoutReturn'));
    const recalled = sandbox.recallAll();
    t.equal((await mount.status()).layouts.held, 2, 'nothing is given up meanwhile');
    await sandbox.release();
    await closed;
    t.same(await recalled, ['OK']);
    t.has(await sandbox.state(), { layouts: 0, revoked: 0 });
  });

  await t.test('a grant that comes after its layout was given up is returned', async (t) => {
    await sandbox.inject('mds', { operation: 'layoutGet', reply: 'hold' });
    const written = (await useWriter(t, mount, 'late'))();
    await eventually('the grant', layoutsHeld);
    await sandbox.recallAny(0, [FILES_LAYOUT_BIT]);
    await eventually('the mount to give up', async () => (await mount.status()).layouts.held === 0);
    await sandbox.release();
    await written;
    t.same([await served('layoutGet'), await served('layoutReturn'), await throughMds()], [2, 1, 0]);
  });

  await t.test('a layout that only the server remembers gets NOMATCHING_LAYOUT', async (t) => {
    await holding(t, 'forgotten');
    await sandbox.inject('mds', { operation: 'layoutReturn', status: 'SERVERFAULT' });
    await sandbox.notifyDevices('change');
    await eventually('the return', async () => (await mount.status()).layouts.held === 0);
    t.same(await sandbox.recall('forgotten'), ['NOMATCHING_LAYOUT']);
  });

  const foreign = { type: LayoutType.block, body: Buffer.alloc(0) };
  for (const [operation, result, reason] of [
    [
      'layoutGet',
      { segments: [{ offset: 0, length: Infinity, iomode: 'write', content: foreign }] },
      /of another type/,
    ],
    ['getDeviceInfo', { address: foreign }, /of another layout type/],
  ]) {
    await t.test(`a ${operation} that brings another type leads to the MDS`, async (t) => {
      await sandbox.notifyDevices('change');
      await sandbox.inject('mds', { operation, result });
      await writeFile(mount.path(operation), data);
      t.equal(await throughMds(), data.length);
      t.match(Object.keys((await mount.status()).fallbacks).join(), reason);
    });
  }
});

t.test('a write that fails during a bulk recall is reported before it is sent again', async (t) => {
  const { sandbox, mount } = await useCluster(t, { layouts: [{ ...FLEX, stripes: 1 }] }, 'smallfile=0,vers=4.1');
  const save = await useWriter(t, mount, 'failed');
  await save();
  await sandbox.resetCounters();
  await sandbox.inject('ds0', { operation: 'write', status: 'IO', reply: 'hold' });
  const synced = save(1);
  await eventually('the write', async () => (await sandbox.counters()).ds0.operations.write);
  const recalled = sandbox.recallAll();
  await eventually('the recall', async () => (await mount.status()).recalls === 1);
  await sandbox.release();
  await Promise.all([synced, recalled]);
  t.match(await sandbox.reports('error'), [{ via: 'layoutReturn' }]);
  t.equal(await sandbox.sha256('failed'), sha256(Buffer.concat([data.subarray(0, 1), data])));
});

for (const [layout, otherBit, bit] of [
  [FLEX, 16, 17],
  [{ kind: 'block', autoSnapshot: false }, FILES_LAYOUT_BIT, 4],
  [{ kind: 'scsi' }, FILES_LAYOUT_BIT, 4],
]) {
  t.test(`CB_RECALL_ANY takes a ${layout.kind} layout for writing by bit ${bit}`, async (t) => {
    const { sandbox, mount, throughMds } = await useCluster(t, { layouts: [layout] });
    const save = await useWriter(t, mount, 'recalled');
    await save();
    await sandbox.recallAny(0, [otherBit]);
    t.equal((await mount.status()).recalls, 0);
    await sandbox.recallAny(0, [bit]);
    await eventually('the return', async () => (await sandbox.state()).layouts === 0);
    await save();
    t.same([(await mount.status()).recalls, await throughMds()], [1, 0]);
    t.equal(await sandbox.sha256('recalled'), sha256(data));
  });
}

for (const [status, returns] of Object.entries({ DELAY: 1, LAYOUTTRYLATER: 0 })) {
  t.test(`${status} for a further segment ${returns ? 'ends' : 'allows'} the use of those held`, async (t) => {
    const { sandbox, mount, served, throughMds } = await useCluster(t, {
      layouts: [{ ...FLEX, segmentBytes: data.length }],
    });
    const save = await useWriter(t, mount, 'extended');
    await save();
    await sandbox.resetCounters();
    await sandbox.inject('mds', { operation: 'layoutGet', status });
    await save(data.length);
    t.same([await served('layoutReturn'), await throughMds()], [returns, 0]);
    t.equal(await sandbox.sha256('extended'), sha256(Buffer.concat([data, data])));
  });
}

t.test('writes through the MDS are committed before the first LAYOUTGET', async (t) => {
  const { sandbox, mount, served } = await useCluster(t, { layouts: [FILES] }, 'smallfile=32k');
  const file = await open(mount.path('growing'), 'w');
  t.teardown(() => file.close());
  await sandbox.inject('mds', { operation: 'commit', reply: 'hold' });
  for (const offset of [0, 100]) await file.write('small', offset);
  await eventually('an unstable write', () => served('write'));
  await file.write(data, 0, data.length, 1000);
  const synced = file.sync();
  await eventually('the commit', () => served('commit'));
  t.equal(await served('layoutGet'), 0);
  await sandbox.release();
  await synced;
  t.equal(await served('layoutGet'), 1);
});

t.test('leases', async (t) => {
  const { sandbox, mount } = await useCluster(t, { layouts: [FILES], leaseSeconds: 3 });
  const save = await useWriter(t, mount, 'leased');
  await save();
  const atDataServer = async () => (await sandbox.counters()).ds0;

  await sandbox.resetCounters();
  await t.resolves(
    eventually('a renewal', async () => (await atDataServer()).operations.sequence),
    "an idle data server's is renewed",
  );

  await save();
  await sandbox.freeze('mds');
  await eventually('the lease to end', async () => !(await mount.status()).server.connected);
  await sandbox.resetCounters();
  const synced = save();
  await eventually('the layout to be given up', async () => (await sandbox.counters()).mds.mostInFlight > 1);
  t.equal((await atDataServer()).written, 0, 'nothing is written directly once a silent MDS may have ended ours');
  await sandbox.thaw('mds');
  await synced;
  t.equal(await sandbox.sha256('leased'), sha256(data));
});

t.test('nothing goes to a disk under an open that was revoked', async (t) => {
  const { sandbox, mount } = await useCluster(t, { layouts: [{ kind: 'block', autoSnapshot: false }] });
  const file = await open(mount.path('revoked'), 'w');
  await file.write(data);
  await file.sync();
  await sandbox.inject('mds', { operation: 'open', status: 'ACCESS', times: Infinity });
  await sandbox.revoke('open');
  await statfs(mount.dir);
  await eventually('the mount to notice', async () => (await sandbox.state()).revoked === 0);
  await t.rejects(
    file.write('refused', 0).finally(() => file.close()),
    { code: 'EIO' },
  );
  t.equal(await sandbox.sha256('revoked'), sha256(data));
});

t.test('devices that change while they are being opened do not count as out of reach', async (t) => {
  const { sandbox, mount, served, throughMds } = await useCluster(t, { layouts: [{ kind: 'objects' }] });
  const devices = Object.keys(sandbox.servers).filter((name) => name !== 'mds');
  await sandbox.freeze(devices);
  const written = writeFile(mount.path('changed'), data);
  await eventually('their addresses', async () => (await served('getDeviceInfo')) === devices.length);
  await sandbox.notifyDevices('change');
  await eventually('the return', () => served('layoutReturn'));
  await sandbox.thaw(devices);
  await written;
  t.equal(await throughMds(), 0);
  t.equal(await sandbox.sha256('changed'), sha256(data));
});
