/** Checks of several users on one mount. They need root. */
import { readFileSync } from 'node:fs';
import { O_CREAT, O_RDWR, O_TRUNC, O_WRONLY, R_OK, S_IFIFO, W_OK } from '../posix/application.js';
import { fails, gives, has } from '../posix/expect.js';
import { run } from '../process.js';

const OWNER = { uid: 5001, gid: 5001 };
const STRANGER = { uid: 5003, gid: 5003 };
const [AF_UNIX, SOCK_STREAM, O_PATH] = [1, 1, 0o10000000];

async function useSocket(app, call, name) {
  const address = Buffer.concat([Buffer.from(Uint16Array.of(AF_UNIX).buffer), Buffer.from(name)]);
  const fd = await app.call('socket', AF_UNIX, SOCK_STREAM, 0);
  await app.call(call, fd, address, address.length);
  return fd;
}

/** A private home, with a directory `work` in it. */
async function makeHome(start) {
  const [owner, stranger] = [await start(OWNER), await start(STRANGER)];
  await owner.mkdir('home', 0o700);
  for (const path of ['home/work', 'home/work/below']) await owner.mkdir(path);
  return { owner, stranger };
}

/** Where the server alone decides, the kernel spares a name that is in use only after ENOMEM. */
const REFUSALS = { 'server alone': 'ENOMEM', 'kernel checks': 'EACCES' };

const undisturbedChecks = ([kind, errno]) => [
  {
    name: "a refused lookup leaves another user's working directory alone",
    needs: [kind],
    async run({ start, directories }) {
      const { owner, stranger } = await makeHome(start);
      await owner.call('chdir', 'home/work/below');
      await fails(stranger.list('home/work'), errno);
      await fails(stranger.open('home/work', O_PATH), errno);
      await fails(stranger.stat('home/absent'), 'EACCES');
      await gives(owner.getcwd(), `${directories[0]}/home/work/below`);
      await owner.call('chdir', '/');
      await fails(stranger.list('home/work'), 'EACCES');
    },
  },
  {
    name: 'a working directory on another mount changes no refusal',
    needs: [kind],
    async run({ b, start }) {
      const { stranger } = await makeHome(start);
      await b.call('chdir', 'home/work/below');
      await fails(stranger.list('home/work'), 'EACCES');
    },
  },
  {
    name: 'a refused lookup leaves alone what is mounted below the name',
    needs: [kind],
    async run({ start, directories }) {
      const { owner, stranger } = await makeHome(start);
      const below = `${directories[0]}/home/work/below`;
      await run('mount', ['-t', 'tmpfs', 'tmpfs', below]);
      try {
        await owner.writeFile('home/work/below/file', 'text');
        await fails(stranger.readFile('home/work/below/file'), errno);
        await gives(owner.readText('home/work/below/file'), 'text');
      } finally {
        await run('umount', ['--lazy', below]);
      }
    },
  },
];

const isProtected = (what) => Number(readFileSync(`/proc/sys/fs/protected_${what}`, 'utf8')) > 0;
const IN_CREATE = 0x100;

/**
 * The manual's list of what only `default_permissions` guards. The owner prepares each, and the stranger reaches for
 * it. Some are guarded only if the host's `fs.protected_` setting is on.
 */
const OPENINGS = {
  'a private socket': {
    prepare: async (owner) => owner.call('listen', await useSocket(owner, 'bind', 'it'), 4),
    reach: (stranger) => useSocket(stranger, 'connect', 'it'),
  },
  'a private FIFO': {
    prepare: (owner) => owner.mknod('it', S_IFIFO | 0o600),
    reach: (stranger) => stranger.open('it', O_RDWR),
  },
  'a watch on a private directory': {
    prepare: (owner) => owner.mkdir('it', 0o700),
    reach: async (stranger) =>
      stranger.call('inotify_add_watch', await stranger.call('inotify_init1', 0), 'it', IN_CREATE),
  },
  'the way back out of a private directory': {
    prepare: (owner) => owner.mkdir('it', 0o700),
    reach: (stranger) => stranger.stat('it/./..'),
  },
  "a hard link to another's private file": {
    setting: 'hardlinks',
    errno: 'EPERM',
    prepare: (owner) => owner.writeFile('it', '', 0o600),
    reach: (stranger) => stranger.link('it', `link of ${stranger.pid}`),
  },
  "another's symbolic link in a sticky directory": {
    setting: 'symlinks',
    prepare: (owner) => owner.symlink('.', 'it'),
    reach: (stranger) => stranger.stat('it'),
  },
  "O_CREAT on another's FIFO in a sticky directory": {
    setting: 'fifos',
    prepare: (owner) => owner.umask(0).then(() => owner.mknod('it', S_IFIFO | 0o666)),
    reach: (stranger) => stranger.open('it', O_RDWR | O_CREAT),
  },
  "O_CREAT on another's file in a sticky directory": {
    setting: 'regular',
    prepare: (owner) => owner.umask(0).then(() => owner.writeFile('it', '', 0o666)),
    reach: (stranger) => stranger.open('it', O_RDWR | O_CREAT),
  },
};

const openingChecks = ([what, { setting, errno = 'EACCES', prepare, reach }]) =>
  Object.keys(REFUSALS).map((kind) => {
    const isGuarded = kind === 'kernel checks' && (setting === undefined || isProtected(setting));
    return {
      name: `${what} is ${isGuarded ? 'refused' : 'open'} to a stranger`,
      needs: [kind],
      async run({ a, start }) {
        const [owner, stranger] = [await start(OWNER), await start(STRANGER)];
        await a.chmod('.', 0o1777);
        await owner.umask(0o077);
        await prepare(owner);
        await reach(owner);
        await (isGuarded ? fails(reach(stranger), errno) : reach(stranger));
      },
    };
  });

export const userChecks = [
  ...Object.entries(OPENINGS).flatMap(openingChecks),
  ...Object.entries(REFUSALS).flatMap(undisturbedChecks),
  {
    name: 'a user is let in as soon as another client allows it, and a listing is refused as soon as it does not',
    needs: ['users'],
    async run({ a, b, start }) {
      const stranger = await start(STRANGER);
      await a.mkdir('room', 0o700);
      await a.writeFile('room/file', 'text', 0o600);
      const attempts = [
        ['room', 0o755, () => stranger.list('room')],
        ['room', 0o755, () => stranger.stat('room/file')],
        ['room/file', 0o644, () => stranger.access('room/file', R_OK)],
        ['room/file', 0o644, () => stranger.readFile('room/file')],
        ['room/file', 0o666, () => stranger.truncate('room/file', 1)],
        ['room', 0o777, () => stranger.access('room', W_OK)],
      ];
      for (const [path, mode, attempt] of attempts) {
        await a.chmod(path, 0o700);
        await fails(attempt(), 'EACCES');
        await b.chmod(path, mode);
        await attempt();
      }
      await b.chmod('room', 0o700);
      await fails(stranger.list('room'), 'EACCES');
    },
  },
  {
    name: 'an owner truncates a read-only file only through a descriptor that may write',
    needs: ['users'],
    async run({ start }) {
      const owner = await start(OWNER);
      const fd = await owner.create('file', 0o444);
      await owner.ftruncate(fd, 5);
      await fails(owner.truncate('file', 1), 'EACCES');
      await fails(owner.open('file', O_WRONLY | O_TRUNC), 'EACCES');
      await has(owner.stat('file'), { size: 5 });
    },
  },
];
