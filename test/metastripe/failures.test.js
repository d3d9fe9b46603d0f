import * as fs from 'node:fs/promises';
import t from 'tap';
import { eventually } from '../support/process.js';
import { numbered, SERVERS, useCluster } from './cluster.js';

/** A cluster with a directory `d`. `direct` waits until `server` is sent the names that it holds. */
async function useDirectory(t, config) {
  const cluster = await useCluster(t, { options: ['iotimeo=1', 'actimeo=0'], ...config });
  const { sandbox, mount, sent, namesOn } = cluster;
  await sandbox.makeDirectory('d');
  const direct = (server) =>
    eventually(`${server} to be used`, async () => {
      const [name] = await namesOn(server, 'd', 'probe');
      await sandbox.resetCounters();
      await fs.symlink('target', mount.path(name));
      await fs.unlink(mount.path(name));
      const makers = Object.keys(await sent('create'));
      await sandbox.resetCounters();
      return String(makers) === server;
    });
  return { ...cluster, direct, fallbacks: async () => (await mount.status()).metastripe.fallbacks };
}

t.test('when layouts are taken away', async (t) => {
  const { sandbox, mount, sent, namesOn, direct, fallbacks } = await useDirectory(t);
  const LOSSES = {
    'a recall for restriping': () => sandbox.restripe('d', { stripes: 6, hash: 'cityHash32' }),
    'a recall of the file system': () => sandbox.recallAll('d'),
    'a recall of all': () => sandbox.recallAll(),
    'a revocation': () => sandbox.revoke('layout'),
    'a silent revocation': () => sandbox.dropMetadataLayouts(),
    'an expired lease': () => sandbox.expire(),
    'a restart of the MDS': () => sandbox.restart('mds'),
  };
  for (const [loss, strike] of Object.entries(LOSSES)) {
    await direct('meta0');
    const answers = await strike();
    if (answers) t.same(answers, ['OK']);
    await fs.writeFile(mount.path('d', loss), loss);
    t.equal(String(await sandbox.readFile(`d/${loss}`)), loss, `work goes on after ${loss}`);
    await eventually('revoked state to be freed', async () => (await sandbox.state()).revoked === 0);
  }
  await direct('meta0');

  await sandbox.inject('meta0', { operation: 'create', status: 'PNFS_NO_LAYOUT' });
  await fs.mkdir(mount.path((await namesOn('meta0', 'd'))[0]));
  t.same(await sent('create'), { mds: 1, meta0: 1 }, 'PNFS_NO_LAYOUT sends the name to the MDS');
  await eventually('the layout to be returned', async () => (await sent('layoutReturn')).mds);
  t.ok((await fallbacks())['a server said NFS4ERR_PNFS_NO_LAYOUT']);

  await direct('meta0');
  await sandbox.notifyDevices('change');
  await direct('meta0');
  await mount.unmount();
  t.same(await sandbox.violations(), []);
});

t.test('when a server fails', async (t) => {
  const { sandbox, mount, sent, namesOn, direct } = await useDirectory(t);
  const [first, second, third] = await namesOn('meta0', 'd');
  const outages = async () => (await mount.status()).metastripe.servers.reduce((sum, { outages }) => sum + outages, 0);

  await t.test('the MDS stands in for a dead one, and the others go on', async (t) => {
    await direct('meta0');
    await sandbox.kill('meta0');
    await eventually('its death to be noticed', async () => fs.access(mount.path(first)).catch(outages));
    await fs.mkdir(mount.path(first));
    t.same(await sent('create'), { mds: 1 });
    t.same(await fs.readdir(mount.path('d')), [first.slice(2)]);
    await direct('meta1');
    await fs.rmdir(mount.path(first));
    await sandbox.restart('meta0');
  });

  const CHANGES = [
    ['create', () => fs.mkdir(mount.path(first)), [first]],
    ['remove', () => fs.rmdir(mount.path(first)), []],
    ['open', () => fs.writeFile(mount.path(second), 'data', { flag: 'wx' }), [second]],
    ['rename', () => fs.rename(mount.path(second), mount.path(third)), [third]],
    ['link', () => fs.link(mount.path(third), mount.path(second)), [third, second]],
  ];
  for (const [operation, change, left] of CHANGES) {
    await t.test(`${operation} succeeds once if the server dies before its reply`, async (t) => {
      while (operation === 'link' && (await sandbox.homeOf(third)) !== 'meta0') await sandbox.moveObjects();
      await direct('meta0');
      await sandbox.inject('meta0', { operation, reply: 'drop' });
      const changed = change();
      await eventually('the request', async () => (await sent(operation)).meta0);
      await sandbox[operation === 'remove' ? 'restart' : 'kill']('meta0');
      await changed;
      t.ok((await sent(operation)).mds);
      const expected = left.map((path) => path.slice(2)).sort();
      for (const listed of [await sandbox.list('d'), await fs.readdir(mount.path('d'))])
        t.same(listed.sort(), expected);
      await sandbox.restart('meta0');
    });
  }

  await mount.unmount();
  t.equal((await sandbox.state()).opens, 0);
  t.same(await sandbox.violations(), []);
});

t.test('a REMOVE that a stalled server runs late does not take a newer file', async (t) => {
  const { sandbox, mount, sent, namesOn, direct } = await useDirectory(t, { options: ['iotimeo=1', 'actimeo=600'] });
  const [name] = await namesOn('meta0', 'd');
  await direct('meta0');
  // The kernel has the name cached, so the REMOVE is the first request that the server is sent.
  await fs.symlink('older', mount.path(name));
  await fs.lstat(mount.path(name));
  await sandbox.freeze('meta0');
  await fs.unlink(mount.path(name));
  await fs.writeFile(mount.path(name), 'newer');
  t.equal((await sandbox.metadataState()).layouts, 0, 'no layout is held meanwhile');
  await sandbox.thaw('meta0');
  await eventually('the late REMOVE', async () => (await sent('remove')).meta0);
  await direct('meta0');
  t.equal(String(await sandbox.readFile(name)), 'newer');
});

t.test('each server has a lease of its own, which an idle mount renews', async (t) => {
  const { mount, sent, direct } = await useDirectory(t, { striping: { leaseSeconds: 3 }, leaseSeconds: 90 });
  for (const server of SERVERS) await direct(server);
  await eventually('renewals', async () => {
    const renewals = await sent('sequence');
    return SERVERS.every((server) => renewals[server] >= 3);
  });
  t.same(await sent('exchangeId'), {});
  t.ok(
    (await mount.status()).metastripe.servers.every(
      ({ connected, leaseRemainingSeconds }) => connected && leaseRemainingSeconds <= 3,
    ),
  );
});

t.test('nonsense costs only speed', async (t) => {
  const { sandbox, mount, direct } = await useDirectory(t);
  const works = async (directory, title) => {
    const names = numbered(8);
    await sandbox.makeDirectory(directory);
    for (const name of names) await fs.mkdir(mount.path(directory, name));
    t.same((await fs.readdir(mount.path(directory))).sort(), names, title);
    await sandbox.release();
  };
  await direct('meta0');
  await sandbox.inject('mds', { operation: 'layoutGet', body: Buffer.alloc(8, 0xff) });
  await works('layout', 'in a layout');
  t.match(mount.log(), /no metadata layout/);
  await sandbox.inject(SERVERS, { operation: 'readStripe', result: { entries: [], eof: false } });
  await works('stripe', 'in a stripe');
  await sandbox.inject(SERVERS, { operation: 'readStripe', status: 'OP_ILLEGAL' });
  await works('illegal', 'from a server without PREADDIR');
  await sandbox.inject('mds', { operation: 'getDeviceInfo', body: Buffer.alloc(4), times: Infinity });
  await sandbox.notifyDevices('change');
  await works('address', 'in an address');
  t.match(mount.log(), /no TCP address/);
  await mount.unmount();
  t.equal((await sandbox.metadataState()).layouts, 0);
});
