/** The server has done what a daemon asked, and the daemon dies without having heard so. */
import t from 'tap';
import { useCluster } from '../metastripe/cluster.js';
import { daemonsOf, useMount } from '../support/mount.js';
import { O_CREAT, O_EXCL, O_RDWR, O_TRUNC, useApplication } from '../support/posix/application.js';
import { eventually } from '../support/process.js';
import { useSandbox } from '../support/sandbox.js';

const PUNCH = 3;
t.jobs = 3;

/** Resolves once `server` has carried out the `operation` of `call`. Gives `outcome`: its result, or its error's code. */
async function unanswered(sandbox, server, operation, call) {
  const count = async () => (await sandbox.counters())[server].operations[operation] ?? 0;
  const before = await count();
  await sandbox.inject(server, { operation, reply: 'drop' });
  const outcome = call().catch(({ code }) => code);
  await eventually(operation, async () => (await count()) > before);
  return { outcome };
}

/** Each is given a file `NAME/file` that holds "old text", and a descriptor of it. */
const ALTERATIONS = {
  truncate: ['setAttr', (app, path) => app.truncate(path, 2)],
  ftruncate: ['setAttr', (app, _, fd) => app.ftruncate(fd, 2)],
  open: ['setAttr', (app, path) => app.open(path, O_RDWR | O_TRUNC).then(() => 0)],
  punch: ['deallocate', (app, _, fd) => app.fallocate(fd, PUNCH, 0, 4)],
  copy: ['copy', async (app, _, fd) => (await app.copyRange(await app.open('source'), 0, fd, 0, 4)) - 4],
};

t.test('what others write after a truncation, a punch or a copy stays', async (t) => {
  const sandbox = await useSandbox(t, {});
  const [mount, rival] = await Promise.all([1, 2].map(() => useMount(t, sandbox.source, sandbox.mountOptions)));
  const other = await useApplication(t, rival.dir);
  await other.writeFile('source', 'copy');
  const textOf = async (name) => String(await sandbox.readFile(`${name}/file`));
  const overwrite = async (name) => {
    const fd = await other.open(`${name}/file`, O_RDWR);
    await other.write(fd, 'their own text');
    await other.close(fd);
  };

  async function begin(name, [operation, alter]) {
    const [app, path] = [await useApplication(t, mount.dir), `${name}/file`];
    await app.mkdir(name);
    await app.writeFile(path, 'old text');
    const fd = await app.open(path, O_RDWR);
    return { name, app, ...(await unanswered(sandbox, 'mds', operation, () => alter(app, path, fd))) };
  }

  /** The kernel takes the name for free, so it asks for a creation. */
  async function beginCreation(name, operation, oldText) {
    const [app, path] = [await useApplication(t, mount.dir), `${name}/file`];
    await app.mkdir(name);
    await t.rejects(app.stat(path), { code: 'ENOENT' });
    if (oldText !== undefined) await sandbox.writeFile(path, oldText);
    const create = () => app.open(path, O_RDWR | O_CREAT | O_TRUNC).then(() => 0);
    return { name, app, ...(await unanswered(sandbox, 'mds', operation, create)) };
  }

  const begun = [await beginCreation('new', 'open'), await beginCreation('existing', 'setAttr', 'old text')];
  for (const [name, alteration] of Object.entries(ALTERATIONS)) begun.push(await begin(name, alteration));
  const due = await beginCreation('due', 'open', 'old text');
  const moved = await begin('moved', ALTERATIONS.open);
  await other.rename('moved/file', 'moved/away');
  for (const { name } of begun) await overwrite(name);
  await mount.crash();
  t.strictSame([await moved.outcome, (await sandbox.readFile('moved/away')).length], [0, 0], 'renamed since');
  for (const { name, app, outcome } of begun) {
    t.strictSame([await outcome, await textOf(name)], [0, 'their own text'], name);
    t.equal(await app.readText(`${name}/file`), 'their own text');
  }
  t.strictSame([await due.outcome, await textOf('due')], [0, ''], 'a truncation that was not yet sent is made');

  const blind = [await begin('alone', ALTERATIONS.truncate), await begin('shared', ALTERATIONS.truncate)];
  await overwrite('shared');
  await sandbox.inject('mds', { operation: 'setAttr', status: 'DELAY', times: Infinity });
  const unmade = await useApplication(t, mount.dir);
  const delayed = unmade.truncate('copy/file', 5);
  await unmade.isBlocked();
  process.kill(mount.currentPid(), 'SIGSTOP');
  await Promise.all([sandbox.destroySessions(), sandbox.release()]);
  await mount.crash();
  await delayed;
  t.strictSame(
    [
      ...(await Promise.all(blind.map(({ outcome }) => outcome))),
      ...(await Promise.all(['alone', 'shared', 'copy'].map(textOf))),
    ],
    [0, 'EIO', 'ol', 'their own text', 'their'],
    'where the server has lost the session, the file itself must tell',
  );
});

t.test('CREATE_SESSION, on servers that do not tell its number twice', async (t) => {
  const sandbox = await useSandbox(t, { habits: ['hidesSequenceId'], layouts: [{ kind: 'files' }] });
  const mount = await useMount(t, sandbox.source, [sandbox.mountOptions, 'smallfile=0']);
  const app = await useApplication(t, mount.dir);
  const fd = await app.create('file');
  await app.lock(fd, 'write');
  await app.write(fd, 'before');
  await app.fsync(fd);
  await mount.crash();
  await app.write(fd, ' and after');
  await app.fsync(fd);

  await unanswered(sandbox, 'mds', 'createSession', async () => process.kill(mount.currentPid(), 'SIGKILL'));
  process.kill(daemonsOf(mount.dir)[0], 'SIGKILL');
  await app.pwrite(fd, 'B', 0);
  await app.fsync(fd);
  t.equal(String(await sandbox.readFile('file')), 'Before and after');
  t.match(await sandbox.state(), { clients: 1, sessions: 1, locks: 1 }, 'no session is left behind');
  t.equal((await sandbox.counters()).mds.written, 0, 'there is a back channel, and the data servers serve');
  t.notMatch(mount.log(), /waiting to take the mount up/);
});

t.test('changes to names on other metadata servers', async (t) => {
  const { sandbox, mount, namesOn } = await useCluster(t, { options: 'iotimeo=1' });
  const apps = await Promise.all([1, 2].map(() => useApplication(t, mount.dir)));
  for (const name of ['one', 'two']) await apps[0].mkdir(name);
  const [[made, locked], [created]] = [await namesOn('meta0', 'one'), await namesOn('meta1', 'two')];
  const fd = await apps[0].create(locked);
  await apps[0].lock(fd, 'write');
  await apps[0].write(fd, 'unsafe');
  const begun = [
    await unanswered(sandbox, 'meta0', 'create', () => apps[0].mkdir(made)),
    await unanswered(sandbox, 'meta1', 'open', () => apps[1].create(created, 0o644, O_EXCL).then(() => 0)),
  ];
  await mount.crash();
  t.strictSame(await Promise.all(begun.map(({ outcome }) => outcome)), [0, 0]);
  t.equal((await sandbox.locks(locked)).length, 1);
  await apps[0].close(fd);
  t.strictSame([String(await sandbox.readFile(locked)), await sandbox.locks(locked)], ['unsafe', []]);

  const { outcome } = await unanswered(sandbox, 'meta0', 'remove', () => apps[0].unlink(locked));
  await sandbox.freeze('meta0');
  await mount.crash();
  t.equal(await outcome, 0);
  let count = 0;
  const layoutsHeld = async () => {
    await apps[1].mkdir(`two/probe-${count++}`);
    return (await mount.status()).metastripe.layoutsHeld;
  };
  t.equal(await layoutsHeld(), 0, 'a silent one can make no late change');
  await sandbox.thaw('meta0');
  await eventually('layouts to be used again', layoutsHeld);
  t.strictSame(await sandbox.violations(), []);
});
