/** Checks of attributes, plain and extended. */
import assert from 'node:assert/strict';
import { NOW, O_RDWR, O_TRUNC, O_WRONLY, OMIT, R_OK, W_OK, X_OK } from './application.js';
import { fails, gives, has, holds } from './expect.js';

const XATTR_CREATE = 1;
const XATTR_REPLACE = 2;
const TCGETS = 0x5401;

const LONG_AGO = [1_000_000_000, 0];

/** By the server's clock, which is that of ctime. */
async function isRecent(app, path, field) {
  const stat = await app.stat(path);
  assert.ok(Math.abs(stat[field][0] - stat.ctime[0]) < 60, `${field} of ${path} is ${stat[field]}`);
}

async function keepsTimes(app, atime, mtime) {
  await app.writeFile('file', '');
  await app.utimens('file', atime, mtime);
  await has(app.stat('file'), { atime, mtime });
}

const movesMtime = (change) => async (app) => {
  await app.writeFile('file', Buffer.alloc(8192, 'x'));
  await app.utimens('file', LONG_AGO, LONG_AGO);
  await change(app);
  await isRecent(app, 'file', 'mtime');
};

export const attributeChecks = [
  {
    name: 'new files have the mode asked for, less the umask, and chmod sets every bit',
    async run(app) {
      await app.umask(0o027);
      await app.writeFile('file', '', 0o666);
      await app.mkdir('dir', 0o777);
      await has(app.stat('file'), { mode: 0o640, nlink: 1, size: 0, uid: process.geteuid() });
      await has(app.stat('dir'), { mode: 0o750 });
      for (const mode of [0o7777, 0, 0o604]) {
        await app.chmod('file', mode);
        await has(app.stat('file'), { mode });
      }
    },
  },
  {
    name: 'a file made without write permission can be written through the descriptor that made it',
    async run(app) {
      const fd = await app.create('file', 0o400);
      await app.write(fd, 'written');
      await app.ftruncate(fd, 5);
      await app.close(fd);
      await holds(app.readFile('file'), 'writt');
    },
  },
  {
    name: 'access follows the mode',
    async run(app) {
      await app.writeFile('file', '', 0o600);
      await app.access('file', R_OK | W_OK);
      await fails(app.access('file', X_OK), 'EACCES');
      await app.chmod('file', 0o700);
      await app.access('file', X_OK);
      await app.access('.', R_OK | W_OK | X_OK);
    },
  },
  { name: 'times can be set, also after 2038', run: (app) => keepsTimes(app, [2 ** 31 + 5, 0], [2 ** 32 + 7, 0]) },
  {
    name: 'times keep their nanoseconds',
    needs: 'exact times',
    run: (app) => keepsTimes(app, [1_234_567_890, 1], [1_500_000_000, 999_999_999]),
  },
  { name: 'times can lie before 1970', needs: 'exact times', run: (app) => keepsTimes(app, [-1, 5], [-1e9, 0]) },
  {
    name: 'each time can be set alone',
    needs: 'exact times',
    async run(app) {
      await keepsTimes(app, [100, 1], [200, 2]);
      await app.utimens('file', OMIT, [300, 3]);
      await has(app.stat('file'), { atime: [100, 1], mtime: [300, 3] });
      await app.utimens('file', [400, 4], OMIT);
      await has(app.stat('file'), { atime: [400, 4], mtime: [300, 3] });
      await app.utimens('file', OMIT, NOW);
      await has(app.stat('file'), { atime: [400, 4] });
      await isRecent(app, 'file', 'mtime');
    },
  },
  {
    name: 'a time set after a write outlasts the close, as cp -p and tar need',
    async run(app) {
      const fd = await app.create('file');
      await app.write(fd, Buffer.alloc(100_000, 'x'));
      await app.utimens('file', [5, 0], LONG_AGO);
      await app.close(fd);
      await app.close(await app.open('file'));
      await has(app.stat('file'), { mtime: LONG_AGO, size: 100_000 });
    },
  },
  {
    name: 'an overwrite moves mtime',
    needs: 'prompt mtime',
    run: movesMtime(async (app) => {
      const fd = await app.open('file', O_RDWR);
      await app.write(fd, Buffer.alloc(4096, 'y'));
      await app.close(fd);
    }),
  },
  { name: 'truncate moves mtime', run: movesMtime((app) => app.truncate('file', 1)) },
  {
    name: 'O_TRUNC moves mtime',
    run: movesMtime(async (app) => app.close(await app.open('file', O_WRONLY | O_TRUNC))),
  },
  { name: 'touch moves mtime', run: movesMtime((app) => app.utimens('file', NOW, NOW)) },
  {
    name: 'each way of changing a directory moves its mtime',
    async run(app) {
      await app.mkdir('dir');
      const changes = [
        () => app.writeFile('dir/a', ''),
        () => app.link('dir/a', 'dir/b'),
        () => app.rename('dir/b', 'dir/c'),
        () => app.unlink('dir/c'),
        () => app.mkdir('dir/d'),
        () => app.rmdir('dir/d'),
      ];
      for (const change of changes) {
        await app.utimens('dir', LONG_AGO, LONG_AGO);
        await change();
        await isRecent(app, 'dir', 'mtime');
      }
    },
  },
  {
    name: 'reading, chmod, link and rename leave mtime alone',
    async run(app) {
      await app.writeFile('file', 'text');
      await app.utimens('file', LONG_AGO, LONG_AGO);
      await app.readFile('file');
      await app.close(await app.open('file', O_RDWR));
      await app.chmod('file', 0o600);
      await app.link('file', 'link');
      await app.rename('file', 'moved');
      await has(app.stat('moved'), { mtime: LONG_AGO });
    },
  },
  {
    name: 'statfs adds up',
    async run(app) {
      const { blockSize, blocks, free, available, maxNameLength } = await app.statfs('.');
      assert.ok(
        blockSize >= 512 && available > 0 && available <= free && free <= blocks,
        `${available} ${free} ${blocks}`,
      );
      assert.equal(maxNameLength, 255);
    },
  },
  {
    name: 'a file is not a terminal',
    run: async (app) => fails(app.call('ioctl', await app.create('file'), TCGETS, Buffer.alloc(64)), 'ENOTTY'),
  },
  {
    name: 'user xattrs can be set, read, listed and removed',
    needs: 'xattrs',
    async run(app) {
      const value = Buffer.from([0, 255, 10, 0]);
      const listed = async (path) => (await app.listxattr(path)).filter((name) => name.startsWith('user.')).sort();
      await app.writeFile('file', '');
      for (const path of ['file', '.']) {
        await fails(app.getxattr(path, 'user.a'), 'ENODATA');
        await app.setxattr(path, 'user.a', value);
        await app.setxattr(path, 'user.empty', '');
        await holds(app.getxattr(path, 'user.a'), value);
        await holds(app.getxattr(path, 'user.empty'), '');
        await gives(listed(path), ['user.a', 'user.empty']);
        await app.call('removexattr', path, 'user.a');
        await fails(app.call('removexattr', path, 'user.a'), 'ENODATA');
        await gives(listed(path), ['user.empty']);
      }
    },
    async otherwise(app) {
      await fails(app.setxattr('.', 'user.a', 'value'), 'EOPNOTSUPP');
      await fails(app.getxattr('.', 'user.a'), 'EOPNOTSUPP', 'ENODATA');
      assert.ok(!(await app.listxattr('.')).includes('user.a'));
    },
  },
  {
    name: 'xattr calls obey their flags and sizes',
    needs: 'xattrs',
    async run(app) {
      await fails(app.setxattr('.', 'user.a', 'first', XATTR_REPLACE), 'ENODATA');
      await app.setxattr('.', 'user.a', 'first', XATTR_CREATE);
      await fails(app.setxattr('.', 'user.a', 'second', XATTR_CREATE), 'EEXIST');
      await app.setxattr('.', 'user.a', 'second', XATTR_REPLACE);
      await gives(app.call('getxattr', '.', 'user.a', 0, 0), 6);
      await fails(app.getxattr('.', 'user.a', 5), 'ERANGE');
      await fails(app.listxattr('.', 2), 'ERANGE');
      assert.ok((await app.call('listxattr', '.', 0, 0)) >= 'user.a\0'.length);
    },
  },
];
