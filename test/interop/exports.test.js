/** doctor finds the exports in the trees that real servers make up. */
import t from 'tap';
import { useLab } from '../support/lab.js';
import { pnfsMount } from '../support/mount.js';

const doctor = async (...args) => JSON.parse((await pnfsMount(['doctor', ...args, '--json'])).stdout);

t.test('Ganesha', async (t) => {
  const lab = await useLab(t, 'ganesha');
  t.strictSame((await doctor(lab.NFS_HOST)).exports, [{ path: '/export', offered: [] }]);
});

t.test('knfsd', async (t) => {
  const lab = await useLab(t, 'flex');
  t.strictSame((await doctor(lab.NFS_HOST)).exports, [{ path: '/export', offered: ['flexfiles'] }]);
  await lab.exec('head -c 1M /dev/urandom >big');
  t.match(await doctor(`${lab.NFS_HOST}:/`, '--file', '/export/big'), { direct: 'yes' });
});
