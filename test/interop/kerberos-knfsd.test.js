/** Kerberos against Linux's server. */
import { mkdir, readdir, readFile, rename, writeFile } from 'node:fs/promises';
import t from 'tap';
import * as checks from '../support/kerberos-checks.js';
import { useLab } from '../support/lab.js';
import { useRealm } from '../support/realm.js';
import { useRelay } from '../support/relay.js';

const lab = await useLab(t, 'krb5', { LAB_LEASE: '10', LAB_GRACE: '10' });
const setting = { lab, realm: await useRealm(t, lab) };
const disk = `device=${lab.DISK_IMAGE}`;

t.test('the data tests, krb5', (t) => checks.checkFlavor(t, setting, `sec=krb5,${disk}`, 'block', 1));
t.test('the data tests, krb5i', (t) => checks.checkFlavor(t, setting, `sec=krb5i,${disk}`, 'mds', 2));
t.test('the data tests, krb5p', (t) => checks.checkFlavor(t, setting, `sec=krb5p,${disk}`, 'mds', 3));
t.test('on the wire', (t) => checks.checkTheWire(t, setting));

t.test('the flavour changes inside an export', async (t) => {
  const share = (path, sec, fsid) =>
    `mount --mkdir -t tmpfs tmpfs ${path}; exportfs -i -o rw,insecure,no_root_squash,fsid=${fsid},sec=${sec} '*:${path}'`;
  await lab.exec(
    [
      `exportfs -i -o ro,insecure,no_root_squash,fsid=0,sec=krb5p:krb5i:krb5:sys '*:/srv'`,
      share('/srv/mixed', 'sys:krb5:krb5p', 20),
      share('/srv/mixed/private', 'krb5p', 21),
      share('/srv/mixed/weak', 'krb5', 22),
      'echo hello | tee /srv/mixed/private/a /srv/mixed/weak/a',
    ].join('; '),
  );
  const tap = await useRelay(t, lab.NFS_HOST, 2049);
  const mountWith = (options) =>
    checks.mountAsMachine(t, setting, `addr=127.0.0.1,port=${tap.port}${options}`, `${lab.NFS_HOST}:/mixed`);

  const plain = await mountWith('');
  t.match((await plain.status()).protection, { flavor: 'sys' }, 'without sec=, what worked before is kept');
  t.same(await readdir(plain.dir), ['private', 'weak']);
  t.equal(await readFile(plain.path('private/a'), 'utf8'), 'hello\n', 'WRONGSEC is followed');
  t.notOk(await checks.showsData(tap, plain.path('private/b')), 'and no data goes under the weaker flavour first');
  await mkdir(plain.path('private/d'));
  await rename(plain.path('private/b'), plain.path('private/d/b'));
  t.same(await readdir(plain.path('private/d')), ['b']);
  t.ok(await checks.showsData(tap, plain.path('open')), 'the rest stays as it was');
  t.match((await plain.status()).protection, { flavor: 'krb5p', kerberos: { flavors: ['sys', 'krb5p'] } });

  const strict = await mountWith(',sec=krb5i:krb5p');
  t.match((await strict.status()).protection, { flavor: 'krb5p' }, 'of a list, the one that the export takes');
  await t.rejects(readFile(strict.path('weak/a')), { code: 'EPERM' }, 'never below what was named');
  await writeFile(strict.path('private/c'), 'c');
});

t.test('referrals', async (t) => {
  const [secure, clear] = await Promise.all(['ganesha-krb5', 'ganesha'].map((profile) => useLab(t, profile)));
  const share = (path, options) =>
    `mount --mkdir -t tmpfs tmpfs ${path}; exportfs -i -o rw,insecure,no_root_squash,${options} '*:${path}'`;
  const targets = {
    private: `/private@${lab.NFS_HOST}`,
    again: `/private@${lab.NFS_HOST}`,
    secure: `/export@${secure.NFS_HOST}`,
    clear: `/export@${clear.NFS_HOST}`,
  };
  const junctions = Object.entries(targets).map(([name, target], index) =>
    share(`/srv/hub/${name}`, `fsid=${32 + index},sec=krb5,refer=${target}`),
  );
  await lab.exec(
    [share('/srv/private', 'fsid=30,sec=krb5p'), share('/srv/hub', 'fsid=31,sec=krb5'), ...junctions].join('; '),
  );
  const { path } = await checks.mountAsMachine(t, setting, 'sec=krb5', `${lab.NFS_HOST}:/hub`);
  await setting.realm.kinit('bob');

  t.match(await setting.realm.as('bob', `touch ${path('private/a')} ${path('again/b')} ${path('secure/c')}`), {
    code: 0,
  });
  t.equal(await lab.exec('stat -c %u /srv/private/a /srv/private/b'), '2002\n2002\n', 'to a stronger flavour');
  t.equal(await secure.exec('stat -c %u c'), '2002\n', 'to another server, with the ticket of the user');
  await t.rejects(readdir(path('clear')), { code: 'EACCES' }, 'but never below what was named');
});

t.test('a negotiated mount', async (t) => {
  const mount = await checks.mountAsMachine(t, setting, []);
  const { protection } = await mount.status();
  t.match(protection, { flavor: 'krb5p', kerberos: { flavors: ['krb5p'], clientIdProtected: true } });
  await t.test('two users', (t) => checks.checkUsers(t, setting, mount));
  await t.test('a ticket that ends in mid-write', (t) => checks.checkExpiry(t, setting, mount));
  await t.test('a file that others share with its user', (t) => checks.checkSharedFile(t, setting, mount));
});
