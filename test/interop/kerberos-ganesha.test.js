/** Kerberos against Ganesha. What does not depend on the server is tested here too, since it starts in a second. */
import { chmodSync, chownSync, copyFileSync, mkdirSync, readFileSync, rmSync, writeFileSync } from 'node:fs';
import { readFile, writeFile } from 'node:fs/promises';
import { basename, join } from 'node:path';
import t from 'tap';
import * as checks from '../support/kerberos-checks.js';
import { useLab } from '../support/lab.js';
import { BIN, pnfsMount, useMount, useMountPoint } from '../support/mount.js';
import { useMountNamespace } from '../support/namespace.js';
import { O_CREAT, O_WRONLY, useApplication } from '../support/posix/application.js';
import { eventually, run } from '../support/process.js';
import { UIDS, useRealm } from '../support/realm.js';

const lab = await useLab(t, 'ganesha-krb5', { LAB_LEASE: '5', LAB_GRACE: '5' });
const realm = await useRealm(t, lab);
const setting = { lab, realm };
const { as, kinit, home, env } = realm;

for (const [seed, flavor] of ['krb5', 'krb5i', 'krb5p'].entries())
  t.test(`the data tests, ${flavor}`, (t) => checks.checkFlavor(t, setting, `sec=${flavor}`, 'mds', seed));
t.test('on the wire', (t) => checks.checkTheWire(t, setting));

t.test('a negotiated mount', async (t) => {
  const mount = await checks.mountAsMachine(t, setting, []);
  t.match((await mount.status()).protection, { flavor: 'krb5p' });
  t.match((await pnfsMount(['status', mount.dir], { env })).stdout, /sec=krb5p\n +uid 0: host\/tester/);
  await t.test('two users', (t) => checks.checkUsers(t, setting, mount));
  await t.test('a ticket that ends in mid-write', (t) => checks.checkExpiry(t, setting, mount));
  await t.test('a file that others share with its user, through a handover', (t) =>
    checks.checkSharedFile(t, setting, mount, () => mount.crash()),
  );

  await t.test('more calls at once than the sequence window has room for', async (t) => {
    const job = `--name=deep --directory=${mount.dir} --size=2m --bs=4k --rw=randwrite --verify=crc32c --verify_state_save=0`;
    await t.resolves(run('fio', `${job} --direct=1 --ioengine=libaio --iodepth=128`.split(' '), { timeout: 50_000 }));
  });
});

t.test('the ticket of whoever mounted ends, and the lease with it', async (t) => {
  const cache = join(home, 'own');
  const getTicket = (lifetime) => run('kinit', ['-kt', realm.keytab, '-c', cache, '-l', lifetime, 'alice'], { env });
  await getTicket('10s');
  const mount = await useMount(t, lab.source, 'sec=krb5p', { env: { ...env, KRB5CCNAME: cache } });
  const app = await useApplication(t, mount.dir);
  const fd = await app.open('own', O_WRONLY | O_CREAT);
  await eventually('the lease to end', async () => (await mount.status()).server.leaseRemainingSeconds === 0);
  await app.write(fd, 'kept');
  t.match(await pnfsMount(['umount', mount.dir, '--timeout', '0.2']), { code: 32, stderr: /own\n.*still mounted/ });
  await getTicket('1h');
  t.match(await pnfsMount(['sync', mount.dir]), { code: 0 });
  t.equal(await lab.exec('cat own'), 'kept');
});

t.test('where tickets are found', async (t) => {
  const mount = await checks.mountAsMachine(t, setting, 'sec=krb5');
  // A context outlives its cache, so each case has a uid of its own.
  const newUser = (name) => {
    UIDS[name] = 3200 + Object.keys(UIDS).length;
    return name;
  };
  const tryAs = (user) => as(user, `touch ${mount.path(user)}`);
  const inTmp = (name) => {
    const path = `/tmp/krb5cc_${basename(home)}-${name}`;
    t.teardown(() => rmSync(path, { recursive: true, force: true }));
    return path;
  };

  await kinit(newUser('file'), ['-c', inTmp('file')], 'bob');
  t.match(await tryAs('file'), { code: 0 }, 'a file in /tmp');
  const collection = inTmp('dir');
  await as(newUser('dir'), `mkdir ${collection}; KRB5CCNAME=DIR:${collection} kinit -kt ${realm.keytab} bob`);
  t.match(await tryAs('dir'), { code: 0 }, 'a directory in /tmp');

  for (const planted of [inTmp('planted'), realm.cacheOf(newUser('victim'))]) {
    copyFileSync(inTmp('file'), planted);
    chownSync(planted, UIDS.file, UIDS.file);
    chmodSync(planted, 0o666);
  }
  t.match(
    await tryAs('victim'),
    { code: 1, stderr: /Permission denied/ },
    "not another's cache, though it is readable",
  );

  realm.setDefaultCache('KEYRING:user:pnfs-mount-test');
  await kinit(newUser('keyring'), [], 'bob');
  t.match(await tryAs('keyring'), { code: 0 }, 'a keyring');
  t.match(await tryAs(newUser('neighbour')), { code: 1 }, 'which is not the next user’s');
  await as('keyring', 'kdestroy -A');
  realm.setDefaultCache(`FILE:${home}/cache-%{uid}`);

  await kinit(newUser('late'), [], 'bob');
  realm.kdc.freeze();
  const waiting = Array.from({ length: 8 }, (_, index) => as('late', `stat -f ${mount.dir} >/dev/null # ${index}`));
  await eventually('the KDC to be asked', () => realm.kdc.held > 0);
  t.match(await tryAs('file'), { code: 0 }, 'a silent KDC stalls nobody else');
  await writeFile(mount.path('machine'), 'x');
  realm.kdc.thaw();
  t.match(await Promise.all(waiting), Array(8).fill({ code: 0 }), 'and its user only until it answers');
});

t.test('failures name their cause and remedy', async (t) => {
  const doctor = async (options, moreEnv, source = lab.source) => {
    const { stdout } = await pnfsMount(['doctor', source, '--json', '-o', options], { env: { ...env, ...moreEnv } });
    const { outcome, finding, remedy } = JSON.parse(stdout).checks.find(({ name }) => name === 'server');
    return `${outcome}: ${finding} ${remedy}`;
  };
  const machine = `keytab=${lab.MACHINE_KEYTAB}`;
  t.match(await doctor(machine), /^ok: .*under sec=krb5p/);
  t.match(await doctor('sec=sys'), /^failure: .*takes only krb5p, krb5i, krb5\. Mount with sec=krb5p/);
  t.match(await doctor('hard'), /^failure: .*no Kerberos ticket.* Run kinit, or .*keytab=/);
  t.match(await doctor(`keytab=${home}/krb5.conf`), /^failure: .*keytab is of no use.*cannot be read.*klist -k/);
  const elsewhere = await doctor(`${machine},addr=${lab.NFS_HOST}`, {}, 'other.lab.test:/export');
  t.match(elsewhere, /^failure: .*does not know the principal nfs\/other\.lab\.test.* by the name in its keytab/);

  // A cache begins with how far this host's clock is from the KDC's, and the library believes it.
  const cache = join(home, 'skewed');
  await run('kinit', ['-kt', realm.keytab, '-c', cache, 'bob'], { env });
  const bytes = readFileSync(cache);
  bytes.writeInt32BE(3600, 8);
  writeFileSync(cache, bytes);
  t.match(await doctor('sec=krb5', { KRB5CCNAME: cache }), /^failure: .*clock skew.*NTP/);

  mkdirSync(join(home, 'lib'));
  writeFileSync(join(home, 'lib/libgssapi_krb5.so.2'), '');
  const { dir } = useMountPoint(t);
  const broken = { env: { ...env, LD_LIBRARY_PATH: join(home, 'lib') } };
  const stderr = /Kerberos library is missing.*\n.*libgssapi-krb5-2/;
  t.match(await pnfsMount([lab.source, dir, '-o', `sec=krb5,${machine}`], broken), { code: 32, stderr });
});

t.test('from fstab, and as an ordinary user', async (t) => {
  const { home: place, dir, inside } = await useMountNamespace(t);
  chmodSync(place, 0o755);
  const fstab = join(place, 'fstab');
  writeFileSync(fstab, `${lab.source} ${dir} pnfs sec=krb5i,keytab=${lab.MACHINE_KEYTAB},_netdev,retry=0 0 0\n`);
  t.match(await inside('mount', ['-a', '-T', fstab], { env }), { code: 0 });
  const asAlice = (...command) => inside('setpriv', [...realm.becoming('alice'), ...command], { env });
  t.match(await asAlice('cat', join(dir, 'alices')), { stdout: 'a\n' });
  t.match(await inside('umount', [dir]), { code: 0 });

  // The checkout may lie where only its owner can go, and /dev/fuse be closed to others.
  const checkout = join(place, 'checkout');
  const devices = `mount --mkdir -t tmpfs tmpfs ${place}/dev; mknod -m 666 ${place}/dev/fuse c 10 229`;
  await inside('sh', ['-ec', `${devices}; mount --bind ${place}/dev/fuse /dev/fuse`]);
  await inside('mount', ['--bind', '--read-only', '--mkdir', join(BIN, '../..'), checkout]);
  chownSync(dir, UIDS.alice, UIDS.alice);
  writeFileSync(join(place, 'passwd'), `${await readFile('/etc/passwd')}alice:x:${UIDS.alice}:${UIDS.alice}::/:\n`);
  await inside('mount', ['--bind', join(place, 'passwd'), '/etc/passwd']);
  const command = [process.execPath, join(checkout, 'bin/pnfs-mount.js')];
  t.match(await asAlice(...command, lab.source, dir, '-o', 'retry=0'), { code: 0 }, 'a ticket alone is enough');
  t.match(await asAlice('cat', join(dir, 'alices')), { stdout: 'a\n' });
  t.match(await asAlice('fusermount3', '-u', dir), { code: 0 });
});
