import t from 'tap';
import { O_RDWR, operationsDuring, outcome, useFileSystem } from '../../support/file-system.js';
import { eventually } from '../../support/process.js';
import { useSandbox } from '../../support/sandbox.js';

const sandbox = await useSandbox(t, { delegations: true });

/** One descriptor of a new file in each of two clients. */
async function rivals(t, options) {
  await sandbox.writeFile(t.name, 'text');
  const mounts = [await useFileSystem(t, sandbox, options), await useFileSystem(t, sandbox, options)];
  return [await mounts[0].open(t.name, O_RDWR), await mounts[1].open(t.name, O_RDWR), ...mounts];
}

const hasAskedForLock = () => eventually('a LOCK', async () => (await sandbox.counters()).mds.operations.lock);

t.test('locks conflict between clients by range and type', async (t) => {
  const [a, b] = await rivals(t);
  await a.lock('write', { start: 10, end: 20 });
  await a.lock('read', { start: 2 ** 40 });
  t.equal(await outcome(b.lock('read', { start: 19, end: 21 })), 'EAGAIN');
  t.same(await b.testLock('write', { start: 30 }), { type: 'read', start: 2 ** 40, end: Infinity, pid: 0 });
  t.equal(await b.testLock('read', { start: 30 }), undefined);
  t.equal(await outcome(b.lock('write', { flock: true })), 'EAGAIN', 'flock meets fcntl locks');
  await a.lock('unlock', { start: 15, end: 20 });
  t.equal(await outcome(b.lock('write', { start: 15, end: 25 })), 'ok');
  await Promise.all([a.close(), b.close()]);
  t.match(await sandbox.state(), { locks: 0 }, 'close drops them at once');
  t.same(await sandbox.violations(), []);
});

t.test('a waiter gets the lock, and what was written under it', async (t) => {
  const [a, b, , second] = await rivals(t);
  t.equal(await b.read(), 'text');
  await a.lock('write');
  await a.write('longer text');
  await sandbox.resetCounters();
  const waiting = b.lock('write', { wait: new AbortController().signal });
  await hasAskedForLock();
  await a.lock('unlock');
  await waiting;
  t.equal(await b.read(), 'longer text');
  t.ok(second.invalidated.data.includes(b.node));
});

t.test('an interrupted waiter holds nothing', async (t) => {
  const [a, b, , second] = await rivals(t);
  await a.lock('read');
  await sandbox.resetCounters();
  const signal = new AbortController();
  const waiting = outcome(b.lock('write', { wait: signal.signal }));
  await hasAskedForLock();
  signal.abort();
  t.equal(await waiting, 'EINTR');
  t.equal(second.fs.counts().locks, 0);
});

t.test('two holders of a shared flock can both wait to make it exclusive', async (t) => {
  const [a, b] = await rivals(t);
  for (const file of [a, b]) await file.lock('read', { flock: true });
  const upgrade = (file) => file.lock('write', { flock: true, wait: new AbortController().signal }).then(file.close);
  await t.resolves(Promise.all([upgrade(a), upgrade(b)]));
});

t.test('an exclusive flock through a read-only descriptor needs the right to write', async (t) => {
  const mount = await useFileSystem(t, sandbox, { allowOther: true });
  await sandbox.writeFile('flocked', 'text');
  await mount.readFile('flocked');
  const file = await mount.open('flocked');
  await file.lock('write', { flock: true });
  t.equal((await sandbox.locks('flocked')).length, 1);
  await file.close();
  const other = await mount.as({ uid: 7, gid: 7 }).open('flocked');
  t.equal(await outcome(other.lock('write', { flock: true })), 'EBADF');
  t.equal(await outcome(other.lock('read', { flock: true })), 'ok');
  t.same(await sandbox.violations(), []);
});

for (const [localLocks, sent] of Object.entries({ none: 2, flock: 1, posix: 1, all: undefined })) {
  t.test(`local_lock=${localLocks}`, async (t) => {
    const [a, , first] = await rivals(t, { localLocks });
    const { lock } = await operationsDuring(sandbox, async () => {
      for (const flock of [true, false]) await a.lock('read', { flock });
    });
    t.equal(lock, sent);
    const neighbour = await first.open(t.name, O_RDWR);
    for (const flock of [true, false]) t.equal(await outcome(neighbour.lock('write', { flock })), 'EAGAIN');
    t.match(await neighbour.testLock('write'), { pid: a.handle });
  });
}
