/** What must hold under Kerberos against every server. */
import { chmodSync, constants } from 'node:fs';
import { chown, open, readFile, stat, writeFile } from 'node:fs/promises';
import { dirname } from 'node:path';
import { checkData, MiB, sha256, sha256OnLab } from './data-checks.js';
import { useMount } from './mount.js';
import { Flock, O_APPEND, O_CREAT, O_DIRECT, O_RDONLY, O_RDWR, O_WRONLY, useApplication } from './posix/application.js';
import { eventually } from './process.js';
import { seeded } from './random.js';
import { TEAM, UIDS } from './realm.js';
import { useRelay } from './relay.js';

export async function mountAsMachine(t, { lab, realm }, options, source = lab.source) {
  const common = `keytab=${lab.MACHINE_KEYTAB},domain=lab.test,allow_other`;
  const mount = await useMount(t, source, [common, options].flat(), { env: realm.env });
  chmodSync(dirname(mount.dir), 0o755);
  return mount;
}

export function checkFlavor(t, setting, options, path, seed) {
  const mount = () => mountAsMachine(t, setting, ['smallfile=0', options]);
  return checkData(t, { mount, sha256OnServer: sha256OnLab(setting.lab), path, seed, size: 5 * MiB + 123, steps: 40 });
}

const LINE = 'nobody on the network may read this line\n';
const SECRET = Buffer.alloc(256 * 1024, LINE);

async function readFromServer(path) {
  const file = await open(path, constants.O_RDONLY | constants.O_DIRECT);
  return file.readFile().finally(() => file.close());
}

/** Writes and reads a known text, and gives whether any of it was on the wire. */
export async function showsData(tap, path) {
  const wire = await tap.capture(async () => {
    await writeFile(path, SECRET);
    if (!SECRET.equals(await readFromServer(path))) throw new Error('it reads back wrong');
  });
  if (wire.length < 2 * SECRET.length) throw new Error('the data did not pass the relay');
  return wire.includes(LINE);
}

export async function checkTheWire(t, setting) {
  const { lab } = setting;
  const tap = await useRelay(t, lab.NFS_HOST, 2049);
  for (const flavor of ['krb5i', 'krb5p']) {
    const mount = await mountAsMachine(t, setting, `sec=${flavor},addr=127.0.0.1,port=${tap.port},nconnect=2`);
    const path = mount.path(`wire-${flavor}`);
    t.equal(await showsData(tap, path), flavor === 'krb5i', `${flavor}: whether the data can be read on the wire`);

    // Any read of the socket that is this long has file data in its middle.
    const change = (times) => {
      const left = { times };
      tap.onReply = (chunk) => {
        if (chunk.length > 8192 && left.times-- > 0) chunk[chunk.length >> 1] ^= 1;
      };
      return left;
    };
    const once = change(1);
    t.ok(SECRET.equals(await readFromServer(path)), 'a reply with a changed byte is asked for again');
    t.ok(once.times < 1, 'and there was one');
    change(Infinity);
    await t.rejects(readFromServer(path), { code: 'EIO' }, 'if every reply is changed, no byte is given');
    tap.onReply = undefined;

    tap.cut();
    await showsData(tap, path);
    t.match((await mount.status()).server, { recoveries: 0 }, 'new connections join the session');
    await mount.unmount();
  }
}

const DENIED = { code: 1, stdout: /^$/, stderr: /Permission denied/ };
const EXPIRED = { code: 1, stderr: /Key has expired/ };

export async function checkUsers(t, { lab, realm }, mount) {
  const { as, kinit } = realm;
  const [mine, theirs] = [mount.path('alices'), mount.path('bobs')];
  t.match(await as('alice', `ls ${mount.dir}`), { code: 2, stderr: /Permission denied/ }, 'no ticket, no access');
  await Promise.all([kinit('alice'), kinit('bob')]);
  t.match(await as('alice', `umask 77; echo a >${mine}; cat ${mine}`), { stdout: 'a\n' }, 'kinit cures it at once');
  t.match(await as('bob', `umask 77; echo b >${theirs}; cat ${theirs}`), { stdout: 'b\n' });
  t.match(await as('bob', `cat ${mine}`), DENIED, "bob cannot read alice's file");
  t.match(await as('alice', `cat ${theirs}`), DENIED, "nor she bob's");
  t.match(await as('carol', `cat ${mine}`), DENIED, 'nor a user with no ticket');

  t.equal(await lab.exec('stat -c %u alices bobs'), '2001\n2002\n', 'the server has its own numbers for them');
  t.match(await stat(mine), { uid: UIDS.alice }, 'and this host its own');
  await writeFile(mount.path('given'), '');
  await chown(mount.path('given'), UIDS.bob, TEAM);
  t.equal(await lab.exec('stat -c %u:%g given'), '2002:2100\n', 'chown sends names');
  t.match(await stat(mount.path('given')), { uid: UIDS.bob, gid: TEAM });

  const { users } = (await mount.status()).protection.kerberos;
  const of = (uid) => users.find((user) => user.uid === uid);
  t.match(of(0), { principal: 'host/tester.lab.test@LAB.TEST' }, 'status names each user');
  t.match(of(UIDS.alice), { principal: 'alice@LAB.TEST', problem: /^$/ });
  t.match(of(UIDS.carol), { principal: /^$/, problem: /no Kerberos ticket.*kinit/ });
}

/** Carol's ticket ends while she writes, and the server restarts while her writes wait. Bob must have a ticket. */
export async function checkExpiry(t, { lab, realm }, mount) {
  const { as, kinit, home } = realm;
  const data = seeded('expiry').bytes(6 * MiB);
  await writeFile(`${home}/input`, data, { mode: 0o644 });
  const piece = (skip) => `dd if=${home}/input bs=2M skip=${skip} count=1 status=none`;
  const awaiting = (name) => `until [ -e ${home}/${name} ]; do sleep 0.1; done`;
  const exists = (name) => stat(`${home}/${name}`).catch(() => false);
  await kinit('carol', ['-l', '8s'], 'alice');
  const pieces = `${piece(0)}; : >${home}/begun; ${awaiting('ended')}; ${piece(1)}; ${piece(2)}`;
  let hasEnded = false;
  const writer = as(
    'carol',
    `{ ${pieces}; } | dd of=${mount.path('slow')} bs=1M iflag=fullblock conv=fsync status=none`,
  );
  void writer.then(() => {
    hasEnded = true;
  });
  await eventually('the first piece', () => exists('begun'));
  const probe = () => as('carol', `touch ${mount.path('probe')}`);
  t.match(await eventually('the ticket to end', () => probe().then((result) => result.code !== 0 && result)), EXPIRED);
  await writeFile(`${home}/ended`, '');
  await eventually('writes to wait', async () => (await mount.status()).memory.unsavedBytes > 0);

  const bobsTurn = `echo $$ >${mount.path('meanwhile')}; ls -l ${mount.dir}`;
  t.match(await as('bob', bobsTurn), { code: 0, stdout: /slow/ }, 'bob goes on, and can look at her file');
  await lab.restart();
  t.match(await as('bob', bobsTurn), { code: 0 }, 'also after the server has restarted');
  t.notOk(hasEnded, 'her writes wait');

  await kinit('carol', [], 'alice');
  t.match(await writer, { code: 0, stderr: /^$/ }, 'a new ticket lets them finish');
  t.equal(await sha256OnLab(lab)('slow'), sha256(data), 'nothing is lost');
  t.ok(data.equals(await readFile(mount.path('slow'))));
  t.match(await probe(), { code: 0 });
}

/** Dave's ticket ends while he has a file open, and he writes on. Bob must have a ticket. `meanwhile` runs as all waits. */
export async function checkSharedFile(t, { lab, realm }, mount, meanwhile) {
  const start = (user) => useApplication(t, mount.dir, { uid: UIDS[user], gid: UIDS[user] });
  const [dave, bob, bobAgain] = await Promise.all(['dave', 'bob', 'bob'].map(start));
  await bob.mkdir('common', 0o777);
  await bob.close(await bob.open('common/log', O_WRONLY | O_CREAT, 0o666));
  const locked = await bobAgain.open('common/locked', O_RDWR | O_CREAT, 0o666);
  await bobAgain.flock(locked, Flock.exclusive);
  await realm.kinit('dave', ['-l', '5s'], 'alice');
  const [log, underLock] = [await dave.open('common/log', O_WRONLY), await dave.open('common/locked', O_RDWR)];
  const mapped = await dave.create('common/mapped', 0o666);
  await dave.write(mapped, 'old');
  const mapping = await dave.mmap(mapped, 3);
  await mapping.load(0, 3);
  await dave.close(mapped);
  await eventually(
    'the ticket to end',
    async () => (await realm.as('dave', `touch ${mount.path('probe')}`)).code !== 0,
  );
  await dave.write(log, 'one ');
  await dave.write(underLock, 'guarded');

  const append = async (text, flags = 0) => {
    const fd = await bob.open('common/log', O_RDWR | O_APPEND | flags);
    await bob.flock(fd, Flock.exclusive);
    await bob.write(fd, text);
    await bob.close(fd);
  };
  await append('two ');
  await dave.pwrite(log, 'three ', 8);
  await append('four', O_DIRECT);
  t.equal(await lab.exec('tr "\\0" . <common/log'), '....two ......four', 'bob appends, and his bytes are saved');
  await bob.rename('common/log', 'common/moved');

  // Nobody waits for the close that ends a mapping.
  await mapping.store(0, 'new');
  await mapping.unmap();
  await bob.unlink('common/mapped');
  t.match(await realm.as('bob', `ls ${mount.path('common')}`), { stdout: 'locked\nmoved\n' }, 'he can remove a file');

  const ended = [];
  const unlocking = bobAgain.flock(locked, Flock.unlock).then(() => ended.push('unlock'));
  await bobAgain.isBlocked();
  const reader = await bob.open('common/moved', O_RDONLY | O_DIRECT);
  const changing = realm.as('bob', `chmod 644 ${mount.path('common/moved')}`).then(() => ended.push('chmod'));
  await lab.exec('sleep 0.3');
  t.equal(String(await bob.pread(reader, 100, 0)), 'one two three four', 'a chmod that waits holds up no reader');
  await meanwhile?.();
  t.same(ended, [], 'it waits, and so does the release of a lock that guards such bytes');

  await realm.kinit('dave', [], 'alice');
  await Promise.all([unlocking, changing, dave.close(log)]);
  t.equal(await lab.exec('cd common; cat moved locked; stat -c " %a" moved'), 'one two three fourguarded 644\n');
  await eventually('the removed file to go', async () => (await lab.exec('ls -A common')) === 'locked\nmoved\n');
}
