/** Linux's server changes its write verifier whenever any client's WRITE fails. A neighbour writes to a full disk. */
import { open } from 'node:fs/promises';
import t from 'tap';
import { ignore } from '../../dist/support/async.js';
import { MiB, sha256 } from '../support/data-checks.js';
import { useExport } from '../support/export.js';
import { outcome } from '../support/file-system.js';
import { useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';
import { seeded } from '../support/random.js';

const DATA = seeded('verifier').bytes(8 * MiB);

const lab = await useLab(t, 'flex');
await lab.exec(`mkdir /srv/full; mount -t tmpfs -o size=64k tmpfs /srv/full; head -c 64k /dev/zero >/srv/full/filler
  exportfs -i -o rw,fsid=2,insecure,no_subtree_check,no_root_squash '*:/srv/full'`);
const neighbour = await (await useExport(t, `${lab.NFS_HOST}:/full`, 'layouts=none')).create('log');
const failToWrite = () => outcome(neighbour.write('a line').then(neighbour.sync));

for (const [layouts, way] of [
  ['none', 'mds'],
  ['flexfiles', 'flexfiles'],
]) {
  await t.test(`by ${way}`, async (t) => {
    const mount = await useMount(t, lab.source, [`layouts=${layouts}`, 'smallfile=0']);
    const file = await open(mount.path(way), 'w');
    t.teardown(() => file.close().catch(ignore));
    t.equal(await failToWrite(), 'ENOSPC');
    let isDone = false;
    const saved = file
      .writeFile(DATA)
      .then(() => file.sync())
      .finally(() => (isDone = true));
    while (!isDone) await failToWrite();
    await saved;
    t.equal((await lab.exec(`sha256sum ${way}`)).slice(0, 64), sha256(DATA));
    const { written } = (await mount.status()).bytes;
    t.same(
      Object.keys(written).filter((path) => written[path] > 0),
      [way],
    );
    t.ok(written[way] > DATA.length && written[way] <= 3 * DATA.length, `${written[way] / MiB} MiB were sent`);
  });
}
