/** Checks of names and attributes that another mount changes. */
import { O_CREAT, O_DIRECTORY, O_EXCL, O_WRONLY, S_IFIFO } from '../posix/application.js';
import { fails, gives, has } from '../posix/expect.js';
import { run } from '../process.js';

const FORCE_SYNC = 0x2000;
const NO_REPLACE = 1;

const createNew = async (app, path, mode) => app.close(await app.open(path, O_WRONLY | O_CREAT | O_EXCL, mode));

const MAKERS = {
  mkdir: (app) => app.mkdir('name'),
  O_EXCL: (app) => createNew(app, 'name'),
  symlink: (app) => app.symlink('target', 'name'),
  link: (app) => app.link('source', 'name'),
  mknod: (app) => app.mknod('name', S_IFIFO | 0o644),
};

/** What follows the rotation of `log` to `old/log`, before `a` opens `log` again. */
const AFTER_ROTATION = {
  'at once': () => {},
  'after a listing of where it went': (a) => a.list('old'),
  'after a stat of where it went': (a) => a.stat('old/log'),
  'after a write to it': (a, fd) => a.write(fd, 'more').then(() => a.fsync(fd)),
};

/** Owner and group may do everything, and others read. Each entry counts both here and for what is made here. */
function sharedAcl() {
  const [GROUP, INHERIT_ONLY, EVERYTHING, READ] = [0x40, 0xb, 0x1601e7, 0x1200a1];
  const words = (...values) => Buffer.from(Uint32Array.from(values).buffer).swap32();
  const entry = (flags, mask, who) => [
    words(0, flags, mask, who.length),
    Buffer.from(who),
    Buffer.alloc(-who.length & 3),
  ];
  const entries = [0, INHERIT_ONLY].flatMap((flags) => [
    entry(flags, EVERYTHING, 'OWNER@'),
    entry(flags | GROUP, EVERYTHING, 'GROUP@'),
    entry(flags, READ, 'EVERYONE@'),
  ]);
  return Buffer.concat([words(entries.length), ...entries.flat()]);
}

async function modesOfNewObjects(a) {
  await a.umask(0o027);
  await a.writeFile('file', '', 0o666);
  await createNew(a, 'exclusive', 0o666);
  await a.mknod('fifo', S_IFIFO | 0o666);
  await a.mkdir('directory', 0o777);
  const modes = [];
  for (const name of ['file', 'exclusive', 'fifo', 'directory']) modes.push((await a.stat(name)).mode);
  return modes;
}

async function twoTrees(a) {
  for (const tree of ['one', 'two']) await a.mkdir(tree);
  await a.writeFile('one/file', 'text');
  await a.link('one/file', 'two/file');
  for (const tree of ['one', 'two']) await a.list(tree);
}

export const nameChecks = [
  {
    name: "a run of creations does not hide another client's file",
    async run({ a, b }) {
      await a.mkdir('work');
      for (let index = 0; index < 12; index++) await a.writeFile(`work/${index}`, '');
      await b.writeFile('work/result', 'theirs');
      await gives(a.readText('work/result'), 'theirs');
    },
  },
  {
    name: 'a name that another client has removed can be made again',
    async run({ a, b }) {
      await a.writeFile('source', '');
      await a.writeFile('name', '');
      const rename = (app) => app.rename('source', 'name', NO_REPLACE).catch(({ code }) => gives(code, 'EINVAL'));
      for (const make of [...Object.values(MAKERS), rename]) {
        await a.lstat('name');
        await b.list();
        await b.unlink('name').catch(() => b.rmdir('name'));
        await make(a);
      }
    },
  },
  {
    name: 'opening a directory, without reading it, shows what came and went',
    async run({ a, b }) {
      await a.writeFile('file', '');
      await a.mkdir('directory');
      for (const name of ['file', 'directory']) await a.stat(name);
      await fails(a.stat('new'), 'ENOENT');
      await b.writeFile('new', '');
      await b.unlink('file');
      await b.rmdir('directory');
      await a.close(await a.open('.', O_DIRECTORY));
      for (const name of ['file', 'directory']) await fails(a.stat(name), 'ENOENT');
      await a.stat('new');
    },
  },
  {
    name: 'opening a directory shows the removal of a name that could not be removed here',
    async run({ a, b }) {
      await a.mkdir('directory');
      await a.writeFile('directory/file', '');
      await a.stat('directory');
      await fails(a.rmdir('directory'), 'ENOTEMPTY');
      await b.unlink('directory/file');
      await b.rmdir('directory');
      await a.close(await a.open('.', O_DIRECTORY));
      await fails(a.stat('directory'), 'ENOENT');
    },
  },
  {
    name: 'a name that another client has just given to a new file is renamed as that file',
    async run({ a, b }) {
      await a.writeFile('log', 'old');
      await b.rename('log', 'log.1');
      await b.writeFile('log', 'longer');
      await a.rename('log', 'moved');
      await a.close(await a.open('.', O_DIRECTORY));
      await has(a.stat('moved'), { size: 6 });
    },
  },
  {
    name: 'a file that was moved out of a directory, which was then made anew, is not overwritten by its old path',
    async run({ a, b }) {
      await a.mkdir('out');
      await a.writeFile('out/result', 'first');
      await b.rename('out/result', 'kept');
      await b.rmdir('out');
      await b.mkdir('out');
      await a.writeFile('out/result', 'second');
      await gives(b.readText('kept'), 'first');
    },
  },
  {
    name: "a writer's own writes do not hide a truncation for ever",
    async run({ a, b }) {
      await a.writeFile('file', 'a long text');
      const fd = await a.open('file', O_WRONLY);
      await b.truncate('file', 3);
      await a.pwrite(fd, 'A', 0);
      await a.fsync(fd);
      await has(a.fstat(fd), { size: 3 });
    },
  },
  {
    name: 'a forced statx asks the server',
    async run({ a, b }) {
      await a.writeFile('file', '1');
      for (const [index, before] of [() => {}, () => a.stat('file'), () => a.readFile('file')].entries()) {
        await before();
        await b.truncate('file', 10 + index);
        await has(a.stat('file', FORCE_SYNC), { size: 10 + index });
      }
      await a.stat('.');
      await b.chmod('.', 0o775);
      await has(a.stat('.', FORCE_SYNC), { mode: 0o775 });
    },
  },
  {
    name: 'a program that another client has just made executable runs',
    async run({ a, b, directories }) {
      await a.writeFile('program', '#!/bin/sh\necho ran');
      await a.stat('program');
      await b.chmod('program', 0o755);
      await gives(run('env', [`${directories[0]}/program`]), 'ran\n');
    },
  },
  ...Object.entries(AFTER_ROTATION).map(([when, step]) => ({
    name: `a rotated file is not opened by its old name ${when}`,
    async run({ a, b }) {
      await a.mkdir('old');
      await a.writeFile('log', 'first');
      const fd = await a.open('log', O_WRONLY);
      await b.rename('log', 'old/log');
      await b.writeFile('log', 'second');
      await step(a, fd);
      await gives(a.readText('log'), 'second');
    },
  })),
  ...[
    ['one', 'two'],
    ['two', 'one'],
  ].map(([used, other]) => ({
    name: `of two trees of hard links, tree ${other} can go while a file of tree ${used} is open`,
    async run({ a }) {
      await twoTrees(a);
      const fd = await a.open(`${used}/file`);
      await a.unlink(`${other}/file`);
      await a.rmdir(other);
      await a.unlink(`${used}/file`);
      await gives(a.read(fd, 10).then(String), 'text');
    },
  })),
  {
    name: 'the name that a file is open by is kept, also after a rename, though another client removes the rest',
    async run({ a, b }) {
      await twoTrees(a);
      const fd = await a.open('one/file');
      await a.rename('one/file', 'one/moved');
      await a.unlink('one/moved');
      await b.unlink('two/file');
      await gives((await b.list('one')).join().replace(/[0-9a-f]{24}$/, ''), '.nfs');
      await gives(a.read(fd, 10).then(String), 'text');
    },
  },
  {
    name: 'the umask applies to whatever is made',
    run: ({ a }) => gives(modesOfNewObjects(a), [0o640, 0o640, 0o640, 0o750]),
  },
  {
    name: 'an inherited ACL wins over the umask',
    needs: ['inherited ACLs'],
    async run({ a }) {
      await a.setxattr('.', 'system.nfs4_acl', sharedAcl());
      await gives(modesOfNewObjects(a), [0o664, 0o664, 0o664, 0o775]);
    },
  },
];
