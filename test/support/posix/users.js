/** Checks of what one user may do to another's files. They need root, and a mount with allow_other. */
import { NOW, O_RDWR, O_TRUNC, O_WRONLY, R_OK, S_IFBLK, S_IFCHR, W_OK } from './application.js';
import { fails, gives, has, holds } from './expect.js';

const STAFF = 5000;
const ALICE = { uid: 5001, gid: 5001, groups: [STAFF] };
const BOB = { uid: 5002, gid: 5002, groups: [4000, STAFF] };
const STRANGER = { uid: 5003, gid: 5003 };

const withUsers =
  (check) =>
  async (root, { another }) => {
    const [alice, bob, stranger] = await Promise.all([ALICE, BOB, STRANGER].map(another));
    await check({ root, alice, bob, stranger });
  };

const clearsSetuid = (change) =>
  withUsers(async (users) => {
    await users.alice.writeFile('file', Buffer.alloc(8192, 'x'));
    await users.alice.chmod('file', 0o6777);
    await change(users);
    await has(users.alice.stat('file'), { mode: 0o777 });
  });

export const userChecks = [
  {
    name: 'a new file belongs to its maker, and only root gives it away',
    run: withUsers(async ({ root, alice, bob }) => {
      await alice.writeFile('file', '', 0o666);
      await has(root.stat('file'), { uid: ALICE.uid, gid: ALICE.gid });
      await fails(alice.chown('file', BOB.uid, -1), 'EPERM');
      await fails(alice.chown('file', -1, BOB.gid), 'EPERM');
      await fails(bob.chmod('file', 0o777), 'EPERM');
      await alice.chown('file', -1, STAFF);
      await root.chown('file', BOB.uid, -1);
      await has(alice.stat('file'), { uid: BOB.uid, gid: STAFF });
    }),
  },
  {
    name: 'the mode decides for owner, supplementary group and others, even when the file is cached',
    run: withUsers(async ({ alice, bob, stranger }) => {
      await alice.writeFile('file', 'secret', 0o640);
      await alice.chown('file', -1, STAFF);
      await holds(alice.read(await alice.open('file'), 10), 'secret');
      await holds(bob.readFile('file'), 'secret');
      await bob.access('file', R_OK);
      await fails(bob.access('file', W_OK), 'EACCES');
      await fails(bob.open('file', O_WRONLY), 'EACCES');
      await fails(bob.open('file', O_TRUNC), 'EACCES');
      await fails(bob.truncate('file', 0), 'EACCES');
      await fails(stranger.open('file'), 'EACCES');
      await alice.chmod('file', 0o600);
      await fails(bob.open('file'), 'EACCES');
    }),
  },
  {
    name: "a directory's mode guards its names, even when they are cached",
    run: withUsers(async ({ alice, bob }) => {
      await alice.mkdir('dir', 0o700);
      await alice.writeFile('dir/file', 'text', 0o666);
      await gives(alice.list('dir'), ['file']);
      await fails(alice.stat('dir/absent'), 'ENOENT');
      for (const path of ['dir/file', 'dir/absent']) await fails(bob.stat(path), 'EACCES');
      await fails(bob.list('dir'), 'EACCES');
      await alice.chmod('dir', 0o711);
      await holds(bob.readFile('dir/file'), 'text');
      await fails(bob.list('dir'), 'EACCES');
      for (const change of [bob.create, bob.mkdir]) await fails(change('dir/new'), 'EACCES');
      await fails(bob.unlink('dir/file'), 'EACCES');
      await alice.chmod('dir', 0o744);
      await fails(bob.stat('dir/file'), 'EACCES');
    }),
  },
  {
    name: "an owner's open descriptor outlives the permission",
    run: withUsers(async ({ root, alice }) => {
      const fd = await alice.create('file', 0o444);
      await alice.chmod('file', 0);
      await alice.write(fd, 'still mine');
      await alice.ftruncate(fd, 5);
      await alice.close(fd);
      await holds(root.readFile('file'), 'still');
      await fails(alice.open('file', O_RDWR), 'EACCES');
    }),
  },
  {
    name: 'whoever may write may touch, but only the owner sets a time',
    run: withUsers(async ({ alice, bob }) => {
      await alice.writeFile('file', '', 0o666);
      await bob.utimens('file', NOW, NOW);
      await fails(bob.utimens('file', [1, 0], [1, 0]), 'EPERM');
      await alice.chmod('file', 0o644);
      await fails(bob.utimens('file', NOW, NOW), 'EACCES', 'EPERM');
    }),
  },
  {
    name: 'in a sticky directory, only the owner removes or renames',
    run: withUsers(async ({ root, alice, bob }) => {
      await root.chmod('.', 0o1777);
      await alice.writeFile('hers', '', 0o666);
      await bob.writeFile('his', '');
      await fails(bob.unlink('hers'), 'EPERM', 'EACCES');
      await fails(bob.rename('hers', 'taken'), 'EPERM', 'EACCES');
      await fails(bob.rename('his', 'hers'), 'EPERM', 'EACCES');
      await alice.unlink('hers');
    }),
  },
  {
    name: 'a setgid directory hands on its group, and its bit to directories',
    run: withUsers(async ({ root, alice }) => {
      await root.chown('.', -1, STAFF);
      await root.chmod('.', 0o2777);
      await alice.writeFile('file', '');
      await alice.mkdir('dir');
      await has(alice.stat('file'), { gid: STAFF, mode: 0o644 });
      await has(alice.stat('dir'), { gid: STAFF, mode: 0o2755 });
    }),
  },
  {
    name: "another user's write clears setuid and setgid",
    needs: 'writing clears setuid',
    run: clearsSetuid(async ({ bob }) => {
      const fd = await bob.open('file', O_WRONLY);
      await bob.write(fd, Buffer.alloc(4096, 'y'));
      await bob.close(fd);
    }),
  },
  {
    name: "another user's truncation clears setuid and setgid",
    needs: 'truncating clears setuid',
    run: clearsSetuid(({ bob }) => bob.truncate('file', 1)),
  },
  { name: 'chown clears setuid and setgid', run: clearsSetuid(({ root }) => root.chown('file', BOB.uid, -1)) },
  {
    name: 'only root makes device nodes, and they keep their numbers',
    run: withUsers(async ({ root, alice }) => {
      const [major, minor] = [240, 0x12345];
      const device = (minor & 0xff) | (major << 8) | ((minor & ~0xff) << 12);
      await fails(alice.mknod('node', S_IFCHR | 0o600, device), 'EPERM');
      for (const type of [S_IFCHR, S_IFBLK]) {
        await root.mknod(`node${type}`, type | 0o600, device);
        await has(root.stat(`node${type}`), { type, rdev: [major, minor] });
      }
    }),
  },
];
