/** Checks of fcntl, OFD and flock locks. */
import { Fcntl, Flock, O_RDWR } from './application.js';
import { fails, gives, has, holds } from './expect.js';

/** Gives the check two processes, each with a descriptor `fd` of one file, and with `lock` and `flock` bound to it. */
const withRivals =
  (check) =>
  async (app, { another }) => {
    const rival = async (process) => {
      const fd = await process.create('file');
      const lock = (...args) => process.lock(fd, ...args);
      return { app: process, fd, lock, flock: (operation) => process.flock(fd, operation) };
    };
    await check(await rival(app), await rival(await another()));
  };

const KINDS = {
  fcntl: { take: (a) => a.lock('write', 0, 0, Fcntl.waitLock), drop: (a) => a.lock('unlock') },
  OFD: { take: (a) => a.lock('write', 0, 0, Fcntl.waitOfdLock), drop: (a) => a.lock('unlock', 0, 0, Fcntl.setOfdLock) },
  flock: { take: (a) => a.flock(Flock.exclusive), drop: (a) => a.flock(Flock.unlock) },
};

const waitingChecks = Object.entries(KINDS).flatMap(([kind, { take, drop }]) => [
  {
    name: `a waiter for a lock (${kind}) gets it when it is dropped, and sees what was written under it`,
    run: withRivals(async (a, b) => {
      await take(a);
      const waiting = take(b);
      await b.app.isBlocked();
      await a.app.write(a.fd, 'under the lock');
      await drop(a);
      await waiting;
      await holds(b.app.read(b.fd, 100), 'under the lock');
    }),
  },
  {
    name: `a signal ends the wait for a lock (${kind}), and so does the holder's death`,
    run: withRivals(async (a, b) => {
      await take(a);
      await b.app.signalEvery(20_000);
      await fails(take(b), 'EINTR');
      await b.app.signalEvery(0);
      await drop(a);
      await take(a);
      await Promise.all([take(b), a.app.kill()]);
    }),
  },
]);

export const lockChecks = [
  {
    name: 'fcntl locks conflict by type and range',
    run: withRivals(async (a, b) => {
      await a.lock('read', 0, 10);
      await a.lock('write', 10, 10);
      await b.lock('read', 0, 10);
      await b.lock('write', 20, 0);
      await fails(b.lock('write', 9, 1), 'EAGAIN');
      await fails(b.lock('read', 19, 1), 'EAGAIN');
      await fails(a.lock('read', 2 ** 40, 1), 'EAGAIN');
      await gives(b.lock('read', 5, 10, Fcntl.getLock), { type: 'write', start: 10, length: 10 });
      await gives(a.lock('read', 30, 1, Fcntl.getLock), { type: 'write', start: 20, length: 0 });
      await has(a.lock('write', 10, 10, Fcntl.getLock), { type: 'unlock' });
    }),
  },
  {
    name: 'an fcntl lock can be split, weakened and strengthened',
    run: withRivals(async (a, b) => {
      await a.lock('write', 0, 30);
      await a.lock('unlock', 10, 10);
      await b.lock('write', 10, 10);
      await a.lock('read', 0, 10);
      await b.lock('read', 0, 10);
      await fails(a.lock('write', 0, 10), 'EAGAIN');
      await fails(b.lock('read', 20, 1), 'EAGAIN');
      await b.lock('unlock');
      await a.lock('write');
      await fails(b.lock('read', 0, 1), 'EAGAIN');
    }),
  },
  {
    name: "closing any descriptor of a file drops the process's fcntl locks, and nobody else's",
    run: withRivals(async (a, b) => {
      await a.lock('write', 0, 10);
      await b.lock('write', 10, 10);
      await a.app.close(await a.app.open('file'));
      await b.lock('write', 0, 10);
      await fails(a.lock('write', 10, 10), 'EAGAIN');
    }),
  },
  {
    name: 'an OFD lock belongs to the open file, until its last close',
    run: withRivals(async ({ app, fd, lock }) => {
      const other = await app.open('file', O_RDWR);
      const takeOther = () => app.lock(other, 'write', 0, 0, Fcntl.setOfdLock);
      await lock('write', 0, 0, Fcntl.setOfdLock);
      await app.close(await app.call('dup', fd));
      await fails(takeOther(), 'EAGAIN');
      await app.close(fd);
      await takeOther();
    }),
  },
  {
    name: 'flock is shared or exclusive, and lasts until the last close',
    run: withRivals(async (a, b) => {
      await a.flock(Flock.shared);
      await b.flock(Flock.shared | Flock.noWait);
      await b.flock(Flock.unlock);
      await a.flock(Flock.exclusive | Flock.noWait);
      await a.app.close(await a.app.call('dup', a.fd));
      await fails(b.flock(Flock.shared | Flock.noWait), 'EAGAIN');
      await a.app.close(a.fd);
      await b.flock(Flock.exclusive | Flock.noWait);
    }),
  },
  {
    name: 'a waiter that is killed ends, and takes no lock with it',
    run: withRivals(async (a, b) => {
      await a.lock('write');
      const waiting = KINDS.fcntl.take(b).catch(() => {});
      await b.app.isBlocked();
      await Promise.all([b.app.kill(), waiting]);
      await a.lock('unlock');
      await a.lock('write');
    }),
  },
  ...waitingChecks,
];
