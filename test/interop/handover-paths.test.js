/** Handovers with unsafe writes and a lock, on the paths and protections that handover.test.js does not have. */
import { chmodSync } from 'node:fs';
import { dirname } from 'node:path';
import t from 'tap';
import { sha256, sha256OnLab } from '../support/data-checks.js';
import { useInstalledCopy } from '../support/installed-copy.js';
import { useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';
import { O_EXCL, O_RDWR, useApplication } from '../support/posix/application.js';
import { seeded } from '../support/random.js';
import { UIDS, useRealm } from '../support/realm.js';
import { useSandbox } from '../support/sandbox.js';

const PIECE = 700_001;

/** `junction` leads to the lab's export, if that is not what is mounted. */
async function checkHandovers(t, lab, mountOne, path, user, junction = '') {
  const [mount, rival] = [await mountOne(), await mountOne()];
  const [app, other] = [
    await useApplication(t, mount.path(junction), user),
    await useApplication(t, rival.path(junction)),
  ];
  const data = seeded(lab.profile).bytes(4 * PIECE);
  const fd = await app.create('file', 0o666, O_EXCL);
  await app.lock(fd, 'write');
  const theirs = await other.open('file', O_RDWR);
  for (let start = 0; start < data.length; start += PIECE) {
    await app.write(fd, data.subarray(start, start + PIECE));
    await mount.crash();
    await t.rejects(other.lock(theirs, 'write'), { code: 'EAGAIN' });
  }
  await app.close(fd);
  await other.lock(theirs, 'write');
  t.equal(await sha256OnLab(lab)('file'), sha256(data));
  await app.unlink('file');
  t.match((await mount.status()).bytes.written, { [path]: /^[1-9]/, ...(path !== 'mds' && { mds: /^0$/ }) });
}

t.test('files', async (t) => {
  const lab = await useLab(t, 'files');
  await checkHandovers(t, lab, () => useMount(t, lab.source, 'layouts=files'), 'files');
});

t.test('scsi', async (t) => {
  const lab = await useLab(t, 'scsi');
  await checkHandovers(t, lab, () => useMount(t, lab.source, `layouts=scsi,iscsi=${lab.ISCSI_URL}`), 'scsi');
});

t.test('TLS', async (t) => {
  const lab = await useLab(t, 'ganesha-tls');
  await checkHandovers(t, lab, () => useMount(t, lab.source, `xprtsec=tls,cafile=${lab.TLS_CA}`), 'mds');
});

t.test('Kerberos', async (t) => {
  const lab = await useLab(t, 'ganesha-krb5');
  const realm = await useRealm(t, lab);
  const mountFrom = async (bin, { source, mountOptions = [] } = lab) => {
    const options = `keytab=${lab.MACHINE_KEYTAB},domain=lab.test,allow_other`;
    const mount = await useMount(t, source, [...mountOptions, options], { env: realm.env, bin });
    chmodSync(dirname(mount.dir), 0o755);
    return mount;
  };
  const copy = useInstalledCopy(t);
  const [orphan] = await Promise.all([mountFrom(copy.bin), realm.kinit('alice')]);
  await checkHandovers(t, lab, () => mountFrom(), 'mds', { uid: UIDS.alice, gid: UIDS.alice });

  await t.test('beyond a referral from a server that has none', async (t) => {
    const near = await useSandbox(t, {});
    const [server, path] = lab.source.split(':');
    await near.refer('far', [{ server, path }]);
    const mountNear = () => mountFrom(undefined, near);
    await checkHandovers(t, lab, mountNear, 'mds', { uid: UIDS.alice, gid: UIDS.alice }, 'far');
  });

  copy.remove();
  t.match(await realm.as('alice', `touch ${orphan.path('late')}`), { code: 0 }, 'tickets are read with the files gone');
});
