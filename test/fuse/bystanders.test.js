/** What one failed or silent call, or an unusual descriptor, must not do to the others who use a mount. */
import t from 'tap';
import { operationsDuring } from '../support/file-system.js';
import { useMount } from '../support/mount.js';
import { Fcntl, O_APPEND, O_DIRECT, O_RDWR, Seek, useApplication } from '../support/posix/application.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, {});
const mountAnew = () => useMount(t, sandbox.source, [sandbox.mountOptions, 'smallfile=0,layouts=none']);
const [here, there] = await Promise.all([mountAnew(), mountAnew()]);
const [a, b] = [await useApplication(t, here.dir), await useApplication(t, there.dir)];
const hasServed = (operation) =>
  eventually(operation, async () => (await sandbox.counters()).mds.operations[operation] > 0);

t.test('a mapping made through an O_DIRECT descriptor follows locks', async (t) => {
  await b.writeFile('mapped', 'first');
  const [fd, other] = [await a.open('mapped', O_RDWR | O_DIRECT), await b.open('mapped', O_RDWR)];
  await a.lock(fd, 'write');
  const mapping = await a.mmap(fd, 4096);
  await mapping.store(0, 'mine.');
  await a.lock(fd, 'unlock');

  await b.lock(other, 'write');
  t.equal(String(await b.pread(other, 5, 0)), 'mine.', 'the unlock has saved the page');
  await b.lock(other, 'unlock');
  await mapping.load(0, 5);
  await b.lock(other, 'write');
  await b.pwrite(other, 'yours', 0);
  await b.lock(other, 'unlock');
  await a.lock(fd, 'write');
  t.equal(String(await mapping.load(0, 5)), 'yours', 'the lock has dropped it');
});

for (const [name, flags] of Object.entries({ seeks: 0, appends: O_APPEND })) {
  t.test(`a lock holder that ${name} finds the end, though the attributes could not be fetched`, async (t) => {
    await b.writeFile(name, '0 one');
    const [header, tail] = [await a.open(name, O_RDWR), await a.open(name, O_RDWR | flags)];
    await b.writeFile(name, '0 one two');
    await sandbox.inject('mds', { operation: 'getAttr', status: 'SERVERFAULT' });
    await a.lock(header, 'write');
    await a.pwrite(header, '3', 0);
    if (!flags) await a.lseek(tail, 0, Seek.end);
    await a.write(tail, ' three');
    for (const fd of [tail, header]) await a.close(fd);
    t.equal(await b.readText(name), '3 one two three');
  });
}

t.test('a READ that gets no answer holds up no lock on another file', async (t) => {
  const [reader, locker] = [await useApplication(t, here.dir), await useApplication(t, here.dir)];
  for (const name of ['silent', 'healthy']) await b.writeFile(name, 'text');
  const [read, locked] = [await reader.open('silent'), await locker.open('silent')];
  const healthy = await a.open('healthy');
  await a.read(healthy, 4);

  await sandbox.resetCounters();
  await sandbox.inject('mds', { operation: 'read', reply: 'hold' });
  const waiting = [reader.read(read, 4)];
  await hasServed('read');
  await sandbox.resetCounters();
  waiting.push(locker.lock(locked, 'read'));
  await hasServed('getAttr');
  await t.resolves(a.lock(healthy, 'read'));
  await sandbox.release();
  await Promise.all(waiting);
});

t.test("a process's lock is refused at the first answer", async (t) => {
  await b.writeFile('refused', '');
  const holder = await useApplication(t, here.dir);
  await holder.lock(await holder.open('refused', O_RDWR), 'write', 0, 0, Fcntl.waitLock);
  const fd = await b.open('refused', O_RDWR);
  const { lock } = await operationsDuring(sandbox, () => t.rejects(b.lock(fd, 'write'), { code: 'EAGAIN' }));
  t.equal(lock, 1);
});
