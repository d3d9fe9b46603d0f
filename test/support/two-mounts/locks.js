/** Checks of who holds a lock, and until when. */
import { Fcntl, Flock, O_RDWR } from '../posix/application.js';
import { fails, has } from '../posix/expect.js';
import { run } from '../process.js';

const ROUNDS = 10;

const TAKERS = {
  flock: (app, fd) => app.flock(fd, Flock.exclusive | Flock.noWait),
  OFD: (app, fd) => app.lock(fd, 'write', 5, 10, Fcntl.setOfdLock),
};

/**
 * One process closes on the first mount and at once locks on the second. The lock of descriptor 3 outlives the program
 * that took it, which had only a copy.
 */
const CLOSE_AND_TAKE = `exec 4>>"$2/file"
  for round in $(seq ${ROUNDS}); do
    exec 3>>"$1/file"; flock -n 3
    if [ $round = 1 ] && flock -n 4; then exit 1; fi
    exec 3>&-; flock -n 4; flock -u 4
  done`;

export const lockChecks = [
  {
    name: 'one process locks several files, and one of them again after reopening it',
    async run({ a, b }) {
      const descriptors = [await a.create('x'), await a.create('y')];
      for (const fd of descriptors) await a.lock(fd, 'write');
      await a.close(descriptors[0]);
      await a.lock(await a.open('x', O_RDWR), 'write');
      for (const name of ['x', 'y']) await fails(b.lock(await b.open(name, O_RDWR), 'read'), 'EAGAIN');
      await has(a.lock(descriptors[1], 'write', 0, 0, Fcntl.getLock), { type: 'unlock' });
    },
  },
  ...Object.entries(TAKERS).map(([kind, take]) => ({
    name: `a lock by ${kind} outlives the close of a duplicate, and not the last close`,
    async run({ a, b }) {
      await a.writeFile('file', '');
      for (const rival of [a, b]) {
        for (let round = 0; round < ROUNDS; round++) {
          const [fd, other] = [await a.open('file', O_RDWR), await rival.open('file', O_RDWR)];
          await take(a, fd);
          await a.write(fd, 'text');
          if (round === 0) {
            await a.close(await a.call('dup', fd));
            await fails(take(rival, other), 'EAGAIN');
          }
          await a.close(fd);
          if (round % 2) await has(rival.lock(other, 'write', 0, 0, Fcntl.getOfdLock), { type: 'unlock' });
          else await take(rival, other);
          await rival.close(other);
        }
      }
    },
  })),
  {
    name: 'a flock lock outlives a child that inherited it, and not the last close',
    run: ({ directories }) => run('sh', ['-ec', CLOSE_AND_TAKE, 'sh', ...directories]),
  },
];
