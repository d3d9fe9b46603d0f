/** The referrals of Linux's server, to itself and to Ganesha. */
import { readdir, readFile, rename, stat, writeFile } from 'node:fs/promises';
import t from 'tap';
import { checkData, MiB, sha256OnLab, writeSeededFile } from '../support/data-checks.js';
import { useLab } from '../support/lab.js';
import { pnfsMount, useMount } from '../support/mount.js';

const ganesha = await useLab(t, 'ganesha', { LAB_GRACE: '5', LAB_LEASE: '5' });
const lab = await useLab(t, 'refer');
const text = (path) => readFile(path, 'utf8');

t.test('within a mount', async (t) => {
  const mount = await useMount(t, lab.source, `device=${lab.DISK_IMAGE}`);
  const { dir, path } = mount;
  t.same((await readdir(dir)).sort(), ['dangling', 'deep', 'ganesha', 'loop', 'same', 'second']);
  for (const [name, marker] of Object.entries({ same: 'other\n', deep: 'deeper\n', second: 'other\n' }))
    t.equal(await text(path(name, 'marker')), marker, name);
  await t.rejects(readdir(path('dangling')), { code: 'ENOENT' });
  await t.rejects(readdir(path('loop')), { code: 'ELOOP' });

  await writeFile(path('same/new'), 'written');
  t.equal(await lab.exec('cat /srv/other/new'), 'written');
  await t.rejects(rename(path('same/new'), path('new')), { code: 'EXDEV' });
  const numbers = await Promise.all(['', 'same', 'deep', 'ganesha'].map((name) => stat(path(name), { bigint: true })));
  t.equal(new Set(numbers.map(({ ino }) => ino)).size, numbers.length, 'each has its own inode number');

  const local = await writeSeededFile(path('local'), 2 * MiB);
  t.equal(await sha256OnLab(lab)('local'), local);
  const afterPiece = (written) => written === 2 * MiB && ganesha.restart();
  const referred = await writeSeededFile(path('ganesha/across'), 4 * MiB, { afterPiece });
  t.equal(await sha256OnLab(ganesha)('across'), referred, 'a restart of the other server loses nothing');

  const { server, bytes, referrals } = await mount.status();
  t.match(referrals.servers, [{ address: `${ganesha.NFS_HOST}:2049`, layouts: { offered: [] } }]);
  t.equal(referrals.servers.length, 1, 'referrals to the same server share its session');
  t.match([server.recoveries, bytes.written.block], [0, 2 * MiB], 'and the mounted one keeps its state and layouts');
});

t.test('the data tests, beyond a referral', (t) =>
  checkData(t, {
    async mount() {
      const mount = await useMount(t, lab.source);
      return { ...mount, dir: mount.path('ganesha') };
    },
    sha256OnServer: sha256OnLab(ganesha),
    path: 'mds',
  }),
);

t.test('as the source', async (t) => {
  t.equal(await text((await useMount(t, `${lab.source}/second/deep/er`)).path('marker')), 'deeper\n');
  const mount = await useMount(t, `${lab.source}/ganesha`);
  await writeFile(mount.path('direct'), 'there');
  t.equal(await ganesha.exec('cat direct'), 'there');
  for (const [name, stdout] of Object.entries({ dangling: /referral.*no export \/missing/, loop: /referral.*loop/ }))
    t.match(await pnfsMount(['doctor', `${lab.source}/${name}`]), { code: 32, stdout }, name);
});
