import * as fs from 'node:fs/promises';
import t from 'tap';
import { layoutHint, PrivateUse } from '../../dist/metastripe/wire.js';
import * as xdr from '../../dist/xdr/index.js';
import { pnfsMount, useMount } from '../support/mount.js';
import { Application, O_DIRECTORY, O_RDONLY } from '../support/posix/application.js';
import { eventually, run } from '../support/process.js';
import { numbered, SERVERS, useCluster } from './cluster.js';

const tally = (names) =>
  Object.fromEntries([...new Set(names)].map((name) => [name, names.filter((other) => other === name).length]));

t.test('on three servers beside the MDS', async (t) => {
  const { sandbox, mount, sent, namesOn } = await useCluster(t, { options: ['actimeo=0'] });
  const fresh = async (directory, striping) => {
    await sandbox.makeDirectory(directory);
    if (striping) await sandbox.restripe(directory, striping);
    await fs.stat(mount.path(directory));
    await sandbox.resetCounters();
  };

  for (const hash of ['cityHash64', 'linuxDcache', 'rjenkins', 'cityHash32']) {
    await t.test(`names go to their servers by ${hash}, and the MDS is told how many`, async (t) => {
      await fresh(hash, { hash, stripes: 5 });
      const names = numbered(30);
      const expected = tally(await sandbox.holdersOf(hash, names));
      for (const name of names) await fs.writeFile(mount.path(hash, name), '');
      t.same(await sent('open'), expected);
      t.same((await fs.readdir(mount.path(hash))).sort(), names.toSorted());
      t.same(Object.keys(await sent('readStripe')), SERVERS);
      for (const name of names) await fs.unlink(mount.path(hash, name));
      t.same(await sent('remove'), expected);
      t.same([(await sent('lookup')).mds, (await sent('readDir')).mds], [undefined, undefined]);
      await sandbox.restripe(hash, {});
      t.same(await sandbox.committed(hash), { added: 30, removed: 30 }, 'before the layout is returned');
    });
  }

  await t.test('counts are committed soon, and a layout goes with its directory', async (t) => {
    await fresh('counted');
    for (const name of ['foo', 'bar', 'baz']) await fs.mkdir(mount.path('counted', name));
    await eventually('the commit', async () => (await sandbox.committed('counted')).added === 3);
    t.notOk((await sent('create')).mds);
    await fs.readdir(mount.path('counted/foo'));
    const held = async () => (await mount.status()).metastripe.layoutsHeld;
    const before = await held();
    await fs.rmdir(mount.path('counted/foo'));
    await t.resolves(eventually('one layout fewer', async () => (await held()) === before - 1));
  });

  await t.test('what names no name goes by the stripe hint, which a recall renews', async (t) => {
    await sandbox.writeFile('hinted', 'x');
    const homes = new Set();
    for (let round = 0; round < 2; round++) {
      await sandbox.moveObjects();
      const home = await sandbox.homeOf('hinted');
      homes.add(home);
      await eventually('the hint', async () => {
        await sandbox.resetCounters();
        await fs.chmod(mount.path('hinted'), 0o600);
        return (await sent('setAttr'))[home];
      });
      await run('flock', [mount.path('hinted'), 'true']);
      t.same(await sent('lock'), { [home]: 1 }, "a lock under the MDS's open");
      await eventually('the unlock', async () => (await sent('unlock'))[home] === 1);
    }
    t.equal(homes.size, 2);
  });

  await t.test('the names of a directory with one stripe go by its hint, and no layout is asked for', async (t) => {
    await fresh('plain', { stripes: 1 });
    for (const name of numbered(5)) await fs.symlink('target', mount.path('plain', name));
    t.same(await sent('create'), { [await sandbox.homeOf('plain')]: 5 });
    t.same(await sent('layoutGet'), {});
    t.match(await mount.layout('plain'), { layout: 'mds', reason: /no layout for it/, directory: { stripes: [] } });
  });

  await t.test('a rename within a server stays there, and XDEV sends others to the MDS', async (t) => {
    await fresh('moves');
    const [[first, second], [far]] = [await namesOn('meta0', 'moves'), await namesOn('meta1', 'moves')];
    await fs.writeFile(mount.path(first), 'data');
    await fs.rename(mount.path(first), mount.path(second));
    t.same(await sent('rename'), { meta0: 1 });
    await fs.rename(mount.path(second), mount.path(far));
    t.same(await sent('rename'), { mds: 1, meta0: 1, meta1: 1 });
    const home = await sandbox.homeOf(far);
    const [link] = await namesOn(home === 'meta0' ? 'meta1' : 'meta0', 'moves', 'link');
    await fs.link(mount.path(far), mount.path(link));
    t.equal((await sent('link')).mds, 1);
    t.equal(String(await sandbox.readFile(link)), 'data');
    t.equal((await mount.status()).metastripe.fallbacks['a server said NFS4ERR_XDEV'], 2);
  });

  await t.test('a listing asks all stripes at once', async (t) => {
    await fresh('parallel');
    await sandbox.inject(SERVERS, { operation: 'readStripe', reply: 'hold' });
    const listing = fs.readdir(mount.path('parallel'));
    await eventually('all to be asked', async () => Object.keys(await sent('readStripe')).length === SERVERS.length);
    await sandbox.release();
    t.same(await listing, []);
  });

  await t.test('status and layout show the servers', async (t) => {
    const addresses = SERVERS.map((name) => `127.0.0.1:${sandbox.servers[name][0].port}`).sort();
    const { layout, directory } = await mount.layout('rjenkins');
    t.same([layout, directory.hash, directory.stripes.length], ['metastripe', 'rjenkins', 5]);
    t.same([...new Set(directory.stripes)].sort(), addresses);
    t.match(await mount.layout('hinted'), { layout: 'mds', size: 1 });
    const { layouts, metastripe } = await mount.status();
    t.same(layouts.offered, ['metastripe']);
    t.match(
      metastripe.servers,
      addresses.map((address) => ({ address, connected: true, outages: 0 })),
    );
    t.match(
      (await pnfsMount(['layout', mount.path('rjenkins')])).stdout,
      /in 5 stripes.*rjenkins[\s\S]*4 +127\.0\.0\.1:/,
    );
    t.match(
      (await pnfsMount(['status', mount.dir])).stdout,
      /METADATA SERVER.*\n127[\s\S]*2 +a server said NFS4ERR_XDEV/,
    );
  });

  await t.test('a mount without the option uses the MDS alone', async (t) => {
    const plain = await useMount(t, sandbox.source, [`port=${sandbox.port}`]);
    await sandbox.resetCounters();
    await fs.writeFile(plain.path('moves/plain'), '');
    t.same([await sent('open'), await sent('layoutGet')], [{ mds: 1 }, {}]);
    t.notOk('metastripe' in (await plain.status()));
    await plain.unmount();
  });

  await mount.unmount();
  t.same(await sandbox.metadataState(), { layouts: 0, clients: { meta0: 0, meta1: 0, meta2: 0 } });
  t.same(await sandbox.violations(), []);
});

t.test('dirstripes is the hint for new directories, and is left out where it is refused', async (t) => {
  const { sandbox, mount } = await useCluster(t, { options: ['dirstripes=7'] });
  await fs.mkdir(mount.path('wide'));
  const [{ type, body }] = await sandbox.reports('hint');
  t.same([type, xdr.decode(layoutHint, Buffer.from(body)).stripeCount], [PrivateUse.layoutType, 7]);
  t.equal((await mount.layout('wide')).directory.stripes.length, 7);
  await sandbox.configure({ unsupported: ['layoutHint'] });
  await fs.mkdir(mount.path('usual'));
  t.equal((await mount.layout('usual')).directory.stripes.length, SERVERS.length);
});

t.test('a server that offers no metadata striping is used as ever', async (t) => {
  const { mount, sent } = await useCluster(t, { layouts: [], options: ['metastripe', 'dirstripes=2'] });
  await fs.mkdir(mount.path('a'));
  t.same(await fs.readdir(mount.dir), ['a']);
  t.same(await sent('layoutGet'), {});
  t.match(await mount.layout('a'), { layout: 'mds', reason: /offers no metadata striping/ });
});

for (const scramblesCookies of [false, true]) {
  t.test(
    `a listing can be continued from anywhere, with cookies ${scramblesCookies ? 'out of' : 'in'} order`,
    async (t) => {
      const { sandbox, mount, sent } = await useCluster(t, {
        striping: { scramblesCookies },
        maxIo: 8192,
        options: ['actimeo=0'],
      });
      const names = numbered(600);
      await sandbox.makeDirectory('big');
      await Promise.all(names.map((name) => sandbox.writeFile(`big/${name}`, '')));
      const app = await Application.start(mount.dir);
      t.teardown(() => app.kill());
      const namesOf = (entries) => entries.map(({ name }) => String(name));
      const listFrom = async (position, between = async () => {}) => {
        const fd = await app.open('big', O_RDONLY | O_DIRECTORY);
        await app.lseek(fd, position);
        const entries = [];
        for (let some; some?.length !== 0; entries.push(...some)) {
          some = await app.getdents(fd, 2048);
          await between(entries.length);
        }
        await app.close(fd);
        return entries;
      };

      const all = await listFrom(0);
      t.same(namesOf(all).sort(), ['.', '..', ...names].sort());
      t.same(await sent('readDir'), {});
      const seeks = async (title) => {
        for (const index of [450, 2, 300, 601])
          t.same(
            namesOf(await listFrom(all[index].next)),
            namesOf(all.slice(index + 1)),
            `${title}, after entry ${index}`,
          );
      };
      await seeks('in a new descriptor');
      await sandbox.restripe('big', { stripes: 2, hash: 'rjenkins' });
      await seeks('restriped');
      const restripe = (count) =>
        sandbox.restripe('big', { stripes: 1 + (count % 5), seed: count, hash: 'cityHash64' });
      t.same(namesOf(await listFrom(0, restripe)), namesOf(all), 'restriped all the while');
      await sandbox.restripe('big', { stripes: 3 });
      await eventually('the layout', async () => (await mount.layout('big')).layout === 'metastripe');
      t.same(
        namesOf(await listFrom(0, (count) => count > 100 && sandbox.kill('meta1'))),
        namesOf(all),
        'a server dies',
      );
      await seeks('from the MDS');
      t.same(await sandbox.violations(), []);
    },
  );
}
