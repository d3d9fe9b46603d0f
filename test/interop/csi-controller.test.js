/** The CSI controller against real servers, with no capabilities. */
import t from 'tap';
import { checkController } from '../deploy/controller-checks.js';
import { useLab } from '../support/lab.js';

const UNPRIVILEGED = ['setpriv', '--bounding-set=-all', '--inh-caps=-all'];

t.test('Ganesha', async (t) => {
  const lab = await useLab(t, 'ganesha');
  await checkController(t, lab.source, [], UNPRIVILEGED);
});

t.test('knfsd', async (t) => {
  const lab = await useLab(t, 'flex');
  const { create, remove } = await checkController(t, lab.source, [], UNPRIVILEGED);

  await t.test('owners are set, and another file system in a volume is spared', async (t) => {
    const volume = await create('nested', { uid: '243', gid: '244' });
    t.equal(await lab.exec('stat -c %u:%g nested'), '243:244\n');
    await lab.exec(`mkdir nested/other && mount -t tmpfs other nested/other && touch nested/other/file &&
      exportfs -o rw,insecure,no_root_squash,fsid=77 "*:$PWD/nested/other"`);
    t.not((await remove(volume)).code, 'OK');
    t.equal(await lab.exec('find . -path "*/other/*" -printf %f'), 'file');
  });
});
