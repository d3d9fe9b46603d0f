/** Changes to names that are carried out, and whose reply is then lost together with the session. */
import t from 'tap';
import { useMount } from '../support/mount.js';
import { O_EXCL, useApplication } from '../support/posix/application.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const sandbox = await useSandbox(t, {});
const mount = await useMount(t, sandbox.source, sandbox.mountOptions);
const app = await useApplication(t, mount.dir);

const restart = () => sandbox.restart();
const endSession = () => sandbox.destroySessions().then(() => sandbox.resetConnections());

async function losingReply(operation, call, interrupt = restart, status = undefined) {
  await sandbox.resetCounters();
  await sandbox.inject('mds', { operation, status, reply: 'drop' });
  const outcome = call();
  outcome.catch(() => {});
  await eventually(operation, async () => (await sandbox.counters()).mds.operations[operation]);
  await interrupt();
  return outcome;
}

const hasOnly = (...names) =>
  eventually(`only ${names}`, async () => `${(await sandbox.list()).sort()}` === `${names}`);

t.test('link, rename and unlink succeed', async (t) => {
  await app.writeFile('a', 'text');
  await losingReply('link', () => app.link('a', 'b'));
  await losingReply('rename', () => app.rename('b', 'c'));
  t.same(await app.list(), ['a', 'c']);
  await losingReply('remove', () => app.unlink('a'));
  t.same(await app.list(), ['c']);
  t.has(await app.stat('c'), { nlink: 1 });
  await app.unlink('c');
});

for (const [what, operation, call, left] of [
  ['unlinked', 'rename', () => app.unlink('open'), ['new']],
  ['renamed over', 'rename', () => app.rename('new', 'open'), ['open']],
  ['renamed over', 'link', () => app.rename('new', 'open'), ['open']],
]) {
  t.test(`an open file that is ${what} outlives a lost ${operation}, and leaves no hidden name`, async (t) => {
    await app.writeFile('new', 'new');
    const fd = await app.create('open');
    await losingReply(operation, call);
    await app.pwrite(fd, 'kept', 0);
    await app.fsync(fd);
    t.equal(String(await app.pread(fd, 10, 0)), 'kept');
    await app.close(fd);
    await hasOnly(...left);
    await app.unlink(left[0]);
  });
}

t.test('a rename fails if another client has taken the file', async (t) => {
  await app.writeFile('job', '');

  const steal = () => sandbox.remove('job').then(restart);
  await t.rejects(
    losingReply('rename', () => app.rename('job', 'mine'), steal, 'DELAY'),
    { code: 'ENOENT' },
  );
});

t.test("an exclusive creation knows its own file from another's, and leaves no open behind", async (t) => {
  await app.close(await losingReply('open', () => app.create('own', 0o644, O_EXCL), endSession));

  const forestall = () => sandbox.writeFile('foreign', '').then(endSession);
  await t.rejects(
    losingReply('open', () => app.create('foreign', 0o644, O_EXCL), forestall, 'DELAY'),
    { code: 'EEXIST' },
  );
  await eventually('every open to be closed', async () => (await sandbox.state()).opens === 0);
});
