/** Checks of names and directories. */
import assert from 'node:assert/strict';
import { eventually } from '../process.js';
import {
  O_CREAT,
  O_DIRECTORY,
  O_EXCL,
  O_NOFOLLOW,
  O_NONBLOCK,
  O_RDWR,
  O_WRONLY,
  S_IFDIR,
  S_IFIFO,
  S_IFLNK,
  S_IFREG,
  S_IFSOCK,
} from './application.js';
import { fails, gives, has, holds } from './expect.js';

const RENAME_NOREPLACE = 1;
const RENAME_EXCHANGE = 2;

/** Long names, so that few of them fill several replies of the server and of the daemon. */
async function fill(app, count) {
  const names = Array.from({ length: count }, (_, index) => String(index).padStart(200, '0'));
  for (const name of names) await app.mknod(name, S_IFIFO | 0o644);
  return names;
}

/** NFS keeps an open file under a hidden name until its last close, which the kernel reports in the background. */
const comesToList = (app, names) =>
  eventually(`only [${names}] to be left`, async () => String(await app.list()) === String(names));

async function keepsNames(app, names) {
  for (const name of names) await app.writeFile(name, name);
  await gives(app.list('.', 'hex'), names.map((name) => name.toString('hex')).sort());
  for (const name of names) await holds(app.readFile(name), name);
  for (const name of names) await app.unlink(name);
  await comesToList(app, []);
}

export const nameChecks = [
  {
    name: 'a path that leads nowhere gives its errno',
    async run(app) {
      await app.writeFile('file', '');
      await app.symlink('loop', 'loop');
      for (const call of [app.stat, app.open, app.unlink, app.rmdir, app.readlink])
        await fails(call('absent'), 'ENOENT');
      await fails(app.create('absent/file'), 'ENOENT');
      await fails(app.stat('file/below'), 'ENOTDIR');
      await fails(app.open('file', O_DIRECTORY), 'ENOTDIR');
      await fails(app.open('loop'), 'ELOOP');
      await fails(app.readlink('file'), 'EINVAL');
    },
  },
  {
    name: 'a name that was absent is found once it is made',
    async run(app) {
      await fails(app.stat('name'), 'ENOENT');
      await gives(app.list(), []);
      await app.writeFile('name', '');
      await has(app.stat('name'), { type: S_IFREG });
      await gives(app.list(), ['name']);
      await app.unlink('name');
      await fails(app.stat('name'), 'ENOENT');
      await app.mkdir('name');
      await has(app.stat('name'), { type: S_IFDIR });
    },
  },
  {
    name: 'a name that is taken cannot be made again',
    async run(app) {
      await app.writeFile('file', 'kept');
      await app.symlink('absent', 'dangling');
      for (const name of ['file', 'dangling']) {
        await fails(app.open(name, O_WRONLY | O_CREAT | O_EXCL), 'EEXIST');
        await fails(app.mkdir(name), 'EEXIST');
        await fails(app.symlink('target', name), 'EEXIST');
        await fails(app.link('file', name), 'EEXIST');
      }
      await app.close(await app.create('file'));
      await holds(app.readFile('file'), 'kept');
    },
  },
  {
    name: 'of several exclusive creators, one wins, and its file has the mode and times of a new file',
    async run(app, { another }) {
      const rivals = [app, await another(), await another()];
      const outcomes = await Promise.allSettled(rivals.map((rival) => rival.create('file', 0o640, O_EXCL)));
      assert.deepEqual(outcomes.map(({ reason }) => reason?.code ?? 'won').sort(), ['EEXIST', 'EEXIST', 'won']);
      const { mode, atime, mtime, ctime } = await app.stat('file');
      assert.equal(mode, 0o640);
      // An NFS server may keep an exclusive create's verifier in the times.
      for (const [seconds] of [atime, mtime]) assert.ok(Math.abs(seconds - ctime[0]) < 60, `a time of ${seconds}`);
    },
  },
  {
    name: 'mkdir and rmdir',
    async run(app) {
      await app.mkdir('dir', 0o750);
      await has(app.stat('dir'), { type: S_IFDIR, mode: 0o750 });
      await app.mknod('dir/file', S_IFREG | 0o644);
      await fails(app.rmdir('dir'), 'ENOTEMPTY');
      await fails(app.rmdir('dir/file'), 'ENOTDIR');
      await fails(app.unlink('dir'), 'EISDIR');
      await fails(app.open('dir', O_WRONLY), 'EISDIR');
      await fails(app.truncate('dir', 0), 'EISDIR');
      await app.fsync(await app.open('dir'));
      await app.unlink('dir/file');
      await app.rmdir('dir');
      await fails(app.stat('dir'), 'ENOENT');
    },
  },
  {
    name: 'a directory can be removed as soon as its files have been closed and removed',
    needs: 'prompt release',
    async run(app) {
      for (let round = 0; round < 5; round++) {
        await app.mkdir('dir');
        await app.writeFile('dir/file', 'text');
        await app.unlink('dir/file');
        await app.rmdir('dir');
      }
      await gives(app.list(), []);
    },
  },
  {
    name: 'rename moves a name, and replaces what is there',
    async run(app) {
      await app.mkdir('dir');
      await app.writeFile('from', 'new');
      await app.writeFile('dir/to', 'the old one');
      const { ino } = await app.stat('from');
      await app.rename('from', 'dir/to');
      await fails(app.stat('from'), 'ENOENT');
      await has(app.stat('dir/to'), { ino, size: 3, nlink: 1 });
      await app.mkdir('empty');
      await app.rename('dir', 'empty');
      await holds(app.readFile('empty/to'), 'new');
      await gives(app.list(), ['empty']);
    },
  },
  {
    name: 'a rename that cannot be done gives its errno',
    async run(app) {
      for (const dir of ['a', 'a/below', 'b']) await app.mkdir(dir);
      await app.writeFile('file', '');
      await fails(app.rename('absent', 'name'), 'ENOENT');
      await fails(app.rename('b', 'a'), 'ENOTEMPTY', 'EEXIST');
      await fails(app.rename('a', 'a/below/a'), 'EINVAL');
      await fails(app.rename('file', 'b'), 'EISDIR');
      await fails(app.rename('b', 'file'), 'ENOTDIR');
    },
  },
  {
    name: 'the flags of renameat2 are obeyed or refused, never ignored',
    async run(app) {
      await app.writeFile('a', 'a');
      await app.writeFile('b', 'b');
      await fails(app.rename('a', 'b', RENAME_NOREPLACE), 'EEXIST');
      const refusal = await app.rename('a', 'b', RENAME_EXCHANGE).then(
        () => undefined,
        ({ code }) => code,
      );
      assert.ok([undefined, 'EINVAL'].includes(refusal), refusal);
      assert.equal((await app.readText('a')) + (await app.readText('b')), refusal ? 'ab' : 'ba');
    },
  },
  {
    name: 'hard links share one file',
    async run(app) {
      await app.writeFile('first', 'one');
      await app.link('first', 'second');
      const { ino } = await app.stat('first');
      for (const name of ['first', 'second']) await has(app.stat(name), { ino, nlink: 2 });
      await app.writeFile('second', 'and two');
      await holds(app.readFile('first'), 'and two');
      await app.unlink('first');
      await comesToList(app, ['second']);
      await has(app.stat('second'), { ino, nlink: 1 });
      await app.mkdir('dir');
      await fails(app.link('dir', 'other'), 'EPERM');
    },
  },
  {
    name: 'symbolic links keep their text',
    async run(app) {
      const long = 'long/'.repeat(200);
      await app.symlink(long, 'long');
      await holds(app.readlink('long'), long);
      await has(app.lstat('long'), { type: S_IFLNK, size: long.length });
      await app.symlink('target', 'link');
      await fails(app.open('link', O_NOFOLLOW), 'ELOOP');
      await app.writeFile('link', 'through');
      await app.unlink('link');
      await holds(app.readFile('target'), 'through');
    },
  },
  {
    name: 'mknod makes pipes, sockets and plain files',
    async run(app) {
      for (const type of [S_IFIFO, S_IFSOCK, S_IFREG]) {
        await app.mknod(`node${type}`, type | 0o640);
        await has(app.stat(`node${type}`), { type, mode: 0o640, size: 0 });
      }
      const pipe = await app.open(`node${S_IFIFO}`, O_RDWR | O_NONBLOCK);
      await app.write(pipe, 'piped');
      await holds(app.read(pipe, 10), 'piped');
    },
  },
  {
    name: 'a file that is unlinked while open lives until it is closed',
    async run(app) {
      const fd = await app.create('file');
      await app.write(fd, 'before');
      await app.unlink('file');
      await fails(app.stat('file'), 'ENOENT');
      await app.writeFile('file', 'another');
      await app.write(fd, ' and after');
      await app.fsync(fd);
      await app.ftruncate(fd, 14);
      await has(app.fstat(fd), { size: 14 });
      await holds(app.pread(fd, 100, 0), 'before and aft');
      await app.close(fd);
      await comesToList(app, ['file']);
      await holds(app.readFile('file'), 'another');
    },
  },
  {
    name: 'a file that is renamed, or renamed over, stays open',
    async run(app) {
      await app.writeFile('old', 'old text');
      const [old, fresh] = [await app.open('old'), await app.create('fresh')];
      await app.write(fresh, 'fresh');
      await app.rename('fresh', 'old');
      await app.write(fresh, ' text');
      await holds(app.read(old, 100), 'old text');
      for (const fd of [old, fresh]) await app.close(fd);
      await holds(app.readFile('old'), 'fresh text');
      await comesToList(app, ['old']);
    },
  },
  {
    name: 'names keep their case, their Unicode form and any character',
    run: (app) =>
      keepsNames(
        app,
        ['name', 'NAME', 'caf\u00e9', 'cafe\u0301', '\u{1f4be}', 'two\nlines', ' a\\b,"$(c)" ', '...'].map((name) =>
          Buffer.from(name),
        ),
      ),
  },
  {
    name: 'names and link targets need not be UTF-8',
    needs: 'byte names',
    async run(app) {
      const names = ['caf\xe9', 'caf\xe8', '\xff\x01'].map((name) => Buffer.from(name, 'latin1'));
      await keepsNames(app, names);
      await app.symlink(names[0], 'link');
      await holds(app.readlink('link'), names[0]);
    },
    otherwise: (app) => fails(app.create(Buffer.from('caf\xe9', 'latin1')), 'EILSEQ', 'EINVAL'),
  },
  {
    name: 'a name may have 255 bytes, and no more',
    async run(app) {
      await keepsNames(app, [Buffer.alloc(255, 'n')]);
      await app.writeFile('file', '');
      const long = 'n'.repeat(256);
      for (const call of [app.stat, app.create, app.mkdir]) await fails(call(long), 'ENAMETOOLONG');
      for (const call of [app.rename, app.link, app.symlink]) await fails(call('file', long), 'ENAMETOOLONG');
    },
  },
  {
    name: 'a listing has . and .., and agrees with stat',
    async run(app) {
      await app.mkdir('dir');
      await app.writeFile('file', '');
      await app.symlink('file', 'link');
      const entries = await app.readEntries(await app.open('.'));
      assert.deepEqual(entries.map(({ name }) => String(name)).sort(), ['.', '..', 'dir', 'file', 'link']);
      for (const { name, ino, type } of entries) await has(app.lstat(name), { ino, type });
    },
  },
  {
    name: 'a long listing is whole, can be resumed at any position, and can be emptied as it is read',
    async run(app) {
      const names = await fill(app, 180);
      await gives(app.list(), names);
      const fd = await app.open('.');
      const entries = await app.readEntries(fd);
      for (const index of [170, 0, 90, 1, entries.length - 1]) {
        await app.lseek(fd, entries[index].next).catch((error) => assert.fail(`seekdir: ${error.message}`));
        await gives(app.readEntries(fd), entries.slice(index + 1));
      }
      await app.lseek(fd, 0);
      const removed = [];
      for (let some = await app.getdents(fd, 2048); some.length > 0; some = await app.getdents(fd, 2048)) {
        for (const { name } of some.filter(({ type }) => type !== S_IFDIR)) {
          await app.unlink(name);
          removed.push(String(name));
        }
      }
      assert.deepEqual(removed.sort(), names);
      await gives(app.list(), []);
    },
  },
  {
    name: 'rewinding a directory shows what has been added',
    async run(app) {
      const fd = await app.open('.');
      await has(app.readEntries(fd), { length: 2 });
      await app.mkdir('added');
      await app.lseek(fd, 0);
      await has(app.readEntries(fd), { length: 3 });
    },
  },
];
