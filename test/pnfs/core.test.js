import { open, readFile, writeFile } from 'node:fs/promises';
import t from 'tap';
import { KiB, MiB, sha256, writeSeededFile } from '../support/data-checks.js';
import { eventually } from '../support/process.js';
import { data, FILES, FILES_LAYOUT_BIT, FLEX, useCluster } from './cluster.js';

t.test('recalls and refusals', async (t) => {
  const { sandbox, mount, served, holding, throughMds } = await useCluster(t, {
    layouts: [FILES],
    returnOnClose: true,
  });
  const layoutsHeld = async () => (await sandbox.state()).layouts;

  for (const [scope, recall] of Object.entries({
    file: (name) => sandbox.recall(name),
    fsid: (name) => sandbox.recallAll(name),
    all: () => sandbox.recallAll(),
  })) {
    await t.test(`a recall by ${scope} is met, and I/O goes on directly`, async (t) => {
      const afterPiece = async (written, file) => {
        if (written === MiB) await file.sync();
        if (written === 3 * MiB) await recall(scope);
      };
      const hash = await writeSeededFile(mount.path(scope), 6 * MiB, { afterPiece });
      t.equal(await sandbox.sha256(scope), hash);
      t.equal(await served('layoutGet'), 2);
      t.equal(await throughMds(), 0);
      await eventually('the layout to come back with the close', async () => (await layoutsHeld()) === 0);
    });
  }

  await t.test('a recall that overtakes its grant', async (t) => {
    await sandbox.inject('mds', { operation: 'layoutGet', reply: 'hold' });
    const written = writeFile(mount.path('overtaken'), data);
    await eventually('the grant', layoutsHeld);
    const recalled = sandbox.recall('overtaken');
    await sandbox.release();
    await Promise.all([written, recalled]);
    t.equal(await sandbox.sha256('overtaken'), sha256(data));
    t.has(await sandbox.state(), { revoked: 0 });
  });

  await t.test('CB_RECALL_ANY keeps the newest', async (t) => {
    await eventually('earlier layouts to go', async () => (await layoutsHeld()) === 0);
    for (const name of ['old', 'middle', 'new']) await holding(t, name);
    t.same(await sandbox.recallAny(1, [FILES_LAYOUT_BIT]), ['OK']);
    await eventually('two returns', async () => (await layoutsHeld()) === 1);
    t.equal((await sandbox.layouts('new')).length, 1);
  });

  for (const what of ['change', 'delete']) {
    await t.test(`after a device ${what}, its address is asked for again`, async (t) => {
      const file = await holding(t, what);
      await sandbox.resetCounters();
      t.same(await sandbox.notifyDevices(what), ['OK']);
      await file.write(data);
      await file.sync();
      t.equal(await served('getDeviceInfo'), 1);
      t.equal(await throughMds(), 0);
    });
  }

  await t.test('TOOSMALL is asked again with more room', async (t) => {
    await sandbox.notifyDevices('change');
    await sandbox.inject('mds', { operation: 'layoutGet', status: 'TOOSMALL' });
    await sandbox.inject('mds', { operation: 'getDeviceInfo', status: 'TOOSMALL', detail: 100_000 });
    await writeFile(mount.path('too-small'), data);
    t.same([await served('layoutGet'), await served('getDeviceInfo'), await throughMds()], [2, 2, 0]);
  });

  for (const [what, lose] of Object.entries({
    'a lost connection': () => sandbox.resetConnections(),
    'a revocation': () => sandbox.revoke('layout'),
    'a restart': () => sandbox.restart('*'),
  })) {
    await t.test(`uncommitted writes survive ${what}`, async (t) => {
      const afterPiece = async (written) => {
        if (written !== 2 * MiB) return;
        await eventually('direct writes', async () => (await sandbox.counters()).ds1.written >= MiB);
        await lose();
      };
      const hash = await writeSeededFile(mount.path(what), 4 * MiB, { afterPiece });
      t.equal(await sandbox.sha256(what), hash);
      await eventually('revoked state to be freed', async () => (await sandbox.state()).revoked === 0);
    });
  }

  await t.test('LAYOUTTRYLATER gets a few tries, then the MDS, then another try', async (t) => {
    await sandbox.inject('mds', { operation: 'layoutGet', status: 'LAYOUTTRYLATER', detail: false, times: Infinity });
    const file = await holding(t, 'later');
    t.ok((await served('layoutGet')) <= 8, 'no storm');
    t.equal(await throughMds(), data.length);
    await sandbox.release();
    await eventually('direct I/O to resume', async () => {
      await file.write(data, 0, data.length, 0);
      await file.sync();
      return (await sandbox.layouts('later')).length > 0;
    });
    t.equal(await sandbox.sha256('later'), sha256(data));
  });

  await t.test('a file without a layout costs the others nothing, and the reason is logged once', async (t) => {
    await sandbox.inject('mds', { operation: 'layoutGet', status: 'LAYOUTUNAVAILABLE', times: 2 });
    for (const name of ['without-1', 'without-2', 'with']) await writeFile(mount.path(name), data);
    t.equal(await throughMds(), 2 * data.length);
    t.equal(await sandbox.sha256('without-2'), sha256(data));
    t.has((await mount.status()).fallbacks, { 'files: layoutGet failed with NFS4ERR_LAYOUTUNAVAILABLE': 2 });
    t.equal(mount.log().match(/LAYOUTUNAVAILABLE/g).length, 1);
  });

  await t.test('writes are committed by their age, with no sync', async (t) => {
    const file = await open(mount.path('aged'), 'w');
    t.teardown(() => file.close());
    await file.write(data);
    await eventually('a commit', async () => (await sandbox.stat('aged')).size === data.length);
    t.equal(await sandbox.sha256('aged'), sha256(data));
  });
});

t.test('choosing a path', async (t) => {
  const config = { layouts: [FILES], otherLayouts: [FLEX], thresholds: { writeFileSize: 128 * KiB } };
  const { sandbox, mount, served, throughMds } = await useCluster(t, config, 'smallfile=4096');

  await t.test('a small file takes one WRITE and no layout', async (t) => {
    await writeFile(mount.path('small'), data.subarray(0, 4096));
    t.same([await served('write'), await served('commit'), await served('layoutGet')], [1, 0, 0]);
  });

  await t.test('mdsthreshold is honoured', async (t) => {
    await writeFile(mount.path('below'), data.subarray(0, 100 * KiB));
    await writeFile(mount.path('above'), data);
    t.same([await served('layoutGet'), await throughMds()], [1, 100 * KiB]);
  });

  await t.test('another file system has its own layout types', async (t) => {
    await writeFile(mount.path('other', 'there'), data);
    t.equal(await sandbox.sha256('other/there'), sha256(data));
    t.has((await mount.status()).bytes.written, { files: data.length, flexfiles: data.length });
  });
});

t.test('with no data server in reach, only the first file pays for a layout', async (t) => {
  const { sandbox, mount, served } = await useCluster(t, { layouts: [FLEX] });
  await sandbox.kill(Object.keys(sandbox.servers).filter((name) => name !== 'mds'));
  for (const name of ['first', 'second', 'third']) await writeFile(mount.path(name), data);
  t.equal(await sandbox.sha256('third'), sha256(data));
  t.equal(await served('layoutGet'), 1);
});

t.test('a LAYOUTCOMMIT whose reply dies with its session is not sent twice', async (t) => {
  const { sandbox, mount, served, throughMds } = await useCluster(t, { layouts: [{ kind: 'block' }] });
  await sandbox.inject('mds', { operation: 'layoutCommit', reply: 'drop' });
  const written = writeFile(mount.path('once'), data);
  await eventually('the commit', () => served('layoutCommit'));
  await sandbox.destroySessions();
  await sandbox.resetConnections();
  await written;
  t.same(await sandbox.violations(), []);
  t.equal(await sandbox.sha256('once'), sha256(data));
  t.equal(await throughMds(), 0);
});

t.test('through the MDS', async (t) => {
  const { sandbox, mount, served } = await useCluster(t, {});

  await t.test('short reads and writes are completed', async (t) => {
    await sandbox.inject('mds', { operation: 'write', shorten: 10_001, times: 3 });
    await sandbox.inject('mds', { operation: 'read', shorten: 777, times: 3 });
    await writeFile(mount.path('short'), data);
    await sandbox.writeFile('copy', await sandbox.readFile('short'));
    t.ok(data.equals(await readFile(mount.path('copy'))));
  });

  await t.test('writes are sent again when the verifier changes', async (t) => {
    await sandbox.resetCounters();
    const afterPiece = async (written) => {
      if (written !== 2 * MiB) return;
      await eventually('unstable writes', async () => (await served('write')) >= 2);
      await sandbox.restart();
    };
    const hash = await writeSeededFile(mount.path('verified'), 3 * MiB, { afterPiece });
    t.equal(await sandbox.sha256('verified'), hash);
  });

  await t.test('a failed write reaches close', async (t) => {
    await sandbox.inject('mds', { operation: 'write', status: 'NOSPC' });
    await t.rejects(writeSeededFile(mount.path('failed-write'), 2 * MiB), { code: 'ENOSPC' });
  });

  await t.test('a failed commit is mended by stable writes, and their failure reaches close', async (t) => {
    await sandbox.resetCounters();
    await sandbox.inject('mds', { operation: 'commit', status: 'NOSPC' });
    const hash = await writeSeededFile(mount.path('mended'), 2 * MiB);
    t.equal(await sandbox.sha256('mended'), hash);
    const { written, operations } = (await sandbox.counters()).mds;
    t.ok(written > 2 * MiB, 'the bytes were sent again');

    await sandbox.inject('mds', { operation: 'commit', status: 'NOSPC' });
    await sandbox.inject('mds', { operation: 'write', status: 'NOSPC', after: operations.write / 2 });
    await t.rejects(writeSeededFile(mount.path('failed-commit'), 2 * MiB), { code: 'ENOSPC' });
  });
});
