/** Reading ahead across files, and write delegations, on Linux 6.12 beside our own client and Linux's; and Ganesha. */
import t from 'tap';
import { O_RDWR, outcome, useFileSystem } from '../support/file-system.js';
import { useLab } from '../support/lab.js';
import { useMount } from '../support/mount.js';
import { Application } from '../support/posix/application.js';
import { eventually } from '../support/process.js';

t.setTimeout(600_000);

const OPERATION = { close: 4, lock: 12, open: 18 };

async function useClient(t, lab, options = []) {
  const mount = await useMount(t, lab.source, [lab.DISK_IMAGE ? `device=${lab.DISK_IMAGE}` : [], options].flat());
  const app = await Application.start(mount.dir);
  t.teardown(() => app.kill());
  return { mount, app, delegations: async () => (await mount.status()).state.delegations };
}

/** A reader gets five files into a directory of twelve. Another mount then changes some of the rest. */
async function checkReadingAhead(t, lab, size, [{ app, mount }, { app: other }]) {
  const paths = Array.from({ length: 12 }, (_, index) => `ahead/${index + 10}`);
  await lab.exec(`mkdir ahead; for path in ${paths.join(' ')}; do printf %-${size}s $path >$path; done`);
  const read = async (path) => (await app.readText(path)).trim();
  const total = async () => (await mount.status()).bytes.read.mds;
  const earlier = await total();
  const bytesRead = async () => (await total()) - earlier;
  await app.list('ahead');
  for (const path of paths.slice(0, 5)) await read(path);
  await t.resolves(eventually('the rest to be read ahead', async () => (await bytesRead()) === 12 * size));

  t.same([await read(paths[5]), await read(paths[6])], paths.slice(5, 7));
  t.equal(await bytesRead(), 12 * size, 'no file is read twice');
  await other.writeFile(paths[7], 'rewritten'.padEnd(size));
  await other.rename(paths[8], 'rotated');
  await other.writeFile(paths[8], 'replaced');
  await other.unlink(paths[9]);
  t.same([await read(paths[7]), await read(paths[8])], ['rewritten', 'replaced']);
  await t.rejects(read(paths[9]), { code: 'ENOENT' });
}

t.test('Linux 6.12', async (t) => {
  const lab = await useLab(t, 'recent');
  const clients = await Promise.all([useClient(t, lab), useClient(t, lab)]);
  const [{ app, delegations }, { app: other }] = clients;
  const server = { host: lab.NFS_HOST, port: 2049, exportPath: lab.NFS_EXPORT };
  const served = async (name) => (await lab.counters()).operations[OPERATION[name]];
  await lab.exec('for name in local locked watched grown; do printf text >$name; done');

  await t.test('a write delegation keeps opens and read locks local', async (t) => {
    await app.close(await app.open('local', O_RDWR));
    t.equal(await delegations(), 1);
    const before = (await lab.counters()).operations;
    for (const text of ['n', 'b']) {
      const fd = await app.open('local', O_RDWR);
      await app.lock(fd, 'read');
      await app.pwrite(fd, text, 0);
      await app.close(fd);
    }
    const after = (await lab.counters()).operations;
    for (const name of ['open', 'close', 'lock']) t.equal(after[OPERATION[name]], before[OPERATION[name]], name);
    const { mtime } = await app.stat('local');
    t.match(await other.stat('local'), { size: 4, mtime }, 'CB_GETATTR leaves the times alone');
    t.equal(await delegations(), 1, 'and the delegation');
    t.equal(await lab.exec('cat local'), 'bext');
  });

  await t.test('CB_GETATTR tells of bytes that are not saved', async (t) => {
    await app.pwrite(await app.open('grown', O_RDWR), 'more', 4);
    t.equal((await other.stat('grown')).size, 8);
    t.equal(await other.readText('grown'), 'textmore');
  });

  await t.test("a local lock excludes Linux's client", async (t) => {
    const fd = await app.open('locked', O_RDWR);
    const locks = await served('lock');
    await app.lock(fd, 'read');
    t.equal(await served('lock'), locks);
    await app.pwrite(fd, 'n', 0);
    await app.fsync(fd);
    const script = `exec 3<>locked; flock -n 3 || echo refused; flock -sn 3 && cat locked; printf L >&3`;
    t.equal(await lab.client(script, { env: { LAB_CLIENT_DISK: '' } }), 'refused\nnext');
    await app.lock(fd, 'write');
    t.equal(String(await app.pread(fd, 10, 0)), 'Lext');
  });

  await t.test('a block layout that was got under a local lock outlives the delegation', async (t) => {
    await lab.exec('head -c 1M /dev/zero >large');
    const fd = await app.open('large', O_RDWR);
    await app.lock(fd, 'read');
    const before = await lab.counters();
    await app.pwrite(fd, 'one', 0);
    await app.fsync(fd);
    t.equal(await outcome((await (await useFileSystem(t, server)).open('large', O_RDWR)).lock('write')), 'EAGAIN');
    await app.pwrite(fd, 'two', 8192);
    await app.close(fd);
    t.equal((await lab.counters()).write4, before.write4, 'nothing went through the server');
    t.equal(await lab.exec("tr -d '\\0' <large"), 'onetwo');
  });

  await t.test('a write lock meets a reader that the delegation did not rule out', async (t) => {
    const [first, second] = [await useFileSystem(t, server), await useFileSystem(t, server)];
    const reader = await first.open('watched');
    await reader.lock('read');
    first.fs.forget(reader.node, Infinity);
    await eventually('its read delegation to go back', () => first.fs.counts().delegations === 0);
    const writer = await second.open('watched', O_RDWR);
    t.equal(second.fs.counts().delegations, 1);
    t.equal(await outcome(writer.lock('write')), 'EAGAIN');
  });

  await t.test('files that were read ahead', (t) => checkReadingAhead(t, lab, 8192, clients));
});

t.test('Ganesha, which gives no delegations', async (t) => {
  const lab = await useLab(t, 'ganesha');
  await checkReadingAhead(t, lab, 100_000, await Promise.all([useClient(t, lab), useClient(t, lab)]));
});
